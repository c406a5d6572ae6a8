"""Compare a compiled density with PyMC's own graph, at a few points.

Each of our stages rewrites the user's model, and some way of writing one may be misread.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs

from pymc_mala._chain.protocols import Kept
from pymc_mala._compat.distributions import stabilised
from pymc_mala._compat.pymc import as_tensor
from pymc_mala._compat.threads import compiling
from pymc_mala._discrete.sweeps import BoundSweeps
from pymc_mala._graph.ode import solutions_in
from pymc_mala._layout import Layout, Point
from pymc_mala._model.agreement import logp_agrees, near, total
from pymc_mala._model.density import Density
from pymc_mala._model.form import Stage
from pymc_mala._model.reference import Reference

# A proposal matters unless its log density is below the chain's by the first figure, and by the
# second for each √d. A stationary log density has an SD of about √(d/2).
_OUT_OF_REACH, _FOR_EACH_ROOT = 30, 4
# The changes to discrete values that are tried near the start, and where a chain has gone.
_FIRST_TRIALS, _LATER_TRIALS = 24, 2


class Probe(NamedTuple):
    """What a density gave at one of the model's points."""

    point: Point
    logp: float  # in the model's own coordinates
    has_gradient: bool  # a finite one
    floor: float = -math.inf  # below which the log density does not matter
    error: Exception | None = None


class Fault(NamedTuple):
    """A stage that disagrees with PyMC."""

    stage: Stage
    error: Exception | None = None


