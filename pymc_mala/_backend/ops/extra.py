"""Searching, repeating and sorting."""

import numpy as np
from pytensor.graph.basic import Apply

from pymc_mala._backend.context import UnsupportedError
from pymc_mala._backend.loops import for_each
from pymc_mala._backend.ops.shape import axis_and_rest
from pymc_mala._backend.ops.subtensor import gathered, updated
from pymc_mala._backend.reductions import reduced
from pymc_mala._backend.rules import names_of, rule
from pymc_mala._backend.tensors import (
    Index,
    Known,
    Tensor,
    computed,
    converted,
    full,
    reshaped,
    transposed,
)
from pymc_mala._backend.values import INDEX, Value, apply, cast, constant, select

_LONGEST_RANKED = 256  # sorting by ranks takes time in the square of this


def _precedes(x: Value, y: Value) -> Value:
    """Compare as NumPy sorts, with NaN last."""
    return (x < y) | (y.differs(y) & x.equals(x))


@rule("SearchsortedOp")
def _search(node: Apply, ordered: Tensor, values: Tensor, *sorter: Tensor) -> Tensor:
    dtype, length = np.result_type(ordered.dtype, values.dtype).name, ordered.size
    ordered = converted(gathered(ordered, sorter), dtype)

    def place(index: Index) -> Value:
        value, count = cast(values.at(index), dtype), constant(0)
        for bit in reversed(range(length.bit_length())):
            more = apply("min", count + 2**bit, constant(length))
            last = ordered.at((more - 1,))
            is_before = (
                _precedes(last, value) if node.op.side == "left" else ~_precedes(value, last)
            )
            count = select(is_before, more, count)
        return count

    return computed(values.shape, INDEX, place)


@rule("Repeat")
def _repeat(node: Apply, x: Tensor, repeats: Tensor) -> Tensor:
    if not isinstance(repeats, Known):
        raise UnsupportedError("gives a shape that depends on the parameters")
    x, axis = (reshaped(x, (x.size,)), 0) if node.op.axis is None else (x, node.op.axis % x.ndim)
    return gathered(
        x, [*[slice(None)] * axis, Known(np.repeat(np.arange(x.shape[axis]), repeats.data))]
    )


@rule("FillDiagonal")
def _fill_diagonal(node: Apply, x: Tensor, value: Tensor) -> Tensor:
    return updated(
        x, [Known(np.arange(min(x.shape)))] * x.ndim, converted(value, x.dtype), adds=False
    )


@rule("SortOp", "ArgSortOp")
def _sort(node: Apply, *inputs: Tensor) -> Tensor:
    axis, [x] = axis_and_rest(node, inputs, 1)
    axis, length = axis % x.ndim, x.shape[axis]
    if length > _LONGEST_RANKED or x.size == 0:
        raise NotImplementedError

    def one(items: Tensor) -> list[Tensor]:
        def is_earlier(index: Index) -> Value:
            own, other = items.at(index[:1]), items.at(index[1:])
            return select(index[1] < index[0], ~_precedes(own, other), _precedes(other, own))

        ranks = reduced("add", computed((length, length), "bool", is_earlier), [1], INDEX)
        moved = Known(np.arange(length)) if "ArgSortOp" in names_of(node.op) else items
        return [updated(full((length,), 0, moved.dtype), [ranks], moved, adds=False)]

    order = [*[k for k in range(x.ndim) if k != axis], axis]
    rows = transposed(x, order)
    return transposed(for_each(rows.shape[:-1], one, rows)[0], np.argsort(order).tolist())
