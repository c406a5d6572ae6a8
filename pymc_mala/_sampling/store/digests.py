"""Hashes of data, labels and graphs, which are the same in every process."""

import hashlib
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pymc as pm
import scipy.sparse
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable, ancestors
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

_PRIME = 2**127 - 1
# These Ops act on their inputs' hashes as on numbers, so the order of a sum is of no account.
_ALGEBRA: dict[str, Callable[[list[int]], int]] = {
    "Add": sum,
    "Mul": math.prod,
    "Sub": lambda pair: pair[0] - pair[1],
    **dict.fromkeys(["DimShuffle", "Identity", "ViewOp"], sum),
}


def of_array(value: object) -> str:
    """Return a hash of an array's numbers, whatever their type. Other objects are all alike."""
    if isinstance(value, scipy.sparse.sparray | scipy.sparse.spmatrix):
        entries = value.tocoo()
        return of_labels(map(of_array, (entries.data, entries.row, entries.col)))
    if not isinstance(value, np.ndarray | np.generic) or value.dtype.kind not in "biufc":
        return ""
    array: np.ndarray = np.asarray(value)
    if array.dtype.kind in "bf" or (array.dtype.kind in "iu" and np.all(abs(array) < 2**53)):
        array = array.astype(float, copy=False)
    digest = hashlib.sha256(repr([length for length in array.shape if length != 1]).encode())
    digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def of_labels(values: Iterable[object]) -> str:
    if isinstance(values, np.ndarray) and values.dtype.kind in "mM":  # pandas' unit varies
        values = values.astype(f"{values.dtype.kind}8[us]")
    return hashlib.sha256("\0".join(map(str, values)).encode()).hexdigest()


def of_data(variable: Variable) -> str:
    """Return the hash of a constant's or a shared variable's value."""
    if isinstance(variable, SharedVariable):
        return of_array(variable.get_value(borrow=True))
    return of_array(variable.data) if isinstance(variable, Constant) else ""


def of_constants(outputs: Sequence[Variable]) -> str:
    """Return a hash of the set of numbers in a graph, wherever they stand in it."""
    leaves = [x for x in ancestors(outputs) if isinstance(x, Constant | SharedVariable)]
    return of_labels(sorted(set(map(of_data, leaves))))


def of_formulas(model: pm.Model, outputs: Sequence[Variable]) -> dict[str, str]:
    """Return a hash of how each named variable is computed from the model's random variables."""
    named = {variable: _number(variable.name) for variable in model.basic_RVs}
    found = {}
    for variable, number in zip(outputs, _hashes(outputs, named), strict=True):
        if type(variable.owner and variable.owner.op).__name__.startswith("CustomDist_"):
            number += _custom_density(variable, named)
        found[variable.name] = str(number)
    return found


def _custom_density(variable: Variable, named: dict[Variable, int]) -> int:
    """Return the hash of a density that the user wrote, which the variable's graph lacks."""
    if hasattr(variable.owner.op, "inner_outputs"):  # it was given as a graph of draws
        return 0
    return _hashes([pm.logp(variable, variable.type())], named)[0]


def _hashes(outputs: Sequence[Variable], named: dict[Variable, int]) -> list[int]:
    """Return each output's hash. As an input, one that is ``named`` is known by its name."""
    known: dict[Variable, int] = {}

    def of(variable: Variable) -> int:
        if variable not in known:
            known[variable] = _number(of_data(variable))
        return known[variable]

    for node in toposort(outputs):
        kind = type(node.op.scalar_op if isinstance(node.op, Elemwise) else node.op).__name__
        inputs = [named[x] if x in named else of(x) for x in node.inputs]
        if kind in _ALGEBRA:
            known[node.outputs[0]] = _ALGEBRA[kind](inputs) % _PRIME
            continue
        if inner := getattr(node.op, "inner_outputs", None):
            inputs += _hashes(inner, {x: _number(i) for i, x in enumerate(node.op.inner_inputs)})
        for index, output in enumerate(node.outputs):
            known[output] = _number(kind, index, *inputs)
    return list(map(of, outputs))


def _number(*parts: object) -> int:
    return int(of_labels(parts), 16) % _PRIME
