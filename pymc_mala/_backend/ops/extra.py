"""Searching, repeating, sorting and interpolating."""

import numpy as np
from pytensor.graph.basic import Apply

from pymc_mala._backend.context import SHAPE_VARIES, UnsupportedError
from pymc_mala._backend.indexing import Index
from pymc_mala._backend.loops import for_each
from pymc_mala._backend.ops.reduce import each
from pymc_mala._backend.ops.shape import axis_and_rest
from pymc_mala._backend.ops.subtensor import gathered, updated
from pymc_mala._backend.reductions import reduced
from pymc_mala._backend.rules import names_of, rule
from pymc_mala._backend.tensors import Known, Tensor, computed, full
from pymc_mala._backend.values import INDEX, Value, apply, cast, constant, select

_LONGEST_RANKED = 256  # sorting by ranks takes time in the square of this


def _precedes(x: Value, y: Value) -> Value:
    """Compare as NumPy sorts, with NaN last."""
    return (x < y) | (y.differs(y) & x.equals(x))


def _place(ordered: Tensor, value: Value, side: str) -> Value:
    """Count the elements that come before a value, by bisection."""
    count = constant(0)
    for bit in reversed(range(ordered.size.bit_length())):
        more = apply("min", count + 2**bit, constant(ordered.size))
        last = ordered.at((more - 1,))
        is_before = _precedes(last, value) if side == "left" else ~_precedes(value, last)
        count = select(is_before, more, count)
    return count


@rule("SearchsortedOp")
def _search(node: Apply, ordered: Tensor, values: Tensor, *sorter: Tensor) -> Tensor:
    dtype = np.result_type(ordered.dtype, values.dtype).name
    ordered = gathered(ordered, sorter).astype(dtype)
    return each(lambda x: _place(ordered, cast(x, dtype), node.op.side), INDEX, values)


@rule("SplineWrapper")
def _spline(node: Apply, points: Tensor) -> Tensor:
    """Evaluate the broken line of ``pm.Interpolated``, or its slope. Both are 0 beyond its ends."""
    spline = node.op.spline
    knots, heights = spline.get_knots(), spline.get_coeffs()
    degree = len(heights) - len(knots) + 1
    if degree not in (0, 1) or spline.ext != 1 or (np.diff(knots) <= 0).any():
        raise NotImplementedError
    inner, ends, levels = Known(knots[1:-1]), Known(knots), Known(heights)

    def height(x: Value) -> Value:
        i = _place(inner, x, "right")
        found = levels.at((i,))
        if degree:
            left, right = ends.at((i,)), ends.at((i + 1,))
            found = (found * (right - x) + levels.at((i + 1,)) * (x - left)) / (right - left)
        return select((x < knots[0]) | (x > knots[-1]), 0, found)

    return each(height, "float64", points.astype("float64"))


@rule("Repeat")
def _repeat(node: Apply, x: Tensor, repeats: Tensor) -> Tensor:
    if not isinstance(repeats, Known):
        raise UnsupportedError(SHAPE_VARIES)
    x, axis = (x.ravel(), 0) if node.op.axis is None else (x, node.op.axis % x.ndim)
    positions = np.repeat(np.arange(x.shape[axis]), repeats.data)
    return gathered(x, [*[slice(None)] * axis, Known(positions)])


@rule("FillDiagonal")
def _fill_diagonal(node: Apply, x: Tensor, value: Tensor) -> Tensor:
    return updated(x, [Known(np.arange(min(x.shape)))] * x.ndim, value.astype(x.dtype), adds=False)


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
    rows = x.transpose(order)
    return for_each(rows.shape[:-1], one, rows)[0].transpose(np.argsort(order).tolist())
