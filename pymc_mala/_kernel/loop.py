"""The compiled transition loop, shared by MALA and its kinetic form.

With g the gradient of log π, M = R Rᵀ and z ~ N(0, I), MALA is

    y = x + (ε²/2) M g(x) + ε R z
    log α = log π(y) − log π(x) − ½‖z + (ε/2) Rᵀ(g(x) + g(y))‖² + ½‖z‖²

which is one leapfrog step from the momentum z. The kinetic form starts that step from
p ← a p + √(1 − a²) z instead, and negates p on a rejection.

The loop calls the density by its address, so it compiles once for all models. It can stop and
resume at any transition, also halfway through one for Python to supply the density.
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
    jit_in_order,
    jit_without_allocation,
    standard_uniform,
)
from pymc_mala._kernel import noise, sweep
from pymc_mala._kernel.factor import DENSE, DIAGONAL, LOW_RANK, FactorArrays
from pymc_mala._kernel.products import matrix_vector, vector_matrix
from pymc_mala._kernel.records import (
    GRAD,
    MOMENTUM,
    POSITION,
    SCRATCH,
    WHITE_GRAD,
    DrawStats,
    Integers,
    Matrix,
    PhasePoint,
    State,
    Vector,
)

# Why ``run`` returned, unless it is a sweep's reason.
FINISHED, PAUSED, NEEDS_DENSITY, NEEDS_REFRESH = range(4)

# From this many dimensions, noise is costly, and small refreshments of the momentum are gathered
# into fewer that each take this share of it.
_LONG_NOISE, _LEAST_REFRESH = 128, 0.2

# Tuning keeps the step size in this range, even on an improper density.
_SMALLEST_STEP, _LARGEST_STEP = 1e-100, 1e20


@jit_without_allocation
def _multiply(
    form: int, factor: FactorArrays, vector: Vector, out: Vector, scratch: Vector
) -> None:
    """Set ``out`` to R vector, for a dense or low-rank R."""
    scales, basis, stretch = factor
    if form == DENSE:
        matrix_vector(basis, vector, out, True)
        return
    _stretch(basis, stretch, vector, out, scratch)
    for i in range(out.size):
        out[i] *= scales[i]


@jit_without_allocation
def _stretch(basis: Matrix, stretch: Vector, vector: Vector, out: Vector, scratch: Vector) -> None:
    """Set ``out`` to (I + basisᵀ diag(stretch) basis) vector."""
    matrix_vector(basis, vector, scratch, False)
    for k in range(stretch.size):
        scratch[k] *= stretch[k]
    vector_matrix(basis, scratch, out, False)
    for i in range(out.size):
        out[i] += vector[i]


@jit_without_allocation
def _whiten(form: int, factor: FactorArrays, point: PhasePoint, scratch: Vector) -> None:
    """Set a point's Rᵀ g from its g, unless R is diagonal."""
    scales, basis, stretch = factor
    grad, white_grad = point[GRAD], point[WHITE_GRAD, : scales.size]
    if form == DENSE:
        vector_matrix(basis, grad, white_grad, True)
    elif form == LOW_RANK:
        scaled = point[SCRATCH]
        for i in range(scales.size):
            scaled[i] = scales[i] * grad[i]
        _stretch(basis, stretch, scaled, white_grad, scratch)


@jit_without_allocation
def _draw_noise(generator: BitGenerator, out: Vector, size: int, persistence: float) -> float:
    """DrawStats z, and return the share of the momentum to keep. Its mean is ``persistence``.

    The choice depends on nothing in the chain, so either outcome leaves the target invariant. Being
    random, it cannot fall in step with an oscillation and leave that one undamped.
    """
    if size >= _LONG_NOISE and 1 - persistence < _LEAST_REFRESH:
        if standard_uniform(generator) * _LEAST_REFRESH >= 1 - persistence:
            for i in range(size):
                out[i] = 0.0
            return 1.0
        persistence = 1 - _LEAST_REFRESH
    noise.draw(generator, out, size)
    return persistence


