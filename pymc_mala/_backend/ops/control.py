"""Checks, branches, and Ops that hold a graph."""

import math

from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply

from pymc_mala._backend.context import SHAPE_VARIES, UnsupportedError, current
from pymc_mala._backend.memory import Routine
from pymc_mala._backend.op_calls import outputs_of
from pymc_mala._backend.ops.reduce import either
from pymc_mala._backend.reductions import combined
from pymc_mala._backend.rules import Opaque, ragged_rule, rule
from pymc_mala._backend.tensors import Known, Tensor, computed, view
from pymc_mala._backend.translate import translate
from pymc_mala._backend.values import Value, cast, constant, failing, select
from pymc_mala._graph.stability import stable_inner_graph


def _all_hold(conditions: tuple[Tensor, ...]) -> Value:
    return combined("and", [constant(True, "bool"), *[cast(x.item(), "bool") for x in conditions]])


@rule("CheckAndRaise", folds=False)
def _check(node: Apply, x: Tensor, *conditions: Tensor) -> Tensor:
    holds, error = _all_hold(conditions), node.op.exc_type(node.op.msg)
    if holds.number:
        return x
    if holds.number is False:
        raise error
    if isinstance(x, Opaque):
        raise NotImplementedError
    return view(x.shape, lambda index: failing(x.at(index), ~holds, error), x)


@rule("CheckParameterValue", folds=False)
def _check_parameter(node: Apply, x: Tensor, *conditions: Tensor) -> Tensor:
    """Do as PyMC does when it compiles: a density is −inf where its parameters are not valid."""
    if not current().check_bounds:
        return x
    holds = _all_hold(conditions)
    if holds.number or not node.op.can_be_replaced_by_ninf:
        return _check(node, x, *conditions)
    impossible = cast(constant(-math.inf, "float64"), x.dtype)
    return computed(x.shape, x.dtype, lambda index: select(holds, x.at(index), impossible))


@rule("IfElse", "LazyIfElse", folds=False)
def _if_else(node: Apply, condition: Tensor, *branches: Tensor) -> list[Tensor]:
    holds, count = cast(condition.item(), "bool"), len(branches) // 2
    if holds.number is not None:
        return list(branches[:count] if holds.number else branches[count:])
    pairs = list(zip(branches[:count], branches[count:], strict=True))
    is_dense = not any(isinstance(x, Opaque) for x in branches)
    if not is_dense or any(yes.shape != no.shape for yes, no in pairs):
        raise UnsupportedError(SHAPE_VARIES)
    if any(x.at(index).may_fail for x in branches for index in x.cover()):
        raise UnsupportedError("has a branch that may only be run when it is taken")
    return [either(holds, yes, no) for yes, no in pairs]


@ragged_rule("OpFromGraph")
@rule("OpFromGraph", folds=False)
def _inner_graph(node: Apply, *inputs: Tensor) -> list[Tensor]:
    variables, outputs = node.op.inner_inputs, node.op.inner_outputs
    if type(node.op) is OpFromGraph:  # PyTensor's own kinds are written in stable forms
        variables, outputs = stable_inner_graph(node.op)
    return translate(outputs, dict(zip(variables, inputs, strict=True)))


@rule("RoutineOp")
def _routine(node: Apply, *inputs: Tensor) -> list[Tensor]:
    given = [Known(node.op.spec), *[x.astype("float64") for x in inputs]]
    shapes = [x.type.shape for x in node.outputs]
    return outputs_of(node, Routine(node.op.function.address), given, shapes, node.op.work)


@rule("WithGradient")
def _with_gradient(node: Apply, *inputs: Tensor) -> list[Tensor]:
    return list(inputs[-len(node.outputs) :])
