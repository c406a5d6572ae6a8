"""NumPy versions of common Ops that act on a whole block of rows at once.

A rule takes a node, its inputs' values, and for each whether it has a leading axis of rows. Ops are
known by name, so one that an upgrade renames only loses its rule, and runs row by row.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.special

from pymc_mala._compat.pytensor import indices_of

Rule = Callable[[Any, Sequence[Any], Sequence[bool]], Any]


def kinds(op: Any) -> list[str]:
    """Return the names of an Op's classes, or none for a user's, which may override anything."""
    if not type(op).__module__.startswith(("pytensor.", "pymc.")):
        return []
    return [kind.__name__ for kind in type(op).__mro__]


def _log1mexp(x: np.ndarray) -> np.ndarray:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


# The scalar Ops that name no NumPy function of their own.
_SCALAR: dict[str, Callable[..., Any]] = {
    "Cast": lambda x: x,
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    "Identity": lambda x: x,
    "Log1mexp": _log1mexp,
    "Real": np.real,
    "Second": lambda x, y: np.broadcast_arrays(x, y)[1],
    "Softplus": lambda x: np.logaddexp(0, x),
    "TriGamma": lambda x: scipy.special.polygamma(1, x),
    "XlogX": lambda x: scipy.special.xlogy(x, x),
    "XlogY0": scipy.special.xlogy,
}


def array_function(scalar_op: Any) -> Callable[..., Any] | None:
    """Return the function that applies a scalar Op to arrays, if there is one."""
    if not kinds(scalar_op):
        return None
    if (spec := getattr(scalar_op, "nfunc_spec", None)) is None:
        return _SCALAR.get(kinds(scalar_op)[0])
    module, _, name = spec[0].rpartition(".")
    return getattr(scipy.special if module else np, name, None)


def _elemwise(node: Any, values: Sequence[Any], batched: Sequence[bool]) -> Any:
    scalar_op, dtype = node.op.scalar_op, np.dtype(node.outputs[0].type.dtype)
    function: Any = array_function(scalar_op)
    # NumPy would take the exp of an int8 in float16, and add booleans as "or".
    values = [
        x.astype(dtype, copy=False) if x.dtype.kind in "biu" and _widens(x.dtype, dtype) else x
        for x in values
    ]
    if scalar_op.nin == -1 and isinstance(function, np.ufunc):
        return functools.reduce(function, values)
    return function(*values)


def _widens(own: np.dtype, result: np.dtype) -> bool:
    return result.kind in "fc" or np.can_cast(own, result)


def _axes(node: Any, x: np.ndarray) -> tuple[int, ...]:
    axis = node.op.axis
    axes = range(x.ndim - 1) if axis is None else np.atleast_1d(axis)
    return tuple(int(each) % (x.ndim - 1) + 1 for each in axes)


def _reduce(node: Any, values: Sequence[Any], batched: Sequence[bool]) -> Any:
    [x], function = values, array_function(node.op.scalar_op)
    assert isinstance(function, np.ufunc)
    dtype = node.op.acc_dtype or node.outputs[0].type.dtype
    if getattr(node.op, "initial", False):  # a maximum that may be of nothing
        return function.reduce(x, _axes(node, x), dtype, initial=node.op.initial_value(dtype))
    return function.reduce(x, _axes(node, x), dtype)


def _cumulate(node: Any, values: Sequence[Any], batched: Sequence[bool]) -> Any:
    [x], function = values, np.cumsum if node.op.mode == "add" else np.cumprod
    x, axis = (x.reshape(len(x), -1), 1) if node.op.axis is None else (x, _axes(node, x)[0])
    return function(x, axis, node.outputs[0].type.dtype)


def _along_axes(function: Callable[..., Any]) -> Rule:
    return lambda node, values, _: function(values[0], axis=_axes(node, values[0]))


def _dimshuffle(node: Any, values: Sequence[Any], batched: Sequence[bool]) -> Any:
    [x], order = values, node.op.new_order
    kept = [axis + 1 for axis in order if axis != "x"]
    shape = [1 if axis == "x" else x.shape[axis + 1] for axis in order]
    dropped = [axis for axis in range(1, x.ndim) if axis not in kept]
    return x.transpose(0, *kept, *dropped).reshape(len(x), *shape)


def _with_rows(values: Sequence[Any], batched: Sequence[bool]) -> list[np.ndarray]:
    rows = len(values[list(batched).index(True)])
    return [
        x if has_rows else np.broadcast_to(x, (rows, *np.shape(x)))
        for x, has_rows in zip(values, batched, strict=True)
    ]


def _join(node: Any, values: Sequence[Any], batched: Sequence[bool]) -> Any:
    axis, arrays = getattr(node.op, "axis", None), _with_rows(values, batched)
    if axis is None:  # in PyTensor 2 it is the first input
        axis, arrays = values[0], arrays[1:]
    return np.concatenate(arrays, int(axis) % (arrays[0].ndim - 1) + 1)


def _spread(x: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Broadcast each row to a shape."""
    x = x.reshape(len(x), *[1] * (len(shape) + 1 - x.ndim), *x.shape[1:])
    return np.broadcast_to(x, (len(x), *map(int, shape)))


