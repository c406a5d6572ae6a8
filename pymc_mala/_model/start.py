"""Dispersed starts at which the density and its gradient are both finite."""

from collections.abc import Collection, Mapping

import numpy as np
from pymc.exceptions import SamplingError

from pymc_mala._model.density import Density, Target

# Jitter is uniform in ±1 like PyMC's. Each failure shrinks it, to 1e-5 at the last try.
_TRIES = 110
_SHRINK = 0.9


def away_from_default(target: Target, point: Mapping[str, np.ndarray]) -> set[str]:
    """Return the random variables that are not at PyMC's default, so were put where they are."""
    default = target.default_point()
    return {
        target.model.values_to_rvs[value].name
        for value in target.variables
        if not np.array_equal(point[value.name], default[value.name])
    }


def jitter_mask(target: Target, jitter: bool, given: Collection[str]) -> np.ndarray:
    """Mark the coordinates of variables that are not in ``given`` and have no ``initval``."""
    mask = np.zeros(target.layout.size, dtype=bool)
    for value in target.variables:
        variable = target.model.values_to_rvs[value]
        initval = target.model.rvs_to_initial_values.get(variable)
        chosen = variable.name in given or not (initval is None or isinstance(initval, str))
        mask[target.layout.parts[value.name][0]] = jitter and not chosen
    return mask


def find_start(
    target: Target,
    density: Density,
    position: np.ndarray,
    mask: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float, np.ndarray]:
    """Return a valid position with its log density and gradient, jittered where the mask is set."""
    grad = np.empty((1, position.size))
    centre = (
        position
        if density.map is None
        else np.nan_to_num(density.map.from_model(position, position, np.zeros_like(mask)))
    )
    radii = [_SHRINK**attempt for attempt in range(_TRIES)] if mask.any() else []
    for radius in [*radii, 0.0]:
        start = position + mask * rng.uniform(-radius, radius, position.size)
        if density.map is not None:
            start = density.map.from_model(
                position, np.where(mask, start - position + centre, position), mask
            )
        logp = density(start[None], grad)
        if np.isfinite(logp) and np.isfinite(grad).all():
            return start, logp, grad[0]
    where = "at the start" + (f", and at {_TRIES} points around it" if radii else "")
    if np.isfinite(logp):
        names = target.layout.names_where(~np.isfinite(grad[0]))
        problem = f"The gradient with respect to {', '.join(map(repr, names))} is not finite"
    else:
        problem = f"The log density of {', '.join(map(repr, target.layout.parts))} is {logp}"
    raise SamplingError(
        f"{problem} {where}. Pass other `initvals`, or call `model.debug()` to find the term."
    )
