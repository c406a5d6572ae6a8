"""Warm-up's part in the step size: where it starts in each window, and how fast it may change.

The kernel takes a Robbins-Monro step in log ε after each transition.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

from pymc_mala._chain.settings import Settings

_NORMAL = NormalDist()
# If the log of a variance in M changes by this much, ε starts afresh.
_LARGE_CHANGE = math.log(100)


class StepSize(NamedTuple):
    """ε, and how often its error has changed sign, which divides the gain."""

    value: float
    sign_changes: float = 1.0

    @classmethod
    def initial(cls, settings: Settings, size: int) -> "StepSize":
        return cls(settings.step_size or initial_step_size(size, settings.target_accept))

    def after_new_preconditioner(
        self, initial: "StepSize", change: float, is_settled: bool
    ) -> "StepSize":
        """The more M changed, the less the earlier transitions say about the new step size."""
        kept = 0.5 / (1 + 10 * change) if is_settled else 0.0
        value = initial.value if change > _LARGE_CHANGE else self.value
        return StepSize(value, max(1.0, kept * self.sign_changes))

    def after_funnel(self, was_funnel: bool, is_funnel: bool, time: float) -> "StepSize":
        """An ε that changed faster than the chain mixes would follow a funnel's width."""
        kept = self.sign_changes if was_funnel == is_funnel else 1.0
        if is_funnel:
            kept = max(time, kept) if was_funnel else time
        return StepSize(self.value, kept)


def initial_step_size(size: int, target_accept: float) -> float:
    """Return the ε that gives this acceptance on a standard normal, in many dimensions.

    There, acceptance is 2 Φ(−u) with u = ε³ √d / 8 (Roberts and Rosenthal, 1998).
    """
    return (8 * _quantile(target_accept) / size**0.5) ** (1 / 3)


def gain(target_accept: float) -> float:
    """Return the Robbins-Monro gain: the inverse slope of acceptance in log ε, in that limit."""
    u = _quantile(target_accept)
    return 1 / (6 * u * _NORMAL.pdf(u))


def energy_error(target_accept: float) -> float:
    """Return the SD of log α at this acceptance, in that limit."""
    return 2 * _quantile(target_accept)


def _quantile(acceptance: float) -> float:
    return -_NORMAL.inv_cdf(acceptance / 2)
