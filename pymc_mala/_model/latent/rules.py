"""Learn pseudo-observations (c, b) from points and gradients.

Let g be the gradient in x of everything but x's own prior. A pseudo-observation says g = b − c x.
Other elements move g too, so a plain regression on x would mistake their pull for curvature. The
*push* is the move in x along the chain's gradient. By Stein's identity it is uncorrelated with all
but x itself, so it serves as an instrument:

    c = −Cov(push, g) / Cov(push, x),   b = E[g + c x]

On a Gaussian likelihood this is exact from any points. Each array has the points on its first axis.
"""

import numpy as np

# Cov(push, x) is known in expectation. Far less than that is noise, and would inflate c.
_LEAST_SHARE = 0.5


def curvature(
    x: np.ndarray, g: np.ndarray, push: np.ndarray, expected: np.ndarray | float = 0.0
) -> np.ndarray:
    """Return c ≥ 0 for each column of centred x and g, and 0 where they say nothing."""
    moved = np.maximum(-np.einsum("i...,i...->...", push, x), _LEAST_SHARE * expected)
    c = np.einsum("i...,i...->...", push, g) / moved
    return np.where((c > 0) & (c < np.inf), c, 0.0)


def matrix_curvature(x: np.ndarray, g: np.ndarray, push: np.ndarray) -> np.ndarray:
    """Return a positive semi-definite C for each group, from centred (point, group, effect)."""
    spread = np.sqrt(np.einsum("ijk,ijk->jk", x, x))
    x, g, push = (np.moveaxis(each, 0, 1) for each in (x / spread, g * spread, push / spread))
    c = -np.linalg.solve(push.mT @ x, push.mT @ g)
    values, vectors = np.linalg.eigh((c + c.mT) / 2)
    c = (vectors * np.maximum(values, 0)[:, None]) @ vectors.mT
    return c / (spread[:, None] * spread[..., None])
