"""Ops that make tensors, or give their elements another arrangement."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Apply

from pymc_mala._backend.context import SHAPE_VARIES, UnsupportedError
from pymc_mala._backend.indexing import SHORT, Index, strides_for
from pymc_mala._backend.rules import Opaque, dtype_of, is_dense, rule
from pymc_mala._backend.tensors import Known, Tensor, assembled, computed, full, view
from pymc_mala._backend.values import INDEX, Value, cast


def axis_and_rest(node: Apply, inputs: Sequence[Tensor], place: int) -> tuple[int, list[Tensor]]:
    """Return an Op's axis, which is an input in PyTensor 2, and its other inputs."""
    rest = list(inputs)
    return (node.op.axis if hasattr(node.op, "axis") else rest.pop(place).whole_numbers()[0]), rest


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
        if not isinstance(wanted, Opaque) and (found,) != wanted.whole_numbers():
            raise ValueError(f"A shape of {x.shape} is not the one that was specified.")
    return x


@rule("DimShuffle", folds=False)
def _dimshuffle(node: Apply, x: Tensor) -> Tensor:
    order = [k for k in node.op.new_order if k != "x"]
    shape = tuple(1 if k == "x" else x.shape[k] for k in node.op.new_order)
    if order != sorted(order):
        x = x.transpose(order + [k for k in range(x.ndim) if k not in order])
    return x.reshape(shape)


@rule("Reshape", folds=False)
def _reshape(node: Apply, x: Tensor, shape: Tensor) -> Tensor:
    return x.reshape(np.broadcast_to(0, x.shape).reshape(shape.whole_numbers()).shape)


@rule("JoinDims")
def _join_dims(node: Apply, x: Tensor) -> Tensor:
    start, end = node.op.start_axis, node.op.start_axis + node.op.n_axes
    return x.reshape((*x.shape[:start], math.prod(x.shape[start:end]), *x.shape[end:]))


@rule("SplitDims")
def _split_dims(node: Apply, x: Tensor, shape: Tensor) -> Tensor:
    lengths = (*x.shape[: node.op.axis], *shape.whole_numbers(), *x.shape[node.op.axis + 1 :])
    return x.reshape(np.broadcast_to(0, x.shape).reshape(lengths).shape)


@rule("Alloc", folds=False)
def _alloc(node: Apply, x: Tensor, *lengths: Tensor) -> Tensor:
    shape = tuple(n.whole_numbers()[0] for n in lengths)
    shapes = x.shape, node.inputs[0].type.shape, shape
    for own, declared, wanted in zip(*map(reversed, shapes), strict=False):
        if own != wanted and declared != 1:
            raise ValueError(f"Alloc cannot broadcast a shape of {x.shape} to {shape}.")
    return x.broadcast_to(shape)


@rule("AllocEmpty", folds=False)
def _alloc_empty(node: Apply, *lengths: Tensor) -> Tensor:
    return full(tuple(n.whole_numbers()[0] for n in lengths), 0, dtype_of(node))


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
    placed = list(zip(parts, ends, strict=False))
    if all(x.shape[axis] <= SHORT for x in parts):
        owners = [(x, start) for x, start in placed for _ in range(x.shape[axis])]

        def element(index: Index) -> Value:
            x, start = owners[index[axis].number]
            return x.at((*index[:axis], index[axis] - start, *index[axis + 1 :]))

        return computed(shape, first.dtype, element, [axis])
    strides = strides_for(shape)
    writes = [w for x, start in placed for w in x.writes(strides, start * strides[axis])]
    return assembled(shape, first.dtype, writes)


@rule("Join")
def _join(node: Apply, *inputs: Tensor) -> Tensor:
    axis, parts = axis_and_rest(node, inputs, 0)
    return joined([x.astype(dtype_of(node)) for x in parts], axis % parts[0].ndim)


def sliced(x: Tensor, axis: int, start: int, length: int, step: int = 1) -> Tensor:
    """Return some positions along an axis, which must be in range."""
    shape = (*x.shape[:axis], length, *x.shape[axis + 1 :])
    if isinstance(x, Known):
        rest = x.data[(*[slice(None)] * axis, slice(start, None, step))]
        return Known(rest[tuple(map(slice, shape))], x.literal)
    return view(shape, lambda i: x.at((*i[:axis], i[axis] * step + start, *i[axis + 1 :])), x)


@rule("Split")
def _split(node: Apply, *inputs: Tensor) -> list[Tensor]:
    axis, (x, sizes) = axis_and_rest(node, inputs, 1)
    lengths, axis = sizes.whole_numbers(), axis % x.ndim
    if sum(lengths) != x.shape[axis] or min(lengths) < 0:
        raise ValueError(f"A length of {x.shape[axis]} cannot be split into {lengths}.")
    ends = itertools.accumulate(lengths)
    return [sliced(x, axis, end - n, n) for n, end in zip(lengths, ends, strict=True)]


def diagonal(x: Tensor, first: int, second: int, offset: int = 0) -> Tensor:
    """Return the diagonal of two axes, as the last."""
    shape = np.broadcast_to(0, x.shape).diagonal(offset, first, second).shape

    def find(index: Index) -> Value:
        own = {first: index[-1] + max(-offset, 0), second: index[-1] + max(offset, 0)}
        rest = iter(index)
        return x.at(tuple(own[k] if k in own else next(rest) for k in range(x.ndim)))

    return view(shape, find, x)


@rule("ExtractDiag")
def _extract_diag(node: Apply, x: Tensor) -> Tensor:
    return diagonal(x, node.op.axis1 % x.ndim, node.op.axis2 % x.ndim, node.op.offset)


@rule("ARange", "Eye", "Nonzero", "Unique", "Bartlett")
def _shaped_by_values(node: Apply, *inputs: Tensor) -> Tensor:
    raise UnsupportedError(SHAPE_VARIES)
