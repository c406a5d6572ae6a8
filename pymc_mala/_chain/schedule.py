"""When warm-up windows end, and how many transitions each one takes.

The schedule never looks at the length of warm-up, which PyMC 5 does not tell a step: it is right to
stop at any draw. Windows end at fixed draws, with short ones added while the chain is unsettled,
and every other one left out once there is little to learn.
"""

import enum
import math
from typing import NamedTuple

from pymc_mala._chain.settings import Settings

# After the last of these, each end is twice the one before.
_ENDS = (4, 16, 64, 160, 400, 800)
# An unsettled chain's next window is this share of the draws so far.
_SHORT_SHARE = 1 / 6
# The fewest transitions in a window. It has six for each of its draws too, up to the last figure.
_FIRST_LENGTH, _EARLY_STEPS, _USUAL_LENGTH = 32, 6, 400
_FIRST_CONDITIONAL_STEPS = 2
# A window spans at least this many autocorrelation times.
_LEAST_TIMES = 8
# Autocorrelation times in a draw. 0.7 gives about 0.6 effective draws for each one stored, beyond
# which ESS per gradient falls. Warm-up draws are thrown away, so they are shorter.
TIMES_PER_DRAW, _TIMES_PER_WARMUP_DRAW = 0.7, 0.2
WARMUP_SHARE = _TIMES_PER_WARMUP_DRAW / TIMES_PER_DRAW
_LONG_TIME, _USUAL_DRAWS = 50, 1000
# A window may fall short of its length by this many transitions a draw.
_SLACK = 0.3
# A cap on steps shortens warm-up draws too, but one below this would starve tuning.
_LOWEST_CAP = 1024


class WarmupStatus(enum.Enum):
    """What a window showed."""

    UNSETTLED = enum.auto()
    SETTLED = enum.auto()
    FINISHED = enum.auto()  # the chain mixes about as on a standard normal, so little is left


class WindowPlan(NamedTuple):
    """One window."""

    start: int
    end: int
    steps_per_draw: int

    @property
    def draws(self) -> int:
        return self.end - self.start

    @property
    def length(self) -> int:
        """The window's transitions."""
        return self.draws * self.steps_per_draw


class Mixing(NamedTuple):
    """How fast a chain mixes, from which follows the length of a draw."""

    autocorrelation_time: float  # the slowest, in transitions
    size: int
    is_kinetic: bool
    is_conditional: bool  # whether other steps change the target between draws

    @classmethod
    def initial(cls, size: int, is_kinetic: bool, is_conditional: bool) -> "Mixing":
        return cls(normal_time(max(1, size), kinetic=False), size, is_kinetic, is_conditional)

    @property
    def slowness(self) -> float:
        """The time over that on a standard normal."""
        return self.autocorrelation_time / normal_time(self.size, self.is_kinetic)

    @property
    def is_good(self) -> bool:
        """Whether the time is within a few times that on a standard normal."""
        limit = 6 * self.size ** (1 / 4) if self.is_kinetic else 8 * self.size ** (1 / 3)
        return self.autocorrelation_time <= limit

    @property
    def usual_transitions(self) -> int:
        """Those of a usual run, against which the cost of learning is weighed."""
        return _USUAL_DRAWS * self.steps_per_draw()

    def steps_per_draw(self, margin: float = 1.0) -> int:
        """Return the transitions in a stored draw, if the time may be this many times longer."""
        time = margin * self.autocorrelation_time
        if self.is_conditional:  # the time is measured within draws, which takes two transitions
            return max(2, math.ceil(TIMES_PER_DRAW * time))
        # A long time comes from a shape that M cannot fit, whose slow tails a window tends to miss.
        tails = 1 + 0.5 * time / (time + _LONG_TIME)
        return max(1, math.ceil(TIMES_PER_DRAW * tails * time))


def normal_time(size: int, kinetic: bool) -> float:
    """Return about the autocorrelation time, in transitions, on a standard normal."""
    return 1.5 * size ** (1 / 4) if kinetic else 3 * size ** (1 / 3)


def plan_window(
    settings: Settings, previous: WindowPlan | None, mixing: Mixing, status: WarmupStatus
) -> WindowPlan:
    """Plan the window after ``previous``, for the mixing that was seen in it."""
    start, time = previous.end if previous else 0, mixing.autocorrelation_time
    draws = _next_end(start) - start
    if status is WarmupStatus.FINISHED:
        draws = _next_end(start + draws) - start
    elif status is WarmupStatus.UNSETTLED:
        draws = min(draws, max(1, int(start * _SHORT_SHARE)))
    length = float(_FIRST_LENGTH)
    if previous:
        least = min(_USUAL_LENGTH, max(2 * _FIRST_LENGTH, _EARLY_STEPS * draws))
        each = _TIMES_PER_WARMUP_DRAW * min(time, max(_LOWEST_CAP, settings.max_steps_per_draw))
        wanted = max(least, time * _LEAST_TIMES, each * draws)
        # A poor preconditioner is about to improve, so its long times are followed with caution.
        length = min(wanted, 2 * previous.length * max(1, draws / previous.draws))
    if settings.steps_per_draw is not None:  # only more draws can lengthen the window
        steps = settings.steps_per_draw
        needed = min(length, max(_FIRST_LENGTH, start * steps / 2))
        return WindowPlan(start, start + max(draws, math.ceil(needed / steps)), steps)
    steps = math.ceil(length / draws - _SLACK)
    if mixing.is_conditional and not previous:
        # Other steps' variables are still at their start, given which a scale may fall without end.
        steps = _FIRST_CONDITIONAL_STEPS
    elif mixing.is_conditional:  # they warm up only as fast as this step's draws mix
        steps = max(steps, mixing.steps_per_draw())
    steps = min(max(1, steps), settings.max_steps_per_draw)
    return WindowPlan(start, start + max(draws, math.ceil(_FIRST_LENGTH / steps)), steps)


def _next_end(draw: int) -> int:
    end = next((end for end in _ENDS if end > draw), _ENDS[-1])
    while end <= draw:
        end *= 2
    return end
