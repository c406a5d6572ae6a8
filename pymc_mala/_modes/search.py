"""The search for modes: a few climbs, and hundreds once they disagree."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_mala._modes import copies, laplace
from pymc_mala._modes.calls import Differentiable
from pymc_mala._modes.climb import CONVERGED, UNFINISHED, Peak
from pymc_mala._modes.laplace import Mode
from pymc_mala._modes.peaks import LARGE_SHARE, SMALL_SHARE, Peaks, matters

# The climbs that must all agree for one mode, and those that are made otherwise. The second figure
# finds a mode that draws 3% of the starts, with a chance of 99.96%.
FEW_STARTS, MANY_STARTS = 24, 256
# After this many climbs, a search with one peak or none gives up if under this share have ended.
_FIRST_JUDGED, _LEAST_FINISHED = 6, 0.3
# Starts at which the density is not finite cost one gradient, so this many times more are tried.
_TRIES = 4
# The most modes that are kept, and the most copies of one that are counted.
MOST_MODES, MOST_COPIES = 64, 1024
_MOST_COUNTED = 8  # the modes whose copies are counted
_APART = 0.01


class Found(NamedTuple):
    """What a search found. With fewer than two peaks, it has fitted no modes."""

    peaks: list[Peak]
    modes: tuple[Mode, ...] = ()  # labelled in order of mass
    families: tuple[int, ...] = ()  # for each, the label of the first of its copies
    copies: int = 1  # of the best mode, whether they are all kept or not
    differs: np.ndarray | bool = False  # for each coordinate, between those copies
    is_incomplete: bool = False  # whether modes that matter may well be missing
    highest: np.ndarray | None = None  # if it gave up, the best place that a climb got to

    @property
    def omits_copies(self) -> bool:
        """Whether there were so many copies that each mode has just one listed."""
        return self.copies > max(1, self.families.count(0))


def search(
    density: Differentiable,
    starts: Iterator[np.ndarray],
    fewest: int,
    most: int,
    simplexes: Sequence[np.ndarray],
) -> Found:
    """Climb from the ``fewest`` starts, and from the ``most`` if those reach several peaks."""
    first = next(starts)
    peaks = Peaks(density, first.size)
    for start in itertools.chain([first], itertools.islice(starts, _TRIES * most)):
        peaks.climb(start)
        is_single = len(peaks.distinct()) < 2
        is_futile = peaks.finished < _LEAST_FINISHED * peaks.climbs
        if is_single and is_futile and peaks.climbs >= _FIRST_JUDGED:
            return Found([], highest=best.position if (best := peaks.best_unfinished) else None)
        if peaks.climbs >= (fewest if is_single else most):
            break
    if len(peaks.distinct()) < 2:
        return Found([peaks.peaks[i] for i in peaks.distinct()])

    if (best := peaks.best_unfinished) and best.ending == UNFINISHED:  # the mass may be there
        peaks.add(best)
    fitted = {i: laplace.fit(density, peaks.peaks[i], i) for i in peaks.distinct()}
    modes = sorted(fitted.values(), key=lambda mode: -mode.log_mass)
    if _is_ridge(density, modes, simplexes):
        return Found([])
    return _with_copies(density, peaks, modes, simplexes)


def _with_copies(
    density: Differentiable, peaks: Peaks, modes: list[Mode], simplexes: Sequence[np.ndarray]
) -> Found:
    """Group and label modes that are in order of mass, and are labelled so far by their peaks."""
    important = list(itertools.compress(modes, matters(modes)))
    symmetries = copies.find_symmetries(density, important, simplexes)
    families = copies.families_of(modes, simplexes) if symmetries else [[x] for x in modes]
    major = list(itertools.compress(families, matters([family[0] for family in families])))
    shares = np.exp([family[0].log_mass - modes[0].log_mass for family in major])
    visits = np.array([sum(peaks.visits[mode.label] for mode in family) for family in major])
    is_incomplete = 1 in visits[shares > SMALL_SHARE] or len(major) > MOST_MODES
    images = copies.copies_of(modes[0].centre, symmetries, MOST_COPIES)
    for family in major[: MOST_MODES // len(images)] if symmetries else ():
        family += _missing_copies(density, family, symmetries)
    if symmetries and max(len(images), sum(map(len, major))) > MOST_MODES:
        # The copy that is nearest to the best mode stands for all, if each mode has as many.
        for family, share in zip(major[1:_MOST_COUNTED], shares[1:], strict=False):
            own = copies.copies_of(family[0].centre, symmetries, MOST_COPIES)
            is_incomplete |= len(own) != len(images) and share > LARGE_SHARE
            nearest = own[np.linalg.norm(own - modes[0].centre, axis=1).argmin()]
            family[0] = laplace.fit(density, Peak(nearest, family[0].logp, CONVERGED, 0), -1)
        families = [family[:1] for family in families]

    firsts = np.cumsum([0, *map(len, families)])
    kept = [mode for family in families for mode in family][:MOST_MODES]
    return Found(
        peaks.peaks + [Peak(x.centre, x.logp, CONVERGED, 0) for x in kept if x.label < 0],
        tuple(mode._replace(label=label) for label, mode in enumerate(kept)),
        tuple(np.repeat(firsts[:-1], np.diff(firsts))[:MOST_MODES].tolist()),
        len(images),
        np.ptp(images, axis=0) > _APART,
        bool(is_incomplete),
    )


def _is_ridge(density: Differentiable, modes: list[Mode], simplexes: Sequence[np.ndarray]) -> bool:
    """Return whether the highest peaks are points of one curved crest, as rotations give."""
    top = max(modes, key=lambda mode: mode.logp)
    level = [x for x in modes if copies.are_level(top.logp, x.logp, density.resolution)]
    is_varied = len(copies.families_of(level, simplexes)) > 2
    return is_varied and (top.is_doubtful or laplace.is_far_too_wide(density, top))


def _missing_copies(
    density: Differentiable, family: list[Mode], symmetries: list[copies.Symmetry]
) -> list[Mode]:
    """Return the copies of a mode that no climb reached, with the label −1."""
    first, known = family[0], np.array([mode.centre for mode in family])
    images = copies.copies_of(first.centre, symmetries, MOST_MODES)
    missing = (x for x in images if not copies.is_among(x, known))
    return [laplace.fit(density, Peak(x, first.logp, CONVERGED, 0), -1) for x in missing]
