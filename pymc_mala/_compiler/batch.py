"""Evaluate a graph at a block of rows with NumPy, compiling nothing.

A node with a rule takes the whole block at once. Any other runs its Op's ``perform`` on each row.
Which it is follows from the graph alone, and never from the values.
"""

import enum
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import toposort
from pytensor.tensor.type import DenseTensorType

from pymc_mala._compat.pytensor import has_dims, indices_of
from pymc_mala._compat.threads import exclusive
from pymc_mala._compiler.batch_rules import Rule, array_function, kinds, rule_for
from pymc_mala._compiler.evaluation import inner_graph, substitute

# Ops whose result's shape follows their inputs' values, even if those are all floats.
_SHAPED_BY_VALUE = {"ARange", "Nonzero", "Unique"}
# Ops with a graph inside that have a rule, which is more stable than that graph.
_KEPT_WHOLE = {"Softmax", "LogSoftmax", "LogSumExp"}


class Form(enum.Enum):
    """How a variable's values are held."""

    FIXED = enum.auto()  # one for all rows
    BLOCK = enum.auto()  # an array with a leading axis of rows
    LIST = enum.auto()  # one for each row in use: they may differ in shape, or be no arrays


class _Step(NamedTuple):
    node: Any
    rule: Rule | None
    perform: Callable[[Sequence[Any]], list[Any]]
    spent: list[Any]  # the variables that no later step reads


def inlined(outputs: Sequence[Any], whole: Any = _KEPT_WHOLE) -> list[Any]:
    """Return the graphs with each ``OpFromGraph`` replaced by its inside."""
    new: dict[Any, Any] = {}
    for node in toposort(outputs):
        if isinstance(node.op, OpFromGraph) and kinds(node.op) and kinds(node.op)[0] not in whole:
            inputs, inner = inner_graph(node.op)
            outer = dict(zip(inputs, substitute(node.inputs, new), strict=True))
            inner = substitute(inlined(inner, whole), outer)
            new.update(zip(node.outputs, inner, strict=True))
    return substitute(outputs, new)


