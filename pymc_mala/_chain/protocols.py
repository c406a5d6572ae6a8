"""What a chain needs of its target. The folders above this one provide it from a PyMC model."""

from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np

from pymc_mala._chain.remapping import Map
from pymc_mala._kernel import sweep
from pymc_mala._kernel.factor import Factor


class Sweeps(Protocol):
    """The owner of a chain's discrete values."""

    arrays: sweep.Arrays
    names: list[str]

    def save(self) -> dict[str, np.ndarray]:
        """Return the values and what was tuned for them, in arrays that stay shared."""

    def restore(self, saved: Mapping[str, np.ndarray]) -> None:
        """Take up what ``save`` returned."""

    def period(self, relaxation: float) -> int:
        """Return the transitions between sweeps, if the chain takes this many to follow one."""

    def stuck_elements(
        self, density: Callable[..., float], z: np.ndarray, factor: Factor
    ) -> list[int]:
        """Return, for each variable, the flat position of an element that is stuck, or else −1."""

    def fail(self, status: int) -> None:
        """Raise what stopped a sweep."""


class LogDensity(Protocol):
    """What a chain needs of its target."""

    address: int  # of the C function, or 0
    table: np.ndarray  # the C function's last argument
    is_conditional: bool  # whether other steps change the target between draws
    resolution: float  # the relative precision of its arithmetic

    @property
    def map(self) -> Map | None:
        """The change of variables, if the density is over other coordinates than the model's."""

    @property
    def sweeps(self) -> Sweeps | None:
        """The discrete variables that the chain updates, if any."""

    def through_python(self, position: np.ndarray, out: np.ndarray) -> float:
        """Return the log density, and write its gradient to ``out``."""

    def __call__(self, positions: np.ndarray, out: np.ndarray) -> float:
        """Do the same by the fastest route, for arrays of one row."""
