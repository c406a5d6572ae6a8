"""What a chain does about the modes that the search found: where it goes, and whether it jumps.

The search ran under the maps as they start, which misplace a hierarchy's modes. So a chain with
such maps first learns them in one mode, and then climbs to each mode and weighs it again.
"""

import enum
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_mala._chain.protocols import LogDensity
from pymc_mala._modes import laplace
from pymc_mala._modes.calls import explore
from pymc_mala._modes.climb import Climber
from pymc_mala._modes.copies import are_level
from pymc_mala._modes.laplace import Mode
from pymc_mala._modes.peaks import LARGE_SHARE, NEGLIGIBLE, Peaks, are_large, log_shares, matters
from pymc_mala._modes.refit import refit
from pymc_mala._modes.search import MOST_MODES, Found

# What is due next: to weigh the modes, to weigh them after learning the maps in a better one, to
# see whether jumps among copies work, to take the same signs as other chains, or nothing.
WEIGH, WEIGH_AGAIN, TRY_COPIES, MIRROR, NOTHING = range(5)
# The warm-up draws that a chain makes before it leaves a given start, weighs the modes under its
# maps, or gives up jumping among copies.
_AT_GIVEN_START, _TO_LEARN_MAPS, _TO_TRY_COPIES = 4, 64, 160
# A climb back to a known mode takes steps of at most this many of its SDs, lest it leap to another.
_LONGEST_STEP = 3
# A start lies this many times as far from its mode as a draw would.
_DISPERSION = 1.5
# Each chain has this many labels for the modes that only it has found.
OWN_LABELS, _CHAINS_TOLD_APART = 4, 100


class ModeStatus(enum.IntFlag):
    """The statistic ``mode_status``. Results hold these numbers."""

    JUMPS = 1  # the chain moves between modes
    ONE_COPY = 2  # it stays in one of a mode's copies
    LEFT_START = 4  # its given start led to a mode of negligible mass
    NO_CROSSING = 8  # warm-up did not enter and leave each large mode
    UNWEIGHED = 16  # warm-up ended before the modes were weighed, or one could not be
    INCOMPLETE = 32  # the search may have missed modes that matter
    SEVERAL_MODES = NO_CROSSING | UNWEIGHED | INCOMPLETE


class Move(NamedTuple):
    """Where a chain is to begin its warm-up again, and the modes to jump between, if several."""

    position: np.ndarray
    modes: list[Mode]


def own_label(number: int, index: int) -> int:
    """Return the label of a mode that only the chain with this number has found."""
    return MOST_MODES + OWN_LABELS * (number % _CHAINS_TOLD_APART) + index


