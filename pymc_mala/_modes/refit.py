"""Fit modes that are far from normal again, by adaptive importance sampling.

A chain lingers wherever the modes' normals have far less mass than the posterior. Laplace's
approximation sees only a peak, so it misses a shoulder or a long tail. Here each mode gets the
mass, mean and covariance of its part of the posterior. That part is π(x) r_k(x) under Laplace's
own r_k, so that no mode drifts into another's place.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from pymc_mala._modes.calls import Differentiable, Link
from pymc_mala._modes.laplace import Mode
from pymc_mala._modes.peaks import EVENLY, LARGE_SHARE, log_shares

# Each round draws this many points, from Student's t around each mode. A share is spread evenly.
_ROUNDS, _POINTS, _FREEDOM, _SPREAD = 18, 1000, 4, 0.5
_LARGEST = 32  # in more dimensions, so few points show nothing
# The nats by which a new fit must be nearer to the posterior than Laplace's, on fresh points.
_WORTHWHILE = 0.25
_WIDEST = 2  # the most by which a small mode is widened
_NOTHING = 1e-12  # a mode whose points have less weight than this stays as it is


class _Normals(NamedTuple):
    """A mixture. Each array has the modes along its first axis."""

    shares: np.ndarray
    centres: np.ndarray
    choleskys: np.ndarray

    def whitened(self, x: np.ndarray) -> np.ndarray:
        """Return each mode's z for each row of x."""
        return x @ self.choleskys - self.centres[:, None] @ self.choleskys

    def log_heights(self, shares: np.ndarray) -> np.ndarray:
        """Return the log of each share over |R|, as a column."""
        return (np.log(shares) + np.log(self.choleskys.diagonal(0, 1, 2)).sum(axis=1))[:, None]

    def density(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log density at some points, and their r_k."""
        constant = z.shape[-1] * math.log(2 * math.pi)
        return _total(self.log_heights(self.shares) - (_squares(z) + constant) / 2)

    def propose(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return points with heavier tails, their z, and their log density."""
        count, size = self.centres.shape
        counts = np.ceil(_POINTS * ((1 - _SPREAD) * self.shares + _SPREAD / count)).astype(int)
        t = rng.standard_normal((counts.sum(), size))
        t /= np.sqrt(rng.chisquare(_FREEDOM, (len(t), 1)) / _FREEDOM)
        parts = map(np.matmul, np.split(t, counts.cumsum()), np.linalg.inv(self.choleskys))
        x, power = np.vstack([*parts]) + self.centres.repeat(counts, axis=0), (size + _FREEDOM) / 2
        falls = power * np.log1p(_squares(z := self.whitened(x)) / _FREEDOM)
        falls += math.lgamma(_FREEDOM / 2) - math.lgamma(power)
        falls += size / 2 * math.log(_FREEDOM * math.pi)
        return x, z, _total(self.log_heights(counts / len(x)) - falls)[0]

    def pooled(self, z: np.ndarray, weights: np.ndarray) -> "_Normals":
        """Pool each normal with its weighted points. It counts as one point for each dimension."""
        size, totals = z.shape[-1], weights.sum(axis=1, keepdims=True)
        weights = weights / np.maximum(totals, _NOTHING)
        step = (totals > _NOTHING) / (1 + size * np.square(weights).sum(axis=1, keepdims=True))
        weighted = z * (step * weights)[..., None]
        mean = weighted.sum(axis=1, keepdims=True)
        covariance = (1 - step[..., None]) * np.eye(size) + weighted.mT @ z - mean.mT @ mean
        # With a covariance of C Cᵀ in z, the precision is Aᵀ A for A = C⁻¹ Lᵀ.
        upper: Any = np.linalg.qr(
            np.linalg.solve(np.linalg.cholesky(covariance), self.choleskys.mT), "r"
        )
        shares = self.shares + (step * (totals - self.shares[:, None])).ravel()
        return _Normals(
            shares / shares.sum(),
            self.centres + (mean @ np.linalg.inv(self.choleskys))[:, 0],
            upper.mT * np.sign(upper.diagonal(0, 1, 2))[:, None],
        )

    def widened(self) -> "_Normals":
        """Widen the small modes, to cover parts that no point has reached.

        Jumps propose one far more often than its mass asks. With that many times the volume, it
        can still be left at once.
        """
        count, size = self.centres.shape
        widths = np.clip((EVENLY / count / self.shares) ** (1 / size), 1, _WIDEST)
        return self._replace(choleskys=self.choleskys / widths[:, None, None])

    def modes(self, old: list[Mode]) -> list[Mode]:
        """Return them under the old modes' labels. Each that is large is marked as doubtful."""
        logps, is_large = self.log_heights(self.shares).ravel(), self.shares >= LARGE_SHARE
        fits = zip(self.centres, logps, self.choleskys.copy("C"), strict=True)
        return [
            Mode(x.label, *fit, x.is_doubtful or large)
            for x, fit, large in zip(old, fits, is_large.tolist(), strict=True)
        ]


def refit(density: Differentiable, modes: list[Mode], rng: np.random.Generator) -> list[Mode]:
    """Return normals that cover the posterior clearly better, or else those that are given."""
    size, gains = modes[0].centre.size, list[float]()
    if len(modes) < 2 or size > _LARGEST or density.angles.size:
        return modes
    shapes = np.array([x.centre for x in modes]), np.array([x.cholesky for x in modes])
    laplace = fitted = _Normals(np.exp(log_shares(modes)), *shapes)
    link = Link(density, size, explores=True)
    for _ in range(_ROUNDS):
        x, z, log_proposal = fitted.propose(rng)
        logp = link.log_densities(x)
        if not (is_finite := np.isfinite(logp)).any():
            return modes
        total, weights = _total(np.where(is_finite, logp - log_proposal, -np.inf))
        old, r = laplace.density(laplace.whitened(x))
        # No fit can gain more than Laplace's own divergence from the posterior.
        divergence = weights[is_finite] @ (logp - old)[is_finite] - total + math.log(len(x))
        if not gains and divergence < _WORTHWHILE:
            return modes
        gains.append(weights @ (fitted.density(z)[0] - old))
        if len(gains) == _ROUNDS // 3 and max(gains) < _WORTHWHILE:
            return modes
        fitted = fitted.pooled(z, r * weights)
    if not np.median(gains[_ROUNDS // 2 :]) > _WORTHWHILE:
        return modes
    # A fit may have left its peak for a larger shoulder. The mode then has Laplace's normal too.
    fitted = fitted.widened()
    offsets = (laplace.centres - fitted.centres)[:, None] @ fitted.choleskys
    is_left = _squares(offsets).ravel() > size
    return [*fitted.modes(modes), *itertools.compress(laplace.modes(modes), is_left)]


def _squares(z: np.ndarray) -> np.ndarray:
    return np.einsum("kni,kni->kn", z, z)


def _total(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log of the sum along the first axis, and each term's share of it."""
    terms = np.exp(logs - (largest := logs.max(axis=0)))
    total = terms.sum(axis=0)
    return largest + np.log(total), terms / total
