"""The compiled transition loop, shared by MALA and its kinetic form.

The loop calls the density by its address, so it compiles once for all models. It can stop and
resume after any leapfrog step, and also halfway through one for Python to supply the density.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.random import BitGenerator
from numpy.typing import NDArray

from pymc_mala._compat.numba import (
    as_bit_generator,
    call_density,
    compiled,
    jit_out_of_line,
    jit_without_allocation,
    standard_uniform,
)
from pymc_mala._kernel import noise, retries, sweep
from pymc_mala._kernel.factor import DIAGONAL
from pymc_mala._kernel.leapfrog import drift, log_acceptance, propose, step_from, whiten
from pymc_mala._kernel.records import (
    GRAD,
    INVALID,
    KEPT_ROWS,
    MOMENTUM,
    OUTSIDE,
    POSITION,
    SCRATCH,
    SPARE,
    DrawStats,
    Integers,
    Matrix,
    PhasePoint,
    State,
    Vector,
)
from pymc_mala._kernel.retries import ACCEPTED, OUT_OF_TRIES, REJECTED, UNDECIDED, judge_step

# Why ``run`` returned, unless it is a sweep's reason.
FINISHED, PAUSED, NEEDS_DENSITY, NEEDS_REFRESH = range(4)

# What a jump between modes returns. It fails if Python raised.
NO_JUMP, JUMP_REJECTED, JUMP_MOVED, JUMP_FAILED = 0, 1, 2, -1

# From this many dimensions, noise is costly, and small refreshments of the momentum are gathered
# into fewer that each take this share of it.
_LONG_NOISE, _LEAST_REFRESH = 128, 0.2

# Tuning keeps the step size in this range, even on an improper density.
_SMALLEST_STEP, _LARGEST_STEP = 1e-100, 1e20


@jit_without_allocation
def _draw_noise(
    address: int, generator: BitGenerator, out: Vector, size: int, persistence: float
) -> float:
    """Draw z, and return the share of the momentum to keep. Its mean is ``persistence``.

    The choice depends on nothing in the chain, so either outcome leaves the target invariant. Being
    random, it cannot fall in step with an oscillation and leave that one undamped.
    """
    if size >= _LONG_NOISE and 1 - persistence < _LEAST_REFRESH:
        if standard_uniform(generator) * _LEAST_REFRESH >= 1 - persistence:
            for i in range(size):
                out[i] = 0.0
            return 1.0
        persistence = 1 - _LEAST_REFRESH
    noise.draw_at(address, (generator, out, size))
    return persistence


@jit_without_allocation
def _first_try(state: State, log_alpha: float, persistence: float, generator: BitGenerator) -> int:
    """Decide, with a fresh uniform for MALA and Neal's persistent one (arXiv:2001.11950) if not."""
    now = state.transition
    if math.isinf(state.tuning.damping):
        now.uniform = standard_uniform(generator)
    else:
        now.uniform += (1 - persistence) / 2
        if now.uniform > 1:
            now.uniform -= 2
    now.log_uniform, now.log_alpha = math.log(abs(now.uniform)), log_alpha
    if math.isfinite(log_alpha) and now.log_uniform < log_alpha:
        return ACCEPTED
    if retries.fails_badly(state, log_alpha) and retries.are_allowed(state):
        retries.begin(state, generator)
        return UNDECIDED
    return REJECTED


@jit_without_allocation
def _keep_if_not_finite(state: State, points: NDArray[np.float64], size: int) -> None:
    """Keep a proposal whose density or gradient is not finite. Its energy alone may overflow."""
    now, logp = state.transition, state.caller.proposal_logp
    there = points[1 - now.here]
    if logp == -math.inf:
        _copy(there[POSITION], points[OUTSIDE, state.kept.outside % KEPT_ROWS])
        state.kept.outside += 1
        return
    now.is_invalid = not math.isfinite(logp)
    for i in range(size):
        now.is_invalid |= not math.isfinite(there[GRAD, i])
    if now.is_invalid:
        _copy(there[POSITION], points[INVALID, state.kept.invalid % KEPT_ROWS])
        state.kept.invalid += 1


@jit_without_allocation
def _move(state: State, logp: float, log_alpha: float) -> None:
    """Make the proposed point the current one, at the same height."""
    now = state.transition
    now.here, now.logp = 1 - now.here, logp
    if not math.isinf(state.tuning.damping):
        now.uniform = math.copysign(math.exp(now.log_uniform - log_alpha), now.uniform)


