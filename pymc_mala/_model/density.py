"""One chain's view of the log density, with other steps' variables held fixed."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from pymc_mala._backend.function import BoundDensity, FlatFunction
from pymc_mala._discrete.sweeps import BoundSweeps
from pymc_mala._graph.data import WatchedData
from pymc_mala._reparam.reparameterisation import Reparameterisation, Selection


class Source(Protocol):
    """What prepares the model's data for all chains."""

    def watch_data(self) -> WatchedData: ...

    def take_up_data(self) -> None: ...

    def check_new_data(self, reparam: bool | Selection) -> None: ...

    def plain_function(self) -> FlatFunction: ...


class Density(BoundDensity):
    """Its first further inputs are other steps' variables, of these ``names``."""

    map: Reparameterisation | None = None
    reparam: bool | Selection = False  # the maps that were asked for
    sweeps: BoundSweeps | None = None

    def __init__(
        self,
        function: FlatFunction,
        others: Sequence[np.ndarray],
        size: int,
        names: Sequence[str],
        resolution: float,
        source: Source,
    ) -> None:
        super().__init__(function, others, size)
        self._names, self._source, self._watched = names, source, source.watch_data()
        self.resolution, self.is_conditional = resolution, bool(names)

    def update(self, point: Mapping[str, np.ndarray]) -> bool:
        """Take up other variables' values and new data. Return whether either may have changed."""
        for name, value in zip(self._names, self.others, strict=False):
            value[...] = point[name]
        quantities, sweeps = self.map and self.map.quantities, self.sweeps
        if self._watched.is_current():
            return self.is_conditional
        self._watched = self._source.watch_data()
        self._source.take_up_data()
        self._source.check_new_data(self.reparam)
        self.bind_data()
        if quantities:
            quantities.bind_data()
        if sweeps:
            sweeps.bind_data()
        return True

    def unmapped(self) -> "Density":
        """Return the density of the model as it was written, given the same other variables."""
        if self.map is None:
            return self
        given = self.map.others, self.out_size, self._names, self.resolution, self._source
        return Density(self._source.plain_function(), *given)

    def drop_map(self) -> None:
        """Become that density."""
        plain = self.unmapped()
        self._function, self.others, self.map, self.reparam = (
            plain._function,
            plain.others,
            None,
            False,
        )
        self.bind_data()
        if self.sweeps:
            self.sweeps.drop_map()
