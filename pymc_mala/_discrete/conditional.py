"""One discrete variable's conditional density: its compiled terms, and how it is swept."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.variable import TensorVariable
from scipy.sparse import csr_array, vstack

from pymc_mala._backend.function import FlatFunction
from pymc_mala._compat.distributions import like
from pymc_mala._compat.pytensor import lowered
from pymc_mala._discrete.dependence import Dependence, colours
from pymc_mala._discrete.support import Support
from pymc_mala._discrete.terms import split, with_safe_indices, within_prior
from pymc_mala._graph.evaluation import descendants, inlined, is_foreign, substitute
from pymc_mala._kernel.updates import Update, update_for


class Scheme(NamedTuple):
    """How a variable is swept, on one set of data."""

    bounds: np.ndarray  # the lower and the upper, by site
    colours: np.ndarray
    terms: csr_array  # with a row for each site and a column for each term
    update: Update
    proposals: int  # for each site in a sweep


class Conditional:
    """``terms`` start with the prior of ``variable``, and are over the tensors in ``examples``.

    ``compile`` takes the outputs and a further input, for the variable's accepted value.
    """

    def __init__(
        self,
        name: str,
        variable: TensorVariable,
        swept: Sequence[TensorVariable],
        support: Support,
        terms: Sequence[TensorVariable],
        examples: dict[TensorVariable, np.ndarray],
        checks: bool,
        compile: Callable[[list[TensorVariable], TensorVariable], FlatFunction],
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
        self._scheme: tuple[list[object], Scheme] | None = None

    def _split(self, terms: Sequence[TensorVariable], checks: bool) -> list[TensorVariable]:
        return split(terms, self._variable, checks)

    def _dependence(self, terms: Sequence[TensorVariable]) -> Dependence:
        return Dependence(terms, self._variable, self.width, self._examples)

    def _merged(self, terms: list[TensorVariable]) -> list[TensorVariable]:
        """Add up the terms that tell sites apart no better when they are kept apart."""
        matrices = self._dependence(terms).matrices
        groups: dict[object, list[TensorVariable]] = {}
        for term in (term for term in terms if term in matrices):
            matrix, key = matrices[term], term
            if matrix is None or matrix.nnz == math.prod(matrix.shape):
                term, key = term.sum(), None
            elif None not in term.type.shape:
                matrix.sort_indices()
                key = term.type.shape, matrix.indptr.tobytes(), matrix.indices.tobytes()
            groups.setdefault(key, []).append(term)
        return [pt.add(*group, np.float64(0)) for group in groups.values()]

    def scheme(self) -> Scheme:
        """Return the scheme for today's data."""
        data = [x.get_value(borrow=True) for x in self._data]
        if self._scheme is None or any(map(operator.is_not, self._scheme[0], data)):
            self._scheme = data, self._new_scheme()
        return self._scheme[1]

    def _bounds(self) -> np.ndarray:
        return self._support.bounds(self._variable.type.shape)

    def _dependences(self, sites: int) -> list[np.ndarray | csr_array]:
        proof = self._dependence(self._terms)
        return [
            np.ones((proof.size(x), sites)) if (m := proof.matrices[x]) is None else m
            for x in self._terms
        ]

    def _new_scheme(self) -> Scheme:
        bounds = self._bounds()
        matrices = map(csr_array, self._dependences(sites := bounds.shape[1] // self.width))
        matrix = vstack([csr_array((0, sites)), *matrices], format="csr")
        rows = bounds.reshape(2, sites, self.width)
        bounds = np.array([rows[0].min(axis=1), rows[1].max(axis=1)])
        count = int(np.diff(bounds, axis=0).max()) + 1
        update = update_for(self.width, count)
        proposals = update.proposals(self.width, count)
        return Scheme(bounds, colours(matrix), matrix.T.tocsr(), update, proposals)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_scheme": None}


def _reaches_unknown_code(variable: TensorVariable, terms: Sequence[TensorVariable]) -> bool:
    """Return whether a loop or a user's Op reads the variable, and so may index by it."""
    moved = descendants([variable], terms)
    ops = [node.op for node in toposort(terms) if node.outputs[0] in moved]
    return any(is_foreign(op) or isinstance(op, HasInnerGraph) for op in ops)


def conditionals(
    model: pm.Model,
    discrete: Sequence[TensorVariable],
    inputs: dict[TensorVariable, TensorVariable],
    example: Mapping[str, np.ndarray],
    logp: dict[TensorVariable, TensorVariable],
    compile: Callable[[list[TensorVariable], TensorVariable], FlatFunction],
    kind: type[Conditional] = Conditional,
) -> list[Conditional]:
    """Return one for each discrete value variable. ``inputs`` stand for all value variables."""
    values = {x: like(tensor.astype(x.type.dtype), x) for x, tensor in inputs.items()}
    examples = {new: np.asarray(example[x.name], new.dtype) for x, new in inputs.items()}

    def over_inputs(graphs: Sequence[TensorVariable]) -> list[TensorVariable]:
        return lowered(substitute(graphs, dict(values)))

    def convert(graphs: list[TensorVariable]) -> list[TensorVariable]:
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
