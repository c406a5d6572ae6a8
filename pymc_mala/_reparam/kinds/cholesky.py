"""A covariance's packed Cholesky factor, whose diagonal is held as logs.

Its rows shrink with their SDs, which is a funnel of its own. So u holds each row's log SD ℓ on the
diagonal, and beside it the atanh of partial correlations (Lewandowski, Kurowicka and Joe, 2009):

    L[i, j] = tanh u[i, j] · exp r[i, j],   with r[i, j] = ℓ[i] − Σ log cosh u[i, :j]

and r[i, i] is the diagonal's log. The log Jacobian is the sum of the other r.
"""

import math
from typing import Self

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import CholeskyCovPacked
from pytensor.tensor import TensorVariable

from pymc_mala._reparam.block import InZ, Mapped, Quantities
from pymc_mala._reparam.candidate import Candidate
from pymc_mala._reparam.kinds.scales import Scales


class Cholesky(Scales):
    """Each element of u is reshaped and learnt as a log scale is.

    >>> sds = pm.Gamma.dist(8, 8.0, shape=3)
    >>> root, _, _ = pm.LKJCholeskyCov("cov", n=3, eta=4, sd_dist=sds)
    >>> x = pm.MvNormal("x", 0, chol=root, shape=(2, 3))
    >>> y = pm.Normal("y", x, 0.5, observed=[[0, 1, 1], [2, 1, 0]])
    """

    @classmethod
    def recognise(cls, candidate: Candidate) -> Self | None:
        suits = isinstance(candidate.transform, CholeskyCovPacked) and len(candidate.shape) == 1
        return cls.of(candidate, candidate.elements) if suits else None

    def forward(self, whole: TensorVariable, in_z: InZ) -> Mapped:
        _, reshaped, _, log_jacobian, _ = super().forward(whole, in_z)
        u, (row, column) = pt.atleast_1d(reshaped), _places(self.index.size)
        before = (row[:, None] == row) & (column[:, None] > column)
        decay = pt.exp(-2 * abs(u))  # for log cosh u, without overflow
        log_cosh = abs(u) + pt.log1p(decay) - np.log(2)
        r = u[np.flatnonzero(row == column)[row]] - pt.dot(1.0 * before, log_cosh)
        value = pt.where(row == column, r, pt.tanh(u) * pt.exp(r))
        return Mapped(value, u, None, log_jacobian + (r * (row != column)).sum(), {})

    def to_u(self, values: np.ndarray, quantities: Quantities) -> np.ndarray:
        row, column = _places(values.shape[1])
        squares = np.where(row == column, np.exp(values), values) ** 2
        same = row[:, None] == row
        whole, after = squares @ same, squares @ (same & (column[:, None] > column))
        return np.where(row == column, np.log(whole) / 2, np.arcsinh(values / np.sqrt(after)))


def _places(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the column of each entry of a packed triangle."""
    row, column = np.tril_indices(math.isqrt(2 * size))
    return row, column
