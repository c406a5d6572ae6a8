"""What a chain needs of its target. The folders above this one provide it from a PyMC model."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, Self, TypedDict

import numpy as np

from pymc_mala._kernel import sweep
from pymc_mala._kernel.factor import Factor
from pymc_mala._modes.calls import Differentiable

# It writes the gradient at each row of its first argument to its second.
Gradient = Callable[[np.ndarray, np.ndarray], float]


class SavedMap(TypedDict):
    """One block of a change of variables, as a saved state lists it."""

    kind: str
    variable: str
    places: np.ndarray
    parameters: int  # their number


class Map(Protocol):
    """An exact map from the chain's z to the model's position, and the owner of its parameters."""

    parameters: np.ndarray  # which may be changed in place
    is_latent: np.ndarray  # for each coordinate. The others change only in their own shape.
    width: int  # the numbers that it holds for each point that it learns from

    def saved_maps(self) -> dict[str, SavedMap]:
        """Return what the parameters belong to."""

    def condition(self) -> np.ndarray:
        """Return other steps' variables, on which the map may depend."""

    def to_model(self, rows: np.ndarray, logp: np.ndarray) -> None:
        """Turn rows of z, and their log densities, into the model's own."""

    def from_model(self, position: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return the z of a position, given one that may already be it."""

    def positions(self, z: np.ndarray, conditions: np.ndarray | None) -> np.ndarray:
        """Return the model's position at each row of z."""

    def latent_parameters(self) -> list[np.ndarray]:
        """Return where each latent variable's parameters lie."""

    def reshapes(self, parameters: np.ndarray) -> bool:
        """Return whether other parameters give a scale another shape."""

    def translate(
        self, z: np.ndarray, parameters: np.ndarray, conditions: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the same points' z under other parameters."""

    def learn(
        self, z: np.ndarray, grad: np.ndarray, conditions: np.ndarray | None, settled: bool
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return parameters that suit these rows better, and the rows' z under them."""

    def gradients(
        self,
        density: Gradient,
        z: np.ndarray,
        parameters: np.ndarray,
        conditions: np.ndarray | None,
    ) -> np.ndarray:
        """Return a density's gradient at each row of z, under other parameters."""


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

    def stuck_elements(self, density: Gradient, z: np.ndarray, factor: Factor) -> list[int]:
        """Return, for each variable, the flat position of an element that is stuck, or else −1."""

    def fail(self, status: int) -> None:
        """Raise what stopped a sweep."""


class Kept(NamedTuple):
    """A chain's points, in its own coordinates, at which to check its density."""

    here: np.ndarray
    outside: np.ndarray  # rows of proposals whose log density was −inf
    invalid: np.ndarray  # and of those where it was NaN or +inf, or had no finite gradient
    checks_here: bool  # or only the proposals
    wants_culprit: bool


class Verdict(NamedTuple):
    """What a check against PyMC found."""

    agrees: bool
    replacement: Any  # the density without the stage that disagrees, or None
    culprit: str  # what makes proposals invalid in PyMC too, such as "gradient of 'y'", or ""


class LogDensity(Differentiable, Protocol):
    """What a chain needs of its target."""

    is_conditional: bool  # whether other steps change the target between draws
    work: float  # of one gradient, about in cycles, or 0 if that is unknown
    compile_work: float  # of compiling it, likewise

    @property
    def map(self) -> Map | None:
        """The change of variables, if the density is over other coordinates than the model's."""

    @property
    def sweeps(self) -> Sweeps | None:
        """The discrete variables that the chain updates, if any."""

    def unmapped(self) -> Self:
        """Return the density of the model as it was written, given the same other variables."""

    def stages_off(self) -> dict[str, bool]:
        """Say, by name, which of the ways to make it faster are off."""

    def audit(self, kept: Kept, may_change: bool) -> Verdict:
        """Compare it with PyMC's. Only if the chain ``may_change`` is there a replacement."""
