"""Tell a discrete element that is stuck from one that the data force.

Neither moves, and both have other values that are improbable *given everything else*. A stuck one
has a value that becomes plausible once everything else has made room for it. So each is set to
another value, the rest climbs to its best, and the two summits are compared.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from pymc_mala._chain.descent import Start
from pymc_mala._chain.discrete import Sweeps, sweep_once
from pymc_mala._kernel.factor import Factor
from pymc_mala._kernel.sweep import GREEDY

# The start of the name of a statistic, for each discrete variable.
STUCK = "stuck_"
# A value is plausible at these log odds against the one that is held.
_PLAUSIBLE = -4.0
# The most elements of a variable that are tried, and the steps of one climb.
_MOST_TRIED, _MOST_STEPS = 24, 15
# A climb ends if this many times the gain that M predicts would not be enough.
_OPTIMISM = 3
_GREEDY_SWEEPS = 2

Density = Callable[..., float]


def stuck_elements(sweeps: Sweeps, density: Density, z: np.ndarray, factor: Factor) -> list[int]:
    """Return, for each variable, the flat position of one element that is stuck, or else −1."""
    found, units, values = [-1] * len(sweeps.names), sweeps.units, sweeps.values
    still = np.flatnonzero((sweeps.moves[units["place"]] == 0) & (units["lower"] < units["upper"]))
    if not still.size:
        return found
    before, moves = values.copy(), sweeps.moves.copy()
    try:
        with np.errstate(all="ignore"):
            probe = _Probe(sweeps, density, z, factor)
            for v, where in enumerate(sweeps.places):
                own = [i for i in still.tolist() if where.start <= units[i]["place"] < where.stop]
                for i in own[:: math.ceil(len(own) / _MOST_TRIED) or 1]:
                    if any(probe.is_plausible(i, value) for value in probe.other_values(i)):
                        found[v] = int(units[i]["place"]) - where.start
                        break
    finally:
        values[:], sweeps.moves[:] = before, moves
    return found


class _Probe:
    def __init__(self, sweeps: Sweeps, density: Density, z: np.ndarray, factor: Factor) -> None:
        self._sweeps, self._density, self._factor = sweeps, density, factor
        self._rng = np.random.default_rng(0)  # apart from the chain's, whose draws stay the same
        self._base = self._climb(self._relaxed(z), -math.inf)
        # In a funnel there is no summit, so the held value gets to climb as far as any other.
        self._height = self._climb(self._base, -math.inf).logp
        self._values = sweeps.values.copy()

    def other_values(self, i: int) -> Iterator[int]:
        unit = self._sweeps.units[i]
        value = int(self._values[0, unit["place"]])
        return (x for x in (value - 1, value + 1) if unit["lower"] <= x <= unit["upper"])

    def is_plausible(self, i: int, value: int) -> bool:
        sweeps, base = self._sweeps, self._base
        unit, bounds = sweeps.units[i], sweeps.units[i][["lower", "upper"]].item()
        sweeps.values[:] = self._values
        sweeps.values[:, unit["place"]] = unit["lower"] = unit["upper"] = value
        try:
            start = self._relaxed(base.position)
        finally:
            unit["lower"], unit["upper"] = bounds
        if not start.is_valid():
            return False
        end = self._climb(start, self._height + _PLAUSIBLE)
        if not end.logp > self._height + _PLAUSIBLE:
            return False
        # Laplace's correction along the way that was climbed: a narrow summit holds less.
        way, sweeps.values[:] = end.position - base.position, self._values
        held = (base.grad - Start.at(self._density, end.position).grad) @ way
        narrowing = (start.grad - end.grad) @ way / held
        return end.logp - math.log(max(1.0, narrowing)) / 2 > self._height + _PLAUSIBLE

    def _relaxed(self, z: np.ndarray) -> Start:
        sweeps = self._sweeps
        for _ in range(_GREEDY_SWEEPS * sweeps.are_tied):
            sweep_once(sweeps, z, GREEDY, self._rng)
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
