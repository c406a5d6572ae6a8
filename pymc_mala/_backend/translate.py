"""Walk a PyTensor graph, and turn each variable into a tensor of the back end."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.type import RandomType

from pymc_mala._backend import op_calls
from pymc_mala._backend.context import SHAPE_VARIES, Context, UnsupportedError, current, translating
from pymc_mala._backend.memory import Buffer, Storage
from pymc_mala._backend.program import evaluated
from pymc_mala._backend.ragged import Ragged
from pymc_mala._backend.rules import RAGGED_RULES, Opaque, dtype_of, is_dense, names_of, rule_for
from pymc_mala._backend.tensors import Known, Stored, Tensor, compact
from pymc_mala._compat.pytensor import compiles_with_numba
from pymc_mala._graph.overflow import Overflows

_LARGEST_MERGED = 64  # arrays up to this size are compared, so that equal Ops on them merge


def known(variable: Variable, value: object, literal: bool = True) -> Tensor:
    """Return the tensor for a variable's value."""
    if not is_dense(variable.type):
        return Opaque(value)
    data = np.asarray(value, variable.type.dtype)
    if data.size > _LARGEST_MERGED:
        return Known(data, literal)
    key = data.dtype, data.shape, data.tobytes(), literal
    return current().small_data.setdefault(key, Known(data, literal))


def translate(
    outputs: Sequence[Variable], given: dict[Variable, Tensor], gradients: Sequence[Variable] = ()
) -> list[Tensor]:
    """Return the tensors for some outputs and then for their gradients, given those for inputs."""
    found, context = dict(given), current()
    nodes = list(toposort(outputs, blockers=given))
    done = [*given, *[x for node in nodes for x in node.outputs]]
    later = list(toposort(gradients, blockers=done)) if gradients else []
    uses = Counter([*outputs, *gradients, *[x for node in nodes + later for x in node.inputs]])

    def take(x: Variable) -> Tensor:
        if x not in found:
            if not isinstance(x, Constant):
                raise UnsupportedError(f"needs {x}, which is not an input")
            found[x] = known(x, x.data)
        uses[x] -= 1
        return found[x] if uses[x] else found.pop(x)  # work on large data is freed on the way

    was_in_gradient, overflows = context.in_gradient, Overflows(compiles_with_numba())
    for i, node in enumerate(nodes + later):
        context.in_gradient = was_in_gradient or i >= len(nodes)
        inputs = [take(x) for x in node.inputs]
        if inputs and not context.in_gradient:
            _refuse_overflow(overflows, node, inputs)
        found.update(zip(node.outputs, applied(node, inputs), strict=True))
    context.in_gradient = was_in_gradient
    return [take(x) for x in (*outputs, *gradients)]


def _refuse_overflow(overflows: Overflows, node: Apply, inputs: Sequence[Tensor]) -> None:
    """Leave a graph to PyTensor if only its own compiler can say what that computes."""
    data = [x.data if isinstance(x, Known) else None for x in inputs]
    if overflows.is_in_doubt(node, data, inputs[0].shape, _are_literal(inputs)):
        error = UnsupportedError(
            "meets a sum or product that may not fit its boolean or narrow integer type "
            '(convert the terms with `.astype("int64")`)'
        )
        error.op = node.op
        raise error


def from_data_alone(
    outputs: Sequence[Variable], shared: Sequence[SharedVariable]
) -> list[np.ndarray]:
    """Evaluate graphs that use random variables for nothing but their shapes."""
    with translating(Context()), np.errstate(all="ignore"):
        given = {
            x: Stored(Buffer(Storage("int64", 1)), (), ())
            if isinstance(x.type, RandomType)
            else known(x, x.get_value(borrow=True))
            for x in shared
        }
        results = translate(outputs, given)
    if not all(isinstance(x, Known) for x in results):
        raise UnsupportedError("is random")
    return [x.data for x in results if isinstance(x, Known)]


def applied(node: Apply, inputs: Sequence[Tensor]) -> list[Tensor]:
    """Return the outputs of a node. What depends only on data is computed now."""
    context = current()
    if all(map(is_known, inputs)) and not is_mask(node, inputs):
        return _from_data(node, inputs)
    key = node.op, dtype_of(node), context.loop, *inputs
    try:
        outputs = context.op_outputs.get(key)
    except TypeError:  # a user's Op need not have a hash
        return _translated(node, inputs)
    if outputs is None:
        outputs = context.op_outputs[key] = _translated(node, inputs)
    return outputs


def is_mask(node: Apply, inputs: Sequence[Tensor]) -> bool:
    """Return whether a node of a gradient chooses 0 for some rows of data.

    That stays a choice, and is not folded, since those rows may yet be multiplied by infinity.
    """
    is_choice = current().in_gradient and "Switch" in names_of(getattr(node.op, "scalar_op", None))
    zeros = (isinstance(x, Known) and not compact(x.data).any() for x in inputs[1:])
    return is_choice and dtype_of(node)[0] == "f" and any(zeros)


def is_known(x: object) -> bool:
    """Return whether an input depends only on data."""
    if isinstance(x, Opaque) and isinstance(x.value, slice):
        bounds = x.value.start, x.value.stop, x.value.step
        return not any(isinstance(each, Tensor) for each in bounds)
    return isinstance(x, Known | Opaque)


def _are_literal(inputs: Sequence[Tensor]) -> bool:
    return all(isinstance(x, Known) and x.literal for x in inputs if x.dtype != "object" or x.ndim)


def performed(node: Apply, inputs: Sequence[Tensor]) -> list[Tensor]:
    """Return the outputs of an Op's own ``perform``, for inputs that are all known."""
    data = [x for x in inputs if isinstance(x, Known | Opaque)]
    values = op_calls.Performer(node)([x.data if isinstance(x, Known) else x.value for x in data])
    literal = _are_literal(inputs)
    return [known(x, value, literal) for x, value in zip(node.outputs, values, strict=True)]


def _from_data(node: Apply, inputs: Sequence[Tensor]) -> list[Tensor]:
    found = rule_for(node.op)
    if found is None or found.folds:
        return performed(node, inputs)
    context = current()
    loop, context.loop = context.loop, None
    outputs = _translated(node, inputs)
    if not all(isinstance(x, Known | Opaque) for x in outputs):
        outputs = [*evaluated(outputs, _are_literal(inputs))]
    context.loop = loop
    return outputs


def _by_rule(node: Apply, inputs: Sequence[Tensor]) -> Tensor | Sequence[Tensor]:
    context, found, ragged = current(), rule_for(node.op), rule_for(node.op, RAGGED_RULES)
    loop, is_ragged = context.loop, any(isinstance(x, Ragged) for x in inputs)
    try:
        if is_ragged:
            raise UnsupportedError(SHAPE_VARIES)
        if found is None:
            raise NotImplementedError
        return found.translate(node, *inputs)
    except NotImplementedError:
        context.loop = loop
        return op_calls.called(node, inputs, translate)
    except UnsupportedError as error:  # a gradient also cuts and fills others to fit a ragged one
        if not (ragged and error.args[0] == SHAPE_VARIES and (is_ragged or context.in_gradient)):
            raise
        context.loop = loop
        return ragged.translate(node, *inputs)


def _translated(node: Apply, inputs: Sequence[Tensor]) -> list[Tensor]:
    try:
        result = _by_rule(node, inputs)
    except UnsupportedError as error:
        if error.op is None:
            error.op = node.op
        raise
    outputs = [result] if isinstance(result, Tensor) else result
    return [
        x if isinstance(x, Opaque) else x.astype(dtype_of(node, i)) for i, x in enumerate(outputs)
    ]
