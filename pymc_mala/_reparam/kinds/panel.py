"""Many vectors with one covariance, such as a Gaussian process for each unit of a panel.

The formula is that of ``dense.py``, but all the vectors have one c. They then share L, so the map
takes one Cholesky factor however many they are. That loses nothing if the data see them all alike.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import LogNormalRV, NormalRV, StudentTRV

from pymc_mala._reparam.candidate import Candidate
from pymc_mala._reparam.effects import LARGEST_GROUP
from pymc_mala._reparam.elements import take
from pymc_mala._reparam.kinds.dense import LONGEST, MOST_ROWS, Dense
from pymc_mala._reparam.priors import Elementwise

# A factor for each of many shorter vectors costs little, and ``Groups`` has those.
_SHORTEST = 5


class Panel(Dense):
    """Each vector still has its own b and d.

    >>> covariance = pm.Gamma("variance", 8, 8) * (np.eye(5) + 1) / 2
    >>> x = pm.MvNormal("x", 0, covariance, shape=(9, 5))
    >>> y = pm.Normal("y", x, 0.5, observed=np.sin(np.arange(45).reshape(9, 5)))
    """

    @staticmethod
    def fits(index: np.ndarray) -> bool:
        return len(index) > MOST_ROWS and _SHORTEST <= index.shape[1] <= LONGEST

    def suits(self, candidate: Candidate) -> bool:
        scale = self.prior.scale if isinstance(self.prior, Elementwise) else None
        assert self.root is not None
        has_one_root = all(self.root.type.broadcastable[:-2])
        if not (has_one_root and _is_one_number(scale) and _is_one_number(self.effect.scale)):
            return False
        is_long = self.index.shape[1] > LARGEST_GROUP  # and so has no other map
        return self.effect.aligned and (is_long or self._are_seen_alike(candidate))

    def _are_seen_alike(self, candidate: Candidate) -> bool:
        """Return whether all the vectors are measured equally often, with one scale of noise."""
        graph, effect = candidate.graph, candidate.effect
        readers = graph.readers(candidate.variable)
        if len(readers) != 1 or graph.clients[effect.tensor] != readers:
            return False
        op, parameters = graph.terms[readers[0]]
        is_noise = type(op) in (NormalRV, StudentTRV, LogNormalRV)
        if not (is_noise and _is_one_number(parameters[-1])):
            return False
        assert effect.owners is not None  # since it is aligned
        owners = np.broadcast_to(effect.owners, graph.shape(effect.tensor))
        counts = np.bincount(owners[owners >= 0], minlength=self.index.max() + 1)[self.index]
        return bool((counts == counts[0]).all())

    def sharing(self) -> list[slice]:
        return [slice(0, len(self.index))]

    def whiten(
        self,
        roots: TensorVariable,
        scale: TensorVariable,
        precision: TensorVariable,
        natural: TensorVariable,
        z: TensorVariable,
    ) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
        rows, length = shape = self.index.shape
        a, c = roots[0] * scale, take(precision, np.arange(length))
        lower = pt.linalg.cholesky(a.T @ (c[:, None] * a) + np.eye(length))
        inverse = pt.linalg.solve_triangular(lower, np.eye(length), lower=True)
        u = (natural.reshape(shape) @ (a @ inverse.T) + z.reshape(shape)) @ inverse
        flat = (x.reshape((rows * length,)) for x in (u, u @ roots[0].T))
        return *flat, -rows * pt.log(pt.diagonal(lower)).sum()


def _is_one_number(x: TensorVariable | None) -> bool:
    return x is None or all(x.type.broadcastable)
