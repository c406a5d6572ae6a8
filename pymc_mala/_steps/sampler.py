"""A compiled model with its settings, which starts and resumes chains for a step or ``sample``."""

import logging
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pymc_mala._arguments import whole_number
from pymc_mala._chain.blas import one_blas_thread
from pymc_mala._chain.chain import Chain
from pymc_mala._chain.descent import descend
from pymc_mala._chain.plain import check_keys
from pymc_mala._chain.saved import check, restore
from pymc_mala._chain.settings import Settings
from pymc_mala._faults import report_fault
from pymc_mala._model.density import Density
from pymc_mala._model.form import MAPPED, SAVED_STAGES, UNMAPPED
from pymc_mala._model.start import find_start
from pymc_mala._model.target import Target
from pymc_mala._steps.maps import bind_same_maps
from pymc_mala._steps.old_maps import maps_of_format_2

_log = logging.getLogger("pymc.mala")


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
        self.check_warms_up(warms_up)
        search = self.target.multistart if warms_up and self.settings.multistart != 0 else None
        found, count = None, self.settings.multistart
        with one_blas_thread():
            try:
                if search is not None:
                    found = search.for_chain(density, count, start.position, ~jitter_mask, rng)
            except Exception as error:
                report_fault("The search for modes is left out", error)
            chain = Chain.start(self.settings, density, start, rng)
            if found is not None:
                chain.modes, modes = found
                chain.go_to(chain.modes.begin(density, modes, rng))
        return chain

    def check_warms_up(self, warms_up: bool) -> None:
        """Refuse a number of starts for a run that has no warm-up."""
        if self.settings.multistart and not warms_up:
            raise ValueError(
                f"`multistart={self.settings.multistart}` cannot go with `tune=0`. Leave one out."
            )

    def with_multistart(self, given: object) -> "Sampler":
        """Return the sampler with a user's ``multistart``, unless its settings rule that out."""
        settings, count = self.settings, None
        if given is False or given is np.False_:
            count = 0
        elif not (given is True or (isinstance(given, str) and given == "auto")):
            if isinstance(given, str):
                raise ValueError(f'`multistart` must be "auto", False or a number, not {given!r}.')
            count = whole_number("multistart", given)
        conflicts = {
            "a given `step_size`": settings.step_size is not None,
            "a fixed `preconditioner`": not isinstance(settings.preconditioner, str),
            "`jitter=False`": not self.jitter,
        }
        if conflict := next((name for name, is_so in conflicts.items() if is_so), None):
            if count:
                raise ValueError(f"`multistart={count}` cannot go with {conflict}. Leave one out.")
            count = 0
        is_ruled_out = count != 0 and self.target.multistart is None
        if count and is_ruled_out:
            _log.warning("`multistart` is not used: discrete variables or other steps rule it out.")
        return self._replace(settings=settings._replace(multistart=count))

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
