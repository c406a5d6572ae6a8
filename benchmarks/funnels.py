"""Funnels that are no plain Normal hierarchy, with exact answers for their log scales."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from benchmarks import exact, fields, hard
from benchmarks.exact import LogScale

TRIALS = 50
PINNED = {"y": np.array([28.0, 8, -3, 7]), "sigma": np.array([15.0, 10, 0.1, 11])}


def hidden_funnel(_: hard.Data) -> None:
    """Neal's funnel, in a form whose graph shows no hierarchy. Its log scale is ``x[0]``."""
    x = pm.Flat("x", shape=10)
    v = x[0]
    pm.Potential("density", -(v**2) / 18 - 4.5 * v - pt.exp(-v) * pt.sum(x[1:] ** 2) / 2)


def successes() -> np.ndarray:
    """Return the counts of 40 groups that all have the rate 0.2."""
    return np.random.default_rng(0).binomial(TRIALS, 0.2, 40)


def trials(_: hard.Data) -> None:
    y = successes()
    phi, kappa = pm.Uniform("phi"), pt.exp(pm.Normal("log_kappa", 5, 3))
    rates = pm.Beta("rates", phi * kappa, (1 - phi) * kappa, shape=len(y))
    pm.Binomial("y", TRIALS, rates, observed=y)


def failure_data() -> tuple[np.ndarray, np.ndarray]:
    """Return the exposures and counts of 20 units that all have the rate 1."""
    exposures = np.linspace(1, 10, 20)
    return exposures, np.random.default_rng(0).poisson(exposures)


def failures(_: hard.Data) -> None:
    exposures, y = failure_data()
    alpha, m = pt.exp(pm.Normal("log_alpha", 2, 3)), pm.LogNormal("m", 0, 1)
    pm.Poisson("y", exposures * pm.Gamma("rates", alpha, alpha / m, shape=len(y)), observed=y)


def pinned(_: hard.Data) -> None:
    """Centred schools, whose mean is held by one precise group."""
    theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=4)
    pm.Normal("y", theta, PINNED["sigma"], observed=PINNED["y"])


def _log_rising(x: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return Σ log Γ(x + count)/Γ(x) by plain sums, which keep their digits at a huge x."""
    return np.sum([(counts > j).sum() * np.log(x + j) for j in range(counts.max())], axis=0)


def _trials() -> list[LogScale]:
    y, grid, phi = successes(), np.linspace(-4, 26, 1501), np.linspace(0.08, 0.4, 161)[:, None]
    kappa = np.exp(grid)
    logp = _log_rising(phi * kappa, y) + _log_rising((1 - phi) * kappa, TRIALS - y)
    logp += stats.norm(5, 3).logpdf(grid) - _log_rising(kappa, np.full_like(y, TRIALS))
    weights = np.exp(logp - logp.max()).sum(axis=0)
    return [LogScale.on_grid(lambda p: p["log_kappa"].values, grid, weights)]


def _failures() -> list[LogScale]:
    (exposures, y), grid, log_m = failure_data(), np.linspace(-6, 24, 1501), np.linspace(-2, 2, 801)
    alpha = np.exp(grid)
    logp = _log_rising(alpha, y) + stats.norm(2, 3).logpdf(grid) - log_m[:, None] ** 2 / 2
    for exposure, count in zip(exposures, y, strict=True):  # each count is negative binomial
        odds = exposure * np.exp(log_m)[:, None] / alpha
        logp += count * np.log(odds) - (alpha + count) * np.log1p(odds)
    weights = np.exp(logp - logp.max())
    return [
        LogScale.on_grid(lambda p: p["log_alpha"].values, grid, weights.sum(axis=0)),
        LogScale.on_grid(lambda p: np.log(p["m"].values), log_m, weights.sum(axis=1)),
    ]


MODELS = {each.__name__: each for each in (hidden_funnel, trials, failures, pinned)}
LOG_SCALES: dict[str, Callable[[], list[LogScale]]] = {
    "hidden_funnel": lambda: [
        exact.LOG_SCALES["funnel"]()._replace(of=lambda p: p["x"].values[..., 0])
    ],
    "trials": _trials,
    "failures": _failures,
    "pinned": lambda: [exact.groups(stats.halfcauchy(0, 5), PINNED)],
}


def log_scales(name: str) -> list[LogScale]:
    """Return the exact answers for any of the benchmark's models. Most have none."""
    if name in LOG_SCALES:
        return LOG_SCALES[name]()
    if name.startswith("gas "):
        return fields.gas_scales()
    known = exact.LOG_SCALES.get(name.partition(" ")[0])
    return [known()] if known else []
