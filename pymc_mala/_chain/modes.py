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

from pymc_mala._chain.descent import Start
from pymc_mala._chain.protocols import LogDensity
from pymc_mala._modes import laplace
from pymc_mala._modes.climb import Climber
from pymc_mala._modes.laplace import Mode
from pymc_mala._modes.peaks import LARGE_SHARE, NEGLIGIBLE, Peaks, log_shares, matters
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
    status: int
    copies: int = 1  # of the best mode
    mirrors: np.ndarray | None = None  # see ``mirroring``
    home: int = 0  # the label of the mode that the chain is in, unless it jumps
    task: int = WEIGH
    due: int = _AT_GIVEN_START  # the warm-up draw for that

    @classmethod
    def listing(
        cls, density: LogDensity, found: Found, number: int, has_given_start: bool
    ) -> "Modes":
        """List the modes that a search has found."""
        positions, logps, widths = _described(density, found.modes)
        labels = np.array([mode.label for mode in found.modes])
        arrays = labels, np.array(found.families), positions, logps, log_shares(found.modes), widths
        status = ModeStatus.INCOMPLETE * found.is_incomplete
        status |= ModeStatus.ONE_COPY * found.omits_copies
        return cls(*arrays, number, has_given_start, status, found.copies)

    @classmethod
    def mirroring(cls, mirrors: np.ndarray, has_given_start: bool) -> "Modes":
        """List no modes, for a density that has no peak but is the same under changes of sign.

        Each row of ``mirrors`` is 0 where a sign stays, and elsewhere points to the side to take.
        """
        labels, rows, none = np.zeros(0, int), mirrors[:0], np.zeros(0)
        arrays = labels, labels, rows, none, none, rows
        return cls(*arrays, 0, has_given_start, 0, 1, mirrors, task=MIRROR, due=_TO_LEARN_MAPS)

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
            if not climber.on_one_hill(z, image - z, Start.at(density, z).logp):
                self.status, self.copies = ModeStatus.ONE_COPY, 2 * self.copies
                z = image if mirror @ x < 0 and not self.has_given_start else z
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
        family = dict(zip(self.labels, self.families, strict=True))
        kept = list(itertools.compress(modes, matters(modes)))
        has_copies = len({family[mode.label] for mode in kept}) < len(kept)
        stays = present if self.has_given_start else None
        if stays and self.status & ModeStatus.ONE_COPY:  # there were too many to list
            kept, has_copies = [stays], False
        if has_copies and (self.has_given_start or self.task == TRY_COPIES):
            # Of each family, the copy that is nearest to where the chain is to stay.
            near = (stays or min(kept, key=lambda mode: mode.label)).centre
            kept.sort(key=lambda mode: -np.linalg.norm(mode.centre - near))
            kept, has_copies = list({family[mode.label]: mode for mode in kept}.values()), False
            self.status |= ModeStatus.ONE_COPY
        kept.sort(key=lambda mode: mode.label)
        self.task, self.due = TRY_COPIES if has_copies else NOTHING, _TO_TRY_COPIES

        is_large = (log_shares(kept) >= np.log(LARGE_SHARE)) | [x.is_doubtful for x in kept]
        large = list(itertools.compress(kept, is_large))
        chosen = stays or large[self.number % len(large)]
        self.status &= ~int(ModeStatus.JUMPS)
        self.status |= ModeStatus.JUMPS * (len(kept) > 1)
        self.home = chosen.label
        return Move(_around(density, chosen, rng), kept)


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
    for share in 0.5 ** np.arange(20):
        if (start := Start.at(density, mode.at(share * z))).is_valid() and start.logp > least:
            return start.position
    return mode.centre.copy()