@dataclass
class Modes:
    """The modes that one chain knows. It is saved by these names."""

    labels: np.ndarray
    families: np.ndarray  # for each, the label of the first of its copies
    positions: np.ndarray  # in the model's coordinates
    logps: np.ndarray  # likewise
    log_shares: np.ndarray
    widths: np.ndarray  # the SDs of the coordinates that are not latent, and infinite for the rest
    number: int  # of the chain, which spreads chains over the modes
    has_given_start: bool
    picks_copy: bool  # whether that start tells the copies apart
    status: int
    copies: int = 1  # of the best mode
    mirrors: np.ndarray | None = None  # see ``mirroring``
    home: int = 0  # the label of the mode that the chain is in, unless it jumps
    task: int = WEIGH
    due: int = _AT_GIVEN_START  # the warm-up draw for that

    @classmethod
    def listing(cls, density: LogDensity, found: Found, number: int, given: np.ndarray) -> "Modes":
        """List what a search has found, for a start that is ``given`` in some coordinates."""
        positions, logps, widths = _described(density, found.modes)
        labels = np.array([mode.label for mode in found.modes])
        arrays = labels, np.array(found.families), positions, logps, log_shares(found.modes), widths
        status = ModeStatus.INCOMPLETE * found.is_incomplete
        status |= ModeStatus.ONE_COPY * found.omits_copies
        starts = bool(given.any()), bool((given & found.differs).any())
        return cls(*arrays, number, *starts, status, found.copies)

    @classmethod
    def mirroring(cls, mirrors: np.ndarray, given: np.ndarray) -> "Modes":
        """List no modes, for a density that has no peak but is the same under changes of sign.

        Each row of ``mirrors`` is 0 where a sign stays, and elsewhere points to the side to take.
        """
        labels, rows, none = np.zeros(0, int), mirrors[:0], np.zeros(0)
        arrays = labels, labels, rows, none, none, rows
        starts = bool(given.any()), bool(mirrors[:, given].any())
        return cls(*arrays, 0, *starts, 0, 1, mirrors, task=MIRROR, due=_TO_LEARN_MAPS)

    def begin(
        self, density: LogDensity, modes: Sequence[Mode], rng: np.random.Generator
    ) -> Move | None:
        """Return where a new chain starts, or None if it starts as it would with no search."""
        if not modes:
            return None
        if _has_latent_maps(density):
            self.due, best = _TO_LEARN_MAPS, max(modes, key=lambda mode: mode.log_mass)
            self.home = best.label
            return None if self.has_given_start else Move(_around(density, best, rng), [])
        return None if self.has_given_start else self._settle(density, modes, None, rng)

    def update(
        self, density: LogDensity, here: np.ndarray, entered: np.ndarray, rng: np.random.Generator
    ) -> Move | None:
        """Do what is due, for a chain that is ``here`` and has jumped into these labels' modes.

        Return None if its warm-up just goes on.
        """
        if self.task == MIRROR:
            return self._mirror(density, here)
        if self.task == TRY_COPIES and self._crosses_copies(entered):
            self.task = NOTHING
            return None
        modes, present = self._weigh(density, here)
        if not modes:
            self.task = NOTHING
            return None
        best = max(modes, key=lambda mode: mode.log_mass)
        if present is None or not matters([best, present])[1]:
            if self.task == WEIGH and self.has_given_start and present is not None:
                self.status |= ModeStatus.LEFT_START
            if self.task == WEIGH and _has_latent_maps(density):
                self.task, self.home = WEIGH_AGAIN, best.label
                return Move(_around(density, best, rng), [])
            present = None
        return self._settle(density, modes, present, rng)

    def start_over(self) -> None:
        """Weigh the modes anew, for a chain that warms up again on another density."""
        self.task, self.due = WEIGH_AGAIN if self.mirrors is None else MIRROR, _TO_LEARN_MAPS
        self.status &= ~int(ModeStatus.JUMPS)

    def stop(self, jumps_work: bool) -> None:
        """Note what warm-up has left undone."""
        if self.task in (WEIGH, WEIGH_AGAIN):
            self.status |= ModeStatus.UNWEIGHED
        if self.status & ModeStatus.JUMPS and not jumps_work:
            self.status |= ModeStatus.NO_CROSSING
        self.task = NOTHING

    def _crosses_copies(self, entered: np.ndarray) -> bool:
        copies = self.labels[self.families == self.families[self.log_shares.argmax()]]
        return bool(np.isin(copies, entered).sum() >= min(2, len(copies)))

    def _mirror(self, density: LogDensity, here: np.ndarray) -> Move | None:
        """Change each set of signs that is the wrong way round, if a valley lies in between."""
        self.task, self.copies, z = NOTHING, 1, here
        climber = Climber(density, z.size)
        for mirror in () if self.mirrors is None else self.mirrors:
            x = z if density.map is None else density.map.positions(z[None], None)[0]
            image = np.where(mirror, -x, x)
            image = image if density.map is None else density.map.from_model(image, z)
            own, other = explore(density, np.array([z, image]))[0]
            is_copy = are_level(own, other, density.resolution)
            if is_copy and not climber.on_one_hill(z, image - z, own):
                self.status, self.copies = ModeStatus.ONE_COPY, 2 * self.copies
                z = image if mirror @ x < 0 and not self.picks_copy else z
        return None if z is here else Move(z, [])

    def _weigh(self, density: LogDensity, here: np.ndarray) -> tuple[list[Mode], Mode | None]:
        """Climb to each mode under today's maps. Return them, and the one that the chain is in."""
        peaks, labels = Peaks(density, here.size), dict[int, int]()
        limits = _LONGEST_STEP * self.widths
        for i, position in enumerate(self.positions):
            start = position if density.map is None else density.map.from_model(position, here)
            if (peak := peaks.climb(start, limits[i])) is not None:
                labels.setdefault(peak, int(self.labels[i]))
            elif self.log_shares[i] > -NEGLIGIBLE:
                self.status |= ModeStatus.UNWEIGHED
        own = peaks.climb(here, limits[self.log_shares.argmax()])
        if (own := peaks.climb(here) if own is None else own) is not None:
            labels.setdefault(own, own_label(self.number, OWN_LABELS - 1))
        fitted = {i: laplace.fit(density, peaks.peaks[i], label) for i, label in labels.items()}
        if modes := list(fitted.values()):
            families = dict(zip(self.labels, self.families, strict=True))
            self.labels, self.log_shares = np.array(list(labels.values())), log_shares(modes)
            self.families = np.array([families.get(label, label) for label in self.labels])
            self.positions, self.logps, self.widths = _described(density, modes)
        return modes, None if own is None else fitted[own]

    def _settle(
        self,
        density: LogDensity,
        modes: Sequence[Mode],
        present: Mode | None,
        rng: np.random.Generator,
    ) -> Move:
        """Choose among the weighed modes, for a chain in the ``present`` one, or in none."""
        kept = list(itertools.compress(modes, matters(modes)))
        stays = present if self.has_given_start else None
        if self.status & ModeStatus.ONE_COPY and self.task != TRY_COPIES:  # too many to list
            kept = [mode for mode in kept if mode.label < MOST_MODES] or kept
            if stays and self.picks_copy:  # whose neighbours are then unknown
                self.status |= ModeStatus.UNWEIGHED * bool(are_large(kept).sum() > 1)
                kept = [stays]
        if self.picks_copy or self.task == TRY_COPIES:
            kept = self._one_copy(kept, stays if self.picks_copy else None)
        kept.sort(key=lambda mode: mode.label)
        may_give_up = self.task != TRY_COPIES and len(self._families(kept)) < len(kept)
        self.task, self.due = TRY_COPIES if may_give_up else NOTHING, _TO_TRY_COPIES

        large = list(itertools.compress(kept, are_large(kept)))
        chosen = next((mode for mode in kept if mode is stays), large[self.number % len(large)])
        self.status &= ~int(ModeStatus.JUMPS)
        self.status |= ModeStatus.JUMPS * (len(kept) > 1)
        self.home = chosen.label
        return Move(_around(density, chosen, rng), refit(density, kept, rng))

    def _families(self, modes: Sequence[Mode]) -> list[list[Mode]]:
        first, families = (
            dict(zip(self.labels, self.families, strict=True)),
            dict[int, list[Mode]](),
        )
        for mode in modes:
            families.setdefault(first[mode.label], []).append(mode)
        return list(families.values())

    def _one_copy(self, modes: list[Mode], own: Mode | None) -> list[Mode]:
        """Keep each mode's copy that is nearest to the chain's own, or else to the first mode.

        That keeps the modes' weights only if they have equally many copies. One that has not is
        left out if it is small, and otherwise all copies are kept.
        """
        families, total = self._families(modes), np.logaddexp.reduce([x.log_mass for x in modes])
        shares = [len(family) * np.exp(family[0].log_mass - total) for family in families]
        count = len(families[np.argmax(shares)])
        is_even = np.array([len(family) == count for family in families])
        if count == 1 or np.sum(shares, where=~is_even) >= LARGE_SHARE:
            return modes
        self.status |= ModeStatus.ONE_COPY
        near = (own or min(modes, key=lambda mode: mode.label)).centre
        return [
            min(family, key=lambda mode: np.linalg.norm(mode.centre - near))
            for family in itertools.compress(families, is_even)
        ]


def _has_latent_maps(density: LogDensity) -> bool:
    return density.map is not None and bool(density.map.is_latent.any())


def _described(density: LogDensity, modes: Sequence[Mode]) -> tuple[np.ndarray, ...]:
    positions, logps = np.array([x.centre for x in modes]), np.array([x.logp for x in modes])
    widths = np.array([mode.widths() for mode in modes])
    if density.map is not None:
        density.map.to_model(positions, logps)
        widths[:, density.map.is_latent] = np.inf
    return positions, logps, widths


def _around(density: LogDensity, mode: Mode, rng: np.random.Generator) -> np.ndarray:
    """Return an overdispersed start, nearer in if the density falls much faster than a normal's."""
    z = _DISPERSION * rng.standard_normal(mode.centre.size)
    least = mode.logp - z @ z - 2
    for x in (mode.at(z * 0.5**halvings) for halvings in range(20)):
        [logp], grad = explore(density, x[None])
        if least < logp < np.inf and np.isfinite(grad).all():
            return x
    return mode.centre.copy()
