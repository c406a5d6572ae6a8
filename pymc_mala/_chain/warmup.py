"""Run warm-up window by window: hand each window to the adapters, and freeze what they found.

Nothing here writes to the kernel. It is given the kernel's ``Tuning`` and counts, and returns a
``Retuning``.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_mala._chain import (
    damping,
    funnel,
    geometry,
    preconditioning,
    remapping,
    schedule,
    step_size,
)
from pymc_mala._chain.funnel import FUNNEL, NO_FUNNEL, ON_TRIAL, Funnel
from pymc_mala._chain.protocols import LogDensity
from pymc_mala._chain.remapping import NO_MAP, MapUpdate
from pymc_mala._chain.schedule import Mixing, WarmupStatus, WindowPlan
from pymc_mala._chain.settings import Settings
from pymc_mala._chain.step_size import StepSize
from pymc_mala._chain.window import NO_WINDOW, Reading, Summary, Window, unwind
from pymc_mala._kernel.factor import Factor
from pymc_mala._kernel.kernel import Adaptation, Tuning
from pymc_mala._kernel.records import Counts

# M is unsettled if the log of a variance moved by this much.
_UNSETTLED_CHANGE = math.log(10)
# The transitions that tune a step size well, and the fewest that tune it at all.
_AMPLE_STEPS, _FEWEST_STEPS = 150, 16
# Warm-up did not settle if acceptance in its last window missed the target by this much.
_MISSED_ACCEPTANCE = 0.2
# At an acceptance rate of 0.574, this many rejections in a row have a chance of 1e-37.
_SHORTEST_STALL = 100
# A chain settles in its mode for this many draws. Any other mode is a gain on a dispersed start.
_BEFORE_JUMPS = 16
# Between these nonlinearities of its gradient, a posterior goes from nearly normal to curved. A
# curved one has slow tails, which warm-up may never visit. Its draws are longer by this share, and
# its damping is halved, so that the chain coasts along them.
_CURVED, _CURVED_MARGIN = (0.05, 0.15), 0.5
# Under a learnt M, ε is within some powers of ten of 1. A chain is trapped once windows with so
# many draws in all have ended below this ε, not counting those in which the log density drifts.
_COLLAPSED_STEP, _TRAPPED_DRAWS = 1e-6, 4


class Retuning(NamedTuple):
    """What a chain is to take up."""

    tuning: Tuning
    adaptation: Adaptation | None  # None once warm-up has ended
    map_parameters: np.ndarray | None = None  # if they change


class Surface(NamedTuple):
    """What warm-up needs to know of the density on which the kernel runs."""

    mapped: LogDensity | None  # the density itself, if it has a map to learn
    is_conditional: bool
    work: float  # of a gradient
    angles: np.ndarray
    discrete: int  # the number of discrete values, of which a mode's label is one
    sweep_period: int
    has_jumps: bool = False
    has_doubtful_modes: bool = False  # which a normal may fit badly


class WarmupProgress(NamedTuple):
    """What any later release needs, beside the ``Tuning``, to go on warming a chain up."""

    settings: Settings
    draws: int
    autocorrelation_time: float


class Origin(NamedTuple):
    """Where a warm-up began, to which a trapped chain goes back."""

    position: np.ndarray
    map_parameters: np.ndarray
    returns: int  # so far


class _FinishedWindow(NamedTuple):
    """A finished window, with the M and the map that it ran on, and the step size for them."""

    factor: Factor
    step_size: float
    steps: int
    acceptance: float
    summary: Summary
    map: np.ndarray | None

    @classmethod
    def of(cls, seen: Reading, tuning: Tuning, surface: Surface) -> "_FinishedWindow":
        steps, acceptance = (
            seen.counts.transitions,
            seen.counts.acceptance / seen.counts.transitions,
        )
        chain_map = surface.mapped.map if surface.mapped else None
        parameters = None if chain_map is None else chain_map.parameters.copy()
        return cls(tuning.factor, tuning.step_size, steps, acceptance, seen.summary, parameters)


def initial_tuning(settings: Settings, grad: np.ndarray) -> Tuning:
    """Return what the user gave, and first guesses at the rest from the gradient at the start."""
    given = settings.preconditioner
    return Tuning(
        factor=given if isinstance(given, Factor) else geometry.initial_factor(grad),
        step_size=StepSize.initial(settings, grad.size).value,
        damping=settings.damping or damping.INITIAL,
        retries=funnel.most_retries(settings),
        failure_margin=1 + step_size.energy_error(settings.target_accept),
    )


@dataclass
class Warmup:
    """The working state of one chain's warm-up."""

    settings: Settings
    mixing: Mixing
    funnel: Funnel
    draws: int = 0
    plan: WindowPlan | None = None
    window: Window = NO_WINDOW
    last: _FinishedWindow | None = None
    origin: Origin | None = None
    collapsed_draws: int = 0

    @classmethod
    def initial(cls, settings: Settings, size: int, surface: Surface) -> "Warmup":
        mixing = Mixing.initial(size, settings.is_kinetic, surface.is_conditional)
        return cls(settings, mixing, Funnel.initial(settings))

    @classmethod
    def resumed(cls, progress: WarmupProgress, tuning: Tuning, surface: Surface) -> "Warmup":
        """Return one that has no window open, and is yet to ``begin`` again."""
        (settings, draws, time), size = progress, len(tuning.factor.scales)
        mixing = Mixing(time, size, settings.is_kinetic, surface.is_conditional)
        so_far = Funnel(FUNNEL if tuning.in_funnel else NO_FUNNEL, 1.0, tuning.retry_interval)
        plan = WindowPlan(0, draws, tuning.steps_per_draw) if draws else None
        return cls(settings, mixing, so_far, draws, plan)

    @property
    def progress(self) -> WarmupProgress:
        """The part that is stored for good."""
        return WarmupProgress(self.settings, self.draws, self.mixing.autocorrelation_time)

    @property
    def draws_left(self) -> int:
        """The draws until the window is full."""
        return self.plan.end - self.draws if self.plan else 0

    @property
    def is_trapped(self) -> bool:
        """Whether no step size moves the chain, as where rounding swamps the density."""
        return self.collapsed_draws >= _TRAPPED_DRAWS

    def begin(self, tuning: Tuning, surface: Surface) -> Retuning:
        """Open a first window."""
        return self._open_window(
            tuning, StepSize(tuning.step_size), WarmupStatus.UNSETTLED, surface
        )

    def next_window(
        self, tuning: Tuning, sign_changes: float, counts: Counts, surface: Surface
    ) -> tuple[Retuning, MapUpdate]:
        """Learn from the full window, and open another."""
        settings, size = self.settings, self.mixing.size
        step, maps = StepSize(tuning.step_size, sign_changes), MapUpdate()
        if not settings.needs_tuning:
            return self._open_window(tuning, step, WarmupStatus.SETTLED, surface), maps

        unwind(self.window.rows[: counts.recorded], surface.angles)
        if surface.mapped is not None:
            rows, conditions = self.window.filled(counts.recorded)
            draws = self.plan.draws if self.plan else 0
            maps = remapping.update(surface.mapped, rows, conditions, draws, self.mixing)
        seen = self.window.read(counts, self.mixing.autocorrelation_time)
        last, parameters = _FinishedWindow.of(seen, tuning, surface), None
        if maps.better is not None:
            parameters, x, g = maps.better
            self.window.centre(x)
            self.window.centre(g)
            seen = seen._replace(x=x, g=g)

        is_tuned = settings.step_size is None and isinstance(settings.preconditioner, str)
        if is_tuned and step.value < _COLLAPSED_STEP and not seen.summary.drifting:
            self.collapsed_draws += self.plan.draws if self.plan else 0
        time, was_funnel = float(seen.summary.times.max()), self.funnel.is_tuned_for
        self.mixing = self.mixing._replace(autocorrelation_time=time)
        self.funnel = self.funnel.update(self._funnel_status(seen, tuning), counts, settings)
        is_funnel = self.funnel.is_tuned_for
        factor = preconditioning.update(
            tuning.factor, settings, seen, self.mixing, is_funnel, surface.work
        )
        change = preconditioning.change(tuning.factor, factor, maps.stretch)
        is_settled = not seen.summary.drifting and change < _UNSETTLED_CHANGE
        step = step.after_new_preconditioner(StepSize.initial(settings, size), change, is_settled)
        step = step.after_funnel(was_funnel, is_funnel, time)
        friction = settings.damping or damping.update(seen.summary, tuning.step_size, size)

        self.last = last
        if parameters is NO_MAP:  # there is then no going back to its M, or to the origin
            self.last, self.origin = last._replace(factor=factor, map=None), None
        status = WarmupStatus.SETTLED if is_settled else WarmupStatus.UNSETTLED
        if is_settled and self.mixing.is_good and not (surface.is_conditional or surface.has_jumps):
            status = WarmupStatus.FINISHED
        del seen  # so that its rows are freed before the next window's are taken
        tuning = tuning._replace(factor=factor, damping=friction)
        opened = self._open_window(tuning, step, status, surface)
        return opened._replace(map_parameters=parameters), maps

    def freeze(
        self, tuning: Tuning, counts: Counts, surface: Surface
    ) -> tuple[Retuning, dict[str, bool]]:
        """End warm-up with a step size that was tuned for the M that is left. Return its flags."""
        settings, last, status = self.settings, self.last, self.funnel.status
        is_learnt, parameters, final = isinstance(settings.preconditioner, str), None, None
        enough = max(_FEWEST_STEPS, min(_AMPLE_STEPS, last.steps / 2) if last else 0)
        if counts.transitions >= enough and counts.recorded >= 2:
            unwind(self.window.rows[: counts.recorded], surface.angles)
            seen = self.window.read(counts, self.mixing.autocorrelation_time)
            final = _FinishedWindow.of(seen, tuning, surface)
            if status != FUNNEL and self._funnel_status(seen, tuning) == FUNNEL:
                status = FUNNEL
        if failed_trial := status == ON_TRIAL:  # its M and ε are given up
            status, final = NO_FUNNEL, None

        # Hierarchical posteriors make slow excursions, so drift counts if two windows show it.
        summaries = [each.summary for each in (last, final) if each is not None]
        drifts = [each.drifting for each in summaries]
        if final is not None:
            time = final.summary.pooled_time(last.summary if last else None)
            self.mixing, last = self.mixing._replace(autocorrelation_time=time), final
        elif last and (is_learnt or failed_trial) and settings.step_size is None:
            tuning = tuning._replace(factor=last.factor, step_size=last.step_size)
            parameters = last.map
        elif self.draws == 0 and is_learnt:
            tuning = tuning._replace(factor=Factor.diagonal(np.ones(self.mixing.size)))
        is_unsettled = (bool(drifts) and all(drifts)) or self._missed_acceptance(last)

        self.funnel = self.funnel.update(status, counts, settings)
        # Like a funnel's ends, a small mode that is far from normal is seldom seen in a window.
        is_slow = surface.has_jumps and not self.mixing.is_good
        is_patchy = status == FUNNEL or surface.has_doubtful_modes or is_slow
        nonlinearity = max((each.nonlinearity for each in summaries), default=0)
        curved = 0 if is_patchy else float(np.interp(nonlinearity, _CURVED, (0, 1)))
        tuning = tuning._replace(damping=settings.damping or tuning.damping / (1 + curved))
        margin = funnel.TIME_MARGIN if is_patchy else 1 + _CURVED_MARGIN * curved
        wanted = self.mixing.steps_per_draw(margin)
        most = self.funnel.most_steps(settings)
        tuning = self._with_retries(tuning, settings.steps_per_draw or min(wanted, most))
        if self.draws == 0 and settings.retries is None:  # the step size was never tuned
            tuning = tuning._replace(retries=0)
        limit = _stall_limit(tuning, settings.target_accept)
        tuning = tuning._replace(stall_limit=limit, sweep_period=surface.sweep_period)
        is_capped = settings.steps_per_draw is None and wanted > most
        flags = {"reached_max_steps": is_capped, "unsettled": bool(is_unsettled)}
        return Retuning(tuning, None, parameters), flags

    def _missed_acceptance(self, last: _FinishedWindow | None) -> bool:
        if self.settings.step_size is not None or last is None:
            return self.settings.step_size is None
        # In a funnel, that window may have been tuned to either target.
        targets = self.settings.target_accept, self.funnel.acceptances(self.settings)[0]
        return min(abs(last.acceptance - target) for target in targets) > _MISSED_ACCEPTANCE

    def _funnel_status(self, seen: Reading, tuning: Tuning) -> int:
        if seen.summary.drifting or not tuning.retries or self.settings.step_size is not None:
            return self.funnel.status
        slowness = self.mixing.slowness
        return self.funnel.next_status(seen.counts, seen.g, tuning.factor, slowness, self.draws)

    def _with_retries(self, tuning: Tuning, steps_per_draw: int) -> Tuning:
        return tuning._replace(
            steps_per_draw=steps_per_draw,
            retry_interval=self.funnel.retry_interval,
            in_funnel=self.funnel.is_tuned_for,
        )

    def _open_window(
        self, tuning: Tuning, step: StepSize, status: WarmupStatus, surface: Surface
    ) -> Retuning:
        settings, kind = self.settings, self.settings.preconditioner
        is_held = surface.has_jumps and self.draws < _BEFORE_JUMPS
        tuning = tuning._replace(sweep_period=0 if is_held else surface.sweep_period)
        most = self.funnel.most_steps(settings, schedule.WARMUP_SHARE)
        capped = settings._replace(max_steps_per_draw=most)
        plan = schedule.plan_window(capped, self.plan, self.mixing, status)
        if settings.steps_per_draw is None:  # each draw starts with a sweep
            steps = max(plan.steps_per_draw, min(tuning.sweep_period, most))
            plan = plan._replace(steps_per_draw=steps)
        self.plan, self.window = plan, NO_WINDOW  # which frees the old one first
        if settings.needs_tuning:
            dense = isinstance(kind, str) and geometry.may_be_dense(kind, self.mixing.size)
            self.window = Window.for_plan(plan, self.mixing, surface.discrete, dense)
        adaptation = Adaptation(
            0 if settings.step_size else step_size.gain(settings.target_accept),
            *self.funnel.acceptances(settings),
            step.sign_changes,
            self.window.stride,
            record_starts=surface.is_conditional,
        )
        tuning = self._with_retries(tuning._replace(step_size=step.value), plan.steps_per_draw)
        return Retuning(tuning, adaptation)


def _stall_limit(tuning: Tuning, target_accept: float) -> int:
    """A stall is trouble if it outlasts chance, a draw, and two turns of the persistent uniform."""
    by_chance = max(_SHORTEST_STALL, 50 / target_accept)
    turn = 4 / max(1e-15, tuning.damping * tuning.step_size)
    return int(min(1e18, max(by_chance, tuning.steps_per_draw, 2 * turn)))
