"""Warm-up's part in a learnt change of variables: when to take up a new map."""

import math
from typing import NamedTuple

import numpy as np

from pymc_mala._chain.protocols import LogDensity

# A map is learnt from about this many rows. Learning holds some twenty arrays of their size, so
# beyond _MOST_VALUES numbers it makes do with fewer.
_ENOUGH_ROWS, _FEWEST_ROWS, _MOST_VALUES = 128, 22, 2**21
# The least change that is worth a new map, and what noise adds to it for each coordinate.
_WORTHWHILE, _NOISE = 0.1, 5e-4


class Remapped(NamedTuple):
    """A new map's parameters, and the window's points and gradients under it."""

    parameters: np.ndarray
    z: np.ndarray
    grad: np.ndarray


def remap(
    density: LogDensity, rows: np.ndarray, contexts: np.ndarray | None, settled: bool
) -> tuple[Remapped | None, int]:
    """Return a better map for a window's rows, if there is one, and the gradients spent."""
    chain_map, size = density.map, rows.shape[1] // 2
    assert chain_map is not None
    z, grad = rows[:, :size], rows[:, size:-1]
    by_row = contexts is None or len(contexts) == len(rows)
    wanted = min(_ENOUGH_ROWS, max(_FEWEST_ROWS, _MOST_VALUES // size))
    every = math.ceil(len(rows) / wanted) if by_row else 1
    few = z[::every], grad[::every], None if contexts is None else contexts[::every]
    moved, latent = (z[-1] != z[0]).any(), chain_map.is_latent
    proposal = chain_map.learn(*few, settled) if moved else None
    if proposal is None:
        return None, 0
    parameters, new_z = proposal
    with np.errstate(all="ignore"):
        if (z[0] == new_z[0])[~latent].all() and not _differ(z[::every], new_z):
            return None, 0
        if every > 1:
            new_z = chain_map.translate(z, parameters, contexts)
        new_grad = chain_map.gradients(density, new_z, parameters, contexts)
        # Var z · Var g is 1 for a coordinate that is normal and independent of the others.
        change = np.log(new_z.var(0) * new_grad.var(0) / (z.var(0) * grad.var(0)))
        # A map that frees the scales is worth correlations among its own elements, which M undoes.
        helps = not change.sum() > 0 or change[~latent].sum() < -_WORTHWHILE
    remapped = Remapped(parameters, new_z, new_grad)
    return remapped if helps and np.isfinite(new_grad).all() else None, len(z)


def _differ(old: np.ndarray, new: np.ndarray) -> bool:
    """Return whether coordinates are more than rescalings of one another, by 1 − ρ²."""
    old, new = old - old.mean(axis=0), new - new.mean(axis=0)
    products = [np.einsum("ij,ij->j", *pair) for pair in [(old, new), (old, old), (new, new)]]
    each = (1 - products[0] ** 2 / (products[1] * products[2]))[products[1] > 0]
    return bool(each.max() > _WORTHWHILE or each.sum() > _WORTHWHILE + _NOISE * each.size)
