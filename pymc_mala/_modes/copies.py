"""Modes that are copies of one another, by a change of labels or of signs.

Two modes of one height suggest a signed permutation of the coordinates. It is a symmetry only if
the density is also the same at random points and at their images.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_mala._modes.calls import Differentiable, explore
from pymc_mala._modes.laplace import Mode

# Copies agree to within the first figure in height, in nats, and the second in each coordinate.
_HEIGHT, _PLACE = 1e-3, 5e-3
_WIDTHS = 0.001, 0.1, 0.1, 1, 1, 3, 3  # of the noise at which a symmetry is tried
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
            guesses = _matchings(first.centre, mode.centre, simplexes)
            if symmetry := next((x for x in guesses if _holds(density, x, first.centre)), None):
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
    for first, second in itertools.combinations_with_replacement(variables[:_MOST_MIRRORED], 2):
        signs = np.ones(x.size)
        signs[first] = signs[second] = -1
        symmetry = Symmetry(np.arange(x.size), signs, ())
        if not taken[signs < 0].any() and _holds(density, symmetry, x):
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


def _matchings(x: np.ndarray, y: np.ndarray, simplexes: Sequence[np.ndarray]) -> Iterator[Symmetry]:
    """Yield a plain and a signed permutation that take x to y, and move no more than they must."""
    x, y = _extended(x, simplexes), _extended(y, simplexes)
    tolerance = _PLACE * np.abs(x) + _PLACE / 10
    for is_signed, (old, new) in enumerate([(x, y), (np.abs(x), np.abs(y))]):
        order, moved = np.arange(x.size), np.flatnonzero(np.abs(old - new) > tolerance)
        order[moved[np.argsort(new[moved])]] = moved[np.argsort(old[moved])]
        signs = np.where(is_signed * x[order] * y < 0, -1.0, 1.0)
        if (np.abs(signs * x[order] - y) <= tolerance[order]).all():
            yield Symmetry(order, signs, simplexes)


def are_level(first: float, second: float, resolution: float) -> bool:
    """Return whether two log densities are the same, but for rounding."""
    return abs(first - second) <= _HEIGHT + 1000 * resolution * min(abs(first), abs(second))


def _holds(density: Differentiable, symmetry: Symmetry, centre: np.ndarray) -> bool:
    """Try points near and far. Clusters that lie far apart each have symmetries of their own."""
    rng = np.random.default_rng(0)
    points = centre + np.array([rng.normal(0, width, centre.size) for width in _WIDTHS])
    here, there = (
        explore(density, x)[0] for x in (points, np.array([symmetry(x) for x in points]))
    )
    either = np.isfinite(here) | np.isfinite(there)
    pairs = zip(here[either], there[either], strict=True)
    return bool(either.any()) and all(are_level(*pair, density.resolution) for pair in pairs)
