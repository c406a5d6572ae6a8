"""The wait from call to result, in a new process, for a model that no cache has seen.

Each sampler has an installation of its own, with empty caches, whose first use is on Pima. Every
other model starts from the caches as that left them.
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
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import pymc as pm

import pymc_mala
from benchmarks import everyday, large
from benchmarks.compare import ONE_THREAD, ROOT
from benchmarks.models import POSTERIORS
from benchmarks.posteriordb import PosteriorDB
from benchmarks.report import number, summary, table

_FIRST = "pima"
MODELS = [
    *everyday.MODELS,
    "mixture",
    "radon",
    "hsgp non-centred",
    "walk centred",
    "slopes non-centred",
    "volatility",
    *large.MODELS,
]
_OURS, _STEP, _PEER = "`sample()`", "`pm.sample(step=MALA())`", "nutpie"
_CALLS: dict[str, Callable[..., object]] = {
    _OURS: pymc_mala.sample,
    _PEER: lambda **options: pm.sample(nuts_sampler="nutpie", **options),
    _STEP: lambda **options: pm.sample(step=pymc_mala.MALA(), **options),
    # What PyMC compiles for any step, timed as one draw by a step that is already built.
    "PyMC's part of that": lambda **options: pm.sample(
        **options | {"draws": 1, "tune": 0, "chains": 1, "compute_convergence_checks": False}
    ),
}


def _seconds(home: Path, module: str, job: list[Any], cap: float) -> float:
    environment = os.environ | ONE_THREAD | {"PYTENSOR_FLAGS": f"base_compiledir={home}/cache"}
    for name in "NUMBA_CACHE_DIR", "PYTHONDONTWRITEBYTECODE":
        environment.pop(name, None)
    command = [sys.executable, "-m", module, json.dumps(job)]
    with subprocess.Popen(
        command, cwd=home, env=environment, stdout=subprocess.PIPE, start_new_session=True
    ) as process:
        try:
            output = process.communicate(timeout=cap)[0]
        except subprocess.TimeoutExpired:
            return math.inf
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)  # with its chains' processes
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return float(output.splitlines()[-1])


class Design(NamedTuple):
    """A module that times one call when it is run, its calls, and the model of their first use."""

    module: str
    calls: Sequence[str]
    first: str


def _round(
    design: Design, names: Sequence[str], root: str | None, cap: float, seed: int
) -> Iterator[tuple[str, str, str, float]]:
    """Install each sampler anew, and yield the table, model, sampler and seconds of each run."""
    with tempfile.TemporaryDirectory() as folder:
        homes = {call: Path(folder, str(i)) for i, call in enumerate(design.calls)}

        def run(title: str, name: str, call: str) -> tuple[str, str, str, float]:
            job = [name, call, root, seed]
            return title, name, call, _seconds(homes[call], design.module, job, cap)

        for call, home in homes.items():
            for package in "pymc_mala", "benchmarks":
                unused = shutil.ignore_patterns("*.nb?")
                shutil.copytree(ROOT / package, home / package, ignore=unused)
            yield run("The first use", design.first, call)
            shutil.copytree(home, home.with_suffix(".used"))
        for name, (call, home) in itertools.product(names, homes.items()):
            shutil.rmtree(home)
            shutil.copytree(home.with_suffix(".used"), home)
            yield run("A new model", name, call)


def median_seconds(
    design: Design, names: Sequence[str], root: str | None, cap: float, seeds: int
) -> dict[str, dict[str, dict[str, float]]]:
    """Return the median seconds by table, model and call. One that was capped is NaN."""
    runs = defaultdict[tuple[str, str, str], list[float]](list)
    for seed in range(1, seeds + 1):
        for title, name, call, seconds in _round(design, names, root, cap, seed):
            runs[title, name, call].append(seconds)
            logging.getLogger(__name__).info("%s: %s, %s, %.1f s", title, name, call, seconds)
    tables: dict[str, dict[str, dict[str, float]]] = {}
    for (title, name, call), times in runs.items():
        middle = median(times)
        row = tables.setdefault(title, {}).setdefault(name, {})
        row[call] = middle if math.isfinite(middle) else math.nan
    return tables


def study(names: Sequence[str], root: str | None, cap: float, seeds: int) -> str:
    """Return tables of the median seconds for the first use and for new models."""
    small = [name for name in names if name not in large.MODELS]
    tables = median_seconds(Design(__name__, list(_CALLS), _FIRST), small, root, cap, seeds)
    if apart := [name for name in names if name in large.MODELS]:
        design = Design(__name__, [_OURS, _PEER], _FIRST)
        found = median_seconds(design, apart, root, large.ALLOWANCE * cap, seeds)
        tables["A new large model"] = found["A new model"]
    return "\n\n".join(report(*each, _OURS, _PEER) for each in tables.items()) + "\n"


def report(title: str, seconds: Mapping[str, Mapping[str, float]], ours: str, peer: str) -> str:
    """Return one table, with the ratio of the peer's seconds to ours."""
    ratios = {name: each[peer] / each[ours] for name, each in seconds.items()}
    rows = [
        [name, number(ratios[name]), *[number(x).replace("–", "capped") for x in each.values()]]
        for name, each in seconds.items()
    ]
    header = ["Seconds", "ratio", *next(iter(seconds.values()), ())]
    return f"### {title}\n\n{table(header, rows)}\n\n{ours} against {peer}: {summary(ratios)}."


if __name__ == "__main__":
    model, sampler, checkout, random_seed = json.loads(sys.argv[1])
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    with POSTERIORS[model].build(PosteriorDB(checkout) if checkout else None):
        built = {} if sampler in (_OURS, _PEER, _STEP) else {"step": pymc_mala.MALA()}
        called = time.perf_counter()
        _CALLS[sampler](chains=4, cores=2, random_seed=random_seed, progressbar=False, **built)
        print(time.perf_counter() - called)