@jit_without_allocation
def propose(
    state: State, factor: FactorArrays, here: PhasePoint, there: PhasePoint, persistence: float
) -> None:
    """Turn the noise z in ``there[MOMENTUM]`` into the proposal y."""
    epsilon = state.transition.step_size
    refresh = math.sqrt(1 - persistence**2)
    scales, diagonal = factor[0], state.warmup.form == DIAGONAL
    kinetic = not math.isinf(state.warmup.damping)
    x, p, grad, white_grad = here[POSITION], here[MOMENTUM], here[GRAD], here[WHITE_GRAD]
    y, half_step = there[POSITION, : scales.size], there[MOMENTUM]
    energy = 0.0
    # y = x + ε R (z + (ε/2) Rᵀ g(x)) = x + (ε²/2) M g(x) + ε R z
    for i in range(y.size):
        momentum = half_step[i]  # z
        if kinetic:
            momentum = persistence * p[i] + refresh * momentum
            p[i] = -momentum  # the flip: this point lives on only if the proposal is rejected
        energy += momentum * momentum
        force = scales[i] * grad[i] if diagonal else white_grad[i]
        half_step[i] = kicked = momentum + epsilon / 2 * force
        if diagonal:  # in the same pass over memory
            y[i] = x[i] + epsilon * scales[i] * kicked
    state.transition.kinetic_energy = energy / 2
    if not diagonal:
        _multiply(state.warmup.form, factor, half_step, y, there[SCRATCH])
        for i in range(y.size):
            y[i] = x[i] + epsilon * y[i]


@jit_without_allocation
def log_acceptance(
    state: State, factor: FactorArrays, here: PhasePoint, there: PhasePoint
) -> float:
    """Finish the leapfrog step from g(y), and return log α. It is not finite if g(y) is not."""
    scales, diagonal = factor[0], state.warmup.form == DIAGONAL
    kinetic = not math.isinf(state.warmup.damping)
    _whiten(state.warmup.form, factor, there, here[SCRATCH])
    momentum, grad, white_grad = there[MOMENTUM], there[GRAD], there[WHITE_GRAD]
    half_epsilon = state.transition.step_size / 2
    energy = 0.0
    for i in range(scales.size):
        force = scales[i] * grad[i] if diagonal else white_grad[i]
        end = momentum[i] + half_epsilon * force  # z + (ε/2) Rᵀ(g(x) + g(y))
        energy += end * end
        if kinetic:
            momentum[i] = end
    return _energy_change(
        state.caller.proposal_logp,
        state.transition.logp,
        energy / 2,
        state.transition.kinetic_energy,
    )


@jit_in_order
def _energy_change(logp_y: float, logp_x: float, end_energy: float, start_energy: float) -> float:
    return (logp_y - logp_x) - end_energy + start_energy


@jit_without_allocation
def _accepts(state: State, log_alpha: float, persistence: float, generator: BitGenerator) -> bool:
    """Decide, with a fresh uniform for MALA and Neal's persistent one (arXiv:2001.11950) if not."""
    now = state.transition
    if math.isinf(state.warmup.damping):
        uniform = standard_uniform(generator)
        return math.isfinite(log_alpha) and math.log(uniform) < log_alpha
    now.uniform += (1 - persistence) / 2
    if now.uniform > 1:
        now.uniform -= 2
    log_uniform = math.log(abs(now.uniform))
    if not (math.isfinite(log_alpha) and log_uniform < log_alpha):
        return False
    now.uniform = math.copysign(math.exp(log_uniform - log_alpha), now.uniform)
    return True


@jit_without_allocation
def _tune_step_size(state: State, acceptance: float) -> None:
    """Take a Robbins-Monro step in log ε, whose gain falls each time the error changes sign."""
    now = state.transition
    error = acceptance - state.warmup.target_accept
    if error * now.last_error < 0:
        now.crossings += 1
    now.last_error = error
    change = min(1.0, max(-1.0, state.warmup.gain * error / now.crossings))
    now.step_size = min(_LARGEST_STEP, max(_SMALLEST_STEP, now.step_size * math.exp(change)))


@jit_without_allocation
def _count(state: State, accepted: bool, finite: bool, acceptance: float) -> None:
    now = state.transition
    now.n_steps += 1
    now.acceptance_sum += acceptance
    now.n_nonfinite += not finite
    now.n_accepted += accepted
    now.stall = 0 if accepted else now.stall + 1
    now.finite_stall = 0 if accepted else now.finite_stall + finite
    now.longest_stall = max(now.longest_stall, now.stall)
    now.diverging |= 0 < state.warmup.stall_limit <= now.finite_stall
    now.window_steps += 1
    now.window_nonfinite += not finite
    now.window_acceptance += acceptance


@jit_without_allocation
def _copy(source: Vector, out: Vector) -> None:
    for i in range(out.size):
        out[i] = source[i]


@jit_without_allocation
def _record(state: State, point: PhasePoint, discrete: Vector, window: Matrix) -> None:
    """Write x, g, log π and the discrete values to the window, over its oldest row if need be."""
    row = window[state.transition.recorded % len(window)]
    size = (row.size - discrete.size) // 2
    _copy(point[POSITION], row[:size])
    _copy(point[GRAD], row[size : 2 * size])
    row[2 * size] = state.transition.logp
    _copy(discrete, row[2 * size + 1 :])
    state.transition.recorded += 1


