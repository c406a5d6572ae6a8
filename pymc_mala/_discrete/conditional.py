"""One discrete variable's conditional density: its compiled terms, and a plan to sweep it."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import graph_inputs, toposort
from scipy.sparse import csr_array, vstack

from pymc_mala._backend.function import FlatFunction
from pymc_mala._compat.distributions import like
from pymc_mala._compat.pytensor import lowered
from pymc_mala._discrete.dependence import Dependence, colours
from pymc_mala._discrete.support import Support
from pymc_mala._discrete.terms import split, with_safe_indices, within_prior
from pymc_mala._graph.evaluation import descendants, inlined, is_foreign, substitute

# Up to this many values are enumerated. Otherwise a unit gets this many moves for each element.
_MOST_ENUMERATED, _MOVES = 12, 3


class Plan(NamedTuple):
    """How a variable is swept, on one set of data."""

    bounds: np.ndarray  # the lower and the upper, by unit
    colours: np.ndarray
    terms: Any  # a sparse matrix, with a row for each unit and a column for each term
    enumerates: bool
    tries: int


class Conditional:
    """``terms`` start with the prior of ``variable``, and are over the tensors in ``examples``.

    ``compile`` takes the outputs and a further input, for the variable's accepted value.
    """

    def __init__(
        self,
        name: str,
        variable: Any,
        swept: Sequence[Any],
        support: Support,
        terms: Sequence[Any],
        examples: dict[Any, np.ndarray],
        checks: bool,
        compile: Callable[[list[Any], Any], FlatFunction],
    ) -> None:
        self.name, self._support, self._variable = name, support, variable
        self.logp_rejects_the_rest = support.logp_rejects_the_rest
        self.width = variable.type.shape[-1] if support.is_vector else 1
        accepted, (prior, *rest) = variable.type(), inlined(terms)
        self._examples = examples | {accepted: examples[variable]}
        if _reaches_unknown_code(variable, rest):
            rest = substitute(rest, {variable: within_prior(variable, prior, accepted)})
        parts = with_safe_indices(self._split([prior, *rest], checks), variable, swept)
        self._terms = self._merged(parts)
        self.function = compile([pt.constant(0.0), *self._terms], accepted)
        leaves = graph_inputs([*support.parameters, *self._terms])
        self._data = [x for x in leaves if isinstance(x, SharedVariable) and hasattr(x, "dtype")]
        self._plan: tuple[list[Any], Plan] | None = None

    def _split(self, terms: Sequence[Any], checks: bool) -> list[Any]:
        return split(terms, self._variable, checks)

    def _dependence(self, terms: Sequence[Any]) -> Dependence:
        return Dependence(terms, self._variable, self.width, self._examples)

    def _merged(self, terms: list[Any]) -> list[Any]:
        """Add up the terms that tell units apart no better when they are kept apart."""
        matrices = self._dependence(terms).matrices
        groups: dict[Any, list[Any]] = {}
        for term in (term for term in terms if term in matrices):
            matrix, key = matrices[term], term
            if matrix is None or matrix.nnz == math.prod(matrix.shape):
                term, key = term.sum(), None
            elif None not in term.type.shape:
                matrix.sort_indices()
                key = term.type.shape, matrix.indptr.tobytes(), matrix.indices.tobytes()
            groups.setdefault(key, []).append(term)
        return [pt.add(*group, np.float64(0)) for group in groups.values()]

    def plan(self) -> Plan:
        """Return the plan for today's data."""
        data = [x.get_value(borrow=True) for x in self._data]
        if self._plan is None or any(map(operator.is_not, self._plan[0], data)):
            self._plan = data, self._new_plan()
        return self._plan[1]

    def _bounds(self) -> np.ndarray:
        return self._support.bounds(self._variable.type.shape)

    def _dependences(self, units: int) -> list[Any]:
        proof = self._dependence(self._terms)
        return [
            np.ones((proof.size(x), units)) if (m := proof.matrices[x]) is None else m
            for x in self._terms
        ]

    def _new_plan(self) -> Plan:
        bounds = self._bounds()
        matrices = map(csr_array, self._dependences(units := bounds.shape[1] // self.width))
        matrix = vstack([csr_array((0, units)), *matrices], format="csr")
        rows = bounds.reshape(2, units, self.width)
        bounds = np.array([rows[0].min(axis=1), rows[1].max(axis=1)])
        count = int(np.diff(bounds, axis=0).max()) + 1
        enumerates = self.width == 1 and count <= _MOST_ENUMERATED
        tries = count - 1 if enumerates else _MOVES * self.width
        return Plan(bounds, colours(matrix), matrix.T.tocsr(), enumerates, tries)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_plan": None}


def _reaches_unknown_code(variable: Any, terms: Sequence[Any]) -> bool:
    """Return whether a loop or a user's Op reads the variable, and so may index by it."""
    moved = descendants([variable], terms)
    ops = [node.op for node in toposort(terms) if node.outputs[0] in moved]
    return any(is_foreign(op) or isinstance(op, HasInnerGraph) for op in ops)


def conditionals(
    model: pm.Model,
    discrete: Sequence[Any],
    inputs: dict[Any, Any],
    example: Mapping[str, np.ndarray],
    logp: dict[Any, Any],
    compile: Callable[[list[Any], Any], FlatFunction],
    kind: type[Conditional] = Conditional,
) -> list[Conditional]:
    """Return one for each discrete value variable. ``inputs`` stand for all value variables."""
    values = {x: like(tensor.astype(x.type.dtype), x) for x, tensor in inputs.items()}
    examples = {new: np.asarray(example[x.name], new.dtype) for x, new in inputs.items()}

    def over_inputs(graphs: Sequence[Any]) -> list[Any]:
        return lowered(substitute(graphs, dict(values)))

    def convert(graphs: list[Any]) -> list[Any]:
        return over_inputs(model.replace_rvs_by_values(graphs))

    found, terms = [], dict(zip(logp, over_inputs(list(logp.values())), strict=True))
    for value in (value for value in discrete if np.size(example[value.name])):
        variable = model.values_to_rvs[value]
        own = [terms[variable], *[term for x, term in terms.items() if x is not variable]]
        arguments = (
            inputs[value],
            [inputs[x] for x in discrete],
            Support(variable, convert, examples),
            own,
            examples,
        )
        found.append(kind(variable.name, *arguments, model.check_bounds, compile))
    return found
