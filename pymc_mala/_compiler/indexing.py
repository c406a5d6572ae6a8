"""``x[index]`` and its gradient as loops of their own, as grouped models need.

PyTensor fuses both into the likelihood's loop, which then cannot vectorise.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter

from pymc_mala._compat.linker import register_numba_op
from pymc_mala._compat.numba import jit_without_allocation
from pymc_mala._compat.numba_views import flat
from pymc_mala._compat.pytensor import GATHER_OPS, SCATTER_OPS, indices_of
from pymc_mala._compiler.ops import is_large

# Sorted indices make each addition wait for the one before, so this many stretches take turns.
_STRETCHES = 8
# Past this length, the further passes over memory cost more than vectorising saves.
_LONGEST_INDEX = 2**20
_OUT_OF_RANGE = "An index in the model is out of range for the vector that it selects from."
_MISMATCH = "An index and its values in the model have different lengths."


class Positions(Op):
    """An index into a vector of some length, checked and counted from the start."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [pt.tensor(dtype="uint64", shape=inputs[0].type.shape)])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        index, length = inputs
        output_storage[0][0] = np.arange(length, dtype=np.uint64)[index]


class Gather(Op):
    """``x.flat[positions]``."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=inputs[1].type.shape)])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        x, positions = inputs
        output_storage[0][0] = x.ravel()[positions]


class Scatter(Op):
    """x with each value added at its flat position, or else put there."""

    __props__ = ("adds",)
    adds = True  # for a format-1 pickle, which does not say

    def __init__(self, adds: bool) -> None:
        self.adds = adds

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [inputs[0].type()])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        x, values, positions = inputs
        output_storage[0][0] = out = x.copy(order="C")
        (np.add.at if self.adds else np.put)(out.reshape(-1), positions, values)


@jit_without_allocation
def _normalise(index: np.ndarray, length: int, out: np.ndarray) -> bool:
    valid = True
    for i in range(out.size):
        position = int(index[i])
        position += length if position < 0 else 0
        valid &= (position >= 0) & (position < length)
        out[i] = position
    return valid


@jit_without_allocation
def _gather(x: np.ndarray, positions: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.size):
        out[i] = x[positions[i]]


@jit_without_allocation
def _scatter_add(values: np.ndarray, positions: np.ndarray, out: np.ndarray) -> None:
    length = values.size // _STRETCHES
    for i in range(length):
        for stretch in range(_STRETCHES):
            j = np.uint64(stretch * length + i)  # unsigned, so that numba need not wrap it
            out[positions[j]] += values[j]
    for i in range(_STRETCHES * length, values.size):
        out[positions[i]] += values[i]


@jit_without_allocation
def _put(values: np.ndarray, positions: np.ndarray, out: np.ndarray) -> None:
    for i in range(values.size):
        out[positions[i]] = values[i]


@register_numba_op(Positions)
def _compile_positions(op: Positions) -> Callable[..., np.ndarray]:
    def apply(index: np.ndarray, length: np.ndarray) -> np.ndarray:
        out = np.empty(index.size, np.uint64)
        if not _normalise(index, length.item(), out):
            raise IndexError(_OUT_OF_RANGE)
        return out

    return apply


@register_numba_op(Gather)
def _compile_gather(op: Gather) -> Callable[..., np.ndarray]:
    def apply(x: np.ndarray, positions: np.ndarray) -> np.ndarray:
        out = np.empty(positions.shape)
        _gather(flat(x), flat(positions), flat(out))
        return out

    return apply


@register_numba_op(Scatter)
def _compile_scatter(op: Scatter) -> Callable[..., np.ndarray]:
    loop = _scatter_add if op.adds else _put

    def apply(x: np.ndarray, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
        if values.size != positions.size:
            raise ValueError(_MISMATCH)
        out = x.copy()
        loop(flat(values), flat(positions), flat(out))
        return out

    return apply


def _fixed_positions(x: Any, indices: list[Any]) -> Any:
    """Return the flat positions that constant indices select from a known shape, or else None."""
    if None in x.type.shape or math.prod(x.type.shape) > _LONGEST_INDEX:
        return None

    def value(index: Any) -> Any:
        if isinstance(index, slice):
            return slice(*map(value, (index.start, index.stop, index.step)))
        return index.data if hasattr(index, "owner") else index

    numbered = np.arange(math.prod(x.type.shape), dtype=np.uint64).reshape(x.type.shape)
    # A bad index is raised when the density is called, and what is not constant has no ``data``.
    with contextlib.suppress(IndexError, AttributeError):
        positions = np.array(numbered[tuple(map(value, indices))], order="C")
        return (
            pt.constant(positions)
            if positions.ndim > 0 and positions.size <= _LONGEST_INDEX
            else None
        )
    return None


def _positions(node: Any) -> Any:
    """Return the flat positions that a node selects from a float64 array, or else None."""
    x, indices = node.inputs[0], indices_of(node) or []
    if x.dtype != "float64":
        return None
    if (fixed := _fixed_positions(x, indices)) is not None:
        # PyTensor's own is slow to compile, but for a gather that it fuses into a short loop.
        short = x.ndim == fixed.ndim == 1 and not is_large(fixed.type.shape)
        return None if short and len(node.inputs) == 2 else fixed
    if len(indices) != 1 or x.ndim != 1:
        return None
    [index] = indices
    if getattr(index, "ndim", None) != 1 or not np.can_cast(index.dtype, np.int64):
        return None
    if index.dtype == "bool" or not is_large(index.type.shape):
        return None
    known = index.get_value(borrow=True) if isinstance(index, SharedVariable) else index.type
    if (known.shape[0] or 0) > _LONGEST_INDEX:
        return None
    length = x.shape[0] if x.type.shape[0] is None else pt.constant(np.int64(x.type.shape[0]))
    return Positions()(index, length)


@node_rewriter(GATHER_OPS)
def separate_gather(fgraph: Any, node: Any) -> list[Any] | None:
    positions = _positions(node)
    if positions is None or positions.type.broadcastable != node.outputs[0].type.broadcastable:
        return None
    return [Gather()(node.inputs[0], positions)]


@node_rewriter(SCATTER_OPS)
def separate_scatter(fgraph: Any, node: Any) -> list[Any] | None:
    x, values = node.inputs[:2]
    positions = None if getattr(node.op, "ignore_duplicates", False) else _positions(node)
    if positions is None or values.dtype != "float64":
        return None
    if all(values.type.broadcastable) and None not in positions.type.shape:
        values = pt.full(positions.type.shape, values.squeeze())
    if values.type.broadcastable != positions.type.broadcastable:
        return None
    return [Scatter(adds=not node.op.set_instead_of_inc)(x, values, positions)]
