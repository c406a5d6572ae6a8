"""What the two kinds of step share: the memory of a solve, and calls of the right-hand side."""

from typing import NamedTuple

import numpy as np

from pymc_mala._compat.numba import call_density, jit_inline
from pymc_mala._compat.ode import TOLERANCE

# The programs, which each read a row: dy/dt, the same for the sensitivities, and ∂(dy/dt)/∂y.
SLOPE, TANGENT, JACOBIAN = range(3)
# The solution is in row 0, stages follow it, and a step ends in the last.
ROWS, END = 13, 12
# Small states often go into a logarithm, so this is tighter than PyMC's.
_ABSOLUTE = TOLERANCE / 100


class System(NamedTuple):
    """A row is the parameters, the time, the states, and their derivative in each unknown.

    The last two start at ``states`` and ``tangents``, and each has three spare places after it.
    """

    programs: np.ndarray  # for each, its address and then its table
    rows: np.ndarray
    slopes: np.ndarray  # in the same places as what they are the slopes of
    size: int
    unknowns: int
    states: int
    tangents: int


@jit_inline
def evaluate(system: System, program: int, row: int, out: np.ndarray) -> None:
    """Call a program at a row."""
    own = system.programs[program]
    call_density(own[0], system.rows[row].ctypes.data, out.ctypes.data, own[1:].ctypes.data)


@jit_inline
def tolerance(system: System, i: int) -> float:
    """Return the error that a step may make in the state at a place."""
    return _ABSOLUTE + TOLERANCE * max(abs(system.rows[0, i]), abs(system.rows[END, i]))
