"""The search for modes that all of a model's chains share, and the few climbs that each adds.

The shared part has a fixed seed, so every thread and process finds the same, under the same labels.
"""

import copy
import threading
from typing import TYPE_CHECKING

import numpy as np
from pymc.distributions.transforms import SimplexTransform

from pymc_mala._chain.modes import Modes, own_label
from pymc_mala._graph.data import DataVersion
from pymc_mala._model.form import Form
from pymc_mala._model.search_starts import PriorDraws, starts
from pymc_mala._modes import laplace
from pymc_mala._modes.climb import Peak
from pymc_mala._modes.copies import find_mirrors
from pymc_mala._modes.laplace import Mode
from pymc_mala._modes.peaks import Peaks
from pymc_mala._modes.search import FEW_STARTS, MANY_STARTS, Found, search

if TYPE_CHECKING:
    from pymc_mala._model.density import Density
    from pymc_mala._model.target import Target

_SEED = 0
# A chain also climbs from its own start, and from one that is up to this far from it.
_OWN_WIDTH = 3
_Known = tuple[Modes, tuple[Mode, ...]]


class Multistart:
    """Searches one target, once for each set of data."""

    def __init__(self, target: "Target") -> None:
        self._target, self._prior = target, PriorDraws(target.model, target.continuous)
        self._lock, self._found = threading.Lock(), dict[object, tuple[DataVersion, Found]]()
        model, parts = target.model, target.continuous.parts
        self._simplexes = [
            np.r_[parts[value.name][0]].reshape(parts[value.name][1])
            for variable, value in model.rvs_to_values.items()
            if isinstance(model.rvs_to_transforms[variable], SimplexTransform)
        ]

    def shared(self, density: "Density", fewest: int, most: int) -> Found:
        """Return what this many climbs find, for a density whose map is as it starts."""
        key: tuple[Form, int, int] = density.form, fewest, most
        with self._lock:
            if key not in self._found or not self._found[key][0].is_current():
                target, version = self._target, DataVersion(self._target.data)
                centre = target.continuous.flatten(target.default_point())
                points = starts(density, centre, self._prior, np.random.default_rng(_SEED))
                self._found[key] = version, search(density, points, fewest, most, self._simplexes)
            return self._found[key][1]

    def for_chain(
        self,
        density: "Density",
        count: int | None,
        start: np.ndarray,
        given: np.ndarray,
        rng: np.random.Generator,
    ) -> _Known | None:
        """Return what a chain knows of the modes, or None if there is no sign of more than one.

        It takes nothing from the chain's generator, so a chain that finds one mode draws the same.
        """
        found = self.shared(density, count or FEW_STARTS, count or MANY_STARTS)
        if not found.peaks:
            return None if found.highest is None else self._mirrored(density, found.highest, given)
        own_rng = np.random.default_rng(copy.deepcopy(rng).integers(2**63))
        points = [start, start + own_rng.uniform(-_OWN_WIDTH, _OWN_WIDTH, start.size)]
        new = _new_peaks(density, found, points)
        if new and not (found.modes or count):  # the few shared starts have missed one
            found = self.shared(density, MANY_STARTS, MANY_STARTS)
            new = _new_peaks(density, found, points)
        if not (found.modes or (found.peaks and new)):
            return None

        # `pm.sample` tells a step no chain number, but spawns the chains' generators in order.
        number = sum(getattr(rng.bit_generator.seed_seq, "spawn_key", ()))
        labels = tuple(own_label(number, i) for i in range(len(new)))
        own = (laplace.fit(density, *each) for each in zip(new, labels, strict=True))
        modes = found.modes or (laplace.fit(density, found.peaks[0], 0),)
        found = found._replace(modes=(*modes, *own), families=(found.families or (0,)) + labels)
        return Modes.listing(density, found, number, given), found.modes

    def _mirrored(self, density: "Density", z: np.ndarray, given: np.ndarray) -> _Known | None:
        variables = [where for where, _, _ in self._target.continuous.parts.values()]
        if mirrors := find_mirrors(density, z, variables):
            x = z if density.map is None else density.map.positions(z[None], None)[0]
            return Modes.mirroring(np.where(mirrors, x, 0), given), ()
        return None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_lock": None, "_found": {}}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.Lock())


def _new_peaks(density: "Density", found: Found, points: list[np.ndarray]) -> list[Peak]:
    if found.omits_copies:  # which a new peak would most likely be
        return []
    peaks = Peaks(density, points[0].size, found.peaks)
    for point in points:
        peaks.climb(point)
    return [peaks.peaks[i] for i in peaks.distinct() if i >= len(found.peaks)]
