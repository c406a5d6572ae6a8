"""Learn pseudo-observations (c, b) from points and gradients.

Let g be the gradient in x of everything but x's own prior. A pseudo-observation says g = b − c x.
Other elements move g too, so a plain regression on x would mistake their influence for curvature.
Let v be the move in x along the chain's gradient. By Stein's identity it is uncorrelated with all
but x itself, so it serves as an instrumental variable:

    c = −Cov(v, g) / Cov(v, x),   b = E[g + c x]

On a Gaussian likelihood this is exact from any points. Each array has the points on its first axis.
"""

from collections.abc import Iterable

import numpy as np

# Cov(v, x) is known in expectation. Far less than that is noise, and would inflate c.
_LEAST_SHARE = 0.5
# A relative variance below this is that of a constant.
_ROUNDING = 1e-24


class Regression:
    """Weighted lines, in each column, of an effect and of its g on what is added to the effect."""

    def __init__(self, shift: np.ndarray, weights: np.ndarray, *weighted: np.ndarray) -> None:
        self.total = weights.sum(axis=0)
        self._mean = _dot(weights, shift) / self.total
        self._moves = shift - self._mean
        spread = _dot(weights * self._moves, self._moves)
        self._varies = spread > _ROUNDING * self.total * self._mean**2
        self._means = [each.sum(axis=0) / self.total for each in weighted]
        self._slopes = [np.where(self._varies, _dot(x, self._moves) / spread, 0) for x in weighted]

    def fitted(self, which: int) -> np.ndarray:
        """Return the line's values: for the effect (0), or for g (1)."""
        return self._means[which] + self._slopes[which] * self._moves

    def pseudo_observations(self, c: np.ndarray) -> np.ndarray:
        """Return c, b and d, such that g is about b − c effect − d shift."""
        (mean_x, mean_g), (slope_x, slope_g) = self._means, self._slopes
        d = np.where(self._varies, np.clip(-slope_g - c * slope_x, 0, c), c)
        b = np.where(c > 0, mean_g + c * mean_x + d * self._mean, 0.0)
        return np.concatenate([c, b, np.where(c > 0, d, 0.0)], axis=None)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("i...,i...->...", first, second)


def curvature(
    x: np.ndarray, g: np.ndarray, instrument: np.ndarray, expected: np.ndarray | float = 0.0
) -> np.ndarray:
    """Return c ≥ 0 for each column of centred x and g, and 0 where they say nothing."""
    moved = np.maximum(-_dot(instrument, x), _LEAST_SHARE * expected)
    c = _dot(instrument, g) / moved
    return np.where((c > 0) & (c < np.inf), c, 0.0)


def matrix_curvature(x: np.ndarray, g: np.ndarray, instrument: np.ndarray) -> np.ndarray:
    """Return a positive semi-definite C for each group, from centred (point, group, effect)."""
    spread = np.sqrt(np.einsum("ijk,ijk->jk", x, x))
    scaled = x / spread, g * spread, instrument / spread
    x, g, instrument = (np.moveaxis(each, 0, 1) for each in scaled)
    c = -np.linalg.solve(instrument.mT @ x, instrument.mT @ g)
    values, vectors = np.linalg.eigh((c + c.mT) / 2)
    c = (vectors * np.maximum(values, 0)[:, None]) @ vectors.mT
    return c / (spread[:, None] * spread[..., None])


def pseudo_observations(
    x: np.ndarray,
    g: np.ndarray,
    instrument: np.ndarray,
    shift: np.ndarray,
    sharing: Iterable[slice] = (),
) -> np.ndarray:
    """Return c, b and d for effects that the data see one by one, each with a shift added.

    The rows in each slice of ``sharing`` get one c.
    """
    fit = Regression(shift, np.ones_like(shift), x, g)
    c = curvature(x - fit.fitted(0), g - fit.fitted(1), instrument)
    for rows in sharing:
        c[rows] = np.median(c[rows], axis=0)
    return fit.pseudo_observations(c)
