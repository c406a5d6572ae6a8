"""A discrete variable's conditional density, with nothing read from the graph. It is slow."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_mala._discrete.conditional import Conditional


class WholeConditional(Conditional):
    """Each unit is tried by itself against the whole log density, within its type's bounds."""

    def _split(self, terms: Sequence[Any], checks: bool) -> list[Any]:
        return [pt.add(*[x.sum(dtype="float64") for x in terms], 0.0)]

    def _merged(self, terms: list[Any]) -> list[Any]:
        return [x.sum() for x in terms]

    def _bounds(self) -> np.ndarray:
        return self._support.bounds(self._variable.type.shape, of_type_alone=True)

    def _dependences(self, units: int) -> list[Any]:
        return [np.ones((len(self._terms), units))]
