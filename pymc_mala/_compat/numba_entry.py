"""Call a numba function on raw memory. As Python source, this would take a second to compile."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_mala._compat.lookup import private
from pymc_mala._compat.numba_views import populate_array

_loop_nest, _item_pointer, _unpack = (
    private(f"numba.core.cgutils.{name}")
    for name in ("loop_nest", "get_item_pointer", "unpack_tuple")
)
_INTEGER, _DOUBLE = ir.IntType(64), ir.DoubleType()


class Argument(NamedTuple):
    """A C-contiguous array: from ``place`` in the position, or described there in the table."""

    dtype: str
    shape: tuple[int | None, ...]
    place: int
    in_table: bool


def entry_for(arguments: Sequence[Argument]) -> Any:
    """Return ``call(graph, position, out, table)``, as ``_compiler.native`` describes it."""
    kinds = tuple(
        types.Array(numba.from_dtype(np.dtype(x.dtype)), len(x.shape), "C") for x in arguments
    )

    @intrinsic
    def call(typing_context: Any, graph: Any, position: Any, out: Any, table: Any) -> Any:
        inner = typing_context.resolve_function_type(graph, kinds, {})

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            position, out, table = (
                builder.bitcast(pointer, kind.as_pointer())
                for pointer, kind in zip(args[1:], (_DOUBLE, _DOUBLE, _INTEGER), strict=True)
            )
            arrays = [
                _array(context, builder, argument, kind, position, table)
                for argument, kind in zip(arguments, kinds, strict=True)
            ]
            compiled = graph.dispatcher.overloads[inner.args]
            context.add_linking_libs([compiled.library])
            status, results = context.call_internal_no_propagate(
                builder, compiled.fndesc, inner, arrays
            )
            # Or numba 0.65 sees no arrays here, drops the release of the results, and leaks them.
            builder.module.add_named_metadata("numba_args_may_always_need_nrt", [builder.function])
            builder.store(_INTEGER(1), table)
            failed = builder.basic_block
            with builder.if_then(status.is_ok, likely=True):
                scalar = _copy_out(context, builder, inner.return_type, results, out, table)
                context.nrt.decref(builder, inner.return_type, results)
                finished = builder.basic_block
            result = builder.phi(_DOUBLE)
            result.add_incoming(_DOUBLE(np.nan), failed)
            result.add_incoming(scalar, finished)
            return result

        return types.float64(graph, position, out, table), generate

    return call


def _array(
    context: Any, builder: Any, argument: Argument, kind: Any, position: Any, table: Any
) -> Any:
    def entry(offset: int) -> Any:
        return builder.load(builder.gep(table, [_INTEGER(argument.place + offset)]))

    array = context.make_array(kind)(context, builder)
    if argument.in_table:
        data = builder.inttoptr(entry(0), array.data.type)
    else:
        data = builder.gep(position, [_INTEGER(argument.place)])
    shape = [entry(1 + i) if n is None else _INTEGER(n) for i, n in enumerate(argument.shape)]
    strides = [item := _INTEGER(np.dtype(argument.dtype).itemsize)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    populate_array(array, data, shape, strides[: len(shape)], item, meminfo=None)
    return array._getvalue()


def _copy_out(context: Any, builder: Any, kinds: Any, results: Any, out: Any, table: Any) -> Any:
    """Copy all results but the first, and clear the flag, and return the first, if they fit."""
    scalar, *arrays = (
        context.make_array(kind)(context, builder, value)
        for kind, value in zip(kinds, _unpack(builder, results), strict=True)
    )
    starts = [_INTEGER(0)]
    for array in arrays:
        starts.append(builder.add(starts[-1], array.nitems))
    room = builder.load(builder.gep(table, [_INTEGER(1)]))
    fits = builder.icmp_signed("==", starts[-1], room)
    with builder.if_then(fits, likely=True):
        builder.store(_INTEGER(0), table)
        for array, kind, start in zip(arrays, list(kinds)[1:], starts, strict=False):
            shape = _unpack(builder, array.shape)
            with _loop_nest(builder, shape, _INTEGER) as index:
                place = _INTEGER(0)
                for i, length in zip(index, shape, strict=True):
                    place = builder.add(builder.mul(place, length), i)
                value = builder.load(_item_pointer(context, builder, kind, array, index))
                builder.store(value, builder.gep(out, [builder.add(start, place)]))
    return builder.select(fits, builder.load(scalar.data), _DOUBLE(np.nan))
