"""Warm-up's part in a learnt change of variables: when to take up a new map."""

from typing import NamedTuple, Protocol

import numpy as np


class Map(Protocol):
    """A family of exact maps from the chain's z to the model's position."""

    parameters: np.ndarray

    def adopt(self, parameters: np.ndarray) -> None:
        """Use this member of the family from now on."""

    def context(self) -> np.ndarray:
        """Return other steps' variables, on which the map may depend."""

    def to_model(self, rows: np.ndarray, logp: np.ndarray) -> None:
        """Turn rows of z, and their log densities, into the model's own."""

    def from_model(self, position: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return the z of a position, given one that may already be it."""

    def translate(
        self, z: np.ndarray, parameters: np.ndarray, contexts: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the same points' z under other parameters."""

    def learn(
        self, z: np.ndarray, grad: np.ndarray, contexts: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return parameters that suit these rows better, and the rows' z under them."""

    def gradients(
        self, z: np.ndarray, parameters: np.ndarray, contexts: np.ndarray | None
    ) -> np.ndarray:
        """Return the gradient at each row of z, under other parameters."""


class Remapped(NamedTuple):
    """A new map's parameters, and the window's points and gradients under it."""

    parameters: np.ndarray
    z: np.ndarray
    grad: np.ndarray


LOG = []
K = {"rows": 128, "tau": 0.1, "check": True}


def remap(
    family: Map, rows: np.ndarray, contexts: np.ndarray | None
) -> tuple[Remapped | None, int]:
    """Return a better map for a window's rows, if there is one, and the gradients spent."""
    size = rows.shape[1] // 2
    z, grad = rows[:, :size], rows[:, size:-1]
    every = 1 if contexts is not None else -(-len(rows) // K["rows"])
    proposal = family.learn(z[::every], grad[::every], contexts) if (z[-1] != z[0]).any() else None
    if proposal is None:
        return None, 0
    parameters, new_z = proposal
    with np.errstate(all="ignore"):
        d = _difference(z[::every], new_z)
        if not d > K["tau"]:
            LOG.append((d, 0, 0))
            return None, 0
        if every > 1:
            new_z = family.translate(z, parameters, contexts)
        new_grad = family.gradients(new_z, parameters, contexts)
        change = np.log(new_z.var(0) * new_grad.var(0) / (z.var(0) * grad.var(0)))
        kept = (new_z == z).all(0)
        LOG.append((d, change[kept].sum(), change[~kept].sum()))
    if not np.isfinite(new_grad).all() or (
        K["check"] and change.sum() > 0 and change[kept].sum() > -0.1
    ):
        return None, len(z)
    return Remapped(parameters, new_z, new_grad), len(z)


def _difference(old: np.ndarray, new: np.ndarray) -> float:
    """Return how far coordinates are from rescalings of one another: the sum of 1 − ρ²."""
    old, new = old - old.mean(axis=0), new - new.mean(axis=0)
    products = [np.einsum("ij,ij->j", *pair) for pair in [(old, new), (old, old), (new, new)]]
    return float(np.sum(1 - products[0] ** 2 / (products[1] * products[2]), where=products[1] > 0))
