"""A model's generative graph, cut at its free variables so that their uses can be read."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors, toposort
from pytensor.scalar import Switch
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.shape import Shape as ShapeOp
from pytensor.tensor.shape import Shape_i

from pymc_mala._compat.distributions import distribution_of, has_own_logp, like
from pymc_mala._compat.pymc import as_tensor, density_terms
from pymc_mala._compat.pytensor import lowered
from pymc_mala._graph.evaluation import KnownValues, evaluate, inlined, substitute
from pymc_mala._graph.linear import Linear, LinearReader
from pymc_mala._graph.selection import scalar_op
from pymc_mala._layout import Point, Shape


class Term(NamedTuple):
    """A random variable's distribution and parameters, or a Potential's None and its value."""

    op: Op | None
    parameters: list[TensorVariable]


class ModelGraph:
    """Each term's parameters as plain tensors, over a placeholder for each free variable."""

    def __init__(self, model: pm.Model, point: Point) -> None:
        self.model = model
        self._known: KnownValues = {}
        self._constrained: dict[TensorVariable, TensorVariable] = {}
        self.placeholders: dict[TensorVariable, TensorVariable] = {}
        cut = {}
        expressions = model.replace_rvs_by_values(model.free_RVs)
        for variable, expression in zip(model.free_RVs, expressions, strict=True):
            value = model.rvs_to_values[variable]
            self._known[value] = np.asarray(point[value.name], value.type.dtype)
            self._constrained[variable] = lowered([as_tensor(expression)])[0]
        for variable in model.free_RVs:
            expression = self._constrained.pop(variable)
            example = self.evaluate(expression)
            placeholder = pt.tensor(dtype=expression.dtype, shape=np.shape(example))
            self.placeholders[variable], self._known[placeholder] = placeholder, example
            self._constrained[placeholder] = pt.specify_shape(expression, np.shape(example))
            cut[variable] = like(placeholder, variable)
        self._sources = {x: frozenset([x]) for x in self._constrained}
        self._free = {model.rvs_to_values[x]: x for x in model.free_RVs}
        self._needs = {value: frozenset([x]) for value, x in self._free.items()}
        cut |= {variable: model.rvs_to_values[variable] for variable in model.observed_RVs}
        self.terms = self._read_terms(model, cut)
        # Each variable's readers: a node, or the term whose parameter it is.
        self.clients: dict[Variable, list[Apply | TensorVariable]] = defaultdict(list)
        nodes = toposort([x for term in self.terms.values() for x in term.parameters])
        self._nodes = [node for node in nodes if self.sources(node.outputs[0])]
        for node in self._nodes:
            for x in dict.fromkeys(node.inputs):
                self.clients[x].append(node)
        for variable, term in self.terms.items():
            for x in term.parameters:
                self.clients[x].append(variable)

    def _read_terms(
        self, model: pm.Model, cut: dict[TensorVariable, TensorVariable]
    ) -> dict[TensorVariable, Term]:
        terms = {
            x: Term(None, [as_tensor(x)]) if x in model.potentials else Term(*distribution_of(x))
            for x in density_terms(model)
        }
        flat = lowered(substitute([x for term in terms.values() for x in term.parameters], cut))
        parameters = iter(inlined(flat, keeps=has_own_logp))
        return {x: Term(op, [next(parameters) for _ in own]) for x, (op, own) in terms.items()}

    def sources(self, variable: TensorVariable) -> frozenset[TensorVariable]:
        """Return the placeholders whose values, not only shapes, a variable depends on."""
        for node in toposort([variable], blockers=self._sources):
            parts = [] if isinstance(node.op, ShapeOp | Shape_i) else node.inputs
            found = frozenset().union(*[self._sources.get(x, ()) for x in parts])
            self._sources.update(dict.fromkeys(node.outputs, found))
        return self._sources.get(variable, frozenset())

    def in_values(self, expressions: Sequence[TensorVariable]) -> list[TensorVariable]:
        """Return expressions as graphs of the model's value variables."""
        return substitute(expressions, self._constrained)

    def needs(self, expressions: Iterable[TensorVariable | None]) -> set[TensorVariable]:
        """Return the free variables that it takes to compute some expressions."""
        graphs = self.in_values([x for x in expressions if x is not None])
        for node in toposort(graphs, blockers=self._needs):
            found = frozenset().union(*[self._needs.get(x, ()) for x in node.inputs])
            self._needs.update(dict.fromkeys(node.outputs, found))
        return set().union(*[self._needs.get(x, ()) for x in graphs])

    def readers(self, variable: TensorVariable) -> list[TensorVariable]:
        """Return the random variables and Potentials whose parameters depend on a free variable."""
        return self._readers.get(self.placeholders[variable], [])

    @functools.cached_property
    def _readers(self) -> dict[TensorVariable, list[TensorVariable]]:
        found = defaultdict(list)
        for reader, term in self.terms.items():
            for placeholder in frozenset().union(*map(self.sources, term.parameters)):
                found[placeholder].append(reader)
        return found

    def shape(self, variable: TensorVariable) -> Shape:
        """Return a variable's shape, for today's data."""
        static = variable.type.shape
        return np.shape(self.evaluate(variable)) if None in static else static

    def evaluate(self, variable: TensorVariable) -> np.ndarray:
        """Return a variable's value at the example point. Nothing is compiled."""
        return evaluate(variable, self._known)

    def nearby_point(self, rng: np.random.Generator) -> KnownValues:
        """Return values of the value variables near the example, where none is exactly 0."""
        point = {x: self._known[x] for x in self._free}
        return point | {
            x: np.asarray(value + rng.uniform(0.1, 0.5, value.shape), value.dtype)
            for x, value in point.items()
            if value.dtype.kind == "f"
        }

    def zeroed(self, variable: TensorVariable) -> dict[Variable, Variable]:
        """Return replacements that fix a free variable's unconstrained value at 0."""
        value, placeholder = self.model.rvs_to_values[variable], self.placeholders[variable]
        zeros = like(pt.constant(np.zeros_like(self._known[value])), value)
        [constrained] = substitute([self._constrained[placeholder]], {value: zeros})
        return {value: zeros, placeholder: constrained}

    def linear(self, variable: TensorVariable, limit: int) -> Linear:
        """Read a variable as a linear function of tensors of up to ``limit`` entries."""
        return LinearReader(self.sources, self._known, limit, exact=False).read(variable)

    def with_fixed_shape(self, variable: TensorVariable) -> TensorVariable:
        """Return a variable whose shape no later data can change: if need be, on today's data."""
        if None not in variable.type.shape:
            return variable
        return pt.specify_shape(self.on_todays_data(variable), self.shape(variable))

    @staticmethod
    def on_todays_data(variable: TensorVariable) -> TensorVariable:
        """Return a variable that no later data change, for uses that decide only a map's speed."""
        data = [x for x in ancestors([variable]) if isinstance(x, SharedVariable)]
        return substitute([variable], {x: x.type.make_constant(x.get_value()) for x in data})[0]

    @functools.cached_property
    def accumulated(self) -> frozenset[TensorVariable]:
        """The placeholders that feed a running sum, or a sequence of a ``scan``."""
        inputs = [x.inputs[0] for x in self._nodes if isinstance(x.op, CumOp)]
        for node in (x for x in self._nodes if isinstance(x.op, Scan)):
            inputs += node.op.outer_seqs(node.inputs)
        return frozenset().union(*map(self.sources, inputs))

    def has_branches(self) -> bool:
        """Return whether the model may discard something that depends on its free variables."""
        return any(
            isinstance(scalar_op(x), Switch) or type(x.op).__name__ == "IfElse" for x in self._nodes
        )
