"""The memory that the kernel shares with Python: a chain's points, its state and its statistics.

Users store a chain's state, so a change to these layouts needs a migration.
"""

import math

import numpy as np

from pymc_mala._kernel import noise

# ``points[state.here]`` is the current point, and the other is the proposal. Each has these rows,
# padded as ``new_points`` says. WHITE_GRAD is Rᵀ g, and is kept only if R is not diagonal.
POSITION, GRAD, WHITE_GRAD, MOMENTUM, SCRATCH = range(5)
POINT_ROWS = 5

_LINE = 8  # the numbers in a cache line

# What the kernel reports of each draw.
DRAW = np.dtype(
    [
        ("acceptance_rate", "f8"),
        ("step_size", "f8"),
        ("mala_step_size", "f8"),  # beside NUTS, PyMC merges the two steps' step_size
        ("damping", "f8"),
        ("lp", "f8"),
        ("n_steps", "i8"),
        ("n_accepted", "i8"),
        ("n_rejected", "i8"),
        ("n_nonfinite", "i8"),
        ("longest_stall", "i8"),
        ("stall_limit", "i8"),
        ("diverging", "?"),
    ],
    align=True,
)

STATE = np.dtype(
    [
        # The transition's settings.
        ("form", "i8"),
        ("step_size", "f8"),
        ("damping", "f8"),  # infinite for MALA
        ("stall_limit", "i8"),  # the rejections in a row that show trouble; 0 in warm-up
        # The Markov chain, beside ``points``.
        ("here", "i8"),
        ("logp", "f8"),
        ("uniform", "f8"),
        ("whitened", "?"),  # clear this after changing R or the current gradient
        # A transition that waits for Python's density.
        ("waiting", "?"),
        ("proposal_logp", "f8"),
        ("kinetic_energy", "f8"),
        # The work in hand.
        ("steps_per_draw", "i8"),
        ("draw", "i8"),
        # Counts within the draw, and the current run of rejections: all, and the finite ones.
        ("n_steps", "i8"),
        ("n_accepted", "i8"),
        ("n_nonfinite", "i8"),
        ("acceptance_sum", "f8"),
        ("longest_stall", "i8"),
        ("diverging", "?"),
        ("stall", "i8"),
        ("finite_stall", "i8"),
        # Step-size tuning. A gain of 0 turns it off.
        ("gain", "f8"),
        ("target_accept", "f8"),
        ("crossings", "f8"),
        ("last_error", "f8"),
        # The warm-up window. A stride of 0 turns recording off.
        ("stride", "i8"),
        ("record_starts", "?"),  # also record where each draw starts
        ("recorded", "i8"),
        ("window_steps", "i8"),
        ("window_nonfinite", "i8"),
        ("window_acceptance", "f8"),
    ],
    align=True,
)


def aligned_zeros(*shape: int) -> np.ndarray:
    """Return an array that starts on a cache line, so that no vector load straddles two."""
    count = math.prod(shape)
    memory = np.zeros(count + _LINE)
    start = -memory.ctypes.data // memory.itemsize % _LINE
    return memory[start : start + count].reshape(shape)


def new_points(size: int) -> np.ndarray:
    """Return ``points``, with room in each row for its noise."""
    # One line more, since rows a power of two apart would compete for the same places in the cache.
    return aligned_zeros(2, POINT_ROWS, noise.room_for(size) + _LINE)
