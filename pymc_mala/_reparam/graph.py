"""A model's generative graph, cut at its free variables so that their uses can be read."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.shape import Shape, Shape_i

from pymc_mala._compat.distributions import distribution_of, has_own_logp, like
from pymc_mala._compat.pymc import as_tensor, density_terms
from pymc_mala._compat.pytensor import lowered
from pymc_mala._graph.evaluation import evaluate, inlined, substitute
from pymc_mala._graph.linear import Linear, LinearReader


class Term(NamedTuple):
    """A random variable's distribution and parameters, or a Potential's None and its value."""

    op: Any
    parameters: list[Any]


class ModelGraph:
    """Each term's parameters as plain tensors, over a stand-in for each free variable."""

    def __init__(self, model: pm.Model, point: Mapping[str, np.ndarray]) -> None:
        self._known: dict[Any, Any] = {}
        self._constrained: dict[Any, Any] = {}
        self.stand_ins: dict[Any, Any] = {}
        cut = {}
        expressions = model.replace_rvs_by_values(model.free_RVs)
        for variable, expression in zip(model.free_RVs, expressions, strict=True):
            value = model.rvs_to_values[variable]
            self._known[value] = np.asarray(point[value.name], value.type.dtype)
            self._constrained[variable] = lowered([as_tensor(expression)])[0]
        for variable in model.free_RVs:
            expression = self._constrained.pop(variable)
            example = self.evaluate(expression)
            stand_in = pt.tensor(dtype=expression.dtype, shape=np.shape(example))
            self.stand_ins[variable], self._known[stand_in] = stand_in, example
            self._constrained[stand_in] = pt.specify_shape(expression, np.shape(example))
            cut[variable] = like(stand_in, variable)
        self._values = set(model.value_vars)
        self._sources: dict[Any, frozenset[Any]] = {x: frozenset([x]) for x in self._constrained}
        cut |= {variable: model.rvs_to_values[variable] for variable in model.observed_RVs}
        self.terms = self._read_terms(model, cut)
        # Each variable's readers: a node, or the term whose parameter it is.
        self.clients: dict[Any, list[Any]] = defaultdict(list)
        for node in toposort([x for term in self.terms.values() for x in term.parameters]):
            if self.sources(node.outputs[0]):
                for x in dict.fromkeys(node.inputs):
                    self.clients[x].append(node)
        for variable, term in self.terms.items():
            for x in term.parameters:
                self.clients[x].append(variable)

    @staticmethod
    def _read_terms(model: pm.Model, cut: dict[Any, Any]) -> dict[Any, Term]:
        terms = {
            x: Term(None, [as_tensor(x)]) if x in model.potentials else Term(*distribution_of(x))
            for x in density_terms(model)
        }
        flat = lowered(substitute([x for term in terms.values() for x in term.parameters], cut))
        parameters = iter(inlined(flat, keeps=has_own_logp))
        return {
            x: Term(term.op, [next(parameters) for _ in term.parameters])
            for x, term in terms.items()
        }

    def sources(self, variable: Any) -> frozenset[Any]:
        """Return the stand-ins whose values, not only shapes, a variable depends on."""
        for node in toposort([variable], blockers=self._sources):
            parts = [] if isinstance(node.op, Shape | Shape_i) else node.inputs
            found = frozenset().union(*[self._sources.get(x, ()) for x in parts])
            self._sources.update(dict.fromkeys(node.outputs, found))
        return self._sources.get(variable, frozenset())

    def in_values(self, expressions: Sequence[Any]) -> list[Any]:
        """Return expressions as graphs of the model's value variables."""
        return substitute(expressions, self._constrained)

    def needs(self, expressions: Iterable[Any]) -> set[Any]:
        """Return the value variables that it takes to compute some expressions."""
        return self._values.intersection(ancestors(self.in_values(list(expressions))))

    def shape(self, variable: Any) -> tuple[int, ...]:
        """Return a variable's shape, for today's data."""
        static = variable.type.shape
        return np.shape(self.evaluate(variable)) if None in static else static

    def evaluate(self, variable: Any) -> Any:
        """Return a variable's value at the example point. Nothing is compiled."""
        return evaluate(variable, self._known)

    def linear(self, variable: Any, limit: int) -> Linear:
        """Read a variable as a linear function of tensors of up to ``limit`` entries."""
        return LinearReader(self.sources, self._known, limit, exact=False).read(variable)

    def with_fixed_shape(self, variable: Any) -> Any:
        """Return a variable whose shape no later data can change: if need be, on today's data."""
        if None not in variable.type.shape:
            return variable
        data = [x for x in ancestors([variable]) if isinstance(x, SharedVariable)]
        fixed = {x: x.type.make_constant(x.get_value()) for x in data}
        return pt.specify_shape(substitute([variable], fixed)[0], self.shape(variable))
