"""The memory that the kernel shares with Python: a chain's points, its state and its statistics.

Each record is declared once, as a class. Python reads it through ctypes, and the kernel through the
NumPy dtype of the same layout. ``_chain/saved.py`` says which fields are stored.
"""

import ctypes
import math
from collections.abc import Iterable, Mapping
from typing import Any, NewType, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from pymc_mala._kernel import noise

Vector: TypeAlias = NDArray[np.float64]
Matrix: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]

# A point of phase space has these rows, padded as ``new_points`` says. WHITE_GRAD is Rᵀ g, and is
# kept only if R is not diagonal.
PhasePoint = NewType("PhasePoint", Matrix)
POSITION, GRAD, WHITE_GRAD, MOMENTUM, SCRATCH = range(5)
POINT_ROWS = 5
# A chain has three points. The current and the proposed one swap places, and retries use this one.
SPARE = 2
# The rows of two more keep the positions of the latest proposals, to be checked against PyMC: those
# whose log density was −inf, and those where it was NaN or +inf or had no finite gradient.
OUTSIDE, INVALID = 3, 4
KEPT_ROWS = 3

_LINE = 8  # the numbers in a cache line

_Record = TypeVar("_Record", bound=type[ctypes.Structure])
_C_TYPES: dict[type, type] = {int: ctypes.c_int64, float: ctypes.c_double, bool: ctypes.c_bool}


def record(cls: _Record) -> _Record:
    """Lay out a structure's fields as its annotations list them."""
    kinds: dict[str, type] = cls.__annotations__
    cls._fields_ = [(name, _C_TYPES.get(kind, kind)) for name, kind in kinds.items()]
    return cls


@record
class DrawStats(ctypes.Structure):
    """What the kernel reports of each draw."""

    acceptance_rate: float
    step_size: float
    mala_step_size: float  # beside NUTS, PyMC merges the two steps' step_size
    damping: float
    lp: float
    n_steps: int
    n_gradients: int
    n_retried: int
    n_out_of_tries: int
    n_accepted: int
    n_rejected: int
    n_nonfinite: int
    n_invalid: int
    invalid_term: int  # which the chain fills in
    mode: int
    mode_table: int  # likewise
    longest_stall: int
    stall_limit: int
    n_sweeps: int
    n_discrete_moves: int
    diverging: bool


@record
class ByTransition(ctypes.Structure):
    """What each transition writes. Between transitions, others may give these a fresh start."""

    # The Markov chain, beside ``points``. ``points[here]`` is current, and the other is proposed.
    here: int
    logp: float
    uniform: float
    step_size: float
    count: int  # of transitions since the last warm-up window began, which says which may retry
    # The transition under way: the energy of its momentum, log |v|, and its first try's log α.
    kinetic_energy: float
    log_uniform: float
    log_alpha: float
    is_invalid: bool  # whether that try was INVALID
    # Counts within the draw.
    n_steps: int
    n_gradients: int
    n_retried: int
    n_out_of_tries: int
    n_accepted: int
    n_nonfinite: int
    n_invalid: int
    acceptance_sum: float
    longest_stall: int
    n_sweeps: int
    n_discrete_moves: int
    diverging: bool
    # The current run of rejections: all, and the finite ones.
    stall: int
    finite_stall: int


@record
class ByRetry(ctypes.Structure):
    """How far a retry has got."""

    number: int  # of the try; 0 unless a retry is under way
    single: bool  # whether each try is a single step
    steps: int  # taken in this try
    checks: int  # of the way back, once the try is complete
    logp: float  # where the try has got to
    log_alpha: float


@record
class ByTuning(ctypes.Structure):
    """The numbers of a ``Tuning``, apart from the step size. The kernel only reads these."""

    form: int  # of the factor R
    damping: float
    steps_per_draw: int
    retries: int
    failure_margin: float
    retry_interval: int
    in_funnel: bool
    sweep_period: int
    stall_limit: int


@record
class ByAdaptation(ctypes.Structure):
    """The numbers of an ``Adaptation``, which are all 0 after warm-up."""

    is_on: bool
    gain: float
    target_accept: float
    retried_acceptance: float
    sign_changes: float  # which the kernel counts on
    last_error: float  # in the acceptance, which it notes
    stride: int
    record_starts: bool


@record
class Counts(ctypes.Structure):
    """What the kernel has counted in a warm-up window."""

    transitions: int
    recorded: int  # rows
    nonfinite: int
    acceptance: float  # its sum
    gradients: int
    narrow: int  # the moves that took two retries or more


@record
class KeptCounts(ctypes.Structure):
    """How many proposals of each kind were kept since the last check against PyMC."""

    outside: int
    invalid: int


@record
class ByCaller(ctypes.Structure):
    """What the caller sets before it enters the kernel, and finds updated on return."""

    draw: int  # the next row to fill
    whitened: bool  # clear this after changing R or the current gradient
    waiting: bool  # a transition waits for Python's density
    stale: bool  # the current point waits for it, after a sweep
    proposal_logp: float


@record
class State(ctypes.Structure):
    """A chain's numbers, grouped by who writes them."""

    transition: ByTransition
    retry: ByRetry
    tuning: ByTuning
    adaptation: ByAdaptation
    window: Counts
    kept: KeptCounts
    caller: ByCaller


DRAW: np.dtype = np.dtype(DrawStats)
STATE: np.dtype = np.dtype(State)


def as_array(state: State) -> NDArray[np.void]:
    """Return the same memory as an array of one record, which the kernel can take."""
    return np.frombuffer(memoryview(state).cast("B"), STATE)


def fields(record: ctypes.Structure, names: Iterable[str] = ()) -> dict[str, Any]:
    """Return these fields of a record, or else all."""
    return {name: getattr(record, name) for name in names or type(record).__annotations__}


def fill(record: ctypes.Structure, values: Mapping[str, object]) -> None:
    """Set some fields of a record."""
    for name, value in values.items():
        setattr(record, name, type(record).__annotations__[name](value))


def aligned_zeros(*shape: int) -> np.ndarray:
    """Return an array that starts on a cache line, so that no vector load straddles two."""
    count = math.prod(shape)
    memory = np.zeros(count + _LINE)
    start = -memory.ctypes.data // memory.itemsize % _LINE
    return memory[start : start + count].reshape(shape)


def new_points(size: int) -> np.ndarray:
    """Return all the points, with room in each row for its noise."""
    # One line more, since rows a power of two apart would compete for the same places in the cache.
    return aligned_zeros(INVALID + 1, POINT_ROWS, noise.room_for(size) + _LINE)
