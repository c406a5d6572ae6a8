"""Warm-up's part in the damping of the kinetic chain."""

import math

from pymc_mala._chain.window import Summary

# At the start, and while the chain falls toward the typical set and must shed energy.
INITIAL, _FALLING = 1.0, 2.0


def update(summary: Summary, step_size: float, size: int) -> float:
    """Balance the two ways in which the kinetic chain is slow.

    It crosses a direction of width L in a time of about γ L², and renews its energy H in one of
    about Var(H)/(γ d). The slowest time measured stands for L².
    """
    if summary.drifting:
        return _FALLING
    energy_variance = max(1.0, summary.logp_variance / size + 0.5)  # for each dimension
    return min(INITIAL, math.sqrt(energy_variance / (summary.times[0].max() * step_size)))
