"""Ops that reduce a tensor along axes, or accumulate along one."""

import functools
from collections.abc import Callable, Sequence

from pytensor.graph.basic import Apply

from pymc_mala._backend.functions import exp, log
from pymc_mala._backend.indexing import offset_of, strides_for
from pymc_mala._backend.loops import recurrence
from pymc_mala._backend.ops.scalar import ASSOCIATIVE
from pymc_mala._backend.reductions import identity, in_type, reduced
from pymc_mala._backend.rules import dtype_of, names_of, rule
from pymc_mala._backend.tensors import Tensor, computed
from pymc_mala._backend.values import INDEX, Value, apply, select


def each(function: Callable[..., Value], dtype: str, *inputs: Tensor) -> Tensor:
    """Apply a function to the elements of tensors, which broadcast to the first one's shape."""
    whole = [x.broadcast_to(inputs[0].shape) for x in inputs]
    return computed(inputs[0].shape, dtype, lambda index: function(*[x.at(index) for x in whole]))


def either(condition: Value, yes: Tensor, no: Tensor) -> Tensor:
    """Return one of two tensors. Both are computed."""
    return each(functools.partial(select, condition), yes.dtype, yes, no)


def _axes(axis: int | Sequence[int] | None, x: Tensor) -> list[int]:
    chosen = range(x.ndim) if axis is None else [axis] if isinstance(axis, int) else axis
    return sorted(k % x.ndim for k in chosen if x.ndim)  # PyTensor 2 lets a scalar have axis 0


def _keeping_axes(op: str, x: Tensor, over: Sequence[int]) -> Tensor:
    return reduced(op, x, over).reshape(tuple(1 if k in over else n for k, n in enumerate(x.shape)))


@rule("CAReduce")
def _reduce(node: Apply, x: Tensor) -> Tensor:
    name, over = next(iter(names_of(node.op.scalar_op)), ""), _axes(node.op.axis, x)
    dtype = getattr(node.op, "acc_dtype", None) or dtype_of(node)
    if name == "MulWithoutZeros":
        product = reduced("mul", each(lambda v: select(v.equals(0), 1, v), x.dtype, x), over, dtype)
        has_any = reduced("or", x, over, "bool")
        return each(lambda p, found: select(found, p, 0), dtype, product, has_any)
    if name not in ASSOCIATIVE:
        raise NotImplementedError
    if ASSOCIATIVE[name] in ("max", "min") and any(x.shape[k] == 0 for k in over):
        raise ValueError("An empty axis has no maximum or minimum.")
    return reduced(ASSOCIATIVE[name], x, over, dtype)


@rule("Argmax")
def _argmax(node: Apply, x: Tensor) -> Tensor:
    over = _axes(node.op.axis, x)
    if any(x.shape[k] == 0 for k in over):
        raise ValueError("An empty axis has no maximum.")
    top = _keeping_axes("max", x, over).broadcast_to(x.shape)
    strides = strides_for(tuple(x.shape[k] for k in over), range(len(over)))

    def place(index: tuple[Value, ...]) -> Value:
        value = x.at(index)
        is_top = value.equals(top.at(index)) | value.differs(value)  # NumPy takes the first NaN
        return select(is_top, offset_of([index[k] for k in over], strides), x.size)

    return reduced("min", computed(x.shape, INDEX, place), over)


@rule("CumOp")
def _cumulative(node: Apply, x: Tensor) -> Tensor:
    dtype, axis = dtype_of(node), node.op.axis
    x, axis = (x.ravel(), 0) if axis is None else (x, axis % x.ndim)
    op, order = in_type(node.op.mode, dtype), [axis, *[k for k in range(x.ndim) if k != axis]]
    rows = x.astype(dtype).transpose(order)
    totals = recurrence(functools.partial(apply, op), identity(op, dtype), rows)
    return totals.transpose([order.index(k) for k in range(x.ndim)])


def _along_rows(step: Callable[..., Value], inputs: Sequence[Tensor], backward: bool) -> Tensor:
    columns, zero = [x.mT for x in inputs], identity("add", "float64")
    return recurrence(step, zero, *columns, backward=backward, lagged=True).mT


@rule("LinearRecurrence")
def _linear_recurrence(node: Apply, *inputs: Tensor) -> Tensor:
    """Run along each row.

    >>> from pymc_mala._graph.recurrences import LinearRecurrence
    >>> LinearRecurrence()(x, y) + LinearRecurrence(backward=True)(x, y)
    """
    return _along_rows(lambda y, factor, term: factor * y + term, inputs, node.op.backward)


@rule("LaterPrecision")
def _later_precision(node: Apply, *inputs: Tensor) -> Tensor:
    """Run back along each row.

    >>> from pymc_mala._graph.recurrences import LaterPrecision
    >>> LaterPrecision()(x, y, x * y)
    """

    def step(later: Value, own: Value, gain: Value, variance: Value) -> Value:
        return (gain * later + gain * own) / (variance * later + (1 + variance * own))

    return _along_rows(step, inputs, backward=True)


# In PyTensor 3 these are graphs of other Ops.
@rule("Softmax", "LogSoftmax", folds=False)
def _softmax(node: Apply, x: Tensor) -> Tensor:
    over, x = _axes(node.op.axis, x), x.astype("float64")
    shifted = each(Value.__sub__, x.dtype, x, _keeping_axes("max", x, over))
    weights = each(exp, x.dtype, shifted)
    total = _keeping_axes("add", weights, over)
    if "LogSoftmax" in names_of(node.op):
        return each(Value.__sub__, x.dtype, shifted, each(log, x.dtype, total))
    return each(Value.__truediv__, x.dtype, weights, total)


@rule("SoftmaxGrad")
def _softmax_gradient(node: Apply, given: Tensor, softmax: Tensor) -> Tensor:
    given, softmax = given.astype(dtype_of(node)), softmax.astype(dtype_of(node))
    product = each(Value.__mul__, softmax.dtype, softmax, given)
    total = _keeping_axes("add", product, _axes(node.op.axis, softmax))
    return each(lambda own, p, all_: own - all_ * p, softmax.dtype, product, softmax, total)
