"""Check a graph's indices against what they select from. Compiled code would read past the end."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import ScalarFromTensor

from pymc_mala._compat.pytensor import has_dims, indices_of, lowered, with_shapes_inferred
from pymc_mala._graph.evaluation import (
    KnownValues,
    UnreadableError,
    evaluate,
    evaluate_surely,
    inner_graph,
    substitute,
)

_Index: TypeAlias = Variable | slice | None


class _Indexing(NamedTuple):
    array: TensorVariable
    indices: list[_Index]


class IndexChecks:
    """Every selection by constants or data in some graphs, ready to check on any data."""

    def __init__(
        self, outputs: Sequence[Variable], name_of: Callable[[Variable], str | None]
    ) -> None:
        # Lowering named dimensions drops variables' names, so those variables are lowered too.
        named = [x for x in ancestors(outputs) if has_dims(x) and name_of(x)]
        tensors = [pt.as_tensor(x, allow_xtensor_conversion=True) for x in named]
        plain = lowered([*outputs, *tensors])
        names = dict(zip(plain[len(outputs) :], map(name_of, named), strict=True))

        def name(variable: Variable) -> str | None:
            return names.get(variable) or name_of(variable)

        self._selections = list(_selections(plain[: len(outputs)]))
        self._names = [
            (_nearest_name([x], name), _nearest_name(i, name)) for x, i in self._selections
        ]
        arrays = [selection.array for selection in self._selections]
        unknown = [x for x in dict.fromkeys(arrays) if None in x.type.shape]
        self._shapes = dict(
            zip(unknown, with_shapes_inferred([x.shape for x in unknown]), strict=True)
        )

    def check(self, examples: Mapping[Variable, np.ndarray]) -> None:
        """Raise an ``IndexError`` for a bad index. ``examples`` give only the inputs' shapes."""
        for_shapes = dict(examples)
        fixed: KnownValues = {}
        for (array, indices), (name, index_name) in zip(self._selections, self._names, strict=True):
            try:
                shape = array.type.shape
                if array in self._shapes:
                    shape = evaluate(self._shapes[array], for_shapes)
                values = tuple(_index_value(index, fixed, for_shapes) for index in indices)
            except (UnreadableError, ValueError, AssertionError):  # not this check's to report
                continue
            try:
                np.broadcast_to(False, tuple(shape))[values]
            except IndexError as error:
                what = f"The index {index_name!r}" if index_name else "An index"
                into = repr(name) if name else "an array in the model"
                raise IndexError(
                    f"{what} is out of range for {into}, which has shape {tuple(map(int, shape))}: "
                    f"{error}. Indices count from 0."
                ) from None


def _is_variable(index: _Index) -> TypeGuard[Variable]:
    return hasattr(index, "owner")


def _index_value(index: _Index, fixed: KnownValues, for_shapes: KnownValues) -> Any:
    """Return an index's value. One that a variable moves stands as 0, which is always in range."""
    if isinstance(index, slice):  # never out of range
        return slice(None)
    if not _is_variable(index):
        return index
    for node in toposort([index], blockers=fixed):
        if type(node.op).__name__ in ("Shape", "Shape_i"):
            fixed[node.outputs[0]] = evaluate(node.outputs[0], for_shapes)
    try:
        return evaluate_surely(index, fixed)
    except UnreadableError:
        if getattr(index.type, "dtype", "bool") == "bool":
            raise
        return 0


def _selections(outputs: Sequence[Variable]) -> Iterator[_Indexing]:
    for node in toposort(outputs):
        if (indices := indices_of(node)) is not None:
            if not all(isinstance(index, slice) for index in indices):
                yield _Indexing(node.inputs[0], indices)
        elif isinstance(node.op, Scan):
            yield from _selections_in_scan(node)
        elif isinstance(node.op, OpFromGraph):
            inputs, inner = inner_graph(node.op)
            outer = dict(zip(inputs, node.inputs, strict=True))
            for array, indices in _selections(inner):
                bound = [substitute([x], outer)[0] if _is_variable(x) else x for x in indices]
                yield _Indexing(substitute([array], outer)[0], bound)


def _selections_in_scan(node: Apply) -> Iterator[_Indexing]:
    """Yield a loop's selections, with the indices of all its steps at once."""
    op, (inner, results), outer = node.op, inner_graph(node.op), node.inputs
    fixed = dict(zip(op.inner_non_seqs(inner), op.outer_non_seqs(outer), strict=True))
    read = [x[: outer[0]] for x in op.outer_seqs(outer)]
    sequences = dict(zip(op.inner_seqs(inner), read, strict=True))
    by_step = sequences | dict(zip(op.inner_sitsot(inner), op.outer_sitsot(outer), strict=True))
    first = {x: pt.zeros(tuple(y.shape)[1:], x.dtype) for x, y in by_step.items()} | fixed

    def at_every_step(index: _Index) -> _Index:
        if not _is_variable(index) or not hasattr(index.type, "dtype"):
            return index
        is_scalar = index.owner and isinstance(index.owner.op, ScalarFromTensor)
        tensor = index.owner.inputs[0] if is_scalar else index
        if tensor.type.dtype == "bool":
            return substitute([tensor], dict(fixed))[0]
        return vectorize_graph(pt.as_tensor(tensor), sequences | fixed).ravel()

    for array, indices in _selections(results):
        array = substitute([array], first)[0]
        for axis, index in enumerate(indices):  # apart, since raveled they no longer broadcast
            if _is_variable(index):
                yield _Indexing(array, [*[slice(None)] * axis, at_every_step(index)])


def _nearest_name(roots: Sequence[_Index], name_of: Callable[[Variable], str | None]) -> str | None:
    named = [x for x in ancestors([*filter(_is_variable, roots)]) if name_of(x)]
    arrays = [x for x in named if getattr(x.type, "ndim", 0)]
    return name_of((arrays or named)[0]) if named else None
