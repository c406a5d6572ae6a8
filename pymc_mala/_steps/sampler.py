"""A compiled model with its settings, which starts and resumes chains for a step or ``sample``."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pymc_mala._chain.chain import Chain
from pymc_mala._chain.descent import descend
from pymc_mala._chain.plain import check_keys
from pymc_mala._chain.saved import check, restore
from pymc_mala._chain.settings import Settings
from pymc_mala._model.density import Density
from pymc_mala._model.form import MAPPED, SAVED_STAGES, UNMAPPED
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
    ) -> Chain[Density]:
        """Return a new chain near ``position``, given other steps' variables."""
        density = self.target.bind(
            others, MAPPED if self.settings.reparam and warms_up else UNMAPPED
        )
        start = find_start(self.target, density, position, jitter_mask, rng)
        if warms_up and self.settings.step_size is None:
            start = descend(density, start)
        return Chain.start(self.settings, density, start, rng)

    def resume(self, saved: dict[str, Any]) -> Chain[Density]:
        """Return the chain that ``save`` saved.

        Other steps' variables are yet to be given to its density.
        """
        check(saved, self.target.continuous.size)
        parameters = 0 if saved["map_parameters"] is None else len(saved["map_parameters"])
        target, maps = self.target, saved["maps"]
        if maps is None:
            maps = maps_of_format_2(target, parameters)
        check_keys(saved["stages_off"], [stage.name for stage in SAVED_STAGES], "stages_off")
        form = MAPPED.without(*[x for x in SAVED_STAGES if saved["stages_off"][x.name]])
        return restore(saved, bind_same_maps(target, form, maps, parameters))
