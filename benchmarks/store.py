"""Long runs: the memory and the time that a store takes, and coverage after stopping at an ESS."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
from scipy import stats

import pymc_mala
from benchmarks.models import SUITE
from benchmarks.report import number, table

# Each variable of the coverage study, and its exact distribution.
_MARGINALS = {"normal": stats.norm(), "gamma": stats.gamma(2), "student": stats.t(5)}
_LEVEL = 0.9


def _normal(size: int) -> pm.Model:
    with pm.Model() as model:
        pm.Normal("x", shape=size)
    return model


def _timed(step: Any, draws: int, stored: bool, **options: Any) -> float:
    """Return the seconds of a whole call, with a new store or with none."""
    with tempfile.TemporaryDirectory() as folder:
        options = {"store": folder if stored else None, "random_seed": 1, "quiet": True, **options}
        started = time.perf_counter()
        idata = pymc_mala.sample(draws, step=step, **options)
        seconds = time.perf_counter() - started
        for variable in idata.posterior.data_vars.values():
            variable[:, -1].load()
        return seconds


def _peak_megabytes(size: int, draws: int, stored: bool) -> float:
    """Run in a new process, so that the peak is that of this run alone."""
    command = [sys.executable, "-m", "benchmarks.store", json.dumps([size, draws, stored])]
    root = Path(__file__).parents[1]
    return float(subprocess.run(command, cwd=root, stdout=subprocess.PIPE, check=True).stdout)


def _memory(size: int, lengths: list[int]) -> str:
    _peak_megabytes(size, 10, True)  # compiling has a peak of its own, so fill the caches first
    rows = [
        [
            number(draws),
            number(8 * size * draws / 2**20),
            *(number(_peak_megabytes(size, draws, stored)) for stored in (True, False)),
        ]
        for draws in lengths
    ]
    header = [f"Draws of one chain, d = {size:,}", "MB of draws", "peak MB, store", "peak MB, none"]
    return table(header, rows)


def _overhead(models: dict[str, pm.Model], seconds: float, repeats: int) -> str:
    rows = []
    for name, model in models.items():
        step = pymc_mala.KineticMALA(model=model)
        _timed(step, 10, True, tune=10)
        draws = 100
        while (took := _timed(step, draws, False)) < seconds:
            draws = int(draws * min(8, 1.2 * seconds / took))
        pairs = [[_timed(step, draws, stored) for stored in (False, True)] for _ in range(repeats)]
        plain, stored = map(median, zip(*pairs, strict=True))
        rows.append(
            [name, number(draws), number(plain), number(stored), f"{stored / plain - 1:+.1%}"]
        )
    return table(["Four chains", "draws", "seconds, none", "seconds, store", "added"], rows)


def _scores(idata: Any) -> list[list[float]]:
    """For each variable: whether the interval for its mean covers, and its own interval's mass."""
    z, scores = stats.norm.isf((1 - _LEVEL) / 2), []
    for name, exact in _MARGINALS.items():
        draws = idata.posterior[name].values
        error = draws.std() / np.sqrt(float(az.ess(draws, method="mean")))
        low, high = exact.cdf(np.quantile(draws, [(1 - _LEVEL) / 2, (1 + _LEVEL) / 2]))
        scores.append([abs(draws.mean() - exact.mean()) < z * error, high - low])
    return scores


def coverage(seeds: int) -> str:
    """Compare each stopped run with another seed's run of the same length, fixed beforehand."""
    with pm.Model():
        pm.Normal("normal")
        pm.Gamma("gamma", 2, 1)
        pm.StudentT("student", 5)
        step = pymc_mala.MALA(steps_per_draw=1)  # slow to mix, so that many checks fail first
    options: dict[str, Any] = {"step": step, "tune": 500, "cores": 1, "quiet": True}
    lengths, stopped, fixed = [], [], []
    for seed in range(seeds):
        idata = pymc_mala.sample(100, min_ess=400, random_seed=seed, **options)
        lengths.append(idata.posterior.sizes["draw"])
        stopped.append(_scores(idata))
        fixed.append(_scores(pymc_mala.sample(lengths[-1], random_seed=seeds + seed, **options)))

    def cell(scores: list[list[list[float]]], variable: int, kind: int) -> str:
        values = 100 * np.array(scores)[:, variable, kind]
        return f"{values.mean():.1f} ± {stats.sem(values):.1f}"

    rows = [
        [name, *(cell(runs, index, kind) for kind in (0, 1) for runs in (stopped, fixed))]
        for index, name in enumerate(_MARGINALS)
    ]
    title = f"{_LEVEL:.0%} intervals, {seeds} seeds, {min(lengths):,} to {max(lengths):,} draws"
    kinds = "% that cover the mean", "% of the posterior held"
    return table([title, *(f"{k}, {run}" for k in kinds for run in ("stopped", "fixed"))], rows)


def study(quick: bool) -> str:
    """Return the tables."""
    size = 1000 if quick else 10_000
    models = {"pima": SUITE["pima"].build(None), f"normal, d = {size:,}": _normal(size)}
    tables = [
        _memory(size, [200, 2000] if quick else [2000, 20_000]),
        _overhead(models, *((0.3, 1) if quick else (10.0, 3))),
    ]
    return "\n\n".join(tables) + "\n"


if __name__ == "__main__":
    dimensions, length, with_store = json.loads(sys.argv[1])
    # One transition a draw is quickest, and the hardest for a store to keep up with.
    quickest = pymc_mala.KineticMALA(model=_normal(dimensions), steps_per_draw=1)
    _timed(quickest, length, with_store, chains=1)
    # ru_maxrss starts at the parent's peak, so Linux's own count for this program comes first.
    status = Path("/proc/self/status")
    if status.exists():
        print(int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**10)
    else:
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)  # bytes, on macOS
