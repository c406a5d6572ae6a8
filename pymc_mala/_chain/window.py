"""A warm-up window: which transitions the kernel records, and what they show."""

import math
from typing import NamedTuple

import numpy as np

from pymc_mala._chain import mixing
from pymc_mala._chain.schedule import TIMES_PER_DRAW, Mixing, WindowPlan
from pymc_mala._kernel.records import Counts

# A window's rows: the usual number, those for each dimension of a dense M, and the fewest. Between
# the first and the last, the draws of a window take at most _MOST_VALUES numbers.
_USUAL_ROWS, _DENSE_ROWS, _FEWEST_ROWS = 256, 4, 64
_MOST_VALUES = 2**20
# Tail indicators decorrelate about twice as fast as the |x| that stands for them.
_TAIL_WEIGHT = 0.5
# The log density drifts if its mean moves between halves by more than this many SDs of the second.
# A steady trend gives 3.5.
_DRIFT = 2.5
# It takes this many rows for each dimension, and in all, to tell whether the gradient is linear.
_LINEAR_ROWS, _FEWEST_LINEAR_ROWS = 8, 128


class Summary(NamedTuple):
    """What a window shows of mixing."""

    times: np.ndarray  # autocorrelation times in transitions: of each x (row 0), and of its tails
    span: int  # the transitions behind them
    logp_variance: float
    drifting: bool
    nonlinearity: float = 0.0  # of the gradient, or 0 if the window cannot tell

    def pooled_time(self, earlier: "Summary | None") -> float:
        """Return the slowest autocorrelation time, from an earlier window too if it is alike."""
        if earlier is None or earlier.drifting or earlier.times.max() > 3 * self.times.max():
            return float(self.times.max())
        total = self.times * self.span + earlier.times * earlier.span
        return float(total.max()) / (self.span + earlier.span)


class Reading(NamedTuple):
    """All that the adapters learn from: a window's centred draws and gradients, and its figures."""

    x: np.ndarray
    g: np.ndarray
    summary: Summary
    counts: Counts


class Window(NamedTuple):
    """A ring of rows (x, g, log π, ``discrete`` values), one every ``stride`` transitions.

    Under other steps each draw has its own conditional target. A draw then fills ``group`` rows,
    its start among them, and is centred on its own mean. Otherwise ``group`` is 0. A learnt
    map then also needs the other steps' variables, which ``conditions`` holds for each draw.
    """

    rows: np.ndarray
    stride: int
    group: int
    discrete: int = 0
    conditions: np.ndarray | None = None

    @classmethod
    def for_plan(cls, plan: WindowPlan, so_far: Mixing, discrete: int, dense: bool) -> "Window":
        """Size a window, given the mixing so far."""
        time, size, _, conditional = so_far
        affordable = max(_FEWEST_ROWS, _MOST_VALUES // (size + discrete))
        rows = min(affordable, max(_USUAL_ROWS, plan.draws // 2))
        if dense:
            rows = max(rows, min(_DENSE_ROWS * size, max(affordable, 2 * size)))
        # Rows further apart than the autocorrelation time could not measure it.
        furthest = time if rows >= _USUAL_ROWS else time / 2  # few rows overestimate it, too
        stride = max(1, min(math.ceil(plan.length / rows), math.ceil(furthest)))
        width = 2 * size + 1 + discrete
        if not conditional:
            return cls(np.zeros((min(rows, plan.length // stride), width)), stride, 0, discrete)
        steps = plan.steps_per_draw
        stride = max(min(stride, steps // 2), math.ceil(steps / rows))
        group = 1 + steps // stride
        draws = max(1, min(plan.draws, max(rows, min(affordable, 4 * rows)) // group))
        return cls(np.zeros((draws * group, width)), stride, group, discrete)

    def with_condition(self, recorded: int, condition: np.ndarray) -> "Window":
        """Note the other steps' variables, for the draw that is about to be recorded."""
        conditions = self.conditions
        if conditions is None:
            conditions = np.zeros((len(self.rows) // self.group, len(condition)))
        conditions[recorded // self.group % len(conditions)] = condition
        return self._replace(conditions=conditions)

    def filled(self, recorded: int) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the recorded rows of (x, g, log π) and their conditions, the oldest first."""
        rows, width = _in_order(self.rows, recorded), self.rows.shape[1] - self.discrete
        rows, values = rows[:, :width], rows[:, width:]
        if self.conditions is None:
            return rows, values if self.discrete else None
        conditions = _in_order(self.conditions, recorded // self.group)
        if self.discrete:  # they end the condition, and change from row to row
            conditions = np.repeat(conditions, self.group, axis=0)
            conditions[:, -self.discrete :] = values
        return rows, conditions

    def centre(self, rows: np.ndarray) -> np.ndarray:
        """Centre contiguous rows in place, and return them as (draw, row, column) paths."""
        paths = rows.reshape(-1, self.group or len(rows), rows.shape[1])
        paths -= paths[:, :1].copy()  # a column that never moved is then exactly 0
        paths -= paths.mean(axis=1, keepdims=True)
        return paths

    @np.errstate(all="ignore")
    def read(self, counts: Counts, time: float) -> Reading:
        """Return what it shows, given the autocorrelation time so far. This spends the window."""
        size = (self.rows.shape[1] - self.discrete) // 2
        rows = _in_order(self.rows, counts.recorded)
        half = len(rows) // 2
        early, late = rows[:half, 2 * size], rows[half:, 2 * size]
        # A stationary log density has an SD of about √(d/2), so smaller moves are no drift.
        drifting = abs(late.mean() - early.mean()) > max(_DRIFT * late.std(), 2 * size**0.5 + 2)
        paths = self.centre(rows)
        x, g, logp, values = np.hsplit(rows, [size, 2 * size, 2 * size + 1])
        if not self.group:
            times = mixing.autocorrelation_times(x)
            times[1] *= _TAIL_WEIGHT
            if self.discrete:  # one that never moved may be forced, and no length would move it
                own = mixing.autocorrelation_times(values[:, values.any(axis=0)])
                times = np.hstack([times, np.full((2, 1), own[0].max(initial=1))])
        elif self.group < 3 or not size:  # one transition a draw: nothing to measure
            times = np.full((2, 1), time)
        else:
            lag = max(1, min((self.group - 1) // 2, round(TIMES_PER_DRAW * time / 2 / self.stride)))
            times = np.full((2, 1), mixing.conditional_time(paths[..., :size], lag))
        logp_variance = float(np.vdot(logp, logp)) / len(rows)
        span, least = len(rows) * self.stride, max(_LINEAR_ROWS * size, _FEWEST_LINEAR_ROWS)
        can_tell = size and len(rows) >= least and not (self.group or self.discrete or drifting)
        bend = mixing.nonlinearity(x, g) if can_tell else 0.0
        summary = Summary(times * self.stride, span, logp_variance, bool(drifting), bend)
        return Reading(x, g, summary, counts)


NO_WINDOW = Window(np.zeros((0, 0)), 0, 0)


def unwind(rows: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Bring each angle within π of its mean direction, and return those. Turns are not mixing."""
    x = rows[:, angles]
    mean = np.angle(np.exp(1j * x).sum(axis=0))
    rows[:, angles] = x - 2 * np.pi * np.rint((x - mean) / (2 * np.pi))
    return mean


def _in_order(ring: np.ndarray, written: int) -> np.ndarray:
    return np.roll(ring, -written, axis=0) if written > len(ring) else ring[:written]
