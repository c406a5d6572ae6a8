"""The wait from call to result for a new model: a new process, and an empty PyTensor cache."""

import json
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import pymc as pm

import pymc_mala
from benchmarks.compare import ONE_THREAD, ROOT
from benchmarks.models import POSTERIORS
from benchmarks.posteriordb import PosteriorDB
from benchmarks.report import number, summary, table

MODELS = ["pima", "radon", "hsgp non-centred", "walk centred", "slopes non-centred", "volatility"]
_CALLS = {
    "`sample()`": lambda **options: pymc_mala.sample(**options),
    "`pm.sample(step=MALA())`": lambda **options: pm.sample(step=pymc_mala.MALA(), **options),
    "nutpie": lambda **options: pm.sample(nuts_sampler="nutpie", **options),
    "PyMC's NUTS": lambda **options: pm.sample(nuts_sampler="pymc", **options),
}
_OURS = next(iter(_CALLS))


def _seconds(name: str, call: str, root: str | None, cap: float, fresh: bool = False) -> float:
    """With ``fresh``, the package is a copy that has never been used."""
    with tempfile.TemporaryDirectory() as folder:
        environment = (
            os.environ | ONE_THREAD | {"PYTENSOR_FLAGS": f"base_compiledir={folder}/cache"}
        )
        home = Path(folder) if fresh else ROOT
        for package in ("pymc_mala", "benchmarks") if fresh else ():
            shutil.copytree(ROOT / package, home / package, ignore=shutil.ignore_patterns("*.nb?"))
        command = [sys.executable, "-m", "benchmarks.waiting", json.dumps([name, call, root])]
        try:
            done = subprocess.run(
                command, cwd=home, env=environment, stdout=subprocess.PIPE, check=True, timeout=cap
            )
        except subprocess.TimeoutExpired:
            return float("nan")
        return float(done.stdout.splitlines()[-1])


def study(names: Sequence[str], root: str | None, cap: float) -> str:
    """Return a table of the seconds, with the first use after installing last."""
    rows, ratios = [], {}
    for name in names:
        _seconds(name, _OURS, root, cap)  # compiles the package's own loops, which models share
        seconds = {call: _seconds(name, call, root, cap) for call in _CALLS}
        ratios[name] = seconds["nutpie"] / seconds[_OURS]
        first = _seconds(name, _OURS, root, cap, fresh=True)
        cells = [number(x).replace("–", "capped") for x in (*seconds.values(), first)]
        rows.append([name, number(ratios[name]), *cells])
        logging.getLogger(__name__).info(" ".join(rows[-1]))
    header = ["Seconds", "ratio", *_CALLS, "`sample()`, first use"]
    return f"{table(header, rows)}\n\n`sample()` against nutpie: {summary(ratios)}.\n"


if __name__ == "__main__":
    model, sampler, checkout = json.loads(sys.argv[1])
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    with POSTERIORS[model].build(PosteriorDB(checkout) if checkout else None):
        called = time.perf_counter()
        _CALLS[sampler](chains=4, cores=2, random_seed=1, progressbar=False)
        print(time.perf_counter() - called)
