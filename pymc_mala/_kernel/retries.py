"""Retry a transition with shorter steps (delayed rejection; Modi and others, arXiv:2406.02741).

A transition tests against one height, h = log π(x) − ½‖p‖² + log |v|. A leapfrog step *fails badly*
if it ends more than D below h, or is not finite. Try k takes 4ᵏ steps of ε/4ᵏ, so try 0 is the
plain transition, and every try covers the same time. A random share of transitions takes a single
step in each try instead.

1. If the first step of a try fails badly, go on to the next try. If a later one does, reject.
2. If try k ends above h, take the first steps of tries 0 to k − 1 from there, with the momentum
   negated. Each must fail badly too, so that the way back would choose try k.
3. If they all do, move. In every other case, reject.

The move is then its own inverse among the points above h. The state holds all that a retry has
done, so the loop can return after any step.
"""

import math

import numpy as np
from numpy.random import BitGenerator
from numpy.typing import NDArray

from pymc_mala._compat.numba import jit_without_allocation, standard_uniform
from pymc_mala._kernel.records import SCRATCH, SPARE, State

# How a transition stands after a leapfrog step.
ACCEPTED, REJECTED, OUT_OF_TRIES, UNDECIDED = range(4)

# Where a narrow direction has a hard edge, every long try swings across it, and single steps are
# the only way through. Elsewhere they are cheap, and slow to get anywhere.
_SINGLE_SHARE = 0.2


@jit_without_allocation
def are_allowed(state: State) -> bool:
    """Return whether this transition may retry. That must not depend on where the chain is."""
    tuned, count = state.tuning, state.transition.count
    return tuned.retries > 0 and (tuned.in_funnel or count % tuned.retry_interval == 0)


@jit_without_allocation
def fails_badly(state: State, log_alpha: float) -> bool:
    """Return whether a step ended far below h. ``log_alpha`` is relative to the current point."""
    least = state.transition.log_uniform - state.tuning.failure_margin
    return not (math.isfinite(log_alpha) and log_alpha >= least)


@jit_without_allocation
def begin(state: State, generator: BitGenerator) -> None:
    """Start to retry a transition whose first try failed badly."""
    state.retry.number, state.retry.single = 1, standard_uniform(generator) < _SINGLE_SHARE


@jit_without_allocation
def _steps_in_try(state: State) -> int:
    return 1 if state.retry.single else 1 << 2 * state.retry.number  # 4ᵏ


@jit_without_allocation
def step_size(state: State) -> float:
    """Return the size of the leapfrog step that is due."""
    retry = state.retry
    number = retry.checks if retry.steps == _steps_in_try(state) else retry.number
    return state.transition.step_size / (1 << 2 * number)


@jit_without_allocation
def next_start(state: State) -> tuple[int, float]:
    """Return the point that the step which is due starts from, and the sign of its momentum."""
    steps, here = state.retry.steps, state.transition.here
    # The current point holds −p, which a rejection would leave it with.
    return here if steps == 0 else 1 - here, 1.0 if 0 < steps < _steps_in_try(state) else -1.0


@jit_without_allocation
def judge_step(state: State, points: NDArray[np.float64], log_alpha: float) -> int:
    """Act on the step that ended at the spare point, and return how the transition stands."""
    retry, now = state.retry, state.transition
    bad, last = fails_badly(state, log_alpha), _steps_in_try(state)
    if retry.steps == last:  # rule 2
        retry.checks += 1
        if not bad:
            return REJECTED
        return ACCEPTED if retry.checks == retry.number else UNDECIDED
    if bad:  # rule 1
        if retry.steps > 0:
            return REJECTED
        if retry.number == state.tuning.retries:
            return OUT_OF_TRIES if math.isfinite(log_alpha) else REJECTED
        retry.number += 1
        return UNDECIDED
    for row in range(SCRATCH):
        for i in range(points.shape[2]):
            points[1 - now.here, row, i] = points[SPARE, row, i]
    retry.steps += 1
    retry.logp, retry.log_alpha = state.caller.proposal_logp, log_alpha
    return UNDECIDED if retry.steps < last or now.log_uniform < log_alpha else REJECTED
