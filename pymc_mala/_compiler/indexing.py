"""``x[index]`` and its gradient as loops of their own, as grouped models need.

PyTensor fuses both into the likelihood's loop, which then cannot vectorise.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter

from pymc_mala._compat.linker import register_numba_op
from pymc_mala._compat.numba import jit_without_allocation
from pymc_mala._compat.pytensor import GATHER_OPS, SCATTER_OPS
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
    """``x[positions]``."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=inputs[1].type.shape)])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        x, positions = inputs
        output_storage[0][0] = x[positions]


class ScatterAdd(Op):
    """x with each value added at its position."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [inputs[0].type()])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        x, values, positions = inputs
        output_storage[0][0] = out = x.copy()
        np.add.at(out, positions, values)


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


@register_numba_op(Positions)
def _compile_positions(op: Positions) -> Callable[..., np.ndarray]:
    def apply(index: np.ndarray, length: np.ndarray) -> np.ndarray:
        out = np.empty(index.size, np.uint64)
        if not _normalise(np.ascontiguousarray(index), length.item(), out):
            raise IndexError(_OUT_OF_RANGE)
        return out

    return apply


@register_numba_op(Gather)
def _compile_gather(op: Gather) -> Callable[..., np.ndarray]:
    def apply(x: np.ndarray, positions: np.ndarray) -> np.ndarray:
        out = np.empty(positions.size)
        _gather(np.ascontiguousarray(x), positions, out)
        return out

    return apply


@register_numba_op(ScatterAdd)
def _compile_scatter_add(op: ScatterAdd) -> Callable[..., np.ndarray]:
    def apply(x: np.ndarray, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
        if values.size != positions.size:
            raise ValueError(_MISMATCH)
        out = x.copy()
        _scatter_add(np.ascontiguousarray(values), positions, out)
        return out

    return apply


def _positions(x: Any, indices: list[Any]) -> Any:
    """Return the positions of one long integer index into a float64 vector, or else None."""
    if len(indices) != 1 or x.ndim != 1 or x.dtype != "float64":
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
    if isinstance(index, Constant) and isinstance(length, Constant):
        with contextlib.suppress(IndexError):  # raised when the density is called
            return pt.constant(np.arange(length.data, dtype=np.uint64)[index.data])
    return Positions()(index, length)


@node_rewriter(GATHER_OPS)
def separate_gather(fgraph: Any, node: Any) -> list[Any] | None:
    x, *indices = node.inputs
    positions = _positions(x, indices)
    return None if positions is None or node.outputs[0].ndim != 1 else [Gather()(x, positions)]


@node_rewriter(SCATTER_OPS)
def separate_scatter(fgraph: Any, node: Any) -> list[Any] | None:
    x, values, *indices = node.inputs
    if node.op.set_instead_of_inc or getattr(node.op, "ignore_duplicates", False):
        return None
    positions = _positions(x, indices)
    if positions is None or values.type.broadcastable != (False,) or values.dtype != "float64":
        return None
    return [ScatterAdd()(x, values, positions)]
