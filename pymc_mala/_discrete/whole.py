"""A discrete variable's conditional density, with nothing read from the graph. It is slow."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable
from scipy.sparse import csr_array

from pymc_mala._discrete.conditional import Conditional


class WholeConditional(Conditional):
    """Each site is tried by itself against the whole log density, within its type's bounds."""

    def _split(self, terms: Sequence[TensorVariable], checks: bool) -> list[TensorVariable]:
        return [pt.add(*[x.sum(dtype="float64") for x in terms], 0.0)]

    def _merged(self, terms: list[TensorVariable]) -> list[TensorVariable]:
        return [x.sum() for x in terms]

    def _bounds(self) -> np.ndarray:
        each = [x.support.bounds(x.tensor.type.shape, of_type_alone=True) for x in self.members]
        return np.hstack(each)

    def _dependences(self, sites: int) -> list[np.ndarray | csr_array]:
        return [np.ones((len(self._terms), sites))]
