"""The sampler statistics that warm-up sets. The kernel's own are in its ``DrawStats``."""

from typing import NamedTuple

# The start of the name of a statistic, for each discrete variable.
STUCK = "stuck_"


class WarmupStats(NamedTuple):
    """Every draw reports these. They stay the same once warm-up ends."""

    target_accept: float
    reached_max_steps: bool = False
    unsettled: bool = False
    imprecise: bool = False
    reparameterised: bool = False
    map_gradients: int = 0
