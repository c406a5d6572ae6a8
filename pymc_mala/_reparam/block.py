"""A latent block: elements of one variable that share a map.

Each kind of block maps the sampler's z to the prior's standard residual u, and that to the model's
value. The prior is evaluated in u, since recovering u from the value loses every digit where the
scale is tiny. The map depends on pseudo-observations (c, b) that stand in for the data, and is
exact for any of them. See Gorinova, Moore and Hoffman (arXiv:1906.03028) for partial centring, and
Osmundsen, Kleppe and Liesenfeld (arXiv:1812.07929) for maps from an approximate conditional.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_mala._reparam.elements import pick, take

# A block's arrays at many points, each with the points along its first axis.
Shown = dict[str, np.ndarray]
# From a tensor over stand-ins to the same over the sampler's coordinates.
Convert = Callable[[Any], Any]


class Mapped(NamedTuple):
    """A block's part of the graph."""

    value: Any  # flat, in the order of the block's index, like u
    u: Any
    prior: Any  # the log density of u, or None if the variable keeps its own
    log_jacobian: Any  # log |du/dz|
    # What the block's NumPy methods need, beside u and its prior's slope. Each is a scalar, or
    # holds one or more arrays of the index's shape.
    shown: dict[str, Any]


@dataclass(eq=False)
class Block(ABC):
    """A block's tensors, over the stand-ins of ``ModelGraph``."""

    is_latent: ClassVar = True

    variable: Any
    shape: tuple[int, ...]  # of the variable's value
    index: np.ndarray  # the block's flat positions in it
    prior: Any = None
    effect: Any = None  # an ``Effect``
    shift: Any = None  # the sum of those of the effect's shifts that the block uses
    weight: Any = None  # the likelihood's precision, which multiplies c and b

    def parameter_shapes(self) -> list[tuple[int, ...]]:
        """Return the shapes of c, b and any further parameters."""
        return [(self.index.size,)] * 3

    def by_element(self, vector: Any, absent: float, convert: Convert) -> Any:
        """Return a scalar, or a vector over the variable, at the block's elements."""
        if vector is None:
            return pt.constant(absent, dtype="float64")
        return convert(take(vector, self.index.ravel()))

    def own(self, whole: Any) -> Any:
        """Return the block's part of the variable's flat z."""
        return pt.atleast_1d(take(whole, self.index.ravel()))

    def own_prior(self, convert: Convert) -> Any:
        """Return an elementwise prior at the block's elements."""
        return self.prior.apply(lambda x: convert(pick(x, self.shape, self.index.ravel())))

    @abstractmethod
    def forward(self, whole: Any, parameters: list[Any], convert: Convert) -> Mapped:
        """Map the block, given the flat z of its whole variable."""

    @staticmethod
    def log_scales(shown: Shown) -> np.ndarray:
        """Return terms that broadcast to the index, and whose sum is log |d value/du|."""
        return np.log(shown["scale"])

    @staticmethod
    @abstractmethod
    def residuals(values: np.ndarray, shown: Shown) -> np.ndarray:
        """Return the u that gives these values."""

    @staticmethod
    @abstractmethod
    def standardise(u: np.ndarray, shown: Shown, parameters: np.ndarray) -> np.ndarray:
        """Return the z that gives u under any c and b."""

    @staticmethod
    @abstractmethod
    def learn(shown: Shown, grad: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Return c and b, from the gradients in z that were seen under ``parameters``."""
