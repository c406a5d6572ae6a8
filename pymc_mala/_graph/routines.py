"""Bases for our own Ops, which the back end needs no further rule for."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort

from pymc_mala._compat.numba import CFunction
from pymc_mala._graph.evaluation import substitute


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
    """It passes on its last ``count`` inputs, and gives them a cheaper gradient.

    That goes to the first ``differentiable`` inputs, from which all the others are computed.
    """

    __props__: tuple[str, ...] = ()
    count: int
    differentiable: int

    def gradients(
        self, inputs: Sequence[Variable], cotangents: Sequence[Variable]
    ) -> list[Variable]:
        """Return the gradient in each differentiable input."""
        raise NotImplementedError

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i < self.differentiable] * self.count for i in range(len(node.inputs))]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        given = [
            x.zeros_like() if isinstance(by.type, DisconnectedType) else by
            for x, by in zip(outputs, cotangents, strict=True)
        ]
        others = [DisconnectedType()() for _ in inputs[self.differentiable :]]
        return [*self.gradients(inputs, given), *others]

    L_op = pullback  # its name in PyTensor 2

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, inputs, [x.type() for x in inputs[-self.count :]])

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[object]]
    ) -> None:
        for cell, value in zip(outputs, inputs[-self.count :], strict=True):
            cell[0] = np.array(value)


def without_own_gradients(outputs: Sequence[Variable]) -> list[Variable]:
    """Take each ``WithGradient`` out of differentiated graphs, so that any mode compiles them."""
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        if isinstance(node.op, WithGradient):
            passed = substitute(node.inputs[-node.op.count :], new)
            new.update(zip(node.outputs, passed, strict=True))
    return substitute(outputs, new) if new else list(outputs)
