"""Bases for our own Ops. The back end has a rule for ``RoutineOp`` and for ``WithGradient``."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort

from pymc_mala._compat.numba import CFunction
from pymc_mala._graph.evaluation import substitute

Variables = Sequence[Variable]


class OwnOp(Op):
    """An Op that returns its results, and whose ``pullback`` serves every PyTensor."""

    def compute(self, node: Apply, *inputs: np.ndarray) -> list[np.ndarray]:
        """Return the outputs."""
        raise NotImplementedError

    def perform(self, node: Apply, inputs: Sequence[np.ndarray], cells: list[list[object]]) -> None:
        for cell, result in zip(cells, self.compute(node, *inputs), strict=True):
            cell[0] = result

    def L_op(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        return self.pullback(inputs, outputs, cotangents)  # which has this name in PyTensor 2


class RoutineOp(OwnOp):
    """Its C ``function`` takes the ``spec``, and then each input and output: float64 vectors."""

    __props__ = ("_key",)
    function: CFunction

    def __init__(self, spec: np.ndarray) -> None:
        self.spec, self._key = spec, spec.tobytes()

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

    def compute(self, node: Apply, *inputs: np.ndarray) -> list[np.ndarray]:
        results = [np.zeros(x.type.shape) for x in node.outputs]
        self.function(self.spec, *[np.ascontiguousarray(x, float) for x in inputs], *results)
        return results


class WithGradient(OwnOp):
    """It passes on its last ``count`` inputs, and gives them a cheaper gradient.

    That goes to the first ``differentiable`` inputs, from which all the others are computed.
    """

    __props__: tuple[str, ...] = ()
    count: int
    differentiable: int

    def gradients(self, inputs: Variables, cotangents: Variables) -> Variables:
        """Return the gradient in each differentiable input."""
        raise NotImplementedError

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i < self.differentiable] * self.count for i in range(len(node.inputs))]

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        given = [
            x.zeros_like() if isinstance(by.type, DisconnectedType) else by
            for x, by in zip(outputs, cotangents, strict=True)
        ]
        others = [DisconnectedType()() for _ in inputs[self.differentiable :]]
        return [*self.gradients(inputs, given), *others]

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, inputs, [x.type() for x in inputs[-self.count :]])

    def compute(self, node: Apply, *inputs: np.ndarray) -> list[np.ndarray]:
        return [np.array(x) for x in inputs[-self.count :]]


def without_own_gradients(outputs: Sequence[Variable]) -> list[Variable]:
    """Take each ``WithGradient`` out of differentiated graphs, so that any mode compiles them."""
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        if isinstance(node.op, WithGradient):
            passed = substitute(node.inputs[-node.op.count :], new)
            new.update(zip(node.outputs, passed, strict=True))
    return substitute(outputs, new) if new else list(outputs)