class Program:
    """The steps from inputs that have rows, and generators that are a list, to the outputs.

    Raises ``NotImplementedError`` for a graph that has to be compiled.
    """

    def __init__(
        self, inputs: Sequence[Any], generators: Sequence[Any], outputs: Sequence[Any]
    ) -> None:
        self._arguments = inputs, generators, outputs
        try:
            self._plan(inlined(outputs))
        except NotImplementedError:  # a rule may not fit, where the Op's inside has one
            self._plan(inlined(outputs, whole=()))

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, self._arguments

    def _plan(self, outputs: list[Any]) -> None:
        inputs, generators, _ = self._arguments
        self._outputs, self._steps = outputs, []
        self._forms = dict.fromkeys(inputs, Form.BLOCK) | dict.fromkeys(generators, Form.LIST)
        nodes = list(toposort(outputs, blockers=self._forms))
        last_use = {x: node for node in nodes for x in node.inputs}
        for node in nodes:
            forms = [self._form(x) for x in node.inputs]
            rule = None if Form.LIST in forms else rule_for(node, [f is Form.BLOCK for f in forms])
            if _is_view(node) and forms[0] is Form.BLOCK:
                rule = _view
            self._forms |= {x: _form_of(x, forms, rule is not None) for x in node.outputs}
            spent = [x for x in set(node.inputs) - set(outputs) if last_use[x] is node]
            perform = _never if rule else _row_function(node)
            self._steps.append(_Step(node, rule, perform, spent))

    def _form(self, variable: Any) -> Form:
        return self._forms.get(variable, Form.FIXED)

    def __call__(
        self, given: Mapping[Any, Any], rows: int, used: slice, fixed: dict[Any, Any]
    ) -> tuple[list[Any], int]:
        """Return each output at the ``used`` rows, and the most numbers in a row of any array.

        ``fixed`` keeps what depends only on the data, for the next block.
        """
        values, widest = dict(given), 1

        def value(x: Any) -> Any:
            if x not in values and x not in fixed:
                data = x.data if isinstance(x, Constant) else x.get_value(borrow=True)
                # The order in memory decides the rounding, and pickling may change it.
                fixed[x] = np.asarray(data, order="C") if isinstance(data, np.ndarray) else data
            return values[x] if x in values else fixed[x]

        def by_row(x: Any) -> Sequence[Any]:
            if self._form(x) is Form.FIXED:
                return [value(x)] * (used.stop - used.start)
            return value(x)[used] if self._form(x) is Form.BLOCK else value(x)

        with np.errstate(all="ignore"):
            for node, rule, perform, spent in self._steps:
                forms, first = [self._form(x) for x in node.inputs], node.outputs[0]
                if first in fixed:
                    pass
                elif rule is not None:
                    found = rule(node, [*map(value, node.inputs)], [f is Form.BLOCK for f in forms])
                    found = np.asarray(found).astype(first.type.dtype, copy=False)
                    (values if Form.BLOCK in forms else fixed)[first] = found
                elif self._form(first) is Form.FIXED:  # from the data, or from a block's shape
                    with exclusive():
                        results = perform([by_row(x)[0] for x in node.inputs])
                    fixed.update(zip(node.outputs, results, strict=True))
                else:
                    with exclusive():
                        each = [*map(perform, zip(*map(by_row, node.inputs), strict=True))]
                    for x, column in zip(node.outputs, zip(*each, strict=True), strict=True):
                        is_list = self._form(x) is Form.LIST
                        values[x] = column if is_list else _as_block(column, rows, used)
                if self._form(first) is Form.BLOCK:  # a list's sizes may differ between draws
                    widest = max(widest, values[first].size // rows)
                for x in spent:
                    values.pop(x, None)
        return [by_row(x) for x in self._outputs], widest


def _as_block(column: Sequence[Any], rows: int, used: slice) -> np.ndarray:
    block = np.repeat(np.asarray(column[0])[None], rows, axis=0)
    block[used] = column
    return block


def _is_view(node: Any) -> bool:
    return "TypeCastingOp" in kinds(node.op)


def _view(node: Any, values: Sequence[Any], batched: Sequence[bool]) -> Any:
    return values[0]


def _never(values: Sequence[Any]) -> list[Any]:
    raise AssertionError("A node with a rule is not run by rows.")


def _is_dense(variable: Any) -> bool:
    return isinstance(variable.type, DenseTensorType) or has_dims(variable)


def _form_of(output: Any, forms: Sequence[Form], has_rule: bool) -> Form:
    node, names = output.owner, set(kinds(output.owner.op))
    varying = [x for x, form in zip(node.inputs, forms, strict=True) if form is not Form.FIXED]
    if not varying or (names & {"Shape", "Shape_i"} and Form.LIST not in forms):
        return Form.FIXED
    if has_rule or (_is_dense(output) and None not in output.type.shape):
        return Form.BLOCK
    ragged = [x for x, f in zip(node.inputs, forms, strict=True) if f is Form.LIST and _is_dense(x)]
    if not names or names & _SHAPED_BY_VALUE or ragged or not _is_dense(output):
        return Form.LIST
    # Only a whole number can be a length. One that is an index in an array is none.
    indices = [x for x in indices_of(node) or () if hasattr(x, "dtype") and x.dtype != "bool"]
    lengths = [x for x in varying if getattr(x.type, "dtype", "f")[0] in "biu" and x not in indices]
    odd = [x for x in varying if not hasattr(x.type, "dtype") and "RandomVariable" not in names]
    return Form.LIST if odd or (lengths and "Elemwise" not in names) else Form.BLOCK


def _row_function(node: Any) -> Callable[[Sequence[Any]], list[Any]]:
    """Return the node as a function of one row's values, which leaves them as they are."""
    op, core = node.op, getattr(node.op, "core_op", node.op)
    if rule := rule_for(node, [False] * len(node.inputs)):
        dtype, none = node.outputs[0].type.dtype, [False] * len(node.inputs)
        return lambda row: [np.asarray(rule(node, [*map(np.asarray, row)], none)).astype(dtype)]
    if _is_view(node):
        return lambda row: [row[0]]
    unvectorised = "Elemwise" in kinds(op) and array_function(op.scalar_op) is None
    if unvectorised or isinstance(core, HasInnerGraph) or type(core).perform is Op.perform:
        raise NotImplementedError(f"{op} has no quick version in Python")
    if "Blockwise" in kinds(op) and not op.batch_ndim(node):
        op, node = core, core.make_node(*node.inputs)
    node = node.clone()  # preparing it leaves functions on it, which cannot be pickled
    with exclusive():
        op.prepare_node(node, None, None, "py")
    is_foreign = not kinds(core)  # it may write into its inputs, or return its own work array
    reads, writes = ([*map(_is_dense, each)] for each in (node.inputs, node.outputs))
    copy = True if is_foreign or op.destroy_map else None

    def perform(row: Sequence[Any]) -> list[Any]:
        cells: list[list[Any]] = [[None] for _ in writes]
        inputs = [np.array(x, copy=copy) if is_ else x for x, is_ in zip(row, reads, strict=True)]
        op.perform(node, inputs, cells)
        return [
            np.array(cell[0], x.type.dtype, copy=copy) if is_dense else cell[0]
            for cell, x, is_dense in zip(cells, node.outputs, writes, strict=True)
        ]

    return perform
