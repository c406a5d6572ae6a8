"""Tell a discrete element that is stuck from one that the data force.

Neither moves, and both have other values that are improbable *given everything else*. A stuck one
has a value that becomes plausible once everything else has made room for it. So each is set to
another value, the rest climbs to its best, and the two conditional modes are compared.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from pymc_mala._chain.descent import Start
from pymc_mala._chain.protocols import Gradient
from pymc_mala._kernel.factor import Factor
from pymc_mala._kernel.sweep import GREEDY

if TYPE_CHECKING:
    from pymc_mala._discrete.sweeps import BoundSweeps

# A value is plausible at these log odds against the one that is held.
_PLAUSIBLE = -4.0
# The most elements of a variable that are tried, and the steps of one climb.
_MOST_TRIED, _MOST_STEPS = 24, 15
# A climb ends if this many times the gain that M predicts would not be enough.
_OPTIMISM = 3
_GREEDY_SWEEPS = 2


def stuck_elements(
    sweeps: "BoundSweeps", density: Gradient, z: np.ndarray, factor: Factor
) -> list[int]:
    """Return, for each variable, the flat position of one element that is stuck, or else −1."""
    found, sites, values = [-1] * len(sweeps.names), sweeps.arrays.sites, sweeps.arrays.values
    has_moved = sweeps.arrays.moves[sites["place"]] != 0
    still = np.flatnonzero(~has_moved & (sites["lower"] < sites["upper"]))
    if not still.size:
        return found
    before, moves = values.copy(), sweeps.arrays.moves.copy()
    try:
        with np.errstate(all="ignore"):
            search = _ModeSearch(sweeps, density, z, factor)
            for v, where in enumerate(sweeps.places):
                own = [i for i in still.tolist() if where.start <= sites[i]["place"] < where.stop]
                for i in own[:: math.ceil(len(own) / _MOST_TRIED) or 1]:
                    if any(search.is_plausible(i, value) for value in search.other_values(i)):
                        found[v] = int(sites[i]["place"]) - where.start
                        break
    finally:
        values[:], sweeps.arrays.moves[:] = before, moves
    return found


class _ModeSearch:
    def __init__(
        self, sweeps: "BoundSweeps", density: Gradient, z: np.ndarray, factor: Factor
    ) -> None:
        self._sweeps, self._density, self._factor = sweeps, density, factor
        self._rng = np.random.default_rng(0)  # apart from the chain's, whose draws stay the same
        self._base = self._climb(self._relaxed(z), -math.inf)
        # In a funnel there is no mode, so the held value gets to climb as far as any other.
        self._height = self._climb(self._base, -math.inf).logp
        self._values = sweeps.arrays.values.copy()

    def other_values(self, i: int) -> Iterator[int]:
        site = self._sweeps.arrays.sites[i]
        value = int(self._values[0, site["place"]])
        return (x for x in (value - 1, value + 1) if site["lower"] <= x <= site["upper"])

    def is_plausible(self, i: int, value: int) -> bool:
        sweeps, base = self._sweeps, self._base
        site, bounds = sweeps.arrays.sites[i], sweeps.arrays.sites[i][["lower", "upper"]].item()
        sweeps.arrays.values[:] = self._values
        sweeps.arrays.values[:, site["place"]] = site["lower"] = site["upper"] = value
        try:
            start = self._relaxed(base.position)
        finally:
            site["lower"], site["upper"] = bounds
        if not start.is_valid():
            return False
        end = self._climb(start, self._height + _PLAUSIBLE)
        if not end.logp > self._height + _PLAUSIBLE:
            return False
        # Laplace's correction along the way that was climbed: a narrow mode holds less.
        way, sweeps.arrays.values[:] = end.position - base.position, self._values
        held = (base.grad - Start.at(self._density, end.position).grad) @ way
        narrowing = (start.grad - end.grad) @ way / held
        return end.logp - math.log(max(1.0, narrowing)) / 2 > self._height + _PLAUSIBLE

    def _relaxed(self, z: np.ndarray) -> Start:
        sweeps = self._sweeps
        for _ in range(_GREEDY_SWEEPS * sweeps.are_tied):
            sweeps.sweep(z, GREEDY, self._rng)
        return Start(z, -math.inf, z) if sweeps.impossible(z) else Start.at(self._density, z)

    def _climb(self, point: Start, goal: float) -> Start:
        """Climb by conjugate gradients, with M as the preconditioner."""
        direction, last = np.zeros_like(point.position), math.inf
        for _ in range(_MOST_STEPS):
            uphill = self._factor.covariance_times(point.grad)
            promise = uphill @ point.grad
            if not promise > 0.01 or point.logp + _OPTIMISM * promise / 2 < goal:
                break
            direction, last = uphill + promise / last * direction, promise
            slope, step = point.grad @ direction, min(1.0, promise**-0.5)
            near = Start.at(self._density, point.position + step * direction)
            bend = slope - near.grad @ direction
            if bend > 0:  # the top of the parabola through the two slopes
                far = Start.at(self._density, point.position + step * slope / bend * direction)
                near = far if far.is_valid() and not far.logp < near.logp else near
            if not (near.is_valid() and near.logp > point.logp):
                break
            point = near
        return point
