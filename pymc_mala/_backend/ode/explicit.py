"""A step of order 8, by Dormand and Prince's pair (Hairer, Nørsett and Wanner, 1993, II.10)."""

import math

import numpy as np

from pymc_mala._backend.ode.system import END, SLOPE, System, evaluate, tolerance
from pymc_mala._compat.numba import jit_in_order
from pymc_mala._compat.scipy import dormand_prince

_WEIGHTS, NODES, _FIFTH, _THIRD = dormand_prince()
# A step h is stable while h λ is below 6.4. Hairer and Wanner take this to show that it is close.
STABLE = 6.1


@jit_in_order
def advance(system: System, program: int, h: float) -> None:
    """Fill in the stages and the end, for the states or for their sensitivities."""
    rows, slopes = system.rows, system.slopes
    first = system.states if program == SLOPE else system.tangents
    count = system.size if program == SLOPE else system.size * system.unknowns
    for row in range(1, END + 1):
        evaluate(system, program, row - 1, slopes[row - 1, first:])
        for start in range(first, first + count, 4):  # four sums that need not wait for each other
            i, a, b, c, d = np.uint64(start), 0.0, 0.0, 0.0, 0.0
            for j in range(row):
                weight, own = h * _WEIGHTS[row, j], slopes[j, i:]
                a, b = a + weight * own[0], b + weight * own[1]
                c, d = c + weight * own[2], d + weight * own[3]
            old, new = rows[0, i:], rows[row, i:]
            new[0], new[1], new[2], new[3] = old[0] + a, old[1] + b, old[2] + c, old[3] + d


@jit_in_order
def step(system: System, h: float) -> float:
    """Advance the states, and return the error as a share of what is allowed."""
    advance(system, SLOPE, h)
    fifth = third = 0.0
    for i in range(system.states, system.states + system.size):
        a = b = 0.0
        for j in range(END):
            a, b = a + _FIFTH[j] * system.slopes[j, i], b + _THIRD[j] * system.slopes[j, i]
        allowed = tolerance(system, i)
        fifth, third = fifth + (a / allowed) ** 2, third + (b / allowed) ** 2
    return abs(h) * fifth / math.sqrt(fifth + 0.01 * third + 1e-300)


@jit_in_order
def is_near_instability(system: System, h: float) -> bool:
    """Estimate the largest rate λ from the last stage and the end, which are at the same time."""
    rows, slopes, change, distance = system.rows, system.slopes, 0.0, 0.0
    evaluate(system, SLOPE, END, slopes[END, system.states :])
    for i in range(system.states, system.states + system.size):
        change += (slopes[END, i] - slopes[END - 1, i]) ** 2
        distance += (rows[END, i] - rows[END - 1, i]) ** 2
    return h * h * change > (STABLE / 2) ** 2 * distance
