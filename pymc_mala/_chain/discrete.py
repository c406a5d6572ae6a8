"""Discrete variables outside the kernel: a valid start for them, and the pace of their sweeps."""

import math
from typing import Any, Protocol

import numpy as np
from numpy.random import BitGenerator

from pymc_mala._compat.numba import compiled
from pymc_mala._kernel import sweep

# An impossible start gets this many sweeps, whose moves grow to 2 to this power and begin again.
_REPAIRS, _LONGEST = 200, 20


class Sweeps(Protocol):
    """A chain's discrete values, and what the kernel needs to update them."""

    arrays: sweep.Arrays
    values: np.ndarray  # two rows, which are equal between sweeps
    scales: np.ndarray
    moves: np.ndarray
    units: np.ndarray
    names: list[str]
    places: list[slice]  # of each variable in the values
    calls: int  # of compiled functions, in a sweep
    are_tied: bool  # whether any two units share a term

    def impossible(self, z: np.ndarray) -> list[str]:
        """Return the variables with a term that is not finite, at a position of the chain's."""

    def fail(self, status: int) -> None:
        """Raise what stopped a sweep."""


def period(sweeps: Sweeps, size: int, kinetic: bool) -> int:
    """Return the transitions between sweeps, from the work that each takes.

    If a sweep costs w gradients, and the continuous variables take t transitions to follow it, then
    mixing takes work in proportion to (period + t) (1 + w / period). That is least at √(w t).
    """
    work = 1 + sweeps.calls / 2  # its calls take no gradient, and one must follow it
    follow = 1.5 * size ** (1 / 4) if kinetic else 3 * size ** (1 / 3)
    return max(1, round(math.sqrt(work * follow)))


@compiled
def _sweep(arrays: Any, z: np.ndarray, mode: int, generator: BitGenerator) -> int:
    return sweep.sweep(arrays, z, mode, generator)


def sweep_once(sweeps: Sweeps, z: np.ndarray, mode: int, rng: np.random.Generator) -> int:
    """Sweep at a position of the chain's, and return how many units changed."""
    changed: int = _sweep(sweeps.arrays, z, mode, rng.bit_generator)
    if changed < 0:
        sweeps.fail(changed)
    return changed


def repair(sweeps: Sweeps, z: np.ndarray, rng: np.random.Generator) -> list[str]:
    """Move values that are impossible, and return the variables that still are."""
    values, units = sweeps.values, sweeps.units
    values[:, units["place"]] = np.clip(values[0, units["place"]], units["lower"], units["upper"])
    for attempt in range(_REPAIRS):
        if not (left := sweeps.impossible(z)):
            break
        sweeps.scales[:] = 2.0 ** (attempt % _LONGEST)
        sweep_once(sweeps, z, sweep.REPAIR, rng)
    sweeps.scales[:] = 1 + np.sqrt(np.abs(values[0]))  # about a count's standard deviation
    sweeps.moves[:] = 0
    return left