def _places(node: Any, values: Sequence[Any], shape: Sequence[int]) -> np.ndarray:
    """Return the places in a raveled row that a node's indices select."""
    known = dict(zip(node.inputs, values, strict=True))

    def value(index: Any) -> Any:
        if isinstance(index, slice):
            return slice(value(index.start), value(index.stop), value(index.step))
        return known[index] if hasattr(index, "owner") else index

    places = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    return np.asarray(places[tuple(map(value, indices_of(node) or ()))])


def _select(node: Any, values: Sequence[Any], batched: Sequence[bool]) -> Any:
    x = values[0]
    return x.reshape(len(x), -1).take(_places(node, values, x.shape[1:]), axis=1)


def _update(node: Any, values: Sequence[Any], batched: Sequence[bool]) -> Any:
    x, y = _with_rows(values[:2], batched[:2])
    places = _places(node, values, x.shape[1:])
    out, y = np.array(x, order="C").reshape(len(x), -1), _spread(y, places.shape)
    if node.op.set_instead_of_inc:
        out[:, places] = y
    elif getattr(node.op, "ignore_duplicates", False) or np.unique(places).size == places.size:
        out[:, places] += y
    else:
        np.add.at(out.T, places, np.moveaxis(y, 0, -1))
    return out.reshape(x.shape)


def _product(node: Any, values: Sequence[Any], batched: Sequence[bool]) -> Any:
    x, y = values
    if not batched[1] and y.ndim == 2:  # one large product, where matmul would make many
        return np.tensordot(x, y, 1)
    if not batched[0] and x.ndim == 2:
        return np.tensordot(y.swapaxes(-1, -2), x.T, 1).swapaxes(-1, -2)
    return np.matmul(x, y)


def _diagonal(node: Any, values: Sequence[Any], batched: Sequence[bool]) -> Any:
    op, [x] = node.op, values
    return x.diagonal(op.offset, op.axis1 % (x.ndim - 1) + 1, op.axis2 % (x.ndim - 1) + 1)


def _first(node: Any, values: Sequence[Any], batched: Sequence[bool]) -> Any:
    return values[0]


def _reshape(node: Any, values: Sequence[Any], batched: Sequence[bool]) -> Any:
    return values[0].reshape(len(values[0]), *values[1])


_FIRST, _FIRST_TWO, _ALL, _REST = slice(1), slice(2), slice(None), slice(1, None)
# For each Op: its rule, and the inputs that may have rows.
_RULES: dict[str, tuple[Rule, slice]] = {
    "Elemwise": (_elemwise, _ALL),
    "CAReduce": (_reduce, _FIRST),
    "CumOp": (_cumulate, _FIRST),
    "Softmax": (_along_axes(scipy.special.softmax), _FIRST),
    "LogSoftmax": (_along_axes(scipy.special.log_softmax), _FIRST),
    "LogSumExp": (_along_axes(scipy.special.logsumexp), _FIRST),
    "DimShuffle": (_dimshuffle, _FIRST),
    "Reshape": (_reshape, _FIRST),
    "Alloc": (lambda _, values, __: _spread(values[0], values[1:]), _FIRST),
    "Join": (_join, _ALL),
    "MakeVector": (lambda _, values, batched: np.stack(_with_rows(values, batched), 1), _ALL),
    "ExtractDiag": (_diagonal, _FIRST),
    "Dot": (_product, _ALL),
    **dict.fromkeys(["Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"], (_select, _FIRST)),
    **dict.fromkeys(
        ["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"], (_update, _FIRST_TWO)
    ),
    **dict.fromkeys(["SpecifyShape", "ScalarFromTensor", "TensorFromScalar"], (_first, _FIRST)),
}


def rule_for(node: Any, batched: Sequence[bool]) -> Rule | None:
    """Return the rule for a node of which these inputs have rows, or None if there is none."""
    names = kinds(node.op)
    if "Blockwise" in names and "Dot" in kinds(node.op.core_op):
        names = ["Dot"]
    name = next((name for name in names if name in _RULES), None)
    if name is None or len(node.outputs) > 1 or (name != "Elemwise" and not any(batched)):
        return None
    rule, allowed = _RULES[name]
    if name == "Join" and not hasattr(node.op, "axis"):
        allowed = _REST
    if name == "Dot" and min(x.type.ndim for x in node.inputs) < 2:
        return None
    if name in ("Elemwise", "CAReduce") and array_function(node.op.scalar_op) is None:
        return None
    return rule if sum(batched[allowed]) == sum(batched) else None
