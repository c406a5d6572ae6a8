"""The logarithms of the scales that other blocks depend on.

Once a block is mapped, the slowest direction is nearly always its log scale ℓ. That has a steep
wall on the right and, if the data allow a scale of 0, a long tail on the left. The sinh-arcsinh
map (Jones and Pewsey, 2009) evens these out, and keeps both tails as light as they were:

    ℓ = m + h sinh(asinh z − ε) = m + h (z cosh ε − √(1 + z²) sinh ε)

The variable keeps its own prior. The parameters are m, h − 1 and sinh ε, so zeros change nothing.
"""

import itertools
import math
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_mala._reparam.block import Block, Convert, Mapped, Shown

# Each candidate's ε, and how far its m is below the mean of ℓ. That and h are in the SDs of ℓ.
_SKEWS, _DEPTHS = np.array([(0, 0), *itertools.product([0.4, 0.8, 1.2, 1.8], [0, 1.5, 3])]).T[
    ..., None
]
_WIDTH = 3
# A candidate must bring the loss below this share of the present one.
_GAIN = 0.98


class Scales(Block):
    """Its u is ℓ."""

    is_latent = False

    def forward(self, whole: Any, parameters: list[Any], convert: Convert) -> Mapped:
        z, (centre, width, sinh) = self.own(whole), parameters
        root, cosh = pt.sqrt(1 + z**2), pt.sqrt(1 + sinh**2)
        value = centre + (1 + width) * (z * cosh - root * sinh)
        log_jacobian = pt.log((1 + width) * (cosh - z / root * sinh)).sum()
        return Mapped(value, value, None, log_jacobian, {})

    @staticmethod
    def log_scales(shown: Shown) -> np.ndarray:
        return np.zeros((len(shown["u"]), 1))

    @staticmethod
    def residuals(values: np.ndarray, shown: Shown) -> np.ndarray:
        return values

    @staticmethod
    def standardise(u: np.ndarray, shown: Shown, parameters: np.ndarray) -> np.ndarray:
        return _inverse(u, *parameters.reshape(3, -1))[0]

    @staticmethod
    def learn(shown: Shown, grad: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Keep the candidate with the least Var z · Var g, which is 1 for a normal z."""
        u = shown["u"]
        mean, spread = u.mean(axis=0), u.std(axis=0)
        new = np.broadcast_arrays(mean - _DEPTHS * spread, _WIDTH * spread - 1, np.sinh(_SKEWS))
        candidates = np.concatenate([parameters.reshape(3, 1, -1), new], axis=1)
        z, slope, bend = _inverse(u[:, None], *candidates)
        by_u = (grad - bend[:, 0]) / slope[:, 0]
        loss = z.var(axis=0) * (by_u[:, None] * slope + bend).var(axis=0)
        loss[0] *= _GAIN
        best = np.argmin(np.nan_to_num(loss, nan=np.inf), axis=0)
        return candidates[:, best, np.arange(len(best))].ravel()


class Cholesky(Scales):
    """A covariance's packed factor, whose diagonal is held as logs.

    Its rows shrink with their SDs, which is a funnel of its own. So u holds each row's log SD ℓ on
    the diagonal, and beside it the atanh of partial correlations (Lewandowski and others, 2009):

        L[i, j] = tanh u[i, j] · exp r[i, j],   with r[i, j] = ℓ[i] − Σ log cosh u[i, :j]

    and r[i, i] is the diagonal's log. The log Jacobian is the sum of the other r.
    """

    def forward(self, whole: Any, parameters: list[Any], convert: Convert) -> Mapped:
        _, u, _, log_jacobian, _ = super().forward(whole, parameters, convert)
        row, column = _places(self.index.size)
        before = (row[:, None] == row) & (column[:, None] > column)
        decay = pt.exp(-2 * abs(u))  # for log cosh u, without overflow
        r = u[np.flatnonzero(row == column)[row]] - pt.dot(
            1.0 * before, abs(u) + pt.log1p(decay) - np.log(2)
        )
        value = pt.where(row == column, r, pt.tanh(u) * pt.exp(r))
        return Mapped(value, u, None, log_jacobian + (r * (row != column)).sum(), {})

    @staticmethod
    def residuals(values: np.ndarray, shown: Shown) -> np.ndarray:
        row, column = _places(values.shape[1])
        squares = np.where(row == column, np.exp(values), values) ** 2
        same = row[:, None] == row
        whole, after = squares @ same, squares @ (same & (column[:, None] > column))
        return np.where(row == column, np.log(whole) / 2, np.arcsinh(values / np.sqrt(after)))


def _places(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the column of each entry of a packed triangle."""
    row, column = np.tril_indices(math.isqrt(2 * size))
    return row, column


def _inverse(
    u: np.ndarray, centre: np.ndarray, width: np.ndarray, sinh: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return z, dℓ/dz, and the derivative of its log."""
    y, cosh = (u - centre) / (1 + width), np.sqrt(1 + sinh**2)
    z = y * cosh + np.sqrt(1 + y * y) * sinh
    root = np.sqrt(1 + z * z)
    slope = cosh - z / root * sinh
    return z, (1 + width) * slope, -sinh / (root * root * root * slope)
