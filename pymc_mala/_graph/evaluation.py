"""Rebuild and evaluate parts of a graph without compiling anything."""

import dataclasses
import functools
import pkgutil
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.scalar import ScalarOp
from pytensor.scan.op import Scan
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from pymc_mala._graph.overflow import adds_booleans, can_overflow, overflows

# Values of variables: arrays, and also slices and sparse matrices.
KnownValues = dict[Variable, Any]


class UnreadableError(Exception):
    """A part of a graph that cannot be evaluated here."""


def substitute(outputs: Sequence[Variable], new: dict[Variable, Variable]) -> list[Variable]:
    """Return the outputs with variables replaced. ``new`` gains every rebuilt variable."""
    for node in toposort([x for x in outputs if x not in new], blockers=new):
        inputs = [new.get(x, x) for x in node.inputs]
        if any(x is not y for x, y in zip(inputs, node.inputs, strict=True)):
            if isinstance(node, Apply):
                rebuilt = node.clone_with_new_inputs(inputs, strict=False)
            else:  # PyTensor 3 freezes the nodes of inner graphs
                rebuilt = node.op.make_node(*inputs)
            for old, output in zip(node.outputs, rebuilt.outputs, strict=True):
                new.setdefault(old, output)
    return [new.get(x, x) for x in outputs]


def inner_graph(op: HasInnerGraph) -> tuple[list[Variable], list[Variable]]:
    """Return a copy of the inputs and outputs inside an Op. PyTensor 3's own cannot be rebuilt."""
    new = {x: x.type() for x in op.inner_inputs}
    for node in toposort(op.inner_outputs):
        inputs = [new.get(x, x) for x in node.inputs]
        copy = Apply(node.op, inputs, [x.type() for x in node.outputs])
        new.update(zip(node.outputs, copy.outputs, strict=True))
    return [new[x] for x in op.inner_inputs], [new.get(x, x) for x in op.inner_outputs]


def inlined(
    outputs: Sequence[Variable], keeps: Callable[[Op], bool] = lambda op: False
) -> list[Variable]:
    """Return graphs with each ``OpFromGraph`` written out, but for those that it ``keeps``."""
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        if isinstance(node.op, OpFromGraph) and not keeps(node.op):
            inputs, results = inner_graph(node.op)
            outer = dict(zip(inputs, substitute(node.inputs, new), strict=True))
            results = inlined(substitute(results, outer), keeps)
            for old, result in zip(node.outputs, results, strict=True):
                new[old] = old.type.filter_variable(result)
    return substitute(outputs, new)


def with_scans_rebuilt(
    outputs: Sequence[Variable],
    change: Callable[[list[Variable]], list[Variable]],
    mode: Mode | None = None,
) -> list[Variable]:
    """Return graphs with a change made to the step of each ``scan``, and perhaps another mode."""
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        if isinstance(op := node.op, Scan):
            inputs, results = inner_graph(op)
            if (changed := change(results)) != results or mode is not None:
                typed = [x.type.filter_variable(y) for x, y in zip(results, changed, strict=True)]
                options = {"mode": mode or op.mode, "truncate_gradient": op.truncate_gradient}
                # The change may bring in data, which a step can only be given as an input.
                data = {x: x.type() for x in graph_inputs(typed) if isinstance(x, SharedVariable)}
                info = dataclasses.replace(op.info, n_non_seqs=op.info.n_non_seqs + len(data))
                inputs, outer = [*inputs, *data.values()], [*substitute(node.inputs, new), *data]
                loop = Scan(inputs, substitute(typed, data), info, name=op.name, **options)
                rebuilt = loop.make_node(*outer)
                new.update(zip(node.outputs, rebuilt.outputs, strict=True))
    return substitute(outputs, new) if new else list(outputs)


def descendants(variables: Sequence[Variable], outputs: Sequence[Variable]) -> set[Variable]:
    """Return the variables, and what is computed from their values on the way to the outputs."""
    found = set(variables)
    for node in toposort(outputs):
        steady = isinstance(node.op, Shape | Shape_i) and None not in node.inputs[0].type.shape
        if not (steady or found.isdisjoint(node.inputs)):
            found.update(node.outputs)
    return found


def is_foreign(op: Op) -> bool:
    """Return whether an Op runs code that is neither PyTensor's nor PyMC's."""
    kind = type(getattr(op, "core_op", op))
    is_theirs = kind.__module__.startswith(("pytensor.", "pymc."))
    return kind.__name__ == "FromFunctionOp" or not is_theirs


