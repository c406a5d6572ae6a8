"""Ops that make tensors, or give their elements another arrangement."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Apply

from pymc_mala._backend.context import UnsupportedError
from pymc_mala._backend.memory import Storage, filled
from pymc_mala._backend.rules import Opaque, dtype_of, is_dense, rule
from pymc_mala._backend.tensors import (
    SHORT,
    Index,
    Known,
    Stored,
    Tensor,
    broadcast,
    computed,
    converted,
    full,
    reshaped,
    strides_for,
    transposed,
    view,
    whole_numbers,
)
from pymc_mala._backend.values import INDEX, Value, cast


def axis_and_rest(node: Apply, inputs: Sequence[Tensor], place: int) -> tuple[int, list[Tensor]]:
    """Return an Op's axis, which is an input in PyTensor 2, and its other inputs."""
    rest = list(inputs)
    return (node.op.axis if hasattr(node.op, "axis") else whole_numbers(rest.pop(place))[0]), rest


@rule(
    *("TypeCastingOp", "ViewOp", "DeepCopyOp", "TensorFromScalar", "ScalarFromTensor"),
    *("SpecifyAssumptions", "DiracDelta"),
    folds=False,
)
def _same(node: Apply, x: Tensor, *_: Tensor) -> Tensor:
    return x


def _lengths(node: Apply, x: Tensor) -> np.ndarray:
    if not is_dense(node.inputs[0].type) and not isinstance(x, Opaque):
        raise UnsupportedError("needs the shape of a sparse matrix that is not data")
    return np.array(x.shape, INDEX)


@rule("Shape", folds=False)
def _shape(node: Apply, x: Tensor) -> Tensor:
    return Known(_lengths(node, x))


@rule("Shape_i", folds=False)
def _length(node: Apply, x: Tensor) -> Tensor:
    return Known(_lengths(node, x)[node.op.i, ...])


@rule("SpecifyShape", folds=False)
def _specify_shape(node: Apply, x: Tensor, *lengths: Tensor) -> Tensor:
    for found, wanted in zip(x.shape, lengths, strict=True):
        if not isinstance(wanted, Opaque) and (found,) != whole_numbers(wanted):
            raise ValueError(f"A shape of {x.shape} is not the one that was specified.")
    return x


@rule("DimShuffle", folds=False)
def _dimshuffle(node: Apply, x: Tensor) -> Tensor:
    order = [k for k in node.op.new_order if k != "x"]
    shape = tuple(1 if k == "x" else x.shape[k] for k in node.op.new_order)
    if order != sorted(order):
        x = transposed(x, order + [k for k in range(x.ndim) if k not in order])
    return reshaped(x, shape)


@rule("Reshape", folds=False)
def _reshape(node: Apply, x: Tensor, shape: Tensor) -> Tensor:
    return reshaped(x, np.broadcast_to(0, x.shape).reshape(whole_numbers(shape)).shape)


@rule("JoinDims")
def _join_dims(node: Apply, x: Tensor) -> Tensor:
    start, end = node.op.start_axis, node.op.start_axis + node.op.n_axes
    return reshaped(x, (*x.shape[:start], math.prod(x.shape[start:end]), *x.shape[end:]))


@rule("SplitDims")
def _split_dims(node: Apply, x: Tensor, shape: Tensor) -> Tensor:
    lengths = (*x.shape[: node.op.axis], *whole_numbers(shape), *x.shape[node.op.axis + 1 :])
    return reshaped(x, np.broadcast_to(0, x.shape).reshape(lengths).shape)


@rule("Alloc", folds=False)
def _alloc(node: Apply, x: Tensor, *lengths: Tensor) -> Tensor:
    shape = tuple(whole_numbers(n)[0] for n in lengths)
    for own, declared, wanted in zip(
        x.shape[::-1], node.inputs[0].type.shape[::-1], shape[::-1], strict=False
    ):
        if own != wanted and declared != 1:
            raise ValueError(f"Alloc cannot broadcast a shape of {x.shape} to {shape}.")
    return broadcast(x, shape)


