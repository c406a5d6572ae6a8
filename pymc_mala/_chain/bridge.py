"""A chain's estimate of its density's integral, by bridge sampling (Meng and Wong, 1996).

The bridge is to a normal proposal in the chain's own coordinates, where its maps and its label make
the posterior nearly normal. The proposal is fitted to draws that do not enter the estimate.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from pymc_mala._chain import geometry
from pymc_mala._chain.chain import Chain
from pymc_mala._chain.window import unwind
from pymc_mala._kernel.factor import DIAGONAL, MAX_DENSE_SIZE, Factor
from pymc_mala._kernel.records import DRAW, POSITION
from pymc_mala._modes.calls import Differentiable, Link

# The share of the draws that fit the proposal. A mode gets a fit of its own from this many draws
# for each dimension, and this many more.
_FITTING, _FOR_EACH, _FEWEST = 1 / 3, 5, 50
_PROPOSALS_PER_DRAW, _BATCHES = 2, 25


class Estimate(NamedTuple):
    """The log of an integral, and its standard error."""

    value: float
    se: float


class _Normal(NamedTuple):
    mean: np.ndarray
    root: np.ndarray  # of the covariance: lower triangular, or a vector for a diagonal

    @classmethod
    def fit(cls, x: np.ndarray, g: np.ndarray) -> "_Normal":
        """Fit draws and their gradients, which is exact for a normal density."""
        size, mean, slope = x.shape[1], x.mean(axis=0), g.mean(axis=0)
        kind = "dense" if geometry.may_be_dense("auto", size) else "auto"
        factor: Factor = geometry.estimate(x - mean, g - slope, kind, np.ones(size), len(x) / 2)
        shift = factor.covariance_times(slope)
        mean += shift if shift @ slope < 4 * size / len(x) + 0.1 else 0  # as it is not at an edge
        if factor.form == DIAGONAL or size > MAX_DENSE_SIZE:
            return cls(mean, np.sqrt(factor.variances()))
        return cls(mean, np.linalg.cholesky(factor.matrix()))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        noise = rng.standard_normal((count, self.mean.size))
        return self.mean + (noise * self.root if self.root.ndim == 1 else noise @ self.root.T)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        if self.root.ndim == 1:
            white, scales = (x - self.mean) / self.root, self.root
        else:
            white = linalg.solve_triangular(self.root, (x - self.mean).T, lower=True).T
            scales = np.diag(self.root)
        return -(white**2).sum(axis=1) / 2 - np.log(scales * math.sqrt(2 * math.pi)).sum()


def bridge(at_draws: np.ndarray, at_proposals: np.ndarray) -> Estimate:
    """Solve for the optimal bridge, given log(density / proposal) at both kinds of point.

    The error is that of Frühwirth-Schnatter (2004), with batch means for the chain's part.
    """
    odds = math.log(len(at_draws) / 2 / len(at_proposals))  # a draw counts for about half

    def terms(value: float) -> tuple[np.ndarray, np.ndarray]:
        return special.expit(value - odds - at_draws), special.expit(at_proposals + odds - value)

    def imbalance(value: float) -> float:
        own, proposed = terms(value)
        return float(math.exp(odds) * own.mean() - proposed.mean())

    both = np.concatenate([at_draws, at_proposals[np.isfinite(at_proposals)]])
    if len(both) == len(at_draws):
        return Estimate(math.nan, math.inf)
    value = optimize.brentq(imbalance, both.min() - 50, both.max() + 50)
    own, proposed = terms(value)
    batches = np.array([each.mean() for each in np.array_split(own, _BATCHES)])
    with np.errstate(all="ignore"):
        squares = [x.var(ddof=1) / len(x) / x.mean() ** 2 for x in (batches, proposed)]
    return Estimate(value, float(np.nan_to_num(np.sqrt(sum(squares)), nan=np.inf)))


def integrate(chain: Chain, draws: int, rng: np.random.Generator) -> tuple[Estimate, np.ndarray]:
    """Run a tuned chain, and return its estimate and its statistics.

    If its jumps do not work, it is run in each mode alone, and the parts are added up.
    """
    jumps = chain.jumps
    if jumps is None or jumps.are_working:
        return _integrate(chain, draws, rng)
    chain.kernel.set(chain.kernel.tuning._replace(sweep_period=0), None)
    parts = []
    for place in range(len(jumps.modes)):
        jumps.place, chain.kernel.here[POSITION] = place, 0
        chain.refresh()
        parts.append(_integrate(chain, draws, rng))
    values, errors = np.transpose([estimate for estimate, _ in parts])
    se = np.linalg.norm(special.softmax(values) * errors)
    return Estimate(special.logsumexp(values), float(se)), parts[values.argmax()][1]


def _integrate(chain: Chain, draws: int, rng: np.random.Generator) -> tuple[Estimate, np.ndarray]:
    z, stats = np.empty((draws, chain.kernel.here.shape[1])), np.empty(draws, DRAW)
    chain.advance(z, stats, discarded=True)
    jumps, size, first = chain.jumps, z.shape[1], int(_FITTING * draws)
    density: Differentiable = jumps or chain.density
    places = stats["mode"] if jumps else np.zeros(draws, int)
    link, middles, last = Link(density, size), unwind(z, density.angles), int(places[-1])
    counts = np.bincount(places[:first], minlength=len(jumps.modes) if jumps else 1)
    # A mode that the first draws missed may still be reached, unless the chain is held in one.
    visits = counts + (jumps is not None and bool(chain.kernel.tuning.sweep_period))
    chances = visits / visits.sum()

    def enter(place: int) -> None:
        if jumps is not None:
            jumps.place = place

    grads = np.empty((first, size))
    for place in np.flatnonzero(counts).tolist():
        enter(place)
        rows = np.flatnonzero(places[:first] == place)
        density(z[rows], own := np.empty((len(rows), size)))
        grads[rows] = own
    pooled, at_draws, at_proposals = _Normal.fit(z[:first], grads), stats["lp"].copy(), []
    for place, count in enumerate(rng.multinomial(_PROPOSALS_PER_DRAW * draws, chances)):
        if chances[place]:
            enter(place)
            is_own = places == place
            normal, fitting = pooled, is_own[:first]
            if _FOR_EACH * size + _FEWEST <= counts[place] < first:
                normal = _Normal.fit(z[:first][fitting], grads[fitting])
            at_draws[is_own] -= normal.log_density(z[is_own]) + math.log(chances[place])
            proposals = normal.draw(count, rng)
            logp = link.log_densities(proposals)
            is_inside = (np.abs(proposals[:, density.angles] - middles) <= np.pi).all(axis=1)
            logp = np.where(is_inside & np.isfinite(logp), logp, -np.inf)
            at_proposals.append(logp - normal.log_density(proposals) - math.log(chances[place]))
    enter(last)
    return bridge(at_draws[first:], np.concatenate(at_proposals)), stats
