"""Dispersed starts at which the density and its gradient are both finite."""

import functools
from collections.abc import Collection, Mapping

import numpy as np
from pymc.exceptions import SamplingError

from pymc_mala._chain.descent import Start
from pymc_mala._model.density import Density
from pymc_mala._model.target import Target

# Jitter is uniform in ±1 like PyMC's. Each failure shrinks it, to 1e-5 at the last try.
_TRIES = 110
_SHRINK = 0.9
# Jitter may cost this many times the size of the log density. On the coefficient of a year or an
# income, a unit costs e to the power of thousands.
_LARGEST_DROP = 100


def away_from_default(target: Target, point: Mapping[str, np.ndarray]) -> set[str]:
    """Return the random variables that are not at PyMC's default, so were put where they are."""
    default = target.default_point()
    return {
        target.model.values_to_rvs[value].name
        for value in target.variables
        if not np.array_equal(point[value.name], default[value.name])
    }


def jitter_mask(target: Target, jitter: bool, given: Collection[str]) -> np.ndarray:
    """Mark the continuous variables' coordinates, unless they are ``given`` or have an initval."""
    mask = np.zeros(target.layout.size, dtype=bool)
    for value in target.variables:
        variable = target.model.values_to_rvs[value]
        initval = target.model.rvs_to_initial_values.get(variable)
        chosen = variable.name in given or not (initval is None or _is_support_point(initval))
        mask[target.layout.parts[value.name][0]] = jitter and not chosen
    return mask[: target.continuous.size]


def _is_support_point(initval: object) -> bool:
    return isinstance(initval, str) and initval != "prior"


class _Surroundings:
    """The density around a start, in the chain's coordinates."""

    def __init__(self, density: Density, position: np.ndarray, mask: np.ndarray) -> None:
        self._density, self._position, self._mask = density, position, mask
        self._centre = position
        if density.map is not None:
            self._centre = np.nan_to_num(density.map.from_model(position, position, mask & False))

    @functools.cached_property
    def _floor(self) -> float:
        level = self.at(np.zeros_like(self._centre)).logp
        return level - _LARGEST_DROP * (abs(level) + self._centre.size)

    def _is_far_down(self, start: Start) -> bool:
        # The first test spares most starts the density at the centre.
        return start.logp < -_LARGEST_DROP * self._centre.size and start.logp < self._floor

    def at(self, offset: np.ndarray) -> Start:
        return Start.at(self._density, self.moved(offset))

    def moved(self, offset: np.ndarray) -> np.ndarray:
        """Move the jittered coordinates. The others keep their values in the model."""
        z = self._centre + offset
        if self._density.map is not None and not self._mask.all():
            z = self._density.map.from_model(self._position, z, self._mask)
        return z

    def near(self, offset: np.ndarray) -> Start:
        """Shorten the offset in the coordinates that make the density plunge, and in no others."""
        for _ in range(_TRIES):
            start = probe = self.at(offset)
            share = 1.0
            while not probe.is_valid() and share > _SHRINK**_TRIES and np.isfinite(self._floor):
                probe = self.at((share := share / 2) * offset)
            if not (offset.any() and probe.is_valid() and self._is_far_down(probe)):
                break  # near enough, or else past an edge of the support
            blame = np.abs(probe.grad / np.abs(probe.grad).max() * offset)
            offset = np.where(blame >= blame.max() / 2, offset * share / 2, offset)
        return start


def find_start(
    target: Target,
    density: Density,
    position: np.ndarray,
    mask: np.ndarray,
    rng: np.random.Generator,
) -> Start:
    """Return a valid start, jittered where the mask is set."""
    position, values = np.split(position, [target.continuous.size])
    around = _Surroundings(density, position, mask)
    if density.sweeps is not None:
        density.sweeps.arrays.values[:] = values
        left = density.sweeps.repair(around.moved(np.zeros_like(position)), rng)
        if left and mask.any():  # the fault may be in the very centre
            left = density.sweeps.repair(around.moved(mask * rng.uniform(-1, 1, mask.size)), rng)
        if left:
            raise SamplingError(
                f"No value of {', '.join(map(repr, left))} was found at which the model is "
                "possible. Pass one in `initvals`, or call `model.debug()` to find the term."
            )
    radii = [_SHRINK**attempt for attempt in range(_TRIES)] if mask.any() else []
    for radius in [*radii, 0.0]:
        _, logp, grad = start = around.near(mask * rng.uniform(-radius, radius, position.size))
        if start.is_valid():
            return start
    where = "at the start" + (f", and at {_TRIES} points around it" if radii else "")
    if np.isfinite(logp):
        names = target.continuous.names_where(~np.isfinite(grad))
        problem = f"The gradient with respect to {', '.join(map(repr, names))} is not finite"
    else:
        problem = f"The log density of {', '.join(map(repr, target.layout.parts))} is {logp}"
    raise SamplingError(
        f"{problem} {where}. Pass other `initvals`, or call `model.debug()` to find the term."
    )
