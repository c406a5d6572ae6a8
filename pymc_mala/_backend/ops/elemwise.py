"""Ops that are applied to each element, or to each of a batch."""

import functools
from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.scalar import ScalarOp

from pymc_mala._backend.context import UnsupportedError
from pymc_mala._backend.loops import Delay, LoopBuilder, for_each
from pymc_mala._backend.ops.scalar import inner_graph, on_scalars
from pymc_mala._backend.rules import names_of, rule, rule_for
from pymc_mala._backend.tensors import Computed, Known, Tensor, compact, computed, full, scalar
from pymc_mala._backend.translate import applied, is_mask, performed
from pymc_mala._backend.values import INDEX, cast
from pymc_mala._graph.evaluation import through_numpy
from pymc_mala._layout import Shape

# So many elements are quicker to do one by one in Python than to compile for.
_MOST_IN_PYTHON = 500


def _common_shape(node: Apply, shapes: Sequence[Shape]) -> Shape:
    """PyTensor repeats only the axes that a variable's type says are of length 1."""
    shape = shapes[0] if len(set(shapes)) == 1 else np.broadcast_shapes(*shapes)
    for variable, own in zip(node.inputs, shapes, strict=True):
        axes = zip(own, shape, variable.type.shape, strict=False)
        if own != shape and any(n != wanted and declared != 1 for n, wanted, declared in axes):
            raise ValueError(f"{node.op} cannot broadcast a shape of {own} to {shape}.")
    return shape


@rule("Elemwise", "ScalarOp", folds=False)
def _elemwise(node: Apply, *inputs: Tensor) -> Sequence[Tensor]:
    op = getattr(node.op, "scalar_op", node.op)
    shape = _common_shape(node, [x.shape for x in inputs])
    dtypes, names = [x.type.dtype for x in node.outputs], names_of(op)
    if {"Second", "Identity", "Cast"} & {*names}:
        return [inputs[-1].astype(dtypes[0]).broadcast_to(shape)]
    if 0 in shape:
        return [full(shape, 0, dtype) for dtype in dtypes]
    data = [x for x in inputs if isinstance(x, Known)]
    folds = len(data) == len(inputs) and not is_mask(node, inputs)
    if folds and (result := _on_data(op, dtypes, data)) is not None:
        return [Known(np.broadcast_to(result, shape), all(x.literal for x in data))]
    whole = [x.broadcast_to(shape) for x in inputs]
    if "ScalarLoop" in names:
        flat = [x.ravel() for x in whole]
        results = for_each(flat[0].shape, functools.partial(_scalar_loop, op), *flat)
        return [x.reshape(shape) for x in results]
    # What is unrolled stays so, unless that would repeat work that is done in a loop.
    unrolled = [{*x.unrolled} for x in inputs if isinstance(x, Computed) and x.shape == shape]
    is_mixed = any(not isinstance(x, Known | Computed) and x.size > 1 for x in inputs)
    common = set.intersection(*unrolled) if unrolled and inputs[0].ndim > 1 and not is_mixed else ()
    element = functools.cache(lambda index: on_scalars(op, dtypes, [x.at(index) for x in whole]))

    def output(i: int) -> Tensor:
        return computed(shape, dtypes[i], lambda index: element(index)[i], common)

    return [*map(output, range(len(dtypes)))]


def _on_data(op: ScalarOp, dtypes: Sequence[str], inputs: Sequence[Known]) -> np.ndarray | None:
    """Apply the NumPy or SciPy function that an Op names, in the type of its result."""
    arrays, dtype = [compact(x.data) for x in inputs], dtypes[0]
    if len(dtypes) > 1 or "ScalarInnerGraphOp" in names_of(op):
        return None
    if (result := through_numpy(op, dtype, arrays)) is not None:
        return result
    is_small = max(x.size for x in arrays) <= _MOST_IN_PYTHON
    if is_small and "PolyGamma" not in names_of(op) and dtype[0] == "f":
        arrays = [x.astype(dtype) for x in arrays]
    return np.vectorize(op.impl, [dtype])(*arrays) if is_small else None


def _scalar_loop(op: ScalarOp, count: Tensor, *inputs: Tensor) -> list[Tensor]:
    """Iterate a scalar Op, as the gradients of the incomplete beta and gamma functions do."""
    states = len(op.outputs) - op.is_while
    first = [x.astype(v.type.dtype) for x, v in zip(inputs[:states], op.inputs, strict=False)]
    with LoopBuilder(cast(count.item(), INDEX), may_stop=op.is_while) as builder:
        delays = [Delay(builder, x.reshape((1,))) for x in first]
        given = [x.item() for x in (*[delay.value for delay in delays], *inputs[states:])]
        results = inner_graph(op.inputs, op.outputs, given)
        for delay, result in zip(delays, results, strict=False):
            delay.feed(scalar(result))
        if op.is_while:
            builder.stop_after(cast(results[-1], "bool"))
            first.append(full((), 0, "bool"))
        return [builder.last(scalar(x), start) for x, start in zip(results, first, strict=True)]


@rule("Blockwise", folds=False)
def _blockwise(node: Apply, *inputs: Tensor) -> Sequence[Tensor]:
    op, found = node.op, rule_for(node.op.core_op)
    leading = node.outputs[0].type.ndim - len(op.outputs_sig[0])
    batch = _common_shape(node, [x.shape[:leading] for x in inputs])
    folds = found is None or (found.folds and np.prod(batch) <= _MOST_IN_PYTHON)
    if folds and all(isinstance(x, Known) for x in inputs):
        return performed(node, inputs)
    core_inputs = [x.type.clone(shape=x.type.shape[leading:])() for x in node.inputs]
    core = op.core_op.make_node(*core_inputs)
    if found is not None and found.is_batched:
        result = found.translate(core, *inputs)
        return [result] if isinstance(result, Tensor) else result
    if all(n == 1 for n in batch):
        results = applied(core, [x.reshape(x.shape[leading:]) for x in inputs])
        return [x.reshape(batch + x.shape) for x in results]
    # What is the same for the whole batch stays known, since it may be a shape.
    shared = {
        i: x.reshape(x.shape[leading:]) for i, x in enumerate(inputs) if max(x.shape[:leading]) == 1
    }
    try:
        return for_each(
            batch,
            lambda *rows: applied(core, [shared.get(i, x) for i, x in enumerate(rows)]),
            *[x.broadcast_to(batch + x.shape[leading:]) for x in inputs],
        )
    except UnsupportedError as error:  # the batch as a whole may still say its shapes
        raise NotImplementedError from error
