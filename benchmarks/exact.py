"""Exact answers for the log scales of the funnels, by quadrature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from benchmarks import hard

# The posterior of the schools is that of this table, from Rubin (1981).
SCHOOLS = {
    "y": np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
    "sigma": np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
}
TAIL = 0.05


class LogScale(NamedTuple):
    """A log scale's mean, its SD, and the value that it is below with probability ``TAIL``."""

    of: Callable[[Any], np.ndarray]  # from a posterior to its draws
    mean: float
    sd: float
    low: float

    @classmethod
    def on_grid(
        cls, of: Callable[[Any], np.ndarray], grid: np.ndarray, weights: np.ndarray
    ) -> "LogScale":
        """Summarise a density that is given, up to a factor, on an even grid."""
        weights = weights / weights.sum()
        mean, low = weights @ grid, np.interp(TAIL, weights.cumsum() - weights / 2, grid)
        return cls(of, mean, np.sqrt(weights @ (grid - mean) ** 2), low)

    def errors(self, posterior: Any) -> np.ndarray:
        """Return three series, as (chain, draw, 3), whose exact means are all 0."""
        standard = (self.of(posterior) - self.mean) / self.sd
        return np.dstack([standard, standard**2 - 1, (self.of(posterior) < self.low) - TAIL])


def _normal_model(name: str, prior: Any, y: np.ndarray, fixed: Any, scaled: Any) -> LogScale:
    """For y ~ N(0, fixed + scale² scaled)."""
    root = np.linalg.cholesky(fixed)
    values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, scaled).T))
    white, grid = np.linalg.solve(root, y) @ vectors, np.linspace(-25, 10, 70_001)
    variances = 1 + np.exp(2 * grid)[:, None] * np.maximum(values, 0)
    logp = prior.logpdf(np.exp(grid)) + grid - (np.log(variances) + white**2 / variances).sum(1) / 2
    return LogScale.on_grid(lambda p: np.log(p[name].values), grid, np.exp(logp - logp.max()))


def groups(prior: Any, data: dict[str, np.ndarray]) -> LogScale:
    """For a Normal hierarchy with this prior on tau, and N(0, 5) on its mean."""
    fixed = 25 + np.diag(data["sigma"] ** 2)
    return _normal_model("tau", prior, data["y"], fixed, np.eye(len(fixed)))


def _still_walk() -> LogScale:
    y = hard.still_walk_data()
    shared_steps = np.minimum.outer(np.arange(len(y)), np.arange(len(y)))
    return _normal_model("step", stats.halfnorm(0, 0.5), y, 25 + np.eye(len(y)), shared_steps)


LOG_SCALES: dict[str, Callable[[], LogScale]] = {
    "funnel": lambda: LogScale(lambda p: p["v"].values, 0, 3, stats.norm(0, 3).ppf(TAIL)),
    "schools": lambda: groups(stats.halfcauchy(0, 5), SCHOOLS),
    "uneven": lambda: groups(stats.halfnorm(0, 2), hard.uneven_data()),
    "still_walk": _still_walk,
}
