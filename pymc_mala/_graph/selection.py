"""Ops that only select, repeat or rearrange entries, followed by running them on whole numbers."""

import math
from collections.abc import Callable, Iterable

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import Subtensor
from scipy.sparse import csr_array

from pymc_mala._compat.pytensor import GATHER_OPS
from pymc_mala._graph.evaluation import rearranged

_SAME = ViewOp, SpecifyShape, CheckAndRaise
_MOVES = DimShuffle, Reshape, Subtensor, Alloc, Repeat, *GATHER_OPS


def numbered(shape: tuple[int, ...]) -> np.ndarray:
    """Return each entry's flat position."""
    return np.arange(math.prod(shape)).reshape(shape)


def pools(shape: tuple[int, ...], axes: Iterable[int]) -> np.ndarray:
    """Number the entries of a shape, with one number for all along some axes."""
    kept = np.array(shape, dtype=int)
    kept[list(axes)] = 1
    return numbered(tuple(kept))


def summing(rows: np.ndarray, count: int) -> csr_array:
    """Return the matrix that adds each entry of a flat tensor to one of ``count`` rows."""
    places = rows.ravel(), np.arange(rows.size)
    return csr_array((np.ones(rows.size), places), shape=(count, rows.size))


def core_op(node: Apply) -> Op:
    """Return a node's Op, or the one that it applies to each of a batch."""
    return getattr(node.op, "core_op", node.op)


def scalar_op(node: Apply) -> ps.ScalarOp | None:
    """Return what an elementwise node applies, or else None."""
    return node.op.scalar_op if isinstance(node.op, Elemwise) else None


def _is_same(node: Apply) -> bool:
    is_cast = isinstance(scalar_op(node), ps.Cast) and node.outputs[0].dtype.startswith("float")
    return is_cast or isinstance(node.op, _SAME) or isinstance(scalar_op(node), ps.Identity)


def selects(node: Apply, is_free: Callable[[Variable], object]) -> bool:
    """Return whether a node only selects from its first input, in a way that no variable moves."""
    moves = isinstance(node.op, _MOVES) or _is_same(node)
    return moves and not any(map(is_free, node.inputs[1:]))


def select(node: Apply, labels: np.ndarray, value: Callable[[Variable], object]) -> np.ndarray:
    """Apply such a node to integers in the shape of its first input."""
    return labels if _is_same(node) else rearranged(node, [labels, *map(value, node.inputs[1:])])
