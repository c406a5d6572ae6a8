"""A sampler's settings, once they are checked."""

import math
from typing import NamedTuple

from pymc_mala._kernel.factor import Factor

# A draw of this many transitions takes minutes on the smallest model.
MAX_STEPS_PER_DRAW = 10**9
# The last of this many retries takes a million gradients.
MAX_RETRIES = 10


class Settings(NamedTuple):
    """What the user gave. ``None``, or a kind in place of a factor, asks for tuning."""

    step_size: float | None
    preconditioner: Factor | str
    steps_per_draw: int | None
    target_accept: float
    max_steps_per_draw: int
    damping: float | None  # infinite for MALA
    reparam: bool = False  # whether warm-up learns a change of variables
    retries: int | None = 0  # the most further tries of a transition; None for "auto"
    multistart: int | None = 0  # the starts of the search for modes; None for "auto"

    @property
    def is_kinetic(self) -> bool:
        return self.damping != math.inf

    @property
    def needs_tuning(self) -> bool:
        numbers = self.step_size, self.steps_per_draw, self.damping
        return isinstance(self.preconditioner, str) or None in numbers
