"""Dispersed starts at which the density and its gradient are both finite."""

import contextlib
import functools
from collections.abc import Collection, Iterator, Mapping

import numpy as np
from pymc.exceptions import SamplingError

from pymc_mala._chain.descent import Start
from pymc_mala._layout import Point
from pymc_mala._model.density import Density
from pymc_mala._model.initial_point import InitialPoint
from pymc_mala._model.target import Target

# Jitter is uniform in ±1 like PyMC's. Each failure shrinks it, to 1e-5 at the last try.
_TRIES = 110
_SHRINK = 0.9
# If all those fail, it grows by this factor for _TRIES more, to ±40. Then come draws of the prior.
_GROWTH, _PRIOR_DRAWS = 1.035, 50
# Discrete values are repaired at the centre, or else at a point within each of these radii.
_REPAIR_RADII = 0, 1, 2, 4, 8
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

    def at_position(self, position: np.ndarray) -> Start:
        chain_map = self._density.map
        z = position if chain_map is None else chain_map.from_model(position, self._centre)
        return Start.at(self._density, z)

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
        for radius in _REPAIR_RADII if mask.any() else [0]:
            offset = mask * rng.uniform(-radius, radius, mask.size) if radius else 0 * position
            if not (left := density.sweeps.repair(around.moved(offset), rng)):
                break
        else:
            raise SamplingError(
                f"No value of {', '.join(map(repr, left))} was found at which the model is "
                "possible. Pass one in `initvals`, or call `model.debug()` to find the term."
            )

    def jittered(radius: float) -> Start:
        return around.near(mask * rng.uniform(-radius, radius, position.size))

    def candidates() -> Iterator[Start]:
        tries = range(_TRIES if mask.any() else 0)
        yield from (jittered(_SHRINK**attempt) for attempt in tries)
        yield jittered(0.0)
        yield from (jittered(_GROWTH**attempt) for attempt in tries)
        for draw in _prior_draws(target, mask, rng):
            yield around.at_position(np.where(mask, draw, position))

    if (start := next(filter(Start.is_valid, candidates()), None)) is not None:
        return start
    where = "at the start" + ", and at hundreds of other points" * bool(mask.any())
    point = density.given() | target.continuous.unflatten(position)
    problem = _problem(target, point, around.at(np.zeros_like(position)))
    raise SamplingError(f"{problem} {where}. Pass other `initvals`, or call `model.debug()`.")


def _prior_draws(
    target: Target, mask: np.ndarray, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield positions at which the jittered variables are drawn from their priors, if they can."""
    model, names = target.model, target.continuous.names_where(mask)
    variables = [model.values_to_rvs[x] for x in target.variables if x.name in names]
    proper = [x for x in variables if getattr(x.owner.op, "name", "") not in ("flat", "half_flat")]
    if proper:
        with contextlib.suppress(NotImplementedError):  # a prior that has only a density
            draw = InitialPoint(model, dict.fromkeys(proper, "prior"))
            for seed in rng.integers(2**30, size=_PRIOR_DRAWS):
                yield target.continuous.flatten(draw(int(seed)))


def _problem(target: Target, point: Point, start: Start) -> str:
    if np.isfinite(start.logp):
        names = target.continuous.names_where(~np.isfinite(start.grad))
        return f"The gradient with respect to {', '.join(map(repr, names))} is not finite"
    terms = target.check.terms_where(point, lambda x: ~np.isfinite(x))
    each = [f"of {name!r} is {value}" for name, value in terms.items()]
    return f"The log density {', and that '.join(each or [f'is {start.logp}'])}"
