"""Which Ops are linear, and in which inputs.

Each reader of linear graphs has a rule for an ``Operation``, and none for an Op. So a spelling that
is added to the table here is known to them all.
"""

import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot, Sum

from pymc_mala._compat.pytensor import is_sparse_product, is_update
from pymc_mala._graph.selection import core_op, scalar_op, selects


class Operation(enum.Enum):
    """What a node does with its operands. A product is linear in each, given the others."""

    SELECT = "selects, repeats or rearranges entries"
    ADD = "adds them, each with a sign"
    MULTIPLY = "multiplies them entry by entry"
    MATRIX_PRODUCT = "multiplies two matrices"
    SUM = "adds along axes"
    RUNNING_SUM = "accumulates along an axis"
    JOIN = "lays them side by side, or one into another"


class Linearity(NamedTuple):
    """A node is linear in its ``operands``, and in none of its other inputs."""

    operation: Operation | None = None
    operands: Sequence[Variable] = ()
    signs: Sequence[int] = ()  # of the operands that are added
    factors: Sequence[Variable] = ()  # that multiply a product, besides its operands
    divisors: Sequence[Variable] = ()


_TABLE: dict[type, Callable[..., Linearity]] = {
    ps.Add: lambda *xs: Linearity(Operation.ADD, xs, [1] * len(xs)),
    ps.Sub: lambda *xs: Linearity(Operation.ADD, xs, [1, -1]),
    ps.Mul: lambda *xs: Linearity(Operation.MULTIPLY, xs),
    ps.Neg: lambda *xs: Linearity(Operation.MULTIPLY, xs, factors=[pt.constant(-1.0)]),
    ps.TrueDiv: lambda *xs: Linearity(Operation.MULTIPLY, xs[:1], divisors=xs[1:]),
    Dot: lambda *xs: Linearity(Operation.MATRIX_PRODUCT, xs),
    Sum: lambda *xs: Linearity(Operation.SUM, xs),
    Join: lambda *xs: Linearity(Operation.JOIN, [x for x in xs if x.ndim]),  # but for an axis
    MakeVector: lambda *xs: Linearity(Operation.JOIN, xs),
}


def linearity(node: Apply, is_free: Callable[[Variable], object]) -> Linearity:
    """Return how a node is linear. An index that ``is_free`` makes it linear in nothing."""
    if selects(node, is_free):
        return Linearity(Operation.SELECT, node.inputs[:1])
    if is_update(node) and not any(map(is_free, node.inputs[2:])):
        return Linearity(Operation.JOIN, node.inputs[:2])
    if isinstance(node.op, CumOp) and node.op.mode == "add":
        return Linearity(Operation.RUNNING_SUM, node.inputs)
    if is_sparse_product(node.op):
        return _TABLE[Dot](*node.inputs)
    # A product of matrices may be batched. Any other batched Op would count its axes differently.
    op = core_op(node) if isinstance(core_op(node), Dot) else scalar_op(node) or node.op
    rule = next((_TABLE[kind] for kind in type(op).__mro__ if kind in _TABLE), None)
    return rule(*node.inputs) if rule else Linearity()
