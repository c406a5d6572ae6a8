"""Bases for our own Ops, which the back end needs no further rule for."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from pymc_mala._compat.numba import CFunction


class RoutineOp(Op):
    """Its C ``function`` takes the ``plan``, and then each input and output: float64 vectors."""

    __props__ = ("_key",)
    function: CFunction

    def __init__(self, plan: np.ndarray) -> None:
        self.plan, self._key = plan, plan.tobytes()

    def __str__(self) -> str:
        return type(self).__name__

    @property
    def work(self) -> float:
        """What a call takes, about in cycles."""
        raise NotImplementedError

    def output_sizes(self, *inputs: Variable) -> list[int]:
        """Return the length of each output."""
        raise NotImplementedError

    def make_node(self, *inputs: Variable) -> Apply:
        sizes = self.output_sizes(*inputs)
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=(size,)) for size in sizes])

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[object]]
    ) -> None:
        results = [np.zeros(x.type.shape) for x in node.outputs]
        self.function(self.plan, *[np.ascontiguousarray(x, float) for x in inputs], *results)
        for cell, result in zip(outputs, results, strict=True):
            cell[0] = result


class WithGradient(Op):
    """It passes on its last ``count`` inputs. A subclass gives them a cheaper gradient."""

    __props__ = ()
    count: int

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, inputs, [x.type() for x in inputs[-self.count :]])

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[object]]
    ) -> None:
        for cell, value in zip(outputs, inputs[-self.count :], strict=True):
            cell[0] = np.array(value)
