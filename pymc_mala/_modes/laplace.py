"""Laplace's approximation: the normal distribution that fits a peak, and the mass under it."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymc_mala._modes.calls import Differentiable, explore
from pymc_mala._modes.climb import CONVERGED, Peak

# Beyond this size only the diagonal of the curvature is used, from this many random directions.
_DENSE_SIZE, _DIRECTIONS = 400, 32
# A direction that has no curvature is given this much, which is an SD of 10.
_LEAST_CURVATURE = 1e-2
# A fit is far too wide if the log density falls this many times further, in most of a few trials.
_FAR, _TRIALS = 10, 5
_HUGE = 1e100  # a gradient whose square is still far from overflowing


class Mode(NamedTuple):
    """A peak, with the factor L of its precision L Lᵀ."""

    label: int
    centre: np.ndarray
    logp: float
    cholesky: np.ndarray  # lower triangular, or one row for a diagonal
    is_doubtful: bool  # whether the normal may fit it badly

    @property
    def log_volume(self) -> float:
        """log |R|, for the root R = L⁻ᵀ of its covariance."""
        diagonal = self.cholesky[0] if len(self.cholesky) == 1 else np.diag(self.cholesky)
        return -float(np.log(diagonal).sum())

    @property
    def log_mass(self) -> float:
        return self.logp + self.log_volume + self.centre.size * math.log(2 * math.pi) / 2

    def inverse(self) -> np.ndarray:
        """Return L⁻¹, which is Rᵀ, in the same form as L."""
        if len(self.cholesky) == 1:
            return 1 / self.cholesky
        return np.ascontiguousarray(lapack.dtrtri(self.cholesky, lower=1)[0])

    def widths(self) -> np.ndarray:
        """Return each coordinate's SD."""
        return np.sqrt((self.inverse() ** 2).sum(axis=0))

    def at(self, z: np.ndarray) -> np.ndarray:
        """Return m + R z."""
        inverse = self.inverse()
        return self.centre + (z * inverse[0] if len(inverse) == 1 else z @ inverse)


@np.errstate(all="ignore")
def fit(density: Differentiable, peak: Peak, label: int) -> Mode:
    """Return the mode at a peak, from differences of the gradient."""
    x, size = peak.position, peak.position.size
    steps = density.resolution ** (1 / 3) * (1 + np.abs(x) / 100)
    # Every mode has the same directions, so much of their noise cancels between modes.
    is_dense, rng = size <= _DENSE_SIZE, np.random.default_rng(0)
    directions = np.eye(size) if is_dense else rng.choice([-1.0, 1.0], (_DIRECTIONS, size))
    points = np.vstack([x + steps * directions, x - steps * directions, x])
    _, grads = explore(density, points)
    (ahead, behind), grad = np.split(grads[:-1], 2), np.clip(grads[-1], -_HUGE, _HUGE)
    changes = (behind - ahead) / 2
    is_sound = np.abs(changes) < _HUGE
    is_doubtful, changes = (
        peak.ending != CONVERGED or not is_sound.all(),
        np.where(is_sound, changes, 0),
    )
    # At an edge the density falls away as exp(g x), which has an SD of 1/|g|.
    if not is_dense:
        curvature = np.abs((changes * directions).mean(axis=0)) / steps + grad**2
        return Mode(
            label, x, peak.logp, np.sqrt(np.maximum(curvature, _LEAST_CURVATURE))[None], True
        )
    precision = changes / steps[:, None]
    precision = (precision + precision.T) / 2 + np.diag(grad**2)
    cholesky, failed = lapack.dpotrf(precision, lower=1, clean=1)
    if failed:
        values, vectors = np.linalg.eigh(precision)
        values = np.maximum(np.abs(values), max(_LEAST_CURVATURE, 1e-12 * values[-1]))
        cholesky = np.linalg.cholesky((vectors * values) @ vectors.T)
    return Mode(label, x, peak.logp, np.ascontiguousarray(cholesky), is_doubtful or bool(failed))


def is_far_too_wide(density: Differentiable, mode: Mode) -> bool:
    """Return whether the density at a fit's own draws is far lower than it expects."""
    size = mode.centre.size
    draws = np.random.default_rng(0).standard_normal((_TRIALS, size))
    sides = [explore(density, mode.at(side * draws))[0] for side in (1, -1)]
    return not np.median(np.fmax(*sides)) > mode.logp - _FAR * (size / 2 + 1)
