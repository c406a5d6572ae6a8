"""The distinct peaks that a set of climbs has reached, and which of them matter."""

import statistics
from collections.abc import Sequence

import numpy as np

from pymc_mala._modes.calls import Differentiable
from pymc_mala._modes.climb import CONVERGED, IMPOSSIBLE, LOST, STALLED, UNFINISHED, Climber, Peak
from pymc_mala._modes.laplace import Mode

# A mode matters if its mass is within this many nats of the best one's.
NEGLIGIBLE = 10.0
# A chain must reach each mode that has this share of the mass, or the second if that is in doubt.
LARGE_SHARE, SMALL_SHARE = 0.01, 0.001
# This share of the jumps is proposed evenly, so that an underrated mode is still tried.
EVENLY = 0.25
# The most gradients of a climb. Once a few have ended, it gets this many times their median.
_MOST_GRADIENTS, _FEW, _PATIENCE, _FEWEST_GRADIENTS = 400, 4, 4, 100


class Peaks:
    """Each hill's highest point so far, and the number of climbs that ended on it."""

    def __init__(self, density: Differentiable, size: int, known: Sequence[Peak] = ()) -> None:
        self._climber, self._angles = Climber(density, size), density.angles
        self.peaks, self.visits = list(known), [0] * len(known)
        self.climbs = 0  # from starts that were possible
        self._lengths: list[int] = []  # of those that ended by themselves
        self.best_unfinished: Peak | None = None

    @property
    def finished(self) -> int:
        """The climbs that ended by themselves."""
        return len(self._lengths)

    def climb(self, start: np.ndarray, limits: np.ndarray | float = np.inf) -> int | None:
        """Climb, and return which peak that reached. One that is left unfinished reaches none."""
        most = _MOST_GRADIENTS
        if self.finished >= _FEW:
            usual = statistics.median_high(self._lengths[: 4 * _FEW])
            most = min(most, max(_FEWEST_GRADIENTS, _PATIENCE * usual))
        peak = self._climber.climb(start, most, limits)
        self.climbs += peak.ending != IMPOSSIBLE
        if peak.ending in (UNFINISHED, LOST):
            self.best_unfinished = max(self.best_unfinished or peak, peak, key=lambda x: x.logp)
        if peak.ending not in (CONVERGED, STALLED):
            return None
        self._lengths.append(peak.gradients)
        return self.add(peak)

    def distinct(self) -> list[int]:
        """Return the peaks that count. One that is no true peak must have a competitive height."""
        least = max((peak.logp for peak in self.peaks), default=0) - NEGLIGIBLE
        return [i for i, x in enumerate(self.peaks) if x.ending == CONVERGED or x.logp > least]

    def add(self, peak: Peak) -> int:
        """Count a peak, which may be known already, and return its number."""
        if self.peaks:
            offsets = np.array([each.position for each in self.peaks]) - peak.position
            if self._angles.size:
                offsets[:, self._angles] = (offsets[:, self._angles] + np.pi) % (2 * np.pi) - np.pi
            nearest = int(np.einsum("ij,ij->i", offsets, offsets).argmin())
            known = self.peaks[nearest]
            if self._climber.on_one_hill(
                peak.position, offsets[nearest], min(peak.logp, known.logp)
            ):
                self.peaks[nearest] = peak if peak.logp > known.logp else known
                self.visits[nearest] += 1
                return nearest
        self.peaks.append(peak)
        self.visits.append(1)
        return len(self.peaks) - 1


def log_shares(modes: Sequence[Mode]) -> np.ndarray:
    """Return the log of each mode's estimated share of the mass."""
    masses = np.array([mode.log_mass for mode in modes])
    return masses - np.logaddexp.reduce(masses)


def matters(modes: Sequence[Mode]) -> np.ndarray:
    """Return which modes matter. A doubtful one has twice the margin."""
    masses = np.array([mode.log_mass for mode in modes])
    return masses > masses.max() - NEGLIGIBLE * np.array([1 + mode.is_doubtful for mode in modes])


def are_large(modes: Sequence[Mode]) -> np.ndarray:
    """Return which modes a chain must reach. A diagonal fit cannot show that one is small."""
    shares = np.exp(log_shares(modes))
    is_diagonal = len(modes[0].cholesky) < modes[0].centre.size
    return is_diagonal | (shares >= [SMALL_SHARE if x.is_doubtful else LARGE_SHARE for x in modes])