class DensityCheck:
    """``terms`` has PyMC's log density for each random variable and Potential."""

    def __init__(
        self,
        model: pm.Model,
        terms: Mapping[Variable, Variable],
        continuous: Layout,
        discrete: Layout,
    ) -> None:
        self._model, self._terms = model, terms
        self._continuous, self._discrete = continuous, discrete
        self._reference = Reference(model, list(terms.values()))
        self._discrete_priors = {
            x.name: Reference(model, [terms[model.values_to_rvs[x]]])
            for x in model.value_vars
            if x.name in discrete.parts
        }
        self._gradients: dict[Variable, Reference] = {}

    def near_start(self, density: Density, start: Point) -> Fault | None:
        """Return a stage that disagrees near a start, if any does."""
        points = list(near(self._continuous, start))
        probes = (self._probe_at(density, point) for point in points)
        return self._fault(density, filter(None, probes), points[0], _FIRST_TRIALS)

    def along_chain(self, density: Density, kept: Kept) -> tuple[Fault | None, str]:
        """Return a stage that disagrees at a chain's points, and PyMC's term that is invalid."""
        here = self._probe(density, kept.here)
        level = density(kept.here[None], np.empty((1, kept.here.size)))
        floor = level - _OUT_OF_REACH - _FOR_EACH_ROOT * math.sqrt(kept.here.size)
        outside, invalid = (
            [self._probe(density, z, floor, here.point) for z in proposals]
            for proposals in (kept.outside, kept.invalid)
        )
        probes, trials = ([here], _LATER_TRIALS) if kept.checks_here else ([], 0)
        fault = self._fault(density, probes + outside + invalid, here.point, trials)
        culprits = [self._invalid_term(probe) for probe in invalid if kept.wants_culprit]
        return fault, max(filter(None, culprits), key=culprits.count, default="")

    def terms_where(self, point: Point, is_bad: Callable[..., np.ndarray]) -> dict[str, float]:
        """Return the terms of PyMC's log density that have a bad element, with their sums."""
        values = zip(self._terms, self._reference.in_python(point) or (), strict=False)
        return {term.name: total([x]) for term, x in values if is_bad(x).any()}

    def _fault(
        self, density: Density, probes: Iterable[Probe], point: Point, trials: int
    ) -> Fault | None:
        for probe in probes:
            if not self._agrees(probe, density.resolution):
                stage = self._stage_at_fault(density, probe)
                return stage and Fault(stage, probe.error)
        is_swept = trials and density.sweeps is not None and density.form.has(Stage.DISCRETE)
        if is_swept and not self._sweeps_agree(density, point, trials):
            return Fault(Stage.DISCRETE)
        return None

    def _stage_at_fault(self, density: Density, probe: Probe) -> Stage | None:
        """Leave out one stage after another, until the density agrees."""
        for stage in density.stages:
            if stage is Stage.BACK_END:
                return stage
            density = density.without(stage)
            again = self._probe_at(density, probe.point)
            if again and self._agrees(again._replace(floor=probe.floor), density.resolution):
                return stage
        return None  # all that is left is PyTensor's own

    def _probe_at(self, density: Density, point: Point) -> Probe | None:
        """Return None if no z leads to the point, so that a chain is never there."""
        z = self._continuous.flatten(point)
        try:
            with np.errstate(all="ignore"):
                z = z if density.map is None else density.map.from_model(z, np.zeros(z.size))
        except Exception as error:
            return Probe(point, math.nan, False, error=error)
        return self._probe(density, z, nearby=point) if np.isfinite(z).all() else None

    @np.errstate(all="ignore")
    def _probe(
        self, density: Density, z: np.ndarray, floor: float = -math.inf, nearby: Point | None = None
    ) -> Probe:
        """Evaluate at a chain's z. Where the map fails, the point is filled in from ``nearby``."""
        position, gradient = z[None].copy(), np.zeros((1, z.size))
        logp, to_model, error = math.nan, np.zeros(1), None
        try:
            if density.map is not None:
                density.map.to_model(position, to_model)
            logp = density(z[None].copy(), gradient) + to_model[0]
        except Exception as raised:  # which is a disagreement, unless PyMC's raises too
            error = raised
        if nearby is not None:
            position = np.where(np.isfinite(position), position, self._continuous.flatten(nearby))
        point = density.given() | self._continuous.unflatten(position[0])
        floor += to_model[0] if np.isfinite(to_model[0]) else 0.0
        return Probe(point, logp, bool(np.isfinite(gradient).all()), floor, error)

    def _agrees(self, probe: Probe, resolution: float) -> bool:
        """Return whether a density is PyMC's, and has a finite gradient where PyMC's has."""
        if not logp_agrees(probe.logp, self._reference, probe.point, resolution, probe.floor):
            return False
        if probe.has_gradient or not probe.floor < probe.logp < math.inf:
            return True
        terms = self._reference.in_python(probe.point)
        return terms is None or not np.isfinite(total(terms)) or self._lacks_gradient(probe) != ""

    def _invalid_term(self, probe: Probe) -> str:
        """Name what is NaN or +inf in PyMC too, unless the point is outside the support."""
        if np.isfinite(probe.logp):
            name = "" if probe.has_gradient else self._lacks_gradient(probe)
            return name and f"gradient of {name!r}"
        wild = self.terms_where(probe.point, lambda x: ~np.isfinite(x))
        if self.terms_where(probe.point, np.isneginf):
            return ""
        for term, logp in self._terms.items():
            if term.name in wild and self._solves_fail(logp, probe.point):
                return f"solution of a differential equation in {term.name!r}"
        return f"log density of {next(iter(wild))!r}" if wild else ""

    def _solves_fail(self, logp: Variable, point: Point) -> bool:
        solves = solutions_in(logp)
        states = Reference(self._model, solves).in_python(point) if solves else None
        return any(np.isnan(x).all() for x in states or ())

    def _lacks_gradient(self, probe: Probe) -> str:
        """Return the name of a term whose gradient in PyMC is not finite, if there is one."""
        for term in reversed(list(self._terms)):  # Potentials and likelihoods are likeliest
            gradients = self._gradient_of(term).in_python(probe.point)
            if gradients is None or not all(np.isfinite(x).all() for x in gradients):
                return term.name
        return ""

    def _gradient_of(self, term: Variable) -> Reference:
        with compiling():
            if term not in self._gradients:
                logp = stabilised(self._terms[term].sum())
                inputs = [x for x in graph_inputs([logp]) if x in self._model.value_vars]
                own = [x for x in inputs if x.name in self._continuous.parts]
                gradients = pytensor.grad(logp, own, disconnected_inputs="ignore") if own else []
                self._gradients[term] = Reference(self._model, [*map(as_tensor, gradients)])
            return self._gradients[term]

    @np.errstate(all="ignore")
    def _sweeps_agree(self, density: Density, point: Point, most: int) -> bool:
        """Return whether trial values of discrete variables change the density as in PyMC."""
        assert density.sweeps is not None
        trials = list(self._trials(density.sweeps, point))
        # The count of moves gives each check along a chain other trials.
        chosen = np.random.default_rng(density.sweeps.arrays.moves.sum()).permutation(len(trials))

        def agree_from(before: list[np.ndarray] | None) -> bool:
            logp = math.nan if before is None else total(before)
            return not np.isfinite(logp) or all(
                (change == -math.inf and self._prior_forbids(point, moved))
                or logp_agrees(logp + change, self._reference, moved, density.resolution)
                for moved, change in (trials[i] for i in chosen[:most])
            )

        modes = self._reference.in_python, self._reference.as_compiled
        return any(agree_from(evaluate(point)) for evaluate in modes)

    def _prior_forbids(self, point: Point, moved: Point) -> bool:
        """Ask only the prior, since other terms may use an impossible value as an index."""
        return any(
            total(prior.in_python(moved) or ()) == -math.inf
            for name, prior in self._discrete_priors.items()
            if not np.array_equal(point[name], moved[name])
        )

    def _trials(self, sweeps: BoundSweeps, point: Point) -> Iterator[tuple[Point, float]]:
        discrete, before = self._discrete, sweeps.arrays.values.copy()
        try:
            for values, change in sweeps.trials(self._continuous.flatten(point), before[0]):
                moved = discrete.unflatten(values)
                if np.array_equal(discrete.flatten(moved), values):  # it fits its type
                    yield point | moved, change
        finally:
            sweeps.arrays.values[:] = before
