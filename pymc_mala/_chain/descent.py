"""Bring a chain down from a start so far out that exact transitions cannot.

On an exponential wall of height U, a step of length δ errs in energy by about U δ³, so a chain that
must keep that below 1 takes some U^⅓ steps. Past 1e16, rounding hides what a step gains, and it
stands still. Steps that follow only the signs of the gradient (Rprop; Riedmiller and Braun, 1993)
care for neither, and do not fling the other coordinates away.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Transitions manage from this far below a log density of 0, and from this much more a dimension.
_HIGH, _HIGH_FOR_EACH = 1e5, 100
_FIRST_STEP, _GROWTH, _MOST_STEPS = 1e-4, 1.5, 1000
# The descent ends when this many steps together gain less than this share, unless it is still
# gathering pace: what a step promises has grown by the last factor in a fifth as many steps.
_PATIENCE, _LEAST_SHARE, _FASTER = 25, 0.1, 2
# Rounding may lower the log density by this share in a step that goes uphill.
_ROUNDING = 1e-14


class Start(NamedTuple):
    """A point from which a chain or a search starts, with its log density and gradient."""

    position: np.ndarray
    logp: float
    grad: np.ndarray

    @classmethod
    def at(cls, density: Callable[..., float], position: np.ndarray) -> "Start":
        grad = np.empty((1, position.size))
        return cls(position, density(position[None], grad), grad[0])

    def is_valid(self) -> bool:
        return bool(np.isfinite(self.logp) and np.isfinite(self.grad).all())


def descend(density: Callable[..., float], start: Start) -> Start:
    """Return a point that is not extremely improbable. It is no optimum, so starts stay apart."""
    steps = np.full(start.position.size, _FIRST_STEP)
    high, history = _HIGH + _HIGH_FOR_EACH * steps.size, [start.logp]
    promised = []
    while start.logp < -high and len(history) < _MOST_STEPS:
        signs = np.sign(start.grad)
        trial = Start.at(density, start.position + steps * signs)
        overshot = signs * trial.grad < 0
        if trial.is_valid() and trial.logp >= start.logp * (1 + _ROUNDING):
            start, steps = trial, steps * np.where(overshot, 0.5, _GROWTH)
        else:
            steps *= np.where(overshot, 0.25, 0.5)
        history.append(start.logp)
        promised.append(steps @ abs(start.grad))
        is_slow = len(history) > _PATIENCE and start.logp < (1 - _LEAST_SHARE) * history[-_PATIENCE]
        if is_slow and not promised[-1] > _FASTER * promised[-1 - _PATIENCE // 5]:
            break
    return start
