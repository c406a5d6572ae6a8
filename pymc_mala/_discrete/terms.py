"""The terms of the log density that depend on some discrete variables, safe at any values."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.ops import ViewOp
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc, MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import All, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.variable import TensorVariable

from pymc_mala._compat.pytensor import indices_of, is_update
from pymc_mala._graph.evaluation import descendants
from pymc_mala._graph.selection import scalar_op

_KEEP_THE_TOTAL = Sum, DimShuffle, Reshape, SpecifyShape, ViewOp


def split(
    terms: Sequence[TensorVariable], variables: Sequence[TensorVariable], checks: bool
) -> list[TensorVariable]:
    """Return arrays with the same total as the terms, but for what the variables do not move.

    Sums are undone, so that their entries stay apart. So are PyMC's checks of parameters, which
    would tie all elements together: each condition becomes an array of 0 and −∞.
    """
    moved = descendants(variables, terms)

    def parts(x: TensorVariable) -> list[TensorVariable]:
        if x not in moved or x.owner is None:
            return [x] if x in moved else []
        op, inputs = x.owner.op, x.owner.inputs
        if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
            conditions = [each for y in inputs[1:] for each in _conditions(y) if each in moved]
            return parts(inputs[0]) + [pt.where(c, 0.0, -np.inf) for c in conditions if checks]
        if isinstance(op, _KEEP_THE_TOTAL) and x.dtype == inputs[0].dtype != "bool":
            return parts(inputs[0])
        if isinstance(op, MakeVector):
            return [part for y in inputs for part in parts(y)]
        weighted = _addends(x, moved)
        found = [(part, weight) for y, weight in weighted for part in parts(y)]
        if not weighted or (x.ndim and [y for y, _ in found] == [y for y, _ in weighted]):
            return [x]
        return [part.astype("float64") * weight for part, weight in found]

    return [part.astype("float64") for term in terms for part in parts(term)]


def _addends(
    x: TensorVariable, moved: set[TensorVariable]
) -> list[tuple[TensorVariable, TensorVariable]]:
    """Return inputs and scalars, whose weighted totals add up to that of x but for a constant."""
    inputs, kind = x.owner.inputs, scalar_op(x.owner)
    if isinstance(x.owner.op, Alloc) and moved.isdisjoint(inputs[1:]):
        repeated = (True,) * (x.ndim - inputs[0].ndim) + inputs[0].type.broadcastable
        return [(inputs[0], pt.mul(*itertools.compress(inputs[1:], repeated), 1, 1))]
    varying, fixed = [y for y in inputs if y in moved], [y for y in inputs if y not in moved]
    if not (kind and x.dtype.startswith("float")):
        return []
    if any(y.type.broadcastable != x.type.broadcastable for y in varying):
        return []
    if isinstance(kind, ps.Add | ps.Sub | ps.Neg):
        signs = {ps.Sub: [1, -1], ps.Neg: [-1]}.get(type(kind), [1] * len(inputs))
        return [(y, sign) for y, sign in zip(inputs, signs, strict=True) if y in moved]
    if isinstance(kind, ps.Mul) and len(varying) == 1 and all(all(y.broadcastable) for y in fixed):
        return [(varying[0], pt.mul(*[y.squeeze() for y in fixed], 1))]
    return []


def _conditions(condition: TensorVariable) -> Iterator[TensorVariable]:
    if condition.owner and isinstance(condition.owner.op, All | MakeVector | ScalarFromTensor):
        for inner in condition.owner.inputs:
            yield from _conditions(inner)
    else:
        yield condition


def with_safe_indices(
    terms: Sequence[TensorVariable],
    variables: Sequence[TensorVariable],
    swept: Sequence[TensorVariable],
) -> list[TensorVariable]:
    """Return the terms with every index that a swept variable moves held in range.

    Further terms are +∞ where one of ``variables`` was out of it: an error, if that is possible.
    """
    moved, own, alarms = descendants(swept, terms), descendants(variables, terms), []
    new: dict[TensorVariable, TensorVariable] = {}
    for node in toposort(terms):
        inputs, axis = [new.get(x, x) for x in node.inputs], 0
        for index in indices_of(node) or ():
            is_mask = getattr(index, "dtype", None) == "bool"
            if hasattr(index, "owner") and index in moved and not is_mask:
                given, length = pt.as_tensor(new.get(index, index)), inputs[0].shape[axis]
                safe = pt.clip(given, -length, length - 1).astype("int64")
                if index in own:
                    alarms.append(pt.where(pt.eq(given, safe), 0.0, np.inf).astype("float64"))
                place = inputs.index(new.get(index, index), 1 + is_update(node))
                is_tensor = isinstance(index.type, pt.TensorType)
                inputs[place] = safe if is_tensor else ScalarFromTensor()(safe)
            axis += index.ndim if is_mask else index is not None
        if any(x is not y for x, y in zip(inputs, node.inputs, strict=True)):
            new.update(zip(node.outputs, node.op.make_node(*inputs).outputs, strict=True))
    return [new.get(x, x) for x in terms] + alarms


def within_prior(
    variable: TensorVariable, prior: TensorVariable, accepted: TensorVariable
) -> TensorVariable:
    """Return the variable, with its accepted value in place of any that its prior rules out."""
    is_allowed = pt.shape_padright(prior > -np.inf, variable.ndim - prior.ndim)
    return pt.where(is_allowed, variable, accepted)
