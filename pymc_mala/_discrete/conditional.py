"""The conditional density of some discrete variables: its compiled terms, and how it is swept."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor.variable import TensorVariable
from scipy.sparse import csr_array, vstack

from pymc_mala._backend.function import FlatFunction
from pymc_mala._compat.distributions import like
from pymc_mala._compat.pytensor import lowered
from pymc_mala._discrete.dependence import Dependence, colours, moved_and_resized
from pymc_mala._discrete.support import Support
from pymc_mala._discrete.terms import split, with_safe_indices, within_prior
from pymc_mala._graph.data import DataVersion, data_of
from pymc_mala._graph.evaluation import descendants, inlined, is_foreign, substitute
from pymc_mala._kernel.updates import Update, update_for
from pymc_mala._layout import Layout

# It takes the outputs and a further input, for the accepted values of all swept variables.
_Compile: TypeAlias = Callable[[list[TensorVariable], TensorVariable], FlatFunction]
# More variables than this with one kind of update are swept as one. Each function of their own
# could be as large as the model.
_MOST_APART = 8


class Scheme(NamedTuple):
    """How some variables are swept, on one set of data."""

    bounds: np.ndarray  # the lower and the upper, by site
    colours: np.ndarray
    terms: csr_array  # with a row for each site and a column for each term
    update: Update
    proposals: int  # for each site in a sweep


class Member(NamedTuple):
    """A discrete variable."""

    name: str
    tensor: TensorVariable
    where: slice  # in the values of all swept variables
    prior: TensorVariable
    support: Support

    @property
    def width(self) -> int:
        """The number of elements in a site."""
        return self.tensor.type.shape[-1] if self.support.is_vector else 1


class Conditional:
    """The ``terms`` of the model's log density are over the tensors in ``examples``."""

    def __init__(
        self,
        members: Sequence[Member],
        swept: Sequence[TensorVariable],
        terms: Sequence[TensorVariable],
        examples: dict[TensorVariable, np.ndarray],
        checks: bool,
        compile: _Compile,
    ) -> None:
        self.members, self.width = members, members[0].width
        self.places = np.concatenate([np.r_[x.where][:: self.width] for x in members])  # by site
        self.logp_rejects_the_rest = all(x.support.logp_rejects_the_rest for x in members)
        self._variables = [x.tensor for x in members]
        values = np.concatenate([examples[x].ravel() for x in swept])
        accepted = pt.tensor(dtype="int64", shape=values.shape)
        self._examples = examples | {accepted: values}
        terms = self._split(_guarded(terms, members, accepted), checks)
        self._terms = self._merged(with_safe_indices(terms, self._variables, swept))
        self.function = compile([pt.constant(0.0), *self._terms], accepted)
        self._data = data_of([*[x for m in members for x in m.support.parameters], *self._terms])
        self._scheme: tuple[DataVersion, Scheme] | None = None

    def _split(self, terms: Sequence[TensorVariable], checks: bool) -> list[TensorVariable]:
        return split(terms, self._variables, checks)

    def _dependence(self, terms: Sequence[TensorVariable]) -> Dependence:
        return Dependence(terms, self._variables, self.width, self._examples)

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
        if self._scheme is None or not self._scheme[0].is_current():
            self._scheme = DataVersion(self._data), self._new_scheme()
        return self._scheme[1]

    def _bounds(self) -> np.ndarray:
        return np.hstack([x.support.bounds(x.tensor.type.shape) for x in self.members])

    def _dependences(self, sites: int) -> list[np.ndarray | csr_array]:
        proof = self._dependence(self._terms)
        return [
            np.ones((proof.size(x), sites)) if (m := proof.matrices[x]) is None else m
            for x in self._terms
        ]

    def _new_scheme(self) -> Scheme:
        sites = len(self.places)
        matrices = map(csr_array, self._dependences(sites))
        matrix = vstack([csr_array((0, sites)), *matrices], format="csr")
        rows = self._bounds().reshape(2, sites, self.width)
        bounds = np.array([rows[0].min(axis=1), rows[1].max(axis=1)])
        count = _most_values(bounds)
        update = update_for(self.width, count)
        proposals = update.proposals(self.width, count)
        return Scheme(bounds, colours(matrix), matrix.T.tocsr(), update, proposals)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_scheme": None}


def _most_values(bounds: np.ndarray) -> int:
    return int(np.diff(bounds, axis=0).max()) + 1


def _may_raise(variables: Sequence[TensorVariable], terms: Sequence[TensorVariable]) -> bool:
    """Return whether variables set a size, or reach a loop or a user's Op, which may index."""
    moved = descendants(variables, terms)
    ops = [node.op for node in toposort(terms) if node.outputs[0] in moved]
    is_unknown = any(is_foreign(op) or isinstance(op, HasInnerGraph) for op in ops)
    return is_unknown or bool(moved_and_resized(variables, terms)[1])


def _guarded(
    terms: Sequence[TensorVariable], members: Sequence[Member], accepted: TensorVariable
) -> list[TensorVariable]:
    """Keep each value that its prior rules out from the other terms, if those may raise."""
    priors = {x.prior: x for x in members}
    rest = [x for x in terms if x not in priors]
    if not _may_raise([x.tensor for x in members], [*rest, *priors] if len(priors) > 1 else rest):
        return [*priors, *rest]
    guards: dict[Variable, Variable] = {}
    guarded = []
    for x in members:  # which come after their parents
        guarded += substitute([x.prior], dict(guards))
        before = accepted[x.where].reshape(x.tensor.type.shape)
        guards[x.tensor] = within_prior(x.tensor, guarded[-1], before)
    return guarded + substitute(rest, guards)


def _groups(members: Sequence[Member]) -> Iterator[list[Member]]:
    alike: dict[object, list[Member]] = {}
    for x in members:
        count = _most_values(x.support.bounds(x.tensor.type.shape))
        alike.setdefault((x.width, update_for(x.width, count).name), []).append(x)
    for group in alike.values():
        yield from [group] if len(group) > _MOST_APART else ([x] for x in group)


def conditionals(
    model: pm.Model,
    discrete: Sequence[TensorVariable],
    inputs: dict[TensorVariable, TensorVariable],
    example: Mapping[str, np.ndarray],
    logp: dict[TensorVariable, TensorVariable],
    compile: _Compile,
    kind: type[Conditional] = Conditional,
) -> list[Conditional]:
    """Return those of the discrete value variables. ``inputs`` stand for all value variables."""
    values = {x: like(tensor.astype(x.type.dtype), x) for x, tensor in inputs.items()}
    examples = {new: np.asarray(example[x.name], new.dtype) for x, new in inputs.items()}

    def over_inputs(graphs: Sequence[TensorVariable]) -> list[TensorVariable]:
        return lowered(substitute(graphs, dict(values)))

    def convert(graphs: list[TensorVariable]) -> list[TensorVariable]:
        return over_inputs(model.replace_rvs_by_values(graphs))

    terms = dict(zip(logp, inlined(over_inputs(list(logp.values()))), strict=True))
    members, layout = [], Layout([x.name for x in discrete], example)
    for value in (value for value in discrete if np.size(example[value.name])):
        variable, where = model.values_to_rvs[value], layout.parts[value.name][0]
        support = Support(variable, convert)
        members.append(Member(variable.name, inputs[value], where, terms[variable], support))
    given = [inputs[x] for x in discrete], [*terms.values()], examples, model.check_bounds, compile
    groups = sorted(_groups(members), key=lambda group: group[0].where.start)
    return [kind(group, *given) for group in groups]
