"""Autoregressions of any order, and series that are added together, under one map.

A level, a slope and a season can trade off with one another, and with an intercept, so no map of
one at a time frees their scales. Together they are a linear state-space model. Each sum that the
data see gets a pseudo-observation, and the chain moves the standardised innovations given all of
those. That is the simulation smoother of de Jong and Shephard (1995), in information form. Its
formulas are in ``recursions/filter.py``, and its cost is linear in the length.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_mala._graph.evaluation import UnreadableError
from pymc_mala._layout import Shape
from pymc_mala._reparam import learning
from pymc_mala._reparam.block import Block, InZ, Mapped, Pass, Quantities
from pymc_mala._reparam.candidate import Candidate, Uses
from pymc_mala._reparam.elements import finite_or, noise_of, take
from pymc_mala._reparam.model_graph import ModelGraph
from pymc_mala._reparam.priors import Autoregression, Elementwise, read_series
from pymc_mala._reparam.recursions.filter import FROM_U, FROM_VALUES, OBSERVATIONS
from pymc_mala._reparam.recursions.op import Filter, StateSpaceMap
from pymc_mala._reparam.recursions.system import Innovations, System, UpstreamError

_Members = dict[TensorVariable, Elementwise | Autoregression]

# The work of a step grows with the square of the state. This admits a season of 52 weeks.
_LARGEST_STATE = 64
# Intercepts, slopes and noise terms may add this much to the state, and this many are tried.
_SPARE_SLOTS, _MOST_TRIED = 3, 5


@dataclass(eq=False)
class StateSpace(Block):
    """Its index runs through all its variables in turn.

    >>> first, scales = pm.Normal.dist(0, 1.0), pm.Gamma("scales", 8, 8, shape=2)
    >>> level = pm.Normal("intercept") + pt.cumsum(scales[0] * pm.Normal("steps", shape=6))
    >>> season = pm.AR("season", [-1, -1], scales[1], init_dist=first, shape=6)
    >>> y = pm.Normal("y", level + season, 0.7, observed=[0, 1, 3, 1, 2, 4])
    """

    tried_in = Pass.JOINT

    spec: np.ndarray = field(default_factory=lambda: np.zeros(0))
    numbers: list[TensorVariable] = field(default_factory=list)
    scales: np.ndarray = field(default_factory=lambda: np.zeros(0))  # their places in the numbers
    innovations: list[Innovations] = field(default_factory=list)

    @classmethod
    def recognise(cls, candidate: Candidate) -> Self | None:
        graph, variable = candidate.graph, candidate.variable
        if (prior := _prior_of(candidate)) is None or not _is_series(graph, variable, prior):
            return None
        found = {x.variable: own for x in candidate.unmapped if (own := _prior_of(x))}
        priors = {x: found[x] for x in graph.model.free_RVs if x in found}  # parents come first
        members = {x: own for x, own in priors.items() if _is_series(graph, x, own)}
        system, members = _system_of(graph, members, variable)
        if system is None or not 1 < system.slots <= _LARGEST_STATE:  # ``Series`` is quicker for 1
            return None
        most = min(system.slots + _SPARE_SLOTS, _LARGEST_STATE)
        for addend in _addends(graph, system, priors)[:_MOST_TRIED]:
            more = {x: own for x, own in priors.items() if x in members or x is addend}
            with contextlib.suppress(UpstreamError, UnreadableError):
                larger = System(graph, more)
                is_read = larger.links > system.links
                if is_read and larger.variety <= system.variety and larger.slots <= most:
                    system, members = larger, more
        return cls._of_system(candidate, system, members)

    @classmethod
    def _of_system(cls, candidate: Candidate, system: System, members: _Members) -> Self:
        graph, permits = candidate.graph, candidate.dependencies.permits
        size = sum(math.prod(graph.placeholders[x].type.shape) for x in members)
        block = cls.of(candidate, np.arange(size))
        block.variables, block.effect = list(members), block.effect._replace(shifts=())
        block.spec, block.numbers = system.spec, system.numbers
        block.scales, block.innovations = system.scales, system.innovations
        shift = pt.specify_shape(pt.concatenate(system.shifts), system.spec[OBSERVATIONS])
        block.shift = shift if permits(block.variables, [shift]) else None
        readers = {x for member in members for x in graph.readers(member)}
        noise = noise_of(graph, [x for x in readers if x in graph.model.observed_RVs])
        if noise is not None and permits(block.variables, [noise]):
            block.weight = noise**-2
        return block

    def uses(self) -> Uses:
        found = [*self.numbers, self.shift, self.weight]
        for _, prior in self.innovations:
            found += prior.shapes if isinstance(prior, Elementwise) else [prior]
        return found

    def spreads(self) -> list[TensorVariable | None]:
        return [x.prior.scale for x in self.innovations if isinstance(x.prior, Elementwise)]

    def parameter_shapes(self) -> list[Shape]:
        return [(int(self.spec[OBSERVATIONS]),)] * 3

    def shape_of(self, quantity: TensorVariable) -> Shape:
        return quantity.type.shape or (1,)

    def forward(self, whole: TensorVariable, in_z: InZ) -> Mapped:
        (c, b, d), weight = self.parameters, self.by_element(self.weight, 1.0, in_z)
        shift = pt.constant(0.0, dtype="float64")
        if self.shift is not None:
            shift = finite_or(in_z(self.shift), 0.0)
        numbers = pt.concatenate([in_z(x) for x in self.numbers])
        numbers = pt.specify_shape(numbers, sum(x.type.shape[0] for x in self.numbers))
        seen = weight * c, weight * (b - d * shift)
        value, u, roots, _ = StateSpaceMap(self.spec)(numbers, whole, *seen)
        terms = []
        for elements, prior in self.innovations:
            own = pt.atleast_1d(take(u, elements.ravel()))
            if isinstance(prior, Elementwise):
                terms.append(prior.apply(in_z).standard_logp(own))
            else:
                logp = pm.logp(prior, own.reshape(elements.shape), warn_rvs=False)
                terms.append(in_z(logp.sum()))
        quantities = {"numbers": numbers, "shift": shift, "weight": weight}
        return Mapped(value, u, pt.add(*terms, 0.0), pt.log(roots).sum(), quantities)

    def _points(
        self, quantities: Quantities, parameters: np.ndarray
    ) -> Iterator[tuple[np.ndarray, ...]]:
        """Yield the filter's numbers, c and b at each point."""
        (c, b, d), weight = parameters.reshape(3, -1), quantities["weight"]
        natural = weight * (b - d * quantities["shift"])
        return zip(quantities["numbers"], weight * c, natural, strict=True)

    def log_scales(self, quantities: Quantities) -> np.ndarray:
        return np.log(quantities["numbers"][:, self.scales])

    def to_u(self, values: np.ndarray, quantities: Quantities) -> np.ndarray:
        passes, u = Filter(self.spec, self.index.size), np.array(values, order="C")
        parameters = np.zeros(3 * self.spec[OBSERVATIONS])
        for i, (numbers, c, b) in enumerate(self._points(quantities, parameters)):
            passes.run(FROM_VALUES, numbers, u[i], c, b)
            u[i] = passes.u
        return u

    def to_z(self, u: np.ndarray, quantities: Quantities, parameters: np.ndarray) -> np.ndarray:
        passes, z = Filter(self.spec, self.index.size), np.array(u, order="C")
        for i, (numbers, c, b) in enumerate(self._points(quantities, parameters)):
            z[i] = passes.run(FROM_U, numbers, z[i], c, b)
        return z

    def learn(self, quantities: Quantities, grad: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        passes = Filter(self.spec, self.index.size)
        u, scores = quantities["u"], quantities["prior_score"]
        x, g, instrument = seen = np.empty((3, len(grad), self.spec[OBSERVATIONS]))
        for i, (numbers, c, b) in enumerate(self._points(quantities, parameters)):
            seen[:, i] = passes.lesson(numbers, u[i], c, b, grad[i], scores[i])
        g /= quantities["weight"]
        return learning.pseudo_observations(x, g, instrument, quantities["shift"])


def _prior_of(candidate: Candidate) -> Elementwise | Autoregression | None:
    """Return the prior of a variable that could be a member, whose value is the variable itself."""
    if candidate.transform is not None or candidate.variable.dtype != "float64":
        return None
    if isinstance(candidate.prior, Elementwise):
        return candidate.prior
    series = read_series(candidate.term)
    return series if series and candidate.shape[-1] > len(series.coefficients) else None


def _is_series(
    graph: ModelGraph, variable: TensorVariable, prior: Elementwise | Autoregression
) -> bool:
    """Return whether a variable is a series, or is long enough to be the innovations of one."""
    own = graph.placeholders[variable]
    is_innovations = own in graph.accumulated and math.prod(own.type.shape) > 3
    return isinstance(prior, Autoregression) or is_innovations


def _system_of(
    graph: ModelGraph, members: _Members, variable: TensorVariable
) -> tuple[System | None, _Members]:
    """Return the system of a variable, and of all the series that can be mapped with it."""
    while variable in members:
        try:
            return System(graph, members), members
        except UpstreamError as error:
            side = {x: graph.placeholders[x] in error.placeholders for x in members}
            fewer = {x: own for x, own in members.items() if side[x] == side[variable]}
            members = fewer if len(fewer) < len(members) else {}
    return None, members


def _addends(graph: ModelGraph, system: System, priors: _Members) -> list[TensorVariable]:
    """Return the variables that are added to a system's sums or recursions, the smallest first."""
    added = frozenset().union(*map(graph.sources, [*system.shifts, *system.drifts]))
    found = [x for x in priors if graph.placeholders[x] in added]
    found = [x for x in found if isinstance(priors[x], Elementwise)]
    return sorted(found, key=lambda x: math.prod(graph.placeholders[x].type.shape))
