"""Warm-up's part in retries: how often they are allowed, and how a funnel is tuned for.

On most posteriors a retry seldom succeeds, so only some transitions may make one. Which ones
depends on their count alone, so each kind of transition still leaves the posterior invariant. In a
funnel all may, and M and ε are fitted to its wide part, since retries serve the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_mala._chain.settings import Settings
from pymc_mala._kernel.factor import Factor
from pymc_mala._kernel.records import Counts

# Whether a chain is tuned for a funnel: no, for one window to see if it has a neck, or yes.
NO_FUNNEL, ON_TRIAL, FUNNEL = range(3)
# Windows seldom reach both ends of a funnel, so they measure a third to a half of its true time.
TIME_MARGIN = 3.0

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


class Funnel(NamedTuple):
    """What the windows so far have shown of funnels and of retries."""

    status: int = NO_FUNNEL
    cost: float = 1.0  # the gradients to expect of a transition
    retry_interval: int = 1  # outside a funnel

    @classmethod
    def initial(cls, settings: Settings) -> "Funnel":
        return cls(retry_interval=_FIRST_INTERVAL if settings.retries is None else 1)

    @property
    def is_tuned_for(self) -> bool:
        """Whether M and ε are fitted to a funnel's wide part, if only on trial."""
        return self.status != NO_FUNNEL

    def next_status(
        self, counts: Counts, g: np.ndarray, factor: Factor, slowness: float, draws: int
    ) -> int:
        """Judge a window by its retries, its gradients, and its time over that on a normal."""
        if len(g) < _FEWEST_ROWS or draws < _FIRST_JUDGED:
            return self.status
        if slowness < (_SLOWNESS / 2 if self.is_tuned_for else _SLOWNESS):
            return NO_FUNNEL
        median, steep = np.quantile(_steepness(g, factor), [0.5, _STEEP])
        spread = steep / median if median > 0 else 0.0
        is_narrow = counts.narrow > _NARROW_SHARE * self._allowed(counts)
        if is_narrow or spread > (_KNOWN_SPREAD if self.is_tuned_for else _SPREAD):
            return FUNNEL
        return ON_TRIAL if spread > _HINT and not self.is_tuned_for else NO_FUNNEL

    def update(self, status: int, counts: Counts, settings: Settings) -> "Funnel":
        """Take up a new status, and what retries cost in the window that has just run."""
        if self.is_tuned_for:  # a funnel's costliest window counts
            cost = counts.gradients / max(1, counts.transitions)
            return Funnel(status, max(cost, self.cost), self.retry_interval)
        extra = (counts.gradients - counts.transitions + _ONE_RETRY) / (self._allowed(counts) + 1)
        interval = min(_LONGEST_INTERVAL, max(1, math.ceil(extra / _BUDGET)))
        return Funnel(status, 1.0, interval if settings.retries is None else 1)

    def acceptances(self, settings: Settings) -> tuple[float, float]:
        """Return what ε is tuned to, and the least that a retried transition counts for."""
        target = settings.target_accept
        if not self.is_tuned_for:
            return target, 0.0
        target = max(1 - _MORE_REJECTIONS * (1 - target), min(target, _LOWEST_TARGET))
        return target, max(0.0, 1 - _RETRY_PENALTY * (1 - target))

    def most_steps(self, settings: Settings, share: float = 1.0) -> int:
        """Return the most transitions for a draw that has this share of a stored one's work."""
        most = settings.max_steps_per_draw
        return min(most, math.ceil(share * _MOST_GRADIENTS * most / self.cost))

    def _allowed(self, counts: Counts) -> float:
        """Return how many of the window's transitions were allowed to retry."""
        return counts.transitions / (1 if self.is_tuned_for else self.retry_interval)


def most_retries(settings: Settings) -> int:
    """Return the most further tries of a transition."""
    return _AUTO_RETRIES if settings.retries is None else settings.retries


def wide_part(x: np.ndarray, g: np.ndarray, factor: Factor) -> tuple[np.ndarray, np.ndarray]:
    """Return the centred draws and gradients of the rows whose gradients are the gentlest."""
    steepness = _steepness(g, factor)
    wide = steepness <= np.quantile(steepness, WIDE_SHARE)
    return x[wide] - x[wide].mean(axis=0), g[wide] - g[wide].mean(axis=0)


def _steepness(g: np.ndarray, factor: Factor) -> np.ndarray:
    # The rows were centred on their mean, which one steep row can pull far from 0.
    return np.abs(factor.whitened(g - np.median(g, axis=0))).max(axis=1)
