"""How the work grows: with rows of data, latent elements, a series' length, and discrete labels."""

import time
import timeit
import tracemalloc
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_mala
from benchmarks import fields, hard, mixed
from benchmarks.costs import gradients, microseconds
from benchmarks.models import POSTERIORS
from benchmarks.report import number, table
from pymc_mala._kernel.sweep import SAMPLE
from pymc_mala._model.form import MAPPED
from pymc_mala._steps.langevin import sampler_of


def _regression(rows: int) -> None:
    rng = np.random.default_rng(0)
    design, group = rng.normal(size=(rows, 10)), rng.integers(20, size=rows)
    y = rng.normal(design @ rng.normal(size=10) + rng.normal(size=20)[group])
    effects = pm.Normal("effects", pm.Normal("mu"), pm.HalfNormal("s"), shape=20)
    mean = pm.Data("design", design) @ pm.Normal("b", shape=10) + effects[group]
    pm.Normal("y", mean, pm.HalfNormal("noise"), observed=y)


def _groups(size: int) -> None:
    rng = np.random.default_rng(0)
    effects = pm.Normal("effects", pm.Normal("mu"), pm.HalfNormal("s"), shape=size)
    pm.Normal("y", effects, 1, observed=rng.normal(rng.normal(1, 0.7, size)))


def _series(size: int) -> None:
    rng = np.random.default_rng(0)
    pm.Normal(
        "y", hard.random_walk(True, size), 1, observed=rng.normal(rng.normal(0, 0.1, size).cumsum())
    )


def _summed_series(size: int) -> None:
    rng, change = np.random.default_rng(0), pm.HalfNormal("change", 0.5)
    season = fields.autoregression("season", True, pt.constant(-np.ones(3)), change, size)
    y = rng.normal(rng.normal(0, 0.1, size).cumsum() + np.resize([1, 0, -2, 1], size))
    pm.Normal("y", hard.random_walk(True, size) + season, 1, observed=y)


def _trend(size: int) -> None:
    rng, trend = np.random.default_rng(0), pm.Flat("trend", shape=size)
    bends = pm.Normal.dist(0, pm.HalfNormal("step", 0.1))
    pm.Potential("smooth", pm.logp(bends, pt.diff(trend, 2)))
    pm.Normal("y", trend, 1, observed=rng.normal(np.sin(np.arange(size) / 50)))


def _step(define: Callable[[], None]) -> Any:
    with pm.Model():
        define()
        return pymc_mala.KineticMALA(discrete=True)


def _seconds(step: Any, seed: int, **options: Any) -> tuple[float, Any]:
    called = time.perf_counter()
    idata = pymc_mala.sample(step=step, cores=1, random_seed=seed, quiet=True, **options)
    return time.perf_counter() - called, idata


def _tall(rows: int) -> list[float]:
    step = _step(lambda: _regression(rows))
    again = median(_seconds(step, seed)[0] for seed in range(5))
    data = sampler_of(step).target.model["design"]
    data.set_value(data.get_value())
    return [again, _seconds(step, 0)[0]]


def _latent(define: Callable[[int], None], size: int) -> list[float]:
    step = _step(lambda: define(size))
    options = {"chains": 1, "tune": 20, "var_names": ["s" if define is _groups else "step"]}
    tracemalloc.start()
    _seconds(step, 1, draws=1, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    point = sampler_of(step).target.example
    step.set_rng(1)
    for _ in range(20):
        point, _ = step.step(point)
    step.stop_tuning()
    steps = step.step(point := step.step(point)[0])[1][0]["n_steps"]
    return [
        1e3 * min(timeit.repeat(lambda: step.step(point), number=1, repeat=3)) / steps,
        peak / 1e6,
    ]


def _sweep(size: int) -> list[float]:
    target = sampler_of(_step(lambda: mixed.labelled_mixture({}, False, size))).target
    sweeps, rng = target.bind({}).sweeps, np.random.Generator(np.random.SFC64(0))
    assert sweeps is not None
    z = target.continuous.flatten(target.example)
    return [microseconds([lambda: sweeps.sweep(z, SAMPLE, rng)], 1000)[0]]


def _reading() -> str:
    """Time a gradient of the tall logistic model beside one pass over as many bytes as its data."""
    target = sampler_of(_step(lambda: POSTERIORS["tall_logistic"].define({}))).target
    data = np.ones(100_000 * 8)  # five predictors, two indices and the response
    actions = [
        gradients(target.bind({}, MAPPED), np.zeros(target.layout.size), 1),
        lambda: data @ data,
    ]
    gradient, reading = map(number, microseconds(actions, 1))
    return f"A gradient of tall_logistic takes {gradient} µs, and reading its data {reading} µs."


def study(quick: bool) -> str:
    """Return a table of each cost at two sizes."""
    large, rows = 2000 if quick else 100_000, []
    latent = {
        "latent elements": _groups,
        "steps of a walk": _series,
        "steps of a level and a season": _summed_series,
        "steps of a smooth trend": _trend,
    }
    of_transition = (large // 10, large), ["ms a transition", "peak MB"]
    cases: list[tuple[str, Callable[[int], list[float]], tuple[int, int], list[str]]] = [
        ("rows", _tall, (large // 50, 2 * large), ["seconds to sample", "the same on new data"]),
        *[(title, partial(_latent, define), *of_transition) for title, define in latent.items()],
        ("independent labels", _sweep, (large // 10, large), ["ms a sweep"]),
    ]
    for title, measure, sizes, units in cases:
        for unit, small, big in zip(units, *map(measure, sizes), strict=True):
            label = f"{sizes[0]:,} and {sizes[1]:,} {title}"
            rows.append([label, unit, number(small), number(big), number(big / small)])
    text = table(["", "", "smaller", "larger", "ratio"], rows)
    return f"{text}\n" if quick else f"{text}\n\n{_reading()}\n"
