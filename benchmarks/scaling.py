"""How cost, memory and mixing grow with dimension, on a standard normal."""

import tracemalloc
from pathlib import Path
from typing import Any

import arviz as az
import numba
import numpy as np
import pymc as pm
import xarray as xr
from matplotlib.figure import Figure

import pymc_mala
from benchmarks.costs import microseconds, transition_actions
from benchmarks.report import number, table

# Coordinates whose ESS is averaged, and the draws of each.
_WATCHED, _DRAWS = 16, 2000
_THEORY = {"random walk": 1.0, "MALA": 1 / 3, "KineticMALA": 1 / 4}


def _normal(size: int) -> pm.Model:
    with pm.Model() as model:
        pm.Normal("watched", shape=_WATCHED)
        pm.Normal("rest", shape=size - _WATCHED)
    return model


def _sample(step: Any, draws: int, tune: int) -> Any:
    return pymc_mala.sample(
        draws,
        tune=tune,
        chains=1,
        step=step,
        random_seed=1,
        var_names=["watched"],
        progressbar=False,
        compute_convergence_checks=False,
    )


@numba.njit
def _random_walk(rng: np.random.Generator, size: int, thinning: int) -> np.ndarray:
    """Run Metropolis at its optimal scale, 2.38/√d."""
    x, draws = rng.standard_normal(size), np.empty((1, _DRAWS, _WATCHED))
    for draw in range(_DRAWS):
        for _ in range(thinning):
            y = x + 2.38 / np.sqrt(size) * rng.standard_normal(size)
            if np.log(rng.random()) < (x @ x - y @ y) / 2:
                x = y
        draws[0, draw] = x[:_WATCHED]
    return draws


def _cost_of_a_draw(draws: np.ndarray, thinning: int) -> float:
    data = xr.Dataset({"x": (("chain", "draw", "i"), np.asarray(draws))})
    bulk, tail = az.ess(data, method="bulk"), az.ess(data, method="tail", prob=(0.05, 0.95))
    return _DRAWS * thinning / min(float(bulk["x"].mean()), float(tail["x"].mean()))


def _mixing(sizes: list[int], chart: Path) -> str:
    costs: dict[str, list[float]] = {name: [] for name in _THEORY}
    for size in sizes:
        walk = _random_walk(np.random.default_rng(1), size, size // 8)
        costs["random walk"].append(_cost_of_a_draw(walk, size // 8))
        for method in pymc_mala.MALA, pymc_mala.KineticMALA:
            step = method(model=_normal(size), preconditioner="identity", steps_per_draw=2)
            draws = _sample(step, _DRAWS, 4000).posterior["watched"]
            costs[method.__name__].append(_cost_of_a_draw(draws, 2))
    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    axis, rows = figure.subplots(), []
    for (name, power), color in zip(_THEORY.items(), ["C7", "C9", "C0"], strict=True):
        slope = np.polyfit(np.log(sizes), np.log(costs[name]), 1)[0]
        theory = np.power(sizes, power)
        theory *= np.exp(np.mean(np.log(costs[name] / theory)))
        axis.loglog(sizes, costs[name], "o", color=color, label=f"{name}: slope {slope:.2f}")
        axis.loglog(sizes, theory, "--", color=color, label=f"theory: slope {power:.2f}")
        rows.append([name, *map(number, costs[name]), f"{slope:.2f}", f"{power:.2f}"])
    axis.set(xlabel="dimension", ylabel="gradients (or densities) per effective draw")
    axis.legend(fontsize=8)
    figure.savefig(chart, dpi=110)
    return table(
        ["Per effective draw, at d =", *map("{:,}".format, sizes), "slope", "theory"], rows
    )


def _resources(sizes: list[int]) -> str:
    rows = []
    for size in sizes:
        model, count = _normal(size), max(20, 10**6 // size)
        gradient, noise, time = microseconds(transition_actions(model, count), count)
        step = pymc_mala.KineticMALA(model=model)
        tracemalloc.start()
        _sample(step, 20, 100)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append(
            [
                number(size),
                *map(
                    number,
                    (gradient, noise, time, 1e3 * time / size, peak / 1e6, peak / size / 1e3),
                ),
            ]
        )
    return table(
        [
            "d",
            "µs a gradient",
            "µs of noise",
            "µs a transition",
            "ns a dimension",
            "peak MB",
            "kB a dimension",
        ],
        rows,
    )


def study(output: Path, quick: bool) -> str:
    """Return the tables, and save the chart."""
    resources = _resources([1000, 10_000] if quick else [1000, 10_000, 100_000])
    sizes = [32, 128] if quick else [32, 128, 512, 2048, 4096]
    return f"{resources}\n\n{_mixing(sizes, output / 'scaling.png')}\n"
