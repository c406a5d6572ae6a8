"""One more change of variables, under which every mode is about standard normal.

The modes have centres m_k, roots R_k = L_k⁻ᵀ of their covariances, and weights w_k. A chain moves a
label k and a vector z (Warp-U; Wang, Jones and Meng, arXiv:1609.07690):

    x = m_k + R_k z
    r_k(x) = w_k N(x; m_k, R_k R_kᵀ) / Σ_j w_j N(x; m_j, R_j R_jᵀ)
    density of (k, z) = π(x) r_k(x) |R_k|

The r_k add up to 1, so x has the density π whatever m, R and w are. An angle's distance from m_k is
taken within ±π, and a z that goes further has no density. The compiled functions find all their
memory through a table of integers, as a model's density does.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_mala._compat.numba import (
    CFunction,
    compiled,
    floats_at,
    integers_at,
    jit_without_allocation,
)
from pymc_mala._kernel.loop import JUMP_FAILED, JUMP_MOVED, JUMP_REJECTED, NO_JUMP
from pymc_mala._kernel.products import matrix_vector, vector_matrix
from pymc_mala._kernel.records import DrawStats, Integers, Matrix, Vector
from pymc_mala._modes.calls import LINK, RAISED, evaluate

# The table's entries after its link: sizes, the addresses of a ``Warp``'s arrays, and the label in
# two rows, as a discrete value is. Then come each mode's arrivals and departures.
COUNT, ROWS, SIZE, ARRAYS = range(LINK, LINK + 4)
LABEL = ARRAYS + 5
MOVES = LABEL + 2
# The rows of ``numbers``: log w_k, log |R_k|, the chance that a jump proposes k, the mode that k
# belongs to, since a mode may have two normals, and log r_k.
LOG_WEIGHT, LOG_VOLUME, PROPOSAL, MODE, _LOG_SHARE = range(NUMBERS := 5)
# The rows of ``work``. The first is 1 at each angle. From the last on, they are L_kᵀ (x − m_k).
IS_ANGLE, _X, _GRAD, _SCRATCH, WHITENED = range(5)
# Another mode with less of a share than this is left out of the gradient, which only steers.
_FAINT = 1e-12


class Warp(NamedTuple):
    """The arrays that the table points to."""

    centres: Matrix
    choleskys: np.ndarray  # L_k, or one row for a diagonal
    inverses: np.ndarray  # L_k⁻¹, likewise
    numbers: Matrix
    work: Matrix


@jit_without_allocation
def _open(table: Integers) -> Warp:
    count, size, rows = table[COUNT], table[SIZE], table[ROWS]
    return Warp(
        floats_at(table[ARRAYS], (count, size)),
        floats_at(table[ARRAYS + 1], (count, rows, size)),
        floats_at(table[ARRAYS + 2], (count, rows, size)),
        floats_at(table[ARRAYS + 3], (NUMBERS, count)),
        floats_at(table[ARRAYS + 4], (WHITENED + count, size)),
    )


@jit_without_allocation
def _times(lower: Matrix, vector: Vector, out: Vector, transposed: bool) -> None:
    if len(lower) == 1:
        for i in range(out.size):
            out[i] = lower[0, i] * vector[i]
    elif transposed:
        vector_matrix(lower, vector, out, True)
    else:
        matrix_vector(lower, vector, out, True)


@jit_without_allocation
def _place(warp: Warp, k: int, z: Vector) -> bool:
    """Set x = m_k + R_k z. Return whether each angle is within π of the centre."""
    x, is_near = warp.work[_X], True
    _times(warp.inverses[k], z, x, True)
    for i in range(x.size):
        is_near &= warp.work[IS_ANGLE, i] * abs(x[i]) <= math.pi
        x[i] += warp.centres[k, i]
    return is_near


@jit_without_allocation
def _share_out(warp: Warp) -> None:
    """Set L_kᵀ (x − m_k) and log r_k(x) for every k."""
    work, log_shares, largest, total = warp.work, warp.numbers[_LOG_SHARE], -math.inf, 0.0
    x, offset = work[_X], work[_SCRATCH]
    for k in range(log_shares.size):
        for i in range(x.size):
            offset[i] = x[i] - warp.centres[k, i]
            if work[IS_ANGLE, i]:
                offset[i] -= 2 * math.pi * np.rint(offset[i] / (2 * math.pi))
        whitened, squares = work[WHITENED + k], 0.0
        _times(warp.choleskys[k], offset, whitened, True)
        for i in range(x.size):
            squares += whitened[i] ** 2
        log_shares[k] = warp.numbers[LOG_WEIGHT, k] - warp.numbers[LOG_VOLUME, k] - squares / 2
        largest = max(largest, log_shares[k])
    for k in range(log_shares.size):
        log_shares[k] -= largest
        total += math.exp(log_shares[k]) if log_shares[k] > -50 else 0.0
    for k in range(log_shares.size):
        log_shares[k] -= math.log(total)


@jit_without_allocation
def _log_factor(warp: Warp, k: int) -> float:
    """Return log r_k(x) |R_k|."""
    return warp.numbers[_LOG_SHARE, k] + warp.numbers[LOG_VOLUME, k]


@jit_without_allocation
def _log_density(table: Integers, warp: Warp, k: int, z: Vector) -> float:
    if not _place(warp, k, z):
        return -math.inf
    logp = evaluate(table, warp.work[_X], warp.work[_GRAD])
    if not math.isfinite(logp):
        return logp
    _share_out(warp)
    return logp + _log_factor(warp, k)


def _density(position: Vector, out: Vector, pointer: Integers) -> float:
    """Return the log density of (k, z), and write its gradient in z."""
    table = integers_at(pointer, (MOVES,))
    warp, k, z = _open(table), table[LABEL], floats_at(position, (table[SIZE],))
    logp, grad, pull = _log_density(table, warp, k, z), warp.work[_GRAD], warp.work[_SCRATCH]
    for j in range(table[COUNT] if math.isfinite(logp) else 0):
        # ∇ log r_k = Σ_j (r_j − [j = k]) L_j L_jᵀ (x − m_j)
        weight = math.exp(warp.numbers[_LOG_SHARE, j]) - (j == k)
        if abs(weight) > _FAINT:
            _times(warp.choleskys[j], warp.work[WHITENED + j], pull, False)
            for i in range(grad.size):
                grad[i] += weight * pull[i]
    _times(warp.inverses[k], grad, floats_at(out, (z.size,)), False)
    return logp


@jit_without_allocation
def _relabel(table: Integers, warp: Warp, z: Vector, uniform: float) -> None:
    """Draw k from r_k(x) with x fixed, which is a Gibbs update."""
    for k in range(table[COUNT]):
        uniform -= math.exp(warp.numbers[_LOG_SHARE, k])
        if uniform < 0:
            for i in range(z.size if k != table[LABEL] else 0):
                z[i] = warp.work[WHITENED + k, i]
            _move(table, warp, k)
            return


@jit_without_allocation
def _move(table: Integers, warp: Warp, k: int) -> None:
    if warp.numbers[MODE, k] != warp.numbers[MODE, table[LABEL]]:
        table[MOVES + k] += 1
        table[MOVES + table[COUNT] + table[LABEL]] += 1
    table[LABEL] = table[LABEL + 1] = k


@jit_without_allocation
def _log_alpha(warp: Warp, old: int, new: int, change: float) -> float:
    return change + math.log(warp.numbers[PROPOSAL, old] / warp.numbers[PROPOSAL, new])


def _jump(position: Vector, given: Vector, pointer: Integers) -> float:
    """Propose another k with z fixed, and then draw k with x fixed.

    It is ``given`` the present log density, and three uniform numbers.
    """
    table = integers_at(pointer, (MOVES + 2 * pointer[COUNT],))
    warp, old, z = _open(table), table[LABEL], floats_at(position, (table[SIZE],))
    new, left = 0, given[1] - warp.numbers[PROPOSAL, 0]
    while left >= 0 and new + 1 < table[COUNT]:
        new += 1
        left -= warp.numbers[PROPOSAL, new]
    if new != old:
        log_alpha = _log_alpha(warp, old, new, _log_density(table, warp, new, z) - given[0])
        if table[RAISED]:
            return float(JUMP_FAILED)
        if math.isfinite(log_alpha) and math.log(given[2]) < log_alpha:
            _move(table, warp, new)
    jumped = table[LABEL]
    if jumped == old:
        _place(warp, old, z)
        _share_out(warp)
    _relabel(table, warp, z, given[3])
    if jumped != old or table[LABEL] != old:
        return float(JUMP_MOVED)
    return float(NO_JUMP if new == old else JUMP_REJECTED)


density = CFunction(_density, "the moves between modes", integers=2)
jump = CFunction(_jump, "the moves between modes", integers=2)


@compiled
def to_positions(table: Integers, rows: Matrix, stats: Sequence[DrawStats]) -> None:
    """Turn rows of z into rows of x, and their log densities into those of x."""
    warp = _open(table)
    for row in range(len(rows)):
        _place(warp, stats[row].mode, rows[row])
        _share_out(warp)
        stats[row].lp -= _log_factor(warp, stats[row].mode)
        for i in range(rows.shape[1]):
            rows[row, i] = warp.work[_X, i]


@compiled
def from_position(table: Integers, x: Vector, uniform: float) -> None:
    """Draw a label for x, and turn x into its z."""
    warp = _open(table)
    for i in range(x.size):
        warp.work[_X, i] = x[i]
    _share_out(warp)
    _relabel(table, warp, x, uniform)
    for i in range(x.size):
        x[i] = warp.work[WHITENED + table[LABEL], i]
