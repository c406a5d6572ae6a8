"""Dirichlet variables whose concentrations depend on other variables.

Break the stick: the share of x[k] in what is left after x[:k] is Beta(a[k], Σ a[k+1:]), and those
shares are independent (Connor and Mosimann, 1969). So are multinomial counts, given those before.
Each share's logit s is mapped and learnt as a Beta variable's is, and

    log x[k] = s[k] − Σ softplus s[:k+1]

PyMC's unconstrained value is log x less its mean, whose Jacobian in s is the constant 1/K.
"""

from typing import Self

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import DirichletRV

from pymc_mala._reparam.block import InZ, Mapped, Quantities
from pymc_mala._reparam.candidate import Candidate
from pymc_mala._reparam.kinds.beta import Beta, logit_prior


class Dirichlet(Beta):
    """The value has K − 1 elements along its last axis, as the logits have.

    >>> shares, concentration = pm.Dirichlet("shares", [4, 4, 4]), pm.Gamma("concentration", 8, 1)
    >>> x = pm.Dirichlet("x", concentration * shares, shape=(2, 3))
    >>> counts = pm.Multinomial("counts", 6, x, observed=[[1, 2, 3], [5, 0, 1]])
    """

    takes_messages = False

    @classmethod
    def recognise(cls, candidate: Candidate) -> Self | None:
        if not (parameters := candidate.hierarchical(DirichletRV, "SimplexTransform")):
            return None
        a = pt.specify_shape(parameters[0], candidate.graph.shape(parameters[0]))
        later = a[..., :0:-1].cumsum(axis=-1)[..., ::-1]
        return cls.of(candidate, candidate.elements, logit_prior(a[..., :-1], later))

    def forward(self, whole: TensorVariable, in_z: InZ) -> Mapped:
        mapped, length = super().forward(whole, in_z), self.shape[-1]
        logits = mapped.value.reshape((self.index.size // length, length))
        left = -pt.softplus(logits).cumsum(axis=1)
        logs = logits + left
        value = logs - (logs.sum(axis=1, keepdims=True) + left[:, -1:]) / (length + 1)
        return mapped._replace(value=pt.specify_shape(value.ravel(), self.index.size))

    def to_u(self, values: np.ndarray, quantities: Quantities) -> np.ndarray:
        logs = values.reshape(-1, self.shape[-1])
        later = np.hstack([-logs.sum(axis=1, keepdims=True), logs[:, :0:-1]])
        logits = logs - np.logaddexp.accumulate(later, axis=1)[:, ::-1]
        return super().to_u(logits.reshape(values.shape), quantities)

    def log_scales(self, quantities: Quantities) -> np.ndarray:
        return super().log_scales(quantities) - np.log(self.shape[-1] + 1) / self.shape[-1]
