"""Sums and other reductions along axes, and sums into places that an index gives."""

import math
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from pymc_mala._backend.context import cached, current
from pymc_mala._backend.indexing import Index, axes_in, c_strides, offset_of, own_axes
from pymc_mala._backend.memory import Buffer, Storage, Write, filled
from pymc_mala._backend.tensors import Computed, Tensor, computed, full
from pymc_mala._backend.values import Axis, Value, apply, cast, constant, flat_index, load, select

LOG_OF_PRODUCT = "log"  # a reduction of positive, normal float64 numbers


def identity(op: str, dtype: str) -> Value:
    """Return the value that an operation leaves others unchanged by."""
    if op not in ("max", "min"):
        return constant({"mul": 1, LOG_OF_PRODUCT: 1, "and": -1}.get(op, 0), dtype)
    if dtype[0] == "f":
        return constant(-math.inf if op == "max" else math.inf, dtype)
    return constant(np.iinfo(dtype).min if op == "max" else np.iinfo(dtype).max, dtype)


def in_type(op: str, dtype: str) -> str:
    """Return the operation that does the work of another on a type."""
    on_booleans = {"add": "or", "max": "or", "mul": "and", "min": "and"}
    return on_booleans.get(op, op) if dtype == "bool" else op


def combined(op: str, values: Iterable[Value]) -> Value:
    """Combine one or more values, in a few chains that need not wait for each other."""
    values = list(values)
    chains = values[: 2 if len(values) > 8 else 1]
    for i, value in enumerate(values[len(chains) :]):
        chains[i % len(chains)] = apply(op, chains[i % len(chains)], value)
    return chains[0] if len(chains) == 1 else apply(op, *chains)


def along(
    op: str, value: Value, axes: Collection[Axis], place: Sequence[tuple[Axis, Value]] = ()
) -> Value:
    """Reduce a value over axes. ``place`` pairs each other axis with where to read it."""
    for each in sorted(set(axes) - value.axes, key=lambda x: x.rank):
        if op not in ("mul", "xor"):
            value = value * each.length if op == "add" else value
            axes = [x for x in axes if x is not each]
    kept = sorted((pair for pair in place if pair[0] in value.axes), key=lambda x: x[0].rank)
    if not axes and all(own is other for own, other in kept):
        return value
    if value.dtype == "bool":  # vectors of one-bit numbers are slow to carry round a loop
        return along(op, select(value, constant(-1), 0), axes, place).differs(0)
    if value.op == "select" and not value.args[0].axes and op != LOG_OF_PRODUCT:
        # So a check of the parameters, which may be a reduction itself, need not come first.
        return select(value.args[0], *[along(op, x, axes, place) for x in value.args[1:]])
    if op == "add" and value.op == "neg":
        return -along(op, value.args[0], axes, place)
    if op == "add" and value.op == "mul" and current().in_gradient:
        for factor, rest in (value.args, value.args[::-1]):
            if not factor.axes and factor.number is None:
                return factor * along(op, rest, axes, place)
    buffer = _reduction(op, value, frozenset(axes), tuple(own for own, _ in kept))
    strides = c_strides(tuple(own.length for own, _ in kept))
    return load(buffer, offset_of([other for _, other in kept], strides))


@cached
def _reduction(op: str, value: Value, axes: frozenset[Axis], kept: tuple[Axis, ...]) -> Buffer:
    index, size = flat_index(kept)
    write = Write(index, value, axes, op if axes else None)
    write.starts = axes == set(write.axes[-1:])
    start = [Write(index, identity("add" if op == LOG_OF_PRODUCT else op, value.dtype))]
    buffer = filled(Storage(value.dtype, size), *([] if write.starts else [start]), [write])
    if op == "add" and not kept:
        current().sums[buffer] = value, axes
    return buffer


def reduced(op: str, x: Tensor, over: Collection[int], dtype: str = "") -> Tensor:
    """Reduce a tensor along some of its axes, in its own type or in another."""
    dtype = dtype or x.dtype
    op, kept = in_type(op, dtype), [k for k in range(x.ndim) if k not in over]
    shape = tuple(x.shape[k] for k in kept)
    if x.size == 0:
        return full(shape, identity(op, dtype).number, dtype)
    unrolled = x.unrolled if isinstance(x, Computed) else ()
    loops, groups = own_axes(x.shape, unrolled), {}  # type: ignore[var-annotated]
    for index in x.cover():
        key = tuple(index[k] for k in kept if loops[k] is None)
        groups.setdefault(key, []).append(cast(x.at(index), dtype))
    axes = axes_in([loop for k in over if (loop := loops[k]) is not None])

    def element(index: Index) -> Value:
        pairs = [(loops[k], i) for k, i in zip(kept, index, strict=True)]
        value = combined(op, groups[tuple(i for loop, i in pairs if loop is None)])
        return along(op, value, axes, [(loop, i) for loop, i in pairs if loop is not None])

    return computed(shape, dtype, element, [i for i, k in enumerate(kept) if k in unrolled])
