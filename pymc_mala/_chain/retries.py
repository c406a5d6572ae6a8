"""Warm-up's part in retries: how often they are allowed, and how a funnel is tuned for.

On most posteriors a retry seldom succeeds, so only some transitions may make one. Which ones
depends on their count alone, so each kind of transition still leaves the posterior invariant. In a
funnel all may, and then M and ε are fitted to its wider half, since retries serve the other.
"""

import math

import numpy as np

from pymc_mala._chain import step_size
from pymc_mala._chain.settings import Settings
from pymc_mala._kernel.factor import Factor
from pymc_mala._kernel.records import State

# The further tries under "auto". The last has steps of ε/1024, and takes that many gradients.
_AUTO_RETRIES = 5
# Outside a funnel, retries may add this share of gradients. At a hard edge, that takes an interval
# of about 30.
_BUDGET, _FIRST_INTERVAL, _LONGEST_INTERVAL = 0.05, 16, 32
# The gradients of one retry, which are added to those counted so that a short window is cautious.
_ONE_RETRY = 3
# A funnel mixes this many times more slowly than a normal, or half as many once it is tuned for.
_SLOWNESS = 10.0
# A window's spread is this quantile of its gradients over their median. The first figure is a hint
# of a funnel, and the last shows one. A window may see only part of it, so the second is enough
# to go on with. Bounded changes of scale, such as a banana's, seldom pass that.
_STEEP, _HINT, _KNOWN_SPREAD, _SPREAD = 0.98, 3.0, 5.0, 7.0
# It also shows a funnel if this share of transitions moves by steps of ε/16 or less.
_NARROW_SHARE = 0.01
# With a longer interval, a chain seldom enters a neck, so a hint earns a window's trial. Before
# the first of these draws, windows are too short to judge. After the last, the usual warm-up has
# no time to undo a trial.
_SHORT_INTERVAL, _FIRST_JUDGED, _LAST_TRIAL = 4, 160, 400
_FEWEST_ROWS = 64
# In a funnel, a retried transition counts in tuning as if its rejection rate were this many times
# the target's. So ε grows until half of MALA's are retried, or a seventh of KineticMALA's.
_RETRY_PENALTY = 1.3
# Windows seldom reach both ends of a funnel, so they measure a third to a half of its true time.
FUNNEL_TIME_MARGIN = 3.0

# Whether a chain is tuned for a funnel: no, for one window to see if it has a neck, or yes.
NO_FUNNEL, ON_TRIAL, FUNNEL = range(3)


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
    if narrow or spread > (_KNOWN_SPREAD if before == FUNNEL else _SPREAD):
        return FUNNEL
    rationed = state.warmup.retry_interval > _SHORT_INTERVAL
    return ON_TRIAL if spread > _HINT and rationed and draws <= _LAST_TRIAL else NO_FUNNEL


def tune(state: State, settings: Settings, for_funnel: bool) -> None:
    """From a window's counts, set how often retries are allowed, and what they count in tuning."""
    now, tuned = state.transition, state.warmup
    lenient = max(0.0, 1 - _RETRY_PENALTY * (1 - settings.target_accept))
    tuned.retried_acceptance = lenient if for_funnel else 0.0
    if settings.retries is None:
        extra = (now.window_gradients - now.window_steps + _ONE_RETRY) / (_allowed(state) + 1)
        interval = min(_LONGEST_INTERVAL, math.ceil(extra / _BUDGET))
        tuned.retry_interval = 1 if for_funnel else interval


def crossings(before: int, after: int, usual: float, time: float) -> float:
    """Return what divides the gain of step-size tuning in the next window."""
    if after == NO_FUNNEL:
        return usual if before == NO_FUNNEL else 1.0
    # An ε that changed faster than the chain mixes would follow the width of wherever it is.
    return time if before == NO_FUNNEL else max(time, usual)


def _allowed(state: State) -> float:
    return state.transition.window_steps / state.warmup.retry_interval


def wider_half(x: np.ndarray, g: np.ndarray, factor: Factor) -> tuple[np.ndarray, np.ndarray]:
    """Return the centred draws and gradients of the rows whose gradients are the gentlest."""
    steepness = _steepness(g, factor)
    wide = steepness <= np.median(steepness)
    return x[wide] - x[wide].mean(axis=0), g[wide] - g[wide].mean(axis=0)


def _steepness(g: np.ndarray, factor: Factor) -> np.ndarray:
    # The rows were centred on their mean, which one steep row can pull far from 0.
    return np.abs(factor.whitened(g - np.median(g, axis=0))).max(axis=1)
