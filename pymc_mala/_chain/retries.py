"""Warm-up's part in retries: how often they are allowed, and how a funnel is tuned for.

On most posteriors a retry seldom succeeds, so only some transitions may make one. Which ones
depends on their count alone, so each kind of transition still leaves the posterior invariant. In a
funnel all may, and M and ε are fitted to its wide part, since retries serve the rest.
"""

import math

import numpy as np

from pymc_mala._chain import step_size
from pymc_mala._chain.settings import Settings
from pymc_mala._kernel.factor import Factor
from pymc_mala._kernel.records import State

# Whether a chain is tuned for a funnel: no, for one window to see if it has a neck, or yes.
NO_FUNNEL, ON_TRIAL, FUNNEL = range(3)
# Windows seldom reach both ends of a funnel, so they measure a third to a half of its true time.
FUNNEL_TIME_MARGIN = 3.0

# The further tries under "auto". The last has steps of ε/1024, and takes that many gradients.
_AUTO_RETRIES = 5
# Outside a funnel, retries may add this share of gradients. At a hard edge, that takes an interval
# of about 30.
_BUDGET, _FIRST_INTERVAL, _LONGEST_INTERVAL = 0.05, 16, 32
# The gradients of one retry, which are added to those counted so that a short window is cautious.
_ONE_RETRY = 3
# Where nearly every transition needs the longest try, a run would take a thousand times as long.
# So draws are shortened until they take about this many gradients for each of `max_steps_per_draw`.
_MOST_GRADIENTS = 32

# Before this draw, or with fewer rows, a window is too short to show a funnel.
_FIRST_JUDGED, _FEWEST_ROWS = 160, 64
# A funnel mixes this many times more slowly than a normal, or half as many once it is tuned for.
_SLOWNESS = 10.0
# A window's spread is this quantile of its gradients over their median. The first figure earns a
# trial, and the last shows a funnel without one. Bounded changes of scale, as in a banana or a
# spike and slab, seldom pass the second, which is enough in a trial and after it.
_STEEP, _HINT, _KNOWN_SPREAD, _SPREAD = 0.98, 3.0, 5.5, 7.0
# It also shows a funnel if this share of transitions moves by steps of ε/16 or less.
_NARROW_SHARE = 0.03

# M is fitted to this share of a funnel's draws. Time in the wide end grows as the inverse square
# of the step, and the cost of retries only as the step, so it pays to lean far that way.
WIDE_SHARE = 0.3
# Between any two tries lies a band of widths where both often fail, which alone takes a tenth of
# transitions. So the rejection rate may be this many times the target's, up to the best for MALA.
_MORE_REJECTIONS, _LOWEST_TARGET = 3, 0.574
# A retried transition counts as this many times that rate, so ε grows until about half are retried.
_RETRY_PENALTY = 1.2


def set_up(state: State, settings: Settings) -> None:
    """Give a new chain its settings for retries."""
    tuned = state.warmup
    tuned.retries = _AUTO_RETRIES if settings.retries is None else settings.retries
    tuned.retry_interval = _FIRST_INTERVAL if settings.retries is None else 1
    tuned.shortfall = 1 + step_size.energy_error(settings.target_accept)


def next_shape(
    state: State, before: int, g: np.ndarray, factor: Factor, slowness: float, draws: int
) -> int:
    """Judge a window by its retries, its gradients, and its time over that on a standard normal."""
    if len(g) < _FEWEST_ROWS or draws < _FIRST_JUDGED:
        return before
    if slowness < (_SLOWNESS if before == NO_FUNNEL else _SLOWNESS / 2):
        return NO_FUNNEL
    median, steep = np.quantile(_steepness(g, factor), [0.5, _STEEP])
    spread = steep / median if median > 0 else 0.0
    narrow = state.transition.window_narrow > _NARROW_SHARE * _allowed(state)
    if narrow or spread > (_SPREAD if before == NO_FUNNEL else _KNOWN_SPREAD):
        return FUNNEL
    return ON_TRIAL if spread > _HINT and before == NO_FUNNEL else NO_FUNNEL


def tune(state: State, settings: Settings, for_funnel: bool) -> None:
    """From a window's counts, set how often retries are allowed, and what ε is tuned to."""
    now, tuned, target = state.transition, state.warmup, settings.target_accept
    if settings.retries is None and not tuned.in_funnel:
        extra = (now.window_gradients - now.window_steps + _ONE_RETRY) / (_allowed(state) + 1)
        tuned.retry_interval = min(_LONGEST_INTERVAL, max(1, math.ceil(extra / _BUDGET)))
    if for_funnel:
        target = max(1 - _MORE_REJECTIONS * (1 - target), min(target, _LOWEST_TARGET))
    tuned.in_funnel, tuned.target_accept = for_funnel, target
    tuned.retried_acceptance = for_funnel * max(0.0, 1 - _RETRY_PENALTY * (1 - target))


def cost(state: State, before: float) -> float:
    """Return the gradients to expect of a transition. A funnel's costliest window counts."""
    own = state.transition.window_gradients / max(1, state.transition.window_steps)
    return max(own, before) if state.warmup.in_funnel else 1.0


def most_steps(settings: Settings, cost: float, share: float = 1.0) -> int:
    """Return the most transitions for a draw that has this share of a stored one's work."""
    most = settings.max_steps_per_draw
    return min(most, math.ceil(share * _MOST_GRADIENTS * most / cost))


def crossings(before: int, after: int, usual: float, time: float) -> float:
    """Return what divides the gain of step-size tuning in the next window."""
    if after == NO_FUNNEL:
        return usual if before == NO_FUNNEL else 1.0
    # An ε that changed faster than the chain mixes would follow the width of wherever it is.
    return time if before == NO_FUNNEL else max(time, usual)


def wide_part(x: np.ndarray, g: np.ndarray, factor: Factor) -> tuple[np.ndarray, np.ndarray]:
    """Return the centred draws and gradients of the rows whose gradients are the gentlest."""
    steepness = _steepness(g, factor)
    wide = steepness <= np.quantile(steepness, WIDE_SHARE)
    return x[wide] - x[wide].mean(axis=0), g[wide] - g[wide].mean(axis=0)


def _allowed(state: State) -> float:
    """Return how many of the window's transitions were allowed to retry."""
    tuned = state.warmup
    return state.transition.window_steps / (1 if tuned.in_funnel else tuned.retry_interval)


def _steepness(g: np.ndarray, factor: Factor) -> np.ndarray:
    # The rows were centred on their mean, which one steep row can pull far from 0.
    return np.abs(factor.whitened(g - np.median(g, axis=0))).max(axis=1)
