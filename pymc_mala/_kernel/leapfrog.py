"""One leapfrog step, in two halves with the density's gradient between them.

With g the gradient of log π, M = R Rᵀ and z ~ N(0, I), MALA is

    y = x + (ε²/2) M g(x) + ε R z
    log α = log π(y) − log π(x) − ½‖z + (ε/2) Rᵀ(g(x) + g(y))‖² + ½‖z‖²

which is one leapfrog step from the momentum z. The kinetic form starts that step from
p ← a p + √(1 − a²) z instead, and negates p on a rejection.
"""

import math

from pymc_mala._compat.numba import jit_in_order, jit_without_allocation
from pymc_mala._kernel.factor import DENSE, DIAGONAL, LOW_RANK, FactorArrays
from pymc_mala._kernel.products import matrix_vector, vector_matrix
from pymc_mala._kernel.records import (
    GRAD,
    MOMENTUM,
    POSITION,
    SCRATCH,
    WHITE_GRAD,
    Matrix,
    PhasePoint,
    State,
    Vector,
)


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
def whiten(form: int, factor: FactorArrays, point: PhasePoint, scratch: Vector) -> None:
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
def _keeps_momentum(state: State) -> bool:
    """Return whether anything reads a point's momentum after its step. Plain MALA does not."""
    return state.tuning.retries > 0 or not math.isinf(state.tuning.damping)


@jit_without_allocation
def propose(
    state: State, factor: FactorArrays, here: PhasePoint, there: PhasePoint, persistence: float
) -> None:
    """Turn the noise z in ``there[MOMENTUM]`` into the half step, and into y if R is diagonal."""
    epsilon = state.transition.step_size
    refresh = math.sqrt(1 - persistence * persistence)  # numba is slow to compile a power
    scales, diagonal = factor[0], state.tuning.form == DIAGONAL
    kept = _keeps_momentum(state)
    x, p, grad, white_grad = here[POSITION], here[MOMENTUM], here[GRAD], here[WHITE_GRAD]
    y, half_step = there[POSITION, : scales.size], there[MOMENTUM]
    energy = 0.0
    # y = x + ε R (z + (ε/2) Rᵀ g(x)) = x + (ε²/2) M g(x) + ε R z
    for i in range(y.size):
        momentum = half_step[i]  # z
        if kept:
            momentum = persistence * p[i] + refresh * momentum
            p[i] = -momentum  # the flip: this point lives on only if the proposal is rejected
        energy += momentum * momentum
        force = scales[i] * grad[i] if diagonal else white_grad[i]
        half_step[i] = kicked = momentum + epsilon / 2 * force
        if diagonal:  # in the same pass over memory
            y[i] = x[i] + epsilon * scales[i] * kicked
    state.transition.kinetic_energy = energy / 2


@jit_without_allocation
def step_from(
    form: int, factor: FactorArrays, start: PhasePoint, end: PhasePoint, epsilon: float, sign: float
) -> None:
    """Do as ``propose`` does, from a point's own momentum times ``sign``."""
    scales, half_step = factor[0], end[MOMENTUM]
    y = end[POSITION, : scales.size]
    for i in range(y.size):
        force = scales[i] * start[GRAD, i] if form == DIAGONAL else start[WHITE_GRAD, i]
        half_step[i] = sign * start[MOMENTUM, i] + epsilon / 2 * force
        y[i] = start[POSITION, i] + epsilon * (scales[i] * half_step[i])


@jit_without_allocation
def drift(
    form: int, factor: FactorArrays, start: PhasePoint, end: PhasePoint, epsilon: float
) -> None:
    """Set y = x + ε R (the half step), for a dense or low-rank R."""
    scales, basis, stretch = factor
    y = end[POSITION, : scales.size]
    if form == DENSE:
        matrix_vector(basis, end[MOMENTUM], y, True)
    else:
        _stretch(basis, stretch, end[MOMENTUM], y, end[SCRATCH])
        for i in range(y.size):
            y[i] *= scales[i]
    for i in range(y.size):
        y[i] = start[POSITION, i] + epsilon * y[i]


@jit_without_allocation
def log_acceptance(state: State, factor: FactorArrays, there: PhasePoint, epsilon: float) -> float:
    """Finish the step from a whitened g(y), and return log α. It is not finite if g(y) is not."""
    scales, diagonal = factor[0], state.tuning.form == DIAGONAL
    momentum, grad, white_grad = there[MOMENTUM], there[GRAD], there[WHITE_GRAD]
    half_epsilon, kept = epsilon / 2, _keeps_momentum(state)
    energy = 0.0
    for i in range(scales.size):
        force = scales[i] * grad[i] if diagonal else white_grad[i]
        end = momentum[i] + half_epsilon * force  # z + (ε/2) Rᵀ(g(x) + g(y))
        energy += end * end
        if kept:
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
