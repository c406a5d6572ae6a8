"""Modes that are copies of one another, by a change of labels or of signs.

Two modes of one height suggest a signed permutation of the coordinates. It is a symmetry only if
the density is also the same at random points and at their images.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_mala._modes.calls import Differentiable
from pymc_mala._modes.laplace import Mode

# Copies agree to within the first figure in height, in nats, and the second in each coordinate.
_HEIGHT, _PLACE = 1e-3, 5e-3
_TRIALS, _NUDGE = 3, 0.1
_MOST_SYMMETRIES = 8  # a few permutations nearly always give all the others
_MOST_MIRRORED = 12  # variables


class Symmetry(NamedTuple):
    """A signed permutation. Each of the ``simplexes`` first gains the coordinate that it lacks."""

    order: np.ndarray
    signs: np.ndarray
    simplexes: Sequence[np.ndarray]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return (self.signs * _extended(x, self.simplexes)[self.order])[: x.size]


def _extended(x: np.ndarray, simplexes: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([x, *[-x[places].sum(axis=-1).ravel() for places in simplexes]])


def find_symmetries(
    density: Differentiable, modes: Sequence[Mode], simplexes: Sequence[np.ndarray]
) -> list[Symmetry]:
    """Return enough verified symmetries to take the first mode to each of its copies."""
    first, found, reached = modes[0], list[Symmetry](), modes[0].centre[None]
    for mode in modes[1:]:
        is_new = len(found) < _MOST_SYMMETRIES and not is_among(mode.centre, reached)
        if is_new and abs(mode.logp - first.logp) < _HEIGHT:
            symmetry = _matching(first.centre, mode.centre, simplexes)
            if symmetry is not None and _holds(density, symmetry, first):
                found.append(symmetry)
                reached = copies_of(first.centre, found, 2 * len(modes))
    return found


def find_mirrors(
    density: Differentiable, x: np.ndarray, variables: Sequence[slice]
) -> list[np.ndarray]:
    """Return the changes of sign, of one or two whole variables, that leave the density as it is.

    This needs no peak, which a factor model may lack. Each is x where the sign changes, and else 0.
    """
    mirrors, taken = [], np.zeros(x.size, bool)
    around = Mode(0, x, 0.0, np.full((1, x.size), 1 / _NUDGE), True)
    for first, second in itertools.combinations_with_replacement(variables[:_MOST_MIRRORED], 2):
        signs = np.ones(x.size)
        signs[first] = signs[second] = -1
        symmetry = Symmetry(np.arange(x.size), signs, ())
        if not taken[signs < 0].any() and _holds(density, symmetry, around):
            mirrors.append(x * (signs < 0))
            taken |= signs < 0
    return mirrors


def copies_of(x: np.ndarray, symmetries: Sequence[Symmetry], most: int) -> np.ndarray:
    """Return a point and all its images as rows, or else one more than the ``most``."""
    points, done = x[None], 0
    while done < len(points) <= most:
        for image in (symmetry(points[done]) for symmetry in symmetries):
            points = points if is_among(image, points) else np.vstack([points, image])
        done += 1
    return points[: most + 1]


def families_of(modes: Sequence[Mode], simplexes: Sequence[np.ndarray]) -> list[list[Mode]]:
    """Group the modes that have one height, and the same coordinates but for order and signs."""
    sizes = np.sort(np.abs([_extended(mode.centre, simplexes) for mode in modes]))
    families: dict[int, list[Mode]] = {}
    for i, mode in enumerate(modes):
        level = (j for j in families if abs(modes[j].logp - mode.logp) < _HEIGHT)
        first = next((j for j in level if is_among(sizes[i], sizes[j, None])), i)
        families.setdefault(first, []).append(mode)
    return list(families.values())


def is_among(x: np.ndarray, points: np.ndarray) -> bool:
    """Return whether any of the rows is at this place."""
    return bool(np.abs(points - x).max(axis=1).min() < _PLACE * (1 + np.abs(x).max()))


def _matching(x: np.ndarray, y: np.ndarray, simplexes: Sequence[np.ndarray]) -> Symmetry | None:
    """Return a signed permutation that takes x to y, and moves no coordinate that it need not."""
    x, y = _extended(x, simplexes), _extended(y, simplexes)
    order, tolerance = np.arange(x.size), _PLACE * np.abs(x) + _PLACE / 10
    moved = np.flatnonzero(np.abs(np.abs(x) - np.abs(y)) > tolerance)
    order[moved[np.argsort(np.abs(y[moved]))]] = moved[np.argsort(np.abs(x[moved]))]
    signs = np.where(x[order] * y < 0, -1.0, 1.0)
    is_close = (np.abs(signs * x[order] - y) <= tolerance[order]).all()
    return Symmetry(order, signs, simplexes) if is_close else None


def _holds(density: Differentiable, symmetry: Symmetry, mode: Mode) -> bool:
    rng, grad = np.random.default_rng(0), np.empty((1, mode.centre.size))
    for x in (mode.at(z) for z in rng.standard_normal((_TRIALS, mode.centre.size))):
        here, there = density(x[None], grad), density(symmetry(x)[None], grad)
        if not abs(here - there) <= 1e6 * density.resolution * (1 + abs(here)):
            return False
    return True