@jit_without_allocation
def _report(state: State, stats: DrawStats) -> None:
    now = state.transition
    stats.acceptance_rate = now.acceptance_sum / now.n_steps
    stats.step_size = stats.mala_step_size = now.step_size
    stats.damping = state.warmup.damping
    stats.lp = now.logp
    stats.n_steps = now.n_steps
    stats.n_accepted = now.n_accepted
    stats.n_rejected = now.n_steps - now.n_accepted
    stats.n_nonfinite = now.n_nonfinite
    stats.longest_stall = now.longest_stall
    stats.stall_limit = state.warmup.stall_limit
    stats.n_sweeps, stats.n_discrete_moves = now.n_sweeps, now.n_discrete_moves
    now.n_sweeps = now.n_discrete_moves = 0
    stats.diverging = now.diverging
    now.n_steps = now.n_accepted = now.n_nonfinite = now.longest_stall = 0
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
    """Fill ``draws`` and ``stats`` from row ``caller.draw``, in at most ``budget`` transitions.

    ``addresses`` holds the density's (0 if it has none), then the three of the bit generator.
    ``table`` is passed to the density, which sets its first entry if it failed. On
    ``NEEDS_DENSITY``, set the proposal's gradient and ``caller.proposal_logp``, and call again. On
    ``NEEDS_REFRESH``, do the same for the current point, and clear ``caller.stale``.
    """
    state = states[0]
    now, tuned, call = state.transition, state.warmup, state.caller
    factor = (scales, basis, stretch)
    density = addresses[0]
    generator = as_bit_generator(addresses[1], addresses[2], addresses[3])
    values = discrete.values[sweep.ACCEPTED]

    while call.draw < len(draws):
        here, there = points[now.here], points[1 - now.here]
        if tuned.period > 0 and now.n_sweeps * tuned.period == now.n_steps:
            mode = sweep.TUNE if tuned.stall_limit == 0 else sweep.SAMPLE
            moved = sweep.sweep(discrete, here[POSITION], mode, generator)
            call.stale |= moved != 0
            if moved < 0:
                return moved
            now.n_sweeps += 1
            now.n_discrete_moves += moved
        if call.stale:
            if density != 0:
                x, grad = here[POSITION].ctypes.data, here[GRAD].ctypes.data
                now.logp = call_density(density, x, grad, table.ctypes.data)
            if density == 0 or table[0] != 0:
                return NEEDS_REFRESH
            call.stale = call.whitened = False
        if not call.whitened:
            _whiten(tuned.form, factor, here, there[SCRATCH])
            call.whitened = True
        persistence = 0.0  # a
        if not math.isinf(tuned.damping):
            persistence = math.exp(-tuned.damping * now.step_size)
        if not call.waiting:
            if budget == 0:
                return PAUSED
            if now.n_steps == 0 and tuned.stride > 0 and tuned.record_starts:
                _record(state, here, values, window)
            kept = _draw_noise(generator, there[MOMENTUM], scales.size, persistence)
            propose(state, factor, here, there, kept)
            if density != 0:
                y, grad = there[POSITION].ctypes.data, there[GRAD].ctypes.data
                call.proposal_logp = call_density(density, y, grad, table.ctypes.data)
            if density == 0 or table[0] != 0:
                call.waiting = True
                call.proposal_logp = np.nan  # a rejection, should Python be interrupted
                return NEEDS_DENSITY
        call.waiting = False
        budget -= 1

        log_alpha = log_acceptance(state, factor, here, there)
        accepted = _accepts(state, log_alpha, persistence, generator)
        if accepted:
            now.here = 1 - now.here
            now.logp = call.proposal_logp

        finite = math.isfinite(log_alpha)
        acceptance = math.exp(min(0.0, log_alpha)) if finite else 0.0
        _count(state, accepted, finite, acceptance)
        if tuned.gain > 0:
            _tune_step_size(state, acceptance)
        elapsed = now.n_steps if tuned.record_starts else now.window_steps
        if tuned.stride > 0 and elapsed % tuned.stride == 0:
            _record(state, points[now.here], values, window)
        if now.n_steps == tuned.steps_per_draw:
            _copy(points[now.here, POSITION], draws[call.draw, : scales.size])
            _copy(values, draws[call.draw, scales.size :])
            _report(state, stats[call.draw])
            call.draw += 1
    return FINISHED
