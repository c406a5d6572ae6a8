"""The wait from call to result, in a new process, for a model that no cache has seen.

Each sampler has an installation of its own, with empty caches, whose first use is on Pima. Every
other model starts from the caches as that left them, and is then edited and sampled again.
"""

import itertools
import json
import logging
import math
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pymc as pm

import pymc_mala
from benchmarks.compare import ONE_THREAD, ROOT
from benchmarks.models import POSTERIORS
from benchmarks.posteriordb import PosteriorDB
from benchmarks.report import number, summary, table

_FIRST = "pima"
MODELS = [
    "mixture",
    "radon",
    "hsgp non-centred",
    "walk centred",
    "slopes non-centred",
    "volatility",
]
_CALLS = {
    "`sample()`": lambda **options: pymc_mala.sample(**options),
    "`pm.sample(step=MALA())`": lambda **options: pm.sample(step=pymc_mala.MALA(), **options),
    "nutpie": lambda **options: pm.sample(nuts_sampler="nutpie", **options),
    "PyMC's NUTS": lambda **options: pm.sample(nuts_sampler="pymc", **options),
}
_OURS, _PEER = "`sample()`", "nutpie"


def _seconds(home: Path, job: list[Any], cap: float) -> float:
    environment = os.environ | ONE_THREAD | {"PYTENSOR_FLAGS": f"base_compiledir={home}/cache"}
    environment.pop("NUMBA_CACHE_DIR", None)
    command = [sys.executable, "-m", "benchmarks.waiting", json.dumps(job)]
    with subprocess.Popen(
        command, cwd=home, env=environment, stdout=subprocess.PIPE, start_new_session=True
    ) as process:
        try:
            output = process.communicate(timeout=cap)[0]
        except subprocess.TimeoutExpired:
            return math.nan
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)  # with its chains' processes
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return float(output.splitlines()[-1])


def study(names: Sequence[str], root: str | None, cap: float) -> str:
    """Return tables of the seconds for the first use, for new models, and for edited ones."""
    titles = "The first use", "A new model", "The same model, edited"
    first, new, edited = tables = [defaultdict[str, dict[str, float]](dict) for _ in titles]
    with tempfile.TemporaryDirectory() as folder:
        homes = {call: Path(folder, str(i)) for i, call in enumerate(_CALLS)}
        for call, home in homes.items():
            for package in "pymc_mala", "benchmarks":
                unused = shutil.ignore_patterns("*.nb?")
                shutil.copytree(ROOT / package, home / package, ignore=unused)
            first[_FIRST][call] = _seconds(home, [_FIRST, call, root, False], cap)
            shutil.copytree(home, home.with_suffix(".used"))
        for name, (call, home) in itertools.product(names, homes.items()):
            shutil.rmtree(home)
            shutil.copytree(home.with_suffix(".used"), home)
            new[name][call] = _seconds(home, [name, call, root, False], cap)
            if call in (_OURS, _PEER):
                edited[name][call] = _seconds(home, [name, call, root, True], cap)
            logging.getLogger(__name__).info("%s %s %.1f", name, call, new[name][call])
    return "\n\n".join(map(_report, titles, tables)) + "\n"


def _report(title: str, seconds: Mapping[str, Mapping[str, float]]) -> str:
    ratios = {name: each[_PEER] / each[_OURS] for name, each in seconds.items()}
    rows = [
        [name, number(ratios[name]), *[number(x).replace("–", "capped") for x in each.values()]]
        for name, each in seconds.items()
    ]
    header = ["Seconds", "ratio", *next(iter(seconds.values()), ())]
    return f"### {title}\n\n{table(header, rows)}\n\n{_OURS} against {_PEER}: {summary(ratios)}."


if __name__ == "__main__":
    model, sampler, checkout, is_edited = json.loads(sys.argv[1])
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    with POSTERIORS[model].build(PosteriorDB(checkout) if checkout else None):
        if is_edited:
            pm.StudentT("more", nu=4, mu=pm.Normal("more_mean"), observed=[0.3, -1.2, 0.8])
        called = time.perf_counter()
        _CALLS[sampler](chains=4, cores=2, random_seed=1, progressbar=False)
        print(time.perf_counter() - called)