def rearranged(node: Apply, inputs: Sequence[object], count: int = 1, start: int = 0) -> np.ndarray:
    """Run a node that only moves entries about, on whole numbers in place of ``count`` inputs."""
    labels = slice(start, start + count)
    wide = [pt.tensor(dtype="int64", shape=x.type.shape) for x in node.inputs[labels]]
    op = MakeVector("int64") if isinstance(node.op, MakeVector) else node.op
    copy = op.make_node(*node.inputs[:start], *wide, *node.inputs[labels.stop :])
    return np.asarray(perform(copy, inputs)[0])


def through_numpy(op: ScalarOp, dtype: str, arrays: Sequence[np.ndarray]) -> np.ndarray | None:
    """Apply the NumPy or SciPy function that an Op names, if it names one.

    NumPy would choose a type from the inputs, such as float16 for the log of int8. Its float32
    functions also round worse than C's, so those are computed in float64.
    """
    if (spec := getattr(op, "nfunc_spec", None)) is None:
        return None
    function = pkgutil.resolve_name(spec[0] if "." in spec[0] else f"numpy.{spec[0]}")
    if function is not np.where and dtype != "bool":
        is_real = not any(x.dtype.kind == "c" for x in arrays)
        arrays = [x.astype(dtype, copy=False) if is_real else x for x in arrays]
        if dtype == "float32" and is_real and len(arrays) == spec[1]:
            arrays = [x.astype("float64") for x in arrays]
    result = function(*arrays) if len(arrays) == spec[1] else functools.reduce(function, arrays)
    return np.asarray(result).astype(dtype, copy=False)


def perform(node: Apply, inputs: Sequence[object]) -> list[object]:
    """Run one of PyTensor's or PyMC's own Ops in Python. A user's might have side effects."""
    op = getattr(node.op, "core_op", node.op)
    if is_foreign(op) or isinstance(op, HasInnerGraph):
        raise UnreadableError(f"{op} is not run while reading the graph")
    if isinstance(op, Elemwise) and len(node.outputs) == 1:
        dtype, arrays = node.outputs[0].type.dtype, [np.asarray(x) for x in inputs]
        with np.errstate(all="ignore"):
            if (result := through_numpy(op.scalar_op, dtype, arrays)) is not None:
                return [result]
        if dtype.startswith("float"):  # or else the Op's Python code would meet narrow integers
            inputs = [x.astype("float64") if x.dtype.itemsize < 4 else x for x in arrays]
    cells: list[list[object]] = [[None] for _ in node.outputs]
    if isinstance(node.op, Blockwise | Elemwise):  # each keeps what it prepares on its node
        node = node.clone()
    if isinstance(node.op, Blockwise):  # it would compile its inner Op
        node.op.prepare_node(node, None, None, "py")
    with np.errstate(all="ignore"):
        node.op.perform(node, list(inputs), cells)
    return [cell[0] for cell in cells]


def evaluate(variable: Variable, known: KnownValues) -> Any:
    """Return a variable's value, from today's data and ``known``, which gains all on the way."""

    def value(x: Variable) -> Any:
        if x in known:
            return known[x]
        if isinstance(x, Constant):
            return x.data
        if isinstance(x, SharedVariable) and hasattr(x.type, "dtype"):
            return x.get_value(borrow=True)
        raise UnreadableError(f"{x} has no value")

    for node in toposort([variable], blockers=known):
        known.update(zip(node.outputs, perform(node, [value(x) for x in node.inputs]), strict=True))
    return value(variable)


def evaluate_surely(variable: Variable, known: KnownValues) -> Any:
    """Do as ``evaluate`` does, but refuse a value that may not be the compiled graph's.

    A sum of booleans is refused whatever today's data are, so that new data cannot undo the answer.
    """
    result = evaluate(variable, known)
    shapes = [x.outputs[0] for x in toposort([variable]) if isinstance(x.op, Shape | Shape_i)]
    for node in filter(can_overflow, toposort([variable], blockers=shapes)):
        is_constant = all(isinstance(x, Constant) for x in graph_inputs(node.inputs))
        if is_constant and isinstance(node.op, Elemwise):  # which PyTensor folds with NumPy
            continue
        if adds_booleans(node) or overflows(node, [evaluate(x, known) for x in node.inputs]):
            raise UnreadableError(f"{node.op} may not fit its type, {node.outputs[0].type.dtype}")
    return result