@jit_without_allocation
def _end_transition(state: State, outcome: int) -> None:
    now, retry = state.transition, state.retry
    accepted, retried = outcome == ACCEPTED, retry.number > 0
    finite = math.isfinite(now.log_alpha)
    acceptance = math.exp(min(0.0, now.log_alpha)) if finite else 0.0
    if accepted and retried:
        _move(state, retry.logp, retry.log_alpha)
    elif accepted:
        _move(state, state.caller.proposal_logp, now.log_alpha)
    _count(state, accepted, finite or accepted, 1.0 if accepted and retried else acceptance)
    if retried:
        now.n_retried += 1
        now.n_out_of_tries += outcome == OUT_OF_TRIES
        state.window.narrow += accepted and retry.number >= 2
        retry.number = retry.steps = retry.checks = 0
        acceptance = max(acceptance, state.adaptation.retried_acceptance)
    state.window.acceptance += acceptance
    if state.adaptation.gain > 0:
        _tune_step_size(state, acceptance)


@jit_without_allocation
def _tune_step_size(state: State, acceptance: float) -> None:
    """Take a Robbins-Monro step in log ε, whose gain falls each time the error changes sign."""
    now, adaptation = state.transition, state.adaptation
    error = acceptance - adaptation.target_accept
    if error * adaptation.last_error < 0:
        adaptation.sign_changes += 1
    adaptation.last_error = error
    change = min(1.0, max(-1.0, adaptation.gain * error / adaptation.sign_changes))
    now.step_size = min(_LARGEST_STEP, max(_SMALLEST_STEP, now.step_size * math.exp(change)))


@jit_without_allocation
def _count(state: State, accepted: bool, finite: bool, acceptance: float) -> None:
    now = state.transition
    now.n_steps += 1
    now.acceptance_sum += acceptance
    now.n_nonfinite += not finite
    now.n_invalid += now.is_invalid and not accepted
    now.is_invalid = False
    now.n_accepted += accepted
    now.stall = 0 if accepted else now.stall + 1
    now.finite_stall = 0 if accepted else now.finite_stall + finite
    now.longest_stall = max(now.longest_stall, now.stall)
    now.diverging |= not state.adaptation.is_on and now.finite_stall >= state.tuning.stall_limit
    now.count += 1
    state.window.transitions += 1
    state.window.nonfinite += not finite


@jit_out_of_line
def _copy(source: Vector, out: Vector) -> None:
    for i in range(out.size):
        out[i] = source[i]


@jit_without_allocation
def _record(state: State, point: PhasePoint, discrete: Vector, window: Matrix) -> None:
    """Write x, g, log π and the discrete values to the window, over its oldest row if need be."""
    row = window[state.window.recorded % len(window)]
    size = (row.size - discrete.size) // 2
    _copy(point[POSITION], row[:size])
    _copy(point[GRAD], row[size : 2 * size])
    row[2 * size] = state.transition.logp
    _copy(discrete, row[2 * size + 1 :])
    state.window.recorded += 1


@jit_without_allocation
def _jump(
    state: State, here: PhasePoint, address: int, table: Integers, generator: BitGenerator
) -> int:
    """Try to change the mode. Return whether that moved, or a negative number if it failed."""
    given = here[SCRATCH]
    given[0] = state.transition.logp
    for i in range(1, 4):
        given[i] = standard_uniform(generator)
    outcome = call_density(
        address, here[POSITION].ctypes.data, given.ctypes.data, table.ctypes.data
    )
    state.transition.n_gradients += outcome > NO_JUMP
    return JUMP_FAILED if outcome == JUMP_FAILED else int(outcome == JUMP_MOVED)


@jit_without_allocation
def _report(state: State, stats: DrawStats) -> None:
    now = state.transition
    stats.acceptance_rate = now.acceptance_sum / now.n_steps
    stats.step_size = stats.mala_step_size = now.step_size
    stats.damping = state.tuning.damping
    stats.lp = now.logp
    stats.n_steps = now.n_steps
    stats.n_gradients = now.n_gradients
    stats.n_retried, stats.n_out_of_tries = now.n_retried, now.n_out_of_tries
    now.n_gradients = now.n_retried = now.n_out_of_tries = 0
    stats.n_accepted = now.n_accepted
    stats.n_rejected = now.n_steps - now.n_accepted
    stats.n_nonfinite, stats.n_invalid = now.n_nonfinite, now.n_invalid
    stats.longest_stall = now.longest_stall
    stats.stall_limit = state.tuning.stall_limit
    stats.n_sweeps, stats.n_discrete_moves = now.n_sweeps, now.n_discrete_moves
    now.n_sweeps = now.n_discrete_moves = 0
    stats.diverging = now.diverging
    now.n_steps = now.n_accepted = now.n_nonfinite = now.n_invalid = now.longest_stall = 0
    now.acceptance_sum = 0.0
    now.diverging = False


