"""A step for stiff equations: Radau IIA, of order 5 (Hairer and Wanner, 1996, IV.8).

The three stages solve Yᵢ = y + h Σⱼ aᵢⱼ f(Yⱼ), by Newton's method. The last is the end.
"""

import math

import numpy as np

from pymc_mala._backend.ode.system import END, JACOBIAN, SLOPE, TANGENT, System, evaluate, tolerance
from pymc_mala._compat.numba import jit_in_order

NODES = np.array([0.4 - math.sqrt(0.06), 0.4 + math.sqrt(0.06), 1])
FIRST = END - 2  # the row of the first stage
_POWERS = np.vander(NODES, increasing=True)
_WEIGHTS = (NODES[:, None] * _POWERS / [1, 2, 3]) @ np.linalg.inv(_POWERS)
# The weights have one real eigenvalue, γ. A solve along its vector divides by I − h γ J.
_GAMMA = 1 / (3 + 9 ** (1 / 3) - 3 ** (1 / 3))
_ALONG = np.append(np.linalg.solve(_GAMMA * np.eye(2) - _WEIGHTS[:2, :2], _WEIGHTS[:2, 2]), 1)
# With γ h f(y), these multiples of Yᵢ − y add up to the difference from a step of order 3.
_ERROR = -_GAMMA * np.linalg.inv(_WEIGHTS.T) @ np.linalg.inv(_POWERS)[0]
# That overstates the error. This factor is about the one that Hairer and Wanner allow for it.
_SLACK = 30
_MOST_ITERATIONS, _CONVERGED = 8, 0.1


@jit_in_order
def _factorise(system: System, lu: np.ndarray, h: float) -> float:
    """Factorise I − h aᵢⱼ J(Yⱼ), and return a bound on the rates in J.

    ``lu`` has three more rows: the swaps, a vector to solve for, and room for J.
    """
    n, size, rate = system.size, 3 * system.size, 0.0
    jacobian = lu[size + 2 :].reshape(-1)
    for j in range(3):
        evaluate(system, JACOBIAN, FIRST + j, jacobian)
        for a in range(n):
            total = 0.0
            for b in range(n):
                total += abs(jacobian[a * n + b])
                for i in range(3):
                    lu[i * n + a, j * n + b] = -h * _WEIGHTS[i, j] * jacobian[a * n + b]
            rate = max(rate, total)
            lu[j * n + a, j * n + a] += 1
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            pivot = i if abs(lu[i, k]) > abs(lu[pivot, k]) else pivot
        lu[size, k] = pivot
        for j in range(size if pivot != k else 0):
            lu[k, j], lu[pivot, j] = lu[pivot, j], lu[k, j]
        lu[k, k] = 1 / lu[k, k]
        for i in range(k + 1, size):
            ratio = lu[i, k] = lu[i, k] * lu[k, k]
            for j in range(k + 1, size if ratio != 0 else 0):
                lu[i, j] -= ratio * lu[k, j]
    return rate


@jit_in_order
def _solve(lu: np.ndarray, x: np.ndarray) -> None:
    for k in range(x.size):
        pivot = int(lu[x.size, k])
        total, x[pivot] = x[pivot], x[k]
        for j in range(k):
            total -= lu[k, j] * x[j]
        x[k] = total
    for k in range(x.size - 1, -1, -1):
        total = x[k]
        for j in range(x.size - 1, k, -1):
            total -= lu[k, j] * x[j]
        x[k] = total * lu[k, k]


@jit_in_order
def _correct(system: System, lu: np.ndarray, program: int, h: float) -> float:
    """Take one step of Newton's method, and return its square as a share of the tolerance's."""
    rows, slopes, n, x = system.rows, system.slopes, system.size, lu[3 * system.size + 1]
    first, moved = system.states if program == SLOPE else system.tangents, 0.0
    for row in range(FIRST, END + 1):
        evaluate(system, program, row, slopes[row, first:])
    for _ in range(1 if program == SLOPE else system.unknowns):
        for i in range(3):
            for k in range(n):
                total = rows[0, first + k] - rows[FIRST + i, first + k]
                for j in range(3):
                    total += h * _WEIGHTS[i, j] * slopes[FIRST + j, first + k]
                x[i * n + k] = total
        _solve(lu, x)
        for i in range(3):
            for k in range(n):
                rows[FIRST + i, first + k] += x[i * n + k]
        for k in range(n):
            moved += (x[2 * n + k] / tolerance(system, first + k)) ** 2
        first += n
    return moved


@jit_in_order
def step(system: System, lu: np.ndarray, h: float, last_slope: np.ndarray) -> tuple[float, float]:
    """Advance the states. Return the error as a share of what is allowed, and a bound on rates."""
    rows, first, n, x = system.rows, system.states, system.size, lu[3 * system.size + 1]
    for i in range(3):
        for k in range(first, first + n):
            rows[FIRST + i, k] = rows[0, k] + h * NODES[i] * last_slope[k]
    rate = _factorise(system, lu, h)
    for _ in range(_MOST_ITERATIONS):
        if _correct(system, lu, SLOPE, h) < _CONVERGED**2:
            break
    else:
        return math.inf, rate
    evaluate(system, SLOPE, 0, system.slopes[0, first:])
    for k in range(n):
        total = _GAMMA * h * system.slopes[0, first + k]
        for i in range(3):
            total += _ERROR[i] * (rows[FIRST + i, first + k] - rows[0, first + k])
        for i in range(3):
            x[i * n + k] = _ALONG[i] * total
    _solve(lu, x)
    error = 0.0
    for k in range(n):
        error += (x[2 * n + k] / tolerance(system, first + k)) ** 2
    return math.sqrt(error) / _SLACK, rate


@jit_in_order
def advance_tangents(system: System, lu: np.ndarray, h: float) -> None:
    """Follow an accepted step. These equations are linear, so one correction solves them."""
    for row in range(FIRST, END + 1):
        for k in range(system.tangents, system.rows.shape[1]):
            system.rows[row, k] = system.rows[0, k]
    _factorise(system, lu, h)
    _correct(system, lu, TANGENT, h)
