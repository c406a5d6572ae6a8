"""The mean at the top of a hierarchy.

Where the groups' scale is small, a few precise groups pin the mean down, and where it is large they
do not. That is a funnel in the mean itself. Its groups hand it a pseudo-observation (C, B) that
follows their scale (see ``Independent.message``), and it has one of its own, (c, b), for its prior
and for any other data:

    x = (b + B) / (c + C) + z / √(c + C)

This is belief propagation on a Gaussian tree (Zanella and Roberts, arXiv:1704.06064). The variable
keeps its own prior, of any kind. The parameters are log c and b, so zeros change nothing.
"""

from typing import Self

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_mala._layout import Shape
from pymc_mala._reparam import learning
from pymc_mala._reparam.block import InZ, Mapped, OwnPrior, Quantities
from pymc_mala._reparam.candidate import Candidate

# A flat prior has c = 0. This share of the draws' own precision keeps the map from flying off.
_LEAST_PRECISION = 0.01


class Mean(OwnPrior):
    """Its u is x.

    >>> mean = pm.Logistic("mean", 0, 2, shape=6)
    >>> x = pm.Normal("x", mean, pm.Gamma("scale", 8, 8), shape=(2, 6))
    >>> y = pm.Normal("y", x, [[1], [0.3]], observed=[[0, 1, 2, 0, 1, 1], [1, 0, 0, 2, 1, 2]])
    """

    takes_messages = True

    @classmethod
    def recognise(cls, candidate: Candidate) -> Self | None:
        return cls.of(candidate, candidate.elements) if candidate.links else None

    def parameter_shapes(self) -> list[Shape]:
        return super().parameter_shapes()[:2]

    def forward(self, whole: TensorVariable, in_z: InZ) -> Mapped:
        (log_c, b), (precision, natural) = self.parameters, self.received(in_z)
        root = 1 / pt.sqrt(pt.exp(log_c) + precision)
        value = root * (root * (b + natural) + self.own(whole))
        quantities = {"precision": precision, "natural": natural}
        return Mapped(value, value, None, pt.log(root).sum(), quantities)

    def to_z(self, u: np.ndarray, quantities: Quantities, parameters: np.ndarray) -> np.ndarray:
        log_c, b = parameters.reshape(2, -1)
        total = np.exp(log_c) + quantities["precision"]
        return (total * u - b - quantities["natural"]) / np.sqrt(total)

    def learn(self, quantities: Quantities, grad: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        x, precision = quantities["u"], quantities["precision"]
        variance = np.broadcast_to(1 / (np.exp(parameters[: x.shape[1]]) + precision), x.shape)
        root, total = np.sqrt(variance), variance.sum(axis=0)
        g = grad / root - (quantities["natural"] - precision * x)
        mean_x, mean_g = ((variance * each).sum(axis=0) / total for each in (x, g))
        c = learning.curvature(x - mean_x, g - mean_g, root * grad, total)
        c = np.maximum(c, _LEAST_PRECISION / x.var(axis=0))
        return np.concatenate([np.log(c), mean_g + c * mean_x])