@compiled
def run(
    states: Sequence[State],
    points: NDArray[np.float64],
    scales: Vector,
    basis: Matrix,
    stretch: Vector,
    addresses: Integers,
    table: Integers,
    discrete: sweep.Arrays,
    window: Matrix,
    draws: Matrix,
    stats: Sequence[DrawStats],
    budget: int,
) -> int:
    """Fill ``draws`` and ``stats`` from row ``caller.draw``, in at most ``budget`` leapfrog steps.

    ``addresses`` holds the density's (0 if it has none), the three of the bit generator, that of
    the jump between modes, that of the sweep, which runs only if there is no jump, and that of the
    noise. ``table`` is passed to the density, which sets its first entry if it failed. On
    ``NEEDS_DENSITY``, set the gradient at the step's end and ``caller.proposal_logp``, and call
    again. On ``NEEDS_REFRESH``, do the same for the current point, and clear ``caller.stale``.
    """
    state = states[0]
    now, tuned, adaptation, call = state.transition, state.tuning, state.adaptation, state.caller
    factor = (scales, basis, stretch)
    density, jump, sweeps, normals = addresses[0], addresses[4], addresses[5], addresses[6]
    generator = as_bit_generator(addresses[1], addresses[2], addresses[3])
    values = discrete.values[sweep.ACCEPTED]

    while call.draw < len(draws):
        here, there = points[now.here], points[1 - now.here]
        if tuned.sweep_period > 0 and now.n_sweeps * tuned.sweep_period == now.n_steps:
            mode, moved = sweep.TUNE if adaptation.is_on else sweep.SAMPLE, 0
            if jump:
                moved = _jump(state, here, jump, table, generator)
            elif sweeps:
                moved = sweep.call_at(sweeps, (discrete, here[POSITION], mode, generator))
            call.stale |= moved != 0
            if moved < 0:
                return moved
            now.n_sweeps += 1
            now.n_discrete_moves += moved
        if call.stale:
            now.n_gradients += 1
            if density != 0:
                x, grad = here[POSITION].ctypes.data, here[GRAD].ctypes.data
                now.logp = call_density(density, x, grad, table.ctypes.data)
            if density == 0 or table[0] != 0:
                return NEEDS_REFRESH
            call.stale = call.whitened = False
        if not call.whitened:
            whiten(tuned.form, factor, here, there[SCRATCH])
            call.whitened = True
        persistence = 0.0  # a
        if not math.isinf(tuned.damping):
            persistence = math.exp(-tuned.damping * now.step_size)
        retrying = state.retry.number > 0
        start, end = here, points[SPARE] if retrying else there
        epsilon = retries.step_size(state) if retrying else now.step_size
        if not call.waiting:
            if budget == 0:
                return PAUSED
            if retrying:
                origin, sign = retries.next_start(state)
                start = points[origin]
                step_from(tuned.form, factor, start, end, epsilon, sign)
            else:
                if now.n_steps == 0 and adaptation.stride > 0 and adaptation.record_starts:
                    _record(state, here, values, window)
                kept = _draw_noise(normals, generator, there[MOMENTUM], scales.size, persistence)
                propose(state, factor, here, there, kept)
            if tuned.form != DIAGONAL:
                drift(tuned.form, factor, start, end, epsilon)
            if density != 0:
                y, grad = end[POSITION].ctypes.data, end[GRAD].ctypes.data
                call.proposal_logp = call_density(density, y, grad, table.ctypes.data)
            if density == 0 or table[0] != 0:
                call.waiting = True
                call.proposal_logp = np.nan  # a failure, should Python be interrupted
                return NEEDS_DENSITY
        call.waiting = False
        budget -= 1
        now.n_gradients += 1
        state.window.gradients += 1

        whiten(tuned.form, factor, end, here[SCRATCH])
        log_alpha = log_acceptance(state, factor, end, epsilon)
        if retrying:
            outcome = judge_step(state, points, log_alpha)
        else:
            if not math.isfinite(log_alpha):
                _keep_if_not_finite(state, points, scales.size)
            outcome = _first_try(state, log_alpha, persistence, generator)
        if outcome == UNDECIDED:
            continue
        _end_transition(state, outcome)
        elapsed = now.n_steps if adaptation.record_starts else state.window.transitions
        if adaptation.stride > 0 and elapsed % adaptation.stride == 0:
            _record(state, points[now.here], values, window)
        if now.n_steps == tuned.steps_per_draw:
            _copy(points[now.here, POSITION], draws[call.draw, : scales.size])
            _copy(values, draws[call.draw, scales.size :])
            _report(state, stats[call.draw])
            stats[call.draw].mode = values[0] if jump else 0
            call.draw += 1
    return FINISHED
