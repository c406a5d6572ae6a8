"""numba versions of some of PyTensor's commonest Ops, whose own take up to a second to compile.

Theirs format error messages and sort strides, and numba compiles all that for each new model.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.scalar as ps
from numba import types
from numba.extending import intrinsic
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorType
from pytensor.tensor.basic import Split
from pytensor.tensor.elemwise import CAReduce, DimShuffle
from pytensor.tensor.shape import SpecifyShape

from pymc_mala._compat.numba_views import WRONG_SHAPE, populate_array, require_equal, view

_OPERATORS = {ps.Add: "+", ps.Mul: "*", ps.AND: "&", ps.OR: "|"}


def _check_shape(op: Any, node: Any) -> str:
    names = [f"n{axis}" for axis in range(node.inputs[0].ndim)]
    given = [i for i, x in enumerate(node.inputs[1:]) if hasattr(x.type, "dtype")]
    differs = " or ".join(f"x.shape[{i}] != {names[i]}" for i in given) or "False"
    return f"""
def apply(x, {", ".join(names)}):
    if {differs}:
        raise AssertionError({WRONG_SHAPE!r})
    return x
"""


def _split(op: Any, node: Any) -> str | None:
    x, *given, _ = node.inputs  # PyTensor 2 has the axis as an input
    if op.len_splits < 2 or not all(isinstance(axis, Constant) for axis in given):
        return None
    axis, parts = int(given[0].data if given else op.axis) % x.ndim, range(op.len_splits)
    ends = "; ".join(f"end{i + 1} = end{i} + sizes[{i}]" for i in parts)
    negative = " or ".join(f"sizes[{i}] < 0" for i in parts)
    return f"""
def apply(x, {"axis, " * len(given)}sizes):
    if len(sizes) != {len(parts)} or {negative}:
        raise ValueError({WRONG_SHAPE!r})
    end0 = 0; {ends}
    if end{len(parts)} != x.shape[{axis}]:
        raise ValueError({WRONG_SHAPE!r})
    return {", ".join(f"x[{':, ' * axis}end{i}:end{i + 1}]" for i in parts)}
"""


def _reduce(op: Any, node: Any) -> str | None:
    [x], [result] = node.inputs, node.outputs
    operator, dtype = _OPERATORS.get(type(op.scalar_op)), result.type.dtype
    if not (operator and x.ndim > 1 and dtype == ("float64" if operator in "+*" else "bool")):
        return None
    if x.dtype != dtype or getattr(op, "acc_dtype", None) not in (None, dtype):
        return None
    axes = range(x.ndim)
    reduced = axes if op.axis is None else [axis % x.ndim for axis in op.axis]
    kept = [axis for axis in axes if axis not in reduced]
    start = np.dtype(dtype).type(op.scalar_op.identity).item()
    if kept:
        shape = "".join(f"x.shape[{axis}], " for axis in kept)
        start, returned = f"np.full(({shape}), {start})", "out"
    else:
        returned = "np.array(out)" if isinstance(result.type, TensorType) else "out"

    def at(axes: Any) -> str:
        return f"[{', '.join(f'i{axis}' for axis in axes)}]" if axes else ""

    def loops(order: Any) -> str:
        lines = [f"for i{axis} in range(x.shape[{axis}]):" for axis in order]
        lines.append(f"out{at(kept)} {operator}= x{at(axes)}")
        return "\n".join("    " * depth + line for depth, line in enumerate(lines, 2))

    return f"""
def apply(x):
    out = {start}
    if x.strides[0] >= x.strides[{x.ndim - 1}]:
{loops(axes)}
    else:
{loops(axes[::-1])}
    return {returned}
"""


_WRITERS: dict[type, Callable[[Any, Any], str | None]] = {
    SpecifyShape: _check_shape,
    Split: _split,
    CAReduce: _reduce,
}


def source_for(op: Any, node: Any) -> str | None:
    """Return the source of a function ``apply`` that does a node's work, if there is one here."""
    write = next((write for kind, write in _WRITERS.items() if isinstance(op, kind)), None)
    return write(op, node) if write else None


def view_for(op: Any, node: Any) -> Any:
    """Return a ``DimShuffle`` as a few instructions in its caller, or None for another Op."""
    if not (type(op) is DimShuffle and populate_array):
        return None
    order, dropped = op.new_order, op.drop
    long = [axis for axis in order if axis != "x" and not node.inputs[0].broadcastable[axis]]
    layouts = {"C": "A", "F": "A"}
    if long == sorted(long, reverse=True):
        layouts = {"C": "F", "F": "C"}
    if long == sorted(long):
        layouts = {"C": "C", "F": "F" if len(long) > 1 else "C"}

    @intrinsic
    def shuffle(typing_context: Any, x: Any) -> Any:
        # numba gives a number in place of some arrays with no axes.
        source = x if isinstance(x, types.Array) else types.Array(types.unliteral(x), 0, "C")
        layout = layouts.get(source.layout, "A") if long else "C"
        result = source.copy(ndim=len(order), layout=layout)

        def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
            [value] = args
            if source is not x:
                value = context.compile_internal(
                    builder, lambda number: np.asarray(number), source(source.dtype), args
                )
            old = context.make_array(source)(context, builder, value)
            lengths, strides = (
                [builder.extract_value(each, axis) for axis in range(source.ndim)]
                for each in (old.shape, old.strides)
            )
            one = context.get_constant(types.intp, 1)
            for axis in dropped:
                require_equal(context, builder, lengths[axis], one)
            shape = [one if axis == "x" else lengths[axis] for axis in order]
            steps = [old.itemsize if axis == "x" else strides[axis] for axis in order]
            new = view(context, builder, old, result, shape, steps)
            if source is not x:
                context.nrt.decref(builder, source, value)
            return new

        return result(x), generate

    return shuffle
