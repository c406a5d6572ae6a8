"""Dispersed starts at which the density and its gradient are both finite."""

from collections.abc import Collection, Mapping

import numpy as np
from pymc.exceptions import SamplingError

from pymc_mala._target.density import Density, Target

# Jitter is uniform in ±1 like PyMC's. Each failure shrinks it, to 1e-5 at the last try.
_TRIES = 110
_SHRINK = 0.9


def jitter_mask(
    target: Target, point: Mapping[str, np.ndarray], jitter: bool, given: Collection[str] = ()
) -> np.ndarray:
    """Mark the coordinates whose start the user left to PyMC.

    ``pm.sample`` does not tell a step about ``initvals``, so a value other than PyMC's default is
    taken as given. ``given`` names further random variables that are.
    """
    mask = np.zeros(target.layout.size, dtype=bool)
    if not jitter:
        return mask
    default = target.default_point()
    for value in target.variables:
        variable = target.model.values_to_rvs[value]
        initval = target.model.rvs_to_initial_values.get(variable)
        chosen = variable.name in given or not (initval is None or isinstance(initval, str))
        if not chosen and np.array_equal(point[value.name], default[value.name]):
            mask[target.layout.parts[value.name][0]] = True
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
    radii = [_SHRINK**attempt for attempt in range(_TRIES)] if mask.any() else []
    for radius in [*radii, 0.0]:
        start = position + mask * rng.uniform(-radius, radius, position.size)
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
