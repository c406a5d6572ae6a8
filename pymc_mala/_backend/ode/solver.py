"""Solve from one wanted time to the next, with steps that suit the states.

The sensitivities only follow, so the states are the same with or without them. Every choice
depends on the inputs alone, as the Metropolis test needs.
"""

import math

import numpy as np

from pymc_mala._backend.ode import explicit, implicit
from pymc_mala._backend.ode.system import END, ROWS, SLOPE, TANGENT, System
from pymc_mala._compat.numba import CFunction, floats_at, integers_at, jit_in_order

# Between two wanted times, the stiff method takes over after so many steps that were near
# instability, or after so many tries of any kind. The solve fails after the last figure. PyMC's
# fails after 500 steps, which are shorter than ours.
_MOST_UNSTABLE, _MOST_EXPLICIT, _MOST_TRIES = 16, 300, 1200
_LEAST_FACTOR, _MOST_FACTOR = 0.2, 6.0  # from one step's length to the next
# The right-hand side is called only this far inside an interval. It often jumps at a wanted time.
_INSIDE = 1e-15
_SPARE, _HEADER = 3, 5


def specification(sizes: tuple[int, int, int, int], tables: list[list[int]]) -> np.ndarray:
    """Pack the counts of states, parameters, unknowns and times, and each program's table."""
    width = max(map(len, tables))
    return np.array([*sizes, width, *[x for own in tables for x in own + [0] * (width - len(own))]])


@jit_in_order
def tangents_start(states: int, parameters: int) -> int:
    """Return where the sensitivities start in a row."""
    return parameters + 1 + states + _SPARE


def work_size(spec: np.ndarray) -> int:
    """Return the float64 numbers that a solve needs, besides those of its programs."""
    n, parameters, unknowns, _, table = map(int, spec[:_HEADER])
    width = tangents_start(n, parameters) + n * unknowns + _SPARE
    return 3 * table + (2 * ROWS + 1) * width + 3 * n * (4 * n + 2)


@jit_in_order
def _set_times(system: System, is_stiff: bool, t: float, h: float, low: float, high: float) -> None:
    for row in range(ROWS):
        node = explicit.NODES[row]
        if is_stiff and row >= implicit.FIRST:
            node = implicit.NODES[row - implicit.FIRST]
        system.rows[row, system.states - 1] = min(max(t + node * h, low), high)


@jit_in_order
def _cross(
    system: System,
    lu: np.ndarray,
    last_slope: np.ndarray,
    ends: np.ndarray,
    length: float,
    rate: float,
) -> tuple[float, float]:
    """Cross an interval. Return the next step's length, or NaN, and a bound on any stiff rates."""
    rows, t, end = system.rows, ends[0], ends[1]
    inside = _INSIDE * max(abs(t), abs(end))
    low, high = min(t, end) + inside, max(t, end) - inside
    unstable = _MOST_UNSTABLE if abs(end - t) * rate > _MOST_UNSTABLE * explicit.STABLE else 0
    for tries in range(_MOST_TRIES):
        if t == end:
            return length, rate
        count = max(np.ceil(abs(end - t) / length), 1.0)
        h, is_stiff = (end - t) / count, unstable >= _MOST_UNSTABLE or tries >= _MOST_EXPLICIT
        if t + h == t:
            break
        _set_times(system, is_stiff, t, h, low, high)
        system.programs[SLOPE, 1] = 0  # its status
        if is_stiff:
            error, rate = implicit.step(system, lu, h, last_slope)
        else:
            error, rate = explicit.step(system, h), 0.0
        for i in range(system.states, system.states + system.size):
            error = error if math.isfinite(rows[END, i]) else math.inf
        error = math.inf if system.programs[SLOPE, 1] or math.isnan(error) else error
        factor = max(0.9 * error ** (-1 / 4 if is_stiff else -1 / 8), _LEAST_FACTOR)
        length = abs(h) * factor if factor < _MOST_FACTOR else max(length, abs(h) * _MOST_FACTOR)
        if error > 1:
            continue
        if not is_stiff and count > 4:
            unstable += explicit.is_near_instability(system, h)
        if system.unknowns and is_stiff:
            implicit.advance_tangents(system, lu, h)
        elif system.unknowns:
            explicit.advance(system, TANGENT, h)
        for i in range(system.states, rows.shape[1]):
            last_slope[i], rows[0, i] = (rows[END, i] - rows[0, i]) / h, rows[END, i]
        t = end if count == 1 else t + h
    return math.nan, rate


def _solve(
    spec: object, times: object, theta: object, first: object, work: object, out: object
) -> None:
    """``first`` and each row of ``out`` have the states, and then each unknown's sensitivities."""
    header = integers_at(spec, (_HEADER,))
    n, parameters, unknowns, count, table = header[0], header[1], header[2], header[3], header[4]
    states, tangents = parameters + 1, tangents_start(n, parameters)
    width, total = tangents + n * unknowns + _SPARE, n * (1 + unknowns)
    programs = integers_at(floats_at(work, (1,)).ctypes.data, (3, table))
    memory = floats_at(programs.ctypes.data + programs.nbytes, (2 * ROWS + 1, width))
    lu = floats_at(memory.ctypes.data + memory.nbytes, (4 * n + 2, 3 * n))
    tables = integers_at(header.ctypes.data + header.nbytes, (3, table))
    for i in range(3):
        for j in range(table):
            programs[i, j] = tables[i, j]
        programs[i, 2] = lu.ctypes.data + lu.nbytes  # the work array of the programs
    given, start = floats_at(theta, (parameters,)), floats_at(first, (total,))
    for i in range(len(memory)):
        for j in range(width):
            memory[i, j] = given[j] if j < parameters else 0.0
    for j in range(total):
        memory[0, states + j + (j >= n) * _SPARE] = start[j]
    system = System(programs, memory[:ROWS], memory[ROWS:], n, unknowns, states, tangents)
    when, results = floats_at(times, (count + 1,)), floats_at(out, (count, total))
    length, rate = math.inf, 0.0
    for i in range(count):
        length, rate = _cross(system, lu, memory[2 * ROWS], when[i:], length, rate)
        if math.isnan(length):
            results.fill(math.nan)
            return
        for j in range(total):
            results[i, j] = memory[0, states + j + (j >= n) * _SPARE]


solve = CFunction(_solve, "the solver for differential equations", integers=0)
