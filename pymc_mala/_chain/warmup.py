"""Run warm-up window by window, and freeze what it found.

Warm-up and the kernel share one state record. The kernel tunes the step size in it and counts the
window's transitions. Everything else changes here, between windows.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_mala._chain import geometry, retries, schedule, step_size
from pymc_mala._chain.blas import one_blas_thread
from pymc_mala._chain.descent import Start
from pymc_mala._chain.protocols import LogDensity, Map
from pymc_mala._chain.remapping import NO_MAP, Remapped, Remapping
from pymc_mala._chain.retries import FUNNEL, NO_FUNNEL, ON_TRIAL
from pymc_mala._chain.schedule import WarmupStatus
from pymc_mala._chain.settings import Settings
from pymc_mala._chain.window import Summary, Window
from pymc_mala._kernel.factor import DIAGONAL, Factor
from pymc_mala._kernel.records import State

# M is unsettled if a variance moved by the first factor. By the second, ε starts afresh too.
_UNSETTLED_CHANGE, _LARGE_CHANGE = math.log(10), math.log(100)
# The share of rejections that, being non-finite, shows hard edges to the support.
_BOUNDED_SHARE = 0.25
# The transitions that tune a step size well, and the fewest that tune it at all.
_AMPLE_STEPS, _FEWEST_STEPS = 150, 16
# Warm-up did not settle if acceptance in its last window missed the target by this much.
_MISSED_ACCEPTANCE = 0.2
# Windows of more draws than this come after the chain has arrived, and can show a scale's shape.
_FEW_DRAWS = 4
# Only a window of this many has seen enough to give up a map, for a run of about the second figure.
_MANY_DRAWS, _USUAL_DRAWS = 40, 1000
# Discrete moves up to this draw may be the way in from the start, so do not show that they mix.
_SETTLING_DRAWS = 200
# Damping at the start, and while the chain falls toward the typical set and must shed energy.
_FIRST_DAMPING, _FALLING_DAMPING = 1.0, 2.0

_NO_WINDOW = Window(np.zeros((0, 0)), 0, 0)


class _FinishedWindow(NamedTuple):
    """A finished window, with the M and the map that it ran on, and the step size for them."""

    factor: Factor
    step_size: float
    steps: int
    acceptance: float
    summary: Summary
    map: np.ndarray | None


class Warmup:
    """The tuning of one chain."""

    # All that it holds, which ``plain`` saves and restores by these names and types.
    settings: Settings
    conditional: bool
    size: int
    discrete: int  # the number of discrete values
    draws: int
    factor: Factor
    time: float
    last: _FinishedWindow | None
    window: Window
    plan: schedule.WindowPlan
    shape: int  # whether M and ε are tuned for a funnel, with retries
    cost: float  # the gradients of a transition, if so
    map_gradients: int
    centre: np.ndarray | None  # with a map, the mean of the window that M was learnt from

    def __init__(
        self,
        settings: Settings,
        state: State,
        start: Start,
        density: LogDensity,
    ) -> None:
        sweeps = density.sweeps
        if not start.grad.size:  # the transitions then do nothing
            settings = settings._replace(step_size=1.0, preconditioner=Factor.diagonal(start.grad))
            settings = settings._replace(damping=settings.damping or _FIRST_DAMPING)
        self.settings = settings
        self.discrete = 0 if sweeps is None else len(sweeps.arrays.moves)
        if sweeps is not None:
            relaxation = schedule.normal_time(start.grad.size, settings.is_kinetic)
            state.warmup.period = sweeps.period(relaxation)
        self.conditional = density.is_conditional
        self.size = len(start.grad)
        self.draws = self.map_gradients = 0
        self.centre = None if density.map is None else start.position
        given = settings.preconditioner
        self.factor = given if isinstance(given, Factor) else geometry.initial_factor(start.grad)
        self.time = schedule.normal_time(max(1, self.size), kinetic=False)  # until it is measured
        self.last = None
        self.window = _NO_WINDOW
        state.transition.step_size = settings.step_size or self._first_step_size()
        state.warmup.gain = 0 if settings.step_size else step_size.gain(settings.target_accept)
        state.warmup.target_accept = settings.target_accept
        state.transition.crossings = 1
        self.shape, self.cost = NO_FUNNEL, 1.0
        retries.set_up(state, settings)
        state.warmup.damping = settings.damping or _FIRST_DAMPING
        self._open_window(state, None, WarmupStatus.UNSETTLED)

    def next_window(self, state: State, density: LogDensity) -> np.ndarray | None:
        """Learn from the full window, and open another. Return the map's new parameters, if any."""
        status, parameters = WarmupStatus.SETTLED, None
        if self.settings.needs_tuning:
            status, parameters = self._learn(state, density)
        self._open_window(state, self.plan, status)
        if density.sweeps is not None and self.draws <= _SETTLING_DRAWS:
            density.sweeps.arrays.moves[:] = 0
        return parameters

    def draws_left_in_window(self, state: State, chain_map: Map | None) -> int:
        """Return the draws to run before asking again."""
        if chain_map is not None and self.conditional:
            self._note_context(state, chain_map.context())
        return self.plan.end - self.draws

    def _note_context(self, state: State, context: np.ndarray) -> None:
        window = self.window
        if window.contexts is None:
            contexts = np.zeros((len(window.rows) // window.group, len(context)))
            self.window = window._replace(contexts=contexts)
        else:
            contexts = window.contexts
        contexts[state.transition.recorded // window.group % len(contexts)] = context

    def freeze(
        self, state: State, density: LogDensity
    ) -> tuple[dict[str, bool], np.ndarray | None]:
        """End warm-up with a step size that was tuned for the M that is left. Return its flags.

        Return statistics, and the earlier parameters of the map if it must go back to those.
        """
        settings, last, parameters = self.settings, self.last, None
        learnt = isinstance(settings.preconditioner, str)
        # Hierarchical posteriors make slow excursions, so drift counts if two windows show it.
        unsettled = last is not None and last.summary.drifting
        enough = max(_FEWEST_STEPS, min(_AMPLE_STEPS, last.steps / 2) if last else 0)
        final = None
        if state.transition.window_steps >= enough and state.transition.recorded >= 2:
            self.window.unwind(state.transition.recorded, density.angles)
            _, g, final = self._read_window(state, density.map)
            if self.shape != FUNNEL and self._next_shape(state, g, final.summary) == FUNNEL:
                self.shape = FUNNEL
        if failed_trial := self.shape == ON_TRIAL:  # its M and ε are given up
            self.shape, final = NO_FUNNEL, None
        if final is not None:
            self.time = _pooled_time(final.summary, last.summary if last else None)
            unsettled = final.summary.drifting and (unsettled or last is None)
            last = final
        elif last and (learnt or failed_trial) and state.warmup.gain:
            self.factor, parameters = last.factor, last.map
            state.transition.step_size = last.step_size
        elif self.draws == 0 and learnt:
            self.factor = Factor.diagonal(np.ones(self.size))

        if state.warmup.gain:
            # In a funnel, that window may have been tuned to either target.
            targets = settings.target_accept, state.warmup.target_accept
            missed = math.inf if last is None else min(abs(last.acceptance - t) for t in targets)
            unsettled |= missed > _MISSED_ACCEPTANCE
        self.cost = retries.cost(state, self.cost)
        retries.tune(state, settings, self.shape == FUNNEL)
        if self.draws == 0 and settings.retries is None:  # the step size was never tuned
            state.warmup.retries = 0
        margin = retries.FUNNEL_TIME_MARGIN if self.shape == FUNNEL else 1
        wanted = schedule.steps_for(margin * self.time, self.conditional)
        most = retries.most_steps(settings, self.cost)
        state.warmup.steps_per_draw = settings.steps_per_draw or min(wanted, most)
        state.warmup.gain = state.warmup.stride = 0
        self.window, self.last = _NO_WINDOW, None
        capped = settings.steps_per_draw is None and wanted > most
        return {"reached_max_steps": capped, "unsettled": bool(unsettled)}, parameters

    def _first_step_size(self) -> float:
        return step_size.initial_step_size(self.size, self.settings.target_accept)

    def _open_window(
        self, state: State, previous: schedule.WindowPlan | None, status: WarmupStatus
    ) -> None:
        settings, kind = self.settings, self.settings.preconditioner
        most = retries.most_steps(settings, self.cost, schedule.WARMUP_SHARE)
        settings = settings._replace(max_steps_per_draw=most)
        self.plan = schedule.plan_window(settings, previous, self.time, status, self.conditional)
        if settings.steps_per_draw is None:  # each draw starts with a sweep
            steps = max(
                self.plan.steps_per_draw, min(state.warmup.period, settings.max_steps_per_draw)
            )
            self.plan = self.plan._replace(steps_per_draw=steps)
        self.window = _NO_WINDOW  # frees the old one first
        if settings.needs_tuning:
            dense = isinstance(kind, str) and geometry.may_be_dense(kind, self.size)
            self.window = Window.for_plan(
                self.plan, self.size, self.discrete, self.time, dense, self.conditional
            )
        state.warmup.steps_per_draw = self.plan.steps_per_draw
        state.warmup.stride, state.warmup.record_starts = self.window.stride, self.conditional
        now = state.transition
        now.recorded = now.window_steps = now.window_nonfinite = 0
        now.window_gradients = now.window_narrow = 0
        now.window_acceptance = 0.0

    def _read_window(
        self, state: State, chain_map: Map | None
    ) -> tuple[np.ndarray, np.ndarray, _FinishedWindow]:
        with np.errstate(all="ignore"):
            x, g, summary = self.window.read(state.transition.recorded, self.time)
        steps = state.transition.window_steps
        acceptance = state.transition.window_acceptance / steps
        parameters = None if chain_map is None else chain_map.parameters.copy()
        return (
            x,
            g,
            _FinishedWindow(
                self.factor, state.transition.step_size, steps, acceptance, summary, parameters
            ),
        )

    def _learn(self, state: State, density: LogDensity) -> tuple[WarmupStatus, np.ndarray | None]:
        """Update everything from the full window. Return the map's new parameters too, if any."""
        self.window.unwind(state.transition.recorded, density.angles)
        remapped, parameters = self._remapped(state, density) if density.map else None, None
        x, g, self.last = self._read_window(state, density.map)
        if remapped is not None:
            parameters, x, g = remapped
            self.window.centre(x)
            self.window.centre(g)
        summary = self.last.summary
        self.time = float(summary.times.max())
        before, self.shape = self.shape, self._next_shape(state, g, summary)
        self.cost = retries.cost(state, self.cost)
        retries.tune(state, self.settings, self.shape != NO_FUNNEL)
        change = self._learn_preconditioner(state, x, g, summary, density.work)
        if parameters is NO_MAP:  # there is no going back to the last window's M
            self.last, self.centre = self.last._replace(factor=self.factor, map=None), None
        settled = not summary.drifting and change < _UNSETTLED_CHANGE
        if self.settings.damping is None:
            state.warmup.damping = _damping(summary, self.last.step_size, self.size)
        if change > _LARGE_CHANGE and state.warmup.gain:
            state.transition.step_size = self._first_step_size()
        # The more M changed, the less the earlier transitions say about the new step size.
        kept = 0.5 / (1 + 10 * change) if settled else 0.0
        usual = max(1.0, kept * state.transition.crossings)
        state.transition.crossings = retries.crossings(before, self.shape, usual, self.time)
        if settled and remapped is None and self._mixes_well() and not self.conditional:
            return WarmupStatus.FINISHED, None
        return WarmupStatus.SETTLED if settled else WarmupStatus.UNSETTLED, parameters

    def _remapped(self, state: State, density: LogDensity) -> Remapped | None:
        """Return a better map for the full window, if there is one."""
        rows, contexts = self.window.filled(state.transition.recorded)
        remapping, arrived = Remapping(density, rows, contexts), self.plan.draws > _FEW_DRAWS
        with one_blas_thread(), np.errstate(all="ignore"):
            remapping.learn(arrived)
            if self.plan.draws >= _MANY_DRAWS:
                if not self._mixes_well():
                    remapping.reset_if_harmful()
                remapping.drop_if_costly(self._usual_transitions())
        self.map_gradients += remapping.gradients
        self.centre = (remapping.best.z if remapping.best else rows[:, : self.size]).mean(axis=0)
        return remapping.best

    def _usual_transitions(self) -> int:
        return _USUAL_DRAWS * schedule.steps_for(self.time, self.conditional)

    def _next_shape(self, state: State, g: np.ndarray, summary: Summary) -> int:
        if summary.drifting or not (state.warmup.retries and state.warmup.gain):
            return self.shape
        slowness = self.time / schedule.normal_time(self.size, self.settings.is_kinetic)
        with one_blas_thread():
            return retries.next_shape(state, self.shape, g, self.factor, slowness, self.draws)

    def _mixes_well(self) -> bool:
        """Return whether the slowest time is at most about twice that on a standard normal."""
        kinetic = self.settings.is_kinetic
        return self.time <= (6 * self.size ** (1 / 4) if kinetic else 8 * self.size ** (1 / 3))

    def _learn_preconditioner(
        self, state: State, x: np.ndarray, g: np.ndarray, summary: Summary, gradient_work: float
    ) -> float:
        """Replace M, and return the largest change in the log of its diagonal."""
        kind = self.settings.preconditioner
        if not isinstance(kind, str):
            return 0.0
        previous = self.factor.variances()
        effective_draws = summary.span / self.time
        if self.shape != NO_FUNNEL:
            with one_blas_thread():
                x, g = retries.wide_part(x, g, self.factor)
            effective_draws *= retries.WIDE_SHARE
        if x.any():
            rejections = state.transition.window_steps - state.transition.window_acceptance
            bounded = state.transition.window_nonfinite > _BOUNDED_SHARE * rejections
            if kind == "auto" and self.factor.form == DIAGONAL and not bounded:
                kind = "diag" if self._mixes_well() and geometry.is_diagonal_enough(x, g) else kind
            # A gradient whose work is not counted runs in Python.
            work = (gradient_work or math.inf) * self._usual_transitions()
            with one_blas_thread():
                self.factor = geometry.estimate(
                    x, g, kind, previous, effective_draws, bounded, work
                )
        elif not state.warmup.gain:  # nothing moved, and the step size may not shrink
            self.factor = Factor.diagonal(geometry.scales_in_range(previous / 100))
        return float(np.abs(np.log(self.factor.variances() / previous)).max())


def _pooled_time(final: Summary, earlier: Summary | None) -> float:
    """Return the slowest autocorrelation time, from the last two windows if they are alike."""
    if earlier is None or earlier.drifting or earlier.times.max() > 3 * final.times.max():
        return float(final.times.max())
    total = final.times * final.span + earlier.times * earlier.span
    return float(total.max()) / (final.span + earlier.span)


def _damping(summary: Summary, epsilon: float, size: int) -> float:
    """Balance the two ways in which the kinetic chain is slow.

    It crosses a direction of width L in a time of about γ L², and renews its energy H in one of
    about Var(H)/(γ d). The slowest time measured stands for L².
    """
    if summary.drifting:
        return _FALLING_DAMPING
    energy_variance = max(1.0, summary.logp_variance / size + 0.5)  # for each dimension
    return min(_FIRST_DAMPING, math.sqrt(energy_variance / (summary.times[0].max() * epsilon)))
