"""A compiled model with its settings, which starts and resumes chains for a step or ``sample``."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pymc_mala._chain.chain import Chain
from pymc_mala._chain.descent import descend
from pymc_mala._chain.settings import Settings
from pymc_mala._model.density import Density
from pymc_mala._model.start import find_start
from pymc_mala._model.target import Target
from pymc_mala._steps.maps import bind_same_maps
from pymc_mala._steps.old_maps import maps_of_format_2


class Sampler(NamedTuple):
    """All that a step's chains have in common. Running a chain leaves it as it is."""

    target: Target  # compiled
    settings: Settings
    jitter: bool

    def start(
        self,
        others: Mapping[str, np.ndarray],
        position: np.ndarray,
        jitter_mask: np.ndarray,
        rng: np.random.Generator,
        warms_up: bool,
    ) -> tuple[Chain, Density]:
        """Return a new chain near ``position``, and its density given other steps' variables."""
        density = self.target.bind(others, self.settings.reparam and warms_up)
        start = find_start(self.target, density, position, jitter_mask, rng)
        if warms_up and self.settings.step_size is None:
            start = descend(density, start)
        return Chain(self.settings, density, start, rng), density

    def resume(self, saved: dict[str, Any]) -> tuple[Chain, Density]:
        """Return the chain that ``Chain.save`` saved, and its density.

        Other steps' variables are yet to be given to the density.
        """
        parameters = Chain.saved_parameters(saved, self.target.continuous.size)
        target, maps = self.target, saved["maps"]
        if maps is None:
            maps = maps_of_format_2(target, parameters)
        density = bind_same_maps(target, maps, parameters)
        return Chain.restore(saved, density), density