@rule("AllocEmpty", folds=False)
def _alloc_empty(node: Apply, *lengths: Tensor) -> Tensor:
    return full(tuple(whole_numbers(n)[0] for n in lengths), 0, dtype_of(node))


@rule("MakeVector")
def _make_vector(node: Apply, *items: Tensor) -> Tensor:
    dtype = dtype_of(node)
    return computed((len(items),), dtype, lambda i: cast(items[i[0].number].item(), dtype), [0])


def joined(parts: Sequence[Tensor], axis: int) -> Tensor:
    """Concatenate tensors of one type."""
    first, ends = parts[0], [0, *itertools.accumulate(x.shape[axis] for x in parts)]
    if len({(*x.shape[:axis], *x.shape[axis + 1 :]) for x in parts}) > 1:
        raise ValueError(f"Shapes of {[x.shape for x in parts]} cannot be joined.")
    shape = (*first.shape[:axis], ends[-1], *first.shape[axis + 1 :])
    if len(filling := [x for x in parts if x.shape[axis]]) == 1:
        return filling[0]
    if all(x.shape[axis] <= SHORT for x in parts):
        owners = [
            (x, start) for x, start in zip(parts, ends, strict=False) for _ in range(x.shape[axis])
        ]

        def element(index: Index) -> Value:
            x, start = owners[index[axis].number]
            return x.at((*index[:axis], index[axis] - start, *index[axis + 1 :]))

        return computed(shape, first.dtype, element, [axis])
    strides = strides_for(shape)
    writes = [
        w
        for x, start in zip(parts, ends, strict=False)
        for w in x.writes(strides, start * strides[axis])
    ]
    return Stored(filled(Storage(first.dtype, math.prod(shape)), writes), shape, strides)


@rule("Join")
def _join(node: Apply, *inputs: Tensor) -> Tensor:
    axis, parts = axis_and_rest(node, inputs, 0)
    return joined([converted(x, dtype_of(node)) for x in parts], axis % parts[0].ndim)


def sliced(x: Tensor, axis: int, start: int, length: int, step: int = 1) -> Tensor:
    """Return some positions along an axis, which must be in range."""
    shape = (*x.shape[:axis], length, *x.shape[axis + 1 :])
    if isinstance(x, Known):
        return Known(
            x.data[(*[slice(None)] * axis, slice(start, None, step))][tuple(map(slice, shape))],
            x.literal,
        )
    return view(shape, lambda i: x.at((*i[:axis], i[axis] * step + start, *i[axis + 1 :])), x)


@rule("Split")
def _split(node: Apply, *inputs: Tensor) -> list[Tensor]:
    axis, (x, sizes) = axis_and_rest(node, inputs, 1)
    lengths, axis = whole_numbers(sizes), axis % x.ndim
    if sum(lengths) != x.shape[axis] or min(lengths) < 0:
        raise ValueError(f"A length of {x.shape[axis]} cannot be split into {lengths}.")
    return [
        sliced(x, axis, end - n, n)
        for n, end in zip(lengths, itertools.accumulate(lengths), strict=True)
    ]


def diagonal(x: Tensor, first: int, second: int, offset: int = 0) -> Tensor:
    """Return the diagonal of two axes, as the last."""
    shape = np.broadcast_to(0, x.shape).diagonal(offset, first, second).shape

    def find(index: Index) -> Value:
        own, rest = (
            {first: index[-1] + max(-offset, 0), second: index[-1] + max(offset, 0)},
            iter(index),
        )
        return x.at(tuple(own[k] if k in own else next(rest) for k in range(x.ndim)))

    return view(shape, find, x)


@rule("ExtractDiag")
def _extract_diag(node: Apply, x: Tensor) -> Tensor:
    return diagonal(x, node.op.axis1 % x.ndim, node.op.axis2 % x.ndim, node.op.offset)


@rule("ARange", "Eye", "Nonzero", "Unique", "Bartlett")
def _shaped_by_values(node: Apply, *inputs: Tensor) -> Tensor:
    raise UnsupportedError("gives a shape that depends on the parameters")
