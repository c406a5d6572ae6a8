"""The logarithms of the scales that other blocks depend on.

Once a block is mapped, the slowest direction is nearly always its log scale ℓ. That has a steep
wall on the right and, if the data allow a scale of 0, a long tail on the left. A concentration or
a precision has them the other way round. The sinh-arcsinh map (Jones and Pewsey, 2009) evens
these out, and keeps both tails as light as they were:

    ℓ = m + h sinh(asinh z − ε) = m + h (z cosh ε − √(1 + z²) sinh ε)

The variable keeps its own prior. The parameters are m, h − 1 and sinh ε, so zeros change nothing.
"""

import itertools
from typing import Self

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_mala._reparam.block import InZ, Mapped, OwnPrior, Quantities
from pymc_mala._reparam.candidate import Candidate

# Each candidate's ε, and how far its m is below the mean of ℓ. That and h are in the SDs of ℓ.
_LEFT_TAILS = np.array([*itertools.product([0.4, 0.8, 1.2, 1.8], [0, 1.5, 3])])
_SKEWS, _DEPTHS = np.vstack([(0, 0), _LEFT_TAILS, -_LEFT_TAILS]).T[..., None]
_WIDTH = 3
# A candidate must bring the loss below this share of the present one. A hint is enough, since a
# window seldom sees much of a long tail.
_GAIN = 0.98
# More scales than this in one variable are local ones, as in a horseshoe, and gain nothing.
MOST_SCALES = 16


class Scales(OwnPrior):
    """Its u is ℓ.

    >>> x = pm.Normal("x", 0, pm.Gamma("scale", 8, 8), shape=3)
    >>> y = pm.Normal("y", x, 0.5, observed=[0, 1, -2])
    """

    @classmethod
    def recognise(cls, candidate: Candidate) -> Self | None:
        is_log = type(candidate.transform).__name__ == "LogTransform"  # pymc.dims has its own
        few = candidate.elements.size <= MOST_SCALES
        return cls.of(candidate, candidate.elements) if is_log and few else None

    def forward(self, whole: TensorVariable, in_z: InZ) -> Mapped:
        z, (centre, width, sinh) = self.own(whole), self.parameters
        root, cosh = pt.sqrt(1 + z**2), pt.sqrt(1 + sinh**2)
        value = centre + (1 + width) * (z * cosh - root * sinh)
        log_jacobian = pt.log((1 + width) * (cosh - z / root * sinh)).sum()
        return Mapped(value, value, None, log_jacobian, {})

    def to_z(self, u: np.ndarray, quantities: Quantities, parameters: np.ndarray) -> np.ndarray:
        return _inverse(u, *parameters.reshape(3, -1))[0]

    def learn(self, quantities: Quantities, grad: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Keep the candidate with the least Var z · Var g, which is 1 for a normal z."""
        u = quantities["u"].T.copy()  # NumPy is quickest along a long last axis
        mean, spread = u.mean(axis=1), u.std(axis=1)
        new = np.broadcast_arrays(mean - _DEPTHS * spread, _WIDTH * spread - 1, np.sinh(_SKEWS))
        candidates = np.concatenate([parameters.reshape(3, 1, -1), new], axis=1)
        z, slope, bend = _inverse(u, *candidates[..., None])
        by_u = (grad.T - bend[0]) / slope[0]
        loss = z.var(axis=2) * (by_u * slope + bend).var(axis=2)
        loss[0] *= _GAIN
        best = np.fmin(loss, np.inf).argmin(axis=0)  # never a NaN
        return candidates[:, best, np.arange(len(best))].ravel()


def _inverse(
    u: np.ndarray, centre: np.ndarray, width: np.ndarray, sinh: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return z, dℓ/dz, and the derivative of its log."""
    y, cosh = (u - centre) / (1 + width), np.sqrt(1 + sinh**2)
    z = y * cosh + np.sqrt(1 + y * y) * sinh
    root = np.sqrt(1 + z * z)
    slope = cosh - z / root * sinh
    return z, (1 + width) * slope, -sinh / (root * root * root * slope)
