"""Climb to the nearest peak by L-BFGS (Nocedal, 1980), in compiled code.

The line search only backtracks, so a point where the density is not finite is a step too far, and
never a reason to stop. Convergence is judged by the gradient.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_mala._compat.numba import compiled, jit_out_of_line, jit_without_allocation
from pymc_mala._kernel.records import Integers, Matrix, Vector
from pymc_mala._modes.calls import LINK, Differentiable, Link, evaluate

# How a climb ends: with no gradient left; at an edge or a kink; out of gradients; or where it is
# too steep to go on, as in a funnel's neck. Or the density is not finite at its start.
CONVERGED, STALLED, UNFINISHED, LOST, IMPOSSIBLE = range(5)

_MEMORY = 12  # the steps from which curvature is estimated
# A climb has converged if a step promises this many nats, or the second figure if it gains none.
_CONVERGED, _NEARLY = 1e-8, 1e-3
_STEEP = 1e10  # for the squared gradient
_ARMIJO, _MOST_HALVINGS = 1e-4, 25
# The rows of the work array, before those of the past steps and of the gradient's changes.
_GRAD, _DIRECTION, _TRIAL, _TRIAL_GRAD, _VARIANCES, _LIMITS, _PAST = range(7)
# Two points are on one hill if the line between them dips by less than this many nats. It is tried
# at shares that no evenly spaced peaks can match.
_SHALLOW, _SHARES = 1.0, (0.47, 0.23, 0.74, 0.91, 0.08)


class Peak(NamedTuple):
    """Where a climb ended."""

    position: np.ndarray
    logp: float
    ending: int
    gradients: int


class Climber:
    """Climbs on one density."""

    def __init__(self, density: Differentiable, size: int) -> None:
        self._link = Link(density, size, explores=True)
        self._work, self._numbers = np.empty((_PAST + 2 * _MEMORY, size)), np.empty((2, _MEMORY))

    def climb(self, start: np.ndarray, most_gradients: int, limits: np.ndarray | float) -> Peak:
        """Return the peak above a start. No step moves a coordinate by more than its limit."""
        x, self._work[_LIMITS] = np.array(start, dtype=float), limits
        peak = Peak(x, *_climb(self._link.table, x, self._work, self._numbers, most_gradients))
        self._link.raise_any_error()
        return peak

    def on_one_hill(self, start: np.ndarray, offset: np.ndarray, lower: float) -> bool:
        """Return whether a line has no valley below the ``lower`` of its ends' log densities."""
        is_level = _stays_above(self._link.table, start, offset, self._work, lower - _SHALLOW)
        self._link.raise_any_error()
        return bool(is_level)


def load() -> None:
    """Compile the climb, or read it from disk."""
    failed, vector, matrix = np.ones(LINK, np.int64), np.zeros(0), np.zeros((_PAST, 0))
    _climb(failed, vector, matrix, matrix, 0)
    _stays_above(failed, vector, vector, matrix, 0.0)


@compiled
def _stays_above(link: Integers, start: Vector, offset: Vector, work: Matrix, least: float) -> bool:
    for share in _SHARES:
        _add(start, share, offset, work[_TRIAL])
        if not evaluate(link, work[_TRIAL], work[_TRIAL_GRAD]) > least:
            return False
    return True


@jit_out_of_line
def _dot(a: Vector, b: Vector) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@jit_out_of_line
def _add(a: Vector, weight: float, b: Vector, out: Vector) -> None:
    for i in range(a.size):
        out[i] = a[i] + weight * b[i]


@jit_without_allocation
def _find_direction(work: Matrix, numbers: Matrix, remembered: int) -> None:
    """Multiply the gradient by the inverse of the estimated curvature, in the usual two loops."""
    direction, curvatures, weights = work[_DIRECTION], numbers[0], numbers[1]
    _add(work[_GRAD], 0.0, work[_GRAD], direction)
    oldest = max(0, remembered - _MEMORY)
    for age in range(remembered - 1, oldest - 1, -1):
        i = age % _MEMORY
        weights[i] = _dot(work[_PAST + i], direction) / curvatures[i]
        _add(direction, -weights[i], work[_PAST + _MEMORY + i], direction)
    for j in range(direction.size):
        direction[j] *= work[_VARIANCES, j]
    for age in range(oldest, remembered):
        i = age % _MEMORY
        excess = weights[i] - _dot(work[_PAST + _MEMORY + i], direction) / curvatures[i]
        _add(direction, excess, work[_PAST + i], direction)


@jit_without_allocation
def _learn_variances(variances: Vector, step: Vector, change: Vector, curvature: float) -> None:
    """Update the diagonal that the two loops start from (Gilbert and Lemaréchal, 1989, eq. 4.9)."""
    along_change = along_step = 0.0
    for i in range(step.size):  # numba is slow to compile a power
        along_change += variances[i] * (change[i] * change[i])
        along_step += step[i] * step[i] / variances[i]
    for i in range(step.size):
        rest = max(1e-8, 1 - step[i] * step[i] / variances[i] / along_step)
        variances[i] = curvature / (along_change * rest / variances[i] + change[i] * change[i])


@compiled
def _climb(
    link: Integers, x: Vector, work: Matrix, numbers: Matrix, most: int
) -> tuple[float, int, int]:
    grad, direction = work[_GRAD], work[_DIRECTION]
    trial, trial_grad = work[_TRIAL], work[_TRIAL_GRAD]
    logp, used, remembered, small_steps = evaluate(link, x, grad), 1, 0, 0
    if not math.isfinite(logp + _dot(grad, grad)):
        return logp, IMPOSSIBLE, used
    variances, length = work[_VARIANCES], 1 / max(1.0, math.sqrt(_dot(grad, grad)))
    for j in range(x.size):
        variances[j] = length
    ending = UNFINISHED
    while used < most:
        _find_direction(work, numbers, remembered)
        promise, length, found = _dot(grad, direction), 1.0, np.nan
        small_steps = small_steps + 1 if promise < _CONVERGED else 0
        if small_steps == 2 or promise == 0:
            ending = CONVERGED
            break
        for j in range(x.size):
            length = min(length, work[_LIMITS, j] / abs(direction[j]))
        for _ in range(_MOST_HALVINGS if promise > _NEARLY else 4):
            _add(x, length, direction, trial)
            found, used = evaluate(link, trial, trial_grad), used + 1
            gain = found - logp
            if gain >= _ARMIJO * length * promise and math.isfinite(found + _dot(trial_grad, grad)):
                break
            # The top of a parabola through both ends, within limits.
            best = 0.5 * promise * length / (promise * length - gain)
            length, found = length * (min(0.5, best) if best > 0.1 else 0.1), np.nan
        if math.isnan(found):
            ending = CONVERGED if promise < _NEARLY else STALLED
            break

        _add(grad, -1.0, trial_grad, grad)  # its change
        curvature, i = length * _dot(direction, grad), remembered % _MEMORY
        if curvature > 1e-10 * length * promise:
            _add(trial, -1.0, x, work[_PAST + i])
            _add(grad, 0.0, grad, work[_PAST + _MEMORY + i])
            _learn_variances(variances, work[_PAST + i], grad, curvature)
            numbers[0, i], remembered = curvature, remembered + 1
        else:  # the slope grew steeper, so follow the gradient with longer steps
            _add(variances, 3 * length - 1, variances, variances)
            remembered = 0
        _add(trial, 0.0, direction, x)
        _add(trial_grad, 0.0, trial_grad, grad)
        logp = found
    return logp, ending if _dot(grad, grad) < _STEEP else LOST, used
