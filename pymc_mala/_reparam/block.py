"""The interface of a kind of map. A block is the elements of a variable that share one.

Each kind maps the chain's z to the prior's standardised residual u, and that to the model's value.
The prior is evaluated in u, since recovering u from the value loses every digit where the scale is
tiny. The map depends on parameters that warm-up learns, and is exact for any of them. Most are
pseudo-observations (c, b), which take the place of the data. See Gorinova, Moore and Hoffman
(arXiv:1906.03028) for partial centring, and Osmundsen, Kleppe and Liesenfeld (arXiv:1812.07929) for
maps from an approximate conditional distribution.
"""

import enum
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_mala._layout import Shape
from pymc_mala._reparam.candidate import Candidate, Uses
from pymc_mala._reparam.effects import Effect
from pymc_mala._reparam.elements import finite_or, pick, take
from pymc_mala._reparam.hierarchy import Link
from pymc_mala._reparam.priors import Elementwise, Prior

# The quantities of a block's formula at many points, each with the points along its first axis.
Quantities = dict[str, np.ndarray]
# From an expression of ``ModelGraph`` to the same as a function of the chain's z.
InZ = Callable[[TensorVariable], TensorVariable]
# Added to the name of a latent block that takes messages, which is another map than one without.
AS_MEAN = " as a mean"
TINY = 1e-100  # added to c, so that c = 0 gives a message of 0, with a gradient


class Pass(enum.Enum):
    """The passes of the search for maps, in order. Each skips the variables that have a map."""

    JOINT = "several latent variables, which share one map"
    LATENT = "one latent variable, for each of its effects"
    PARENTS = "the variables that the maps of latent ones depend on"
    COVARIANCES = "other variables in the covariance of data that are a few long vectors"


class Mapped(NamedTuple):
    """A block's part of the graph."""

    value: TensorVariable  # in the order of the block's index, like u: flat, or a scalar for one
    u: TensorVariable
    prior: TensorVariable | None  # the log density of u, or None if the variable keeps its own
    log_jacobian: TensorVariable  # log |du/dz|
    # What the block's NumPy methods need. Each is a scalar, or holds whole arrays of the index's
    # shape. They are also given "u", and "prior_score", which is the gradient of the prior in u.
    quantities: dict[str, TensorVariable]


@dataclass(eq=False)
class Block(ABC):
    """A kind's docstring ends with a small model that it maps, on which the shared tests run."""

    tried_in: ClassVar[Pass] = Pass.LATENT
    # Whether its value is its effect, rescaled, and its map can take up messages from children.
    takes_messages: ClassVar[bool] = False

    variable: TensorVariable
    shape: Shape  # of the variable's unconstrained value
    index: np.ndarray  # the block's flat positions in it
    prior: Prior | None
    effect: Effect
    shift: TensorVariable | None = None  # the sum of those of the effect's shifts that it uses
    weight: TensorVariable | None = None  # the likelihood's precision, which multiplies c and b
    links: list[Link] = field(default_factory=list)  # from the blocks that are centred on it
    variables: list[TensorVariable] = field(default_factory=list)

    @classmethod
    @abstractmethod
    def recognise(cls, candidate: Candidate) -> Self | None:
        """Return a block if this kind suits some of the candidate's elements."""

    @abstractmethod
    def forward(self, whole: TensorVariable, in_z: InZ) -> Mapped:
        """Map the block, given the flat z of its whole variables."""

    @abstractmethod
    def to_z(self, u: np.ndarray, quantities: Quantities, parameters: np.ndarray) -> np.ndarray:
        """Return the z that gives u under any parameters, which lie end to end."""

    @abstractmethod
    def learn(self, quantities: Quantities, grad: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        """Return new parameters, from the gradients in z that were seen under ``parameters``."""

    def to_u(self, values: np.ndarray, quantities: Quantities) -> np.ndarray:
        """Return the u that gives these values."""
        return (values - quantities["location"]) / quantities["scale"]

    def log_scales(self, quantities: Quantities) -> np.ndarray:
        """Return terms that broadcast to the index, and whose sum is log |d value/du|."""
        return np.log(quantities["scale"])

    def spreads(self) -> list[TensorVariable | None]:
        """Return the expressions that set the spread of a latent block's effect."""
        prior, mix = self.prior, self.effect.mix
        return [self.effect.scale, mix and mix.inner, prior and prior.spread()]

    def uses(self) -> Uses:
        """Return the model's expressions that it uses. If any depends on it, it is passed over."""
        return [*(self.prior.parameters() if self.prior else []), *self.spreads()]

    def parameter_shapes(self) -> list[Shape]:
        """Return the shapes of the parameters, which all start at 0.

        One element has scalars. PyTensor would carry each change between a scalar and a vector
        back through all earlier maps, with a pass over the graph for each.
        """
        return [(self.index.size,) if self.index.size > 1 else ()] * 3

    def shape_of(self, quantity: TensorVariable) -> Shape:
        """Return the shape in which the NumPy methods get a quantity, at each point."""
        count = math.prod(quantity.type.shape) // self.index.size
        shape = (1,) * self.index.ndim if count == 0 else self.index.shape
        return (count, *shape) if count > 1 else shape

    @functools.cached_property
    def parameters(self) -> list[TensorVariable]:
        """The parameters, as inputs of the graph."""
        return [pt.tensor(dtype="float64", shape=shape) for shape in self.parameter_shapes()]

    @property
    def is_latent(self) -> bool:
        """Whether it standardises a latent variable. Other blocks only reshape their variable."""
        return self.tried_in in (Pass.JOINT, Pass.LATENT)

    @property
    def is_joint(self) -> bool:
        """Whether it takes the whole of several ``variables``."""
        return self.tried_in is Pass.JOINT

    @property
    def kind(self) -> str:
        """The name under which a saved state lists this map."""
        return type(self).__name__ + (AS_MEAN if self.links and self.is_latent else "")

    @classmethod
    def of(cls, candidate: Candidate, index: np.ndarray, prior: Prior | None = None) -> Self:
        """Return the block of some of a candidate's elements."""
        effect = candidate.effect._replace(owners=None)  # which may be as long as the data
        block = cls(candidate.variable, candidate.shape, index, prior or candidate.prior, effect)
        block.links, block.variables = list(candidate.links), [candidate.variable]
        return block

    def own(self, whole: TensorVariable) -> TensorVariable:
        """Return the block's part of the variable's flat z, which is a scalar for one element."""
        return take(whole, self.index.ravel())

    def own_prior(self, in_z: InZ) -> Elementwise:
        """Return an elementwise prior at the block's elements."""
        assert isinstance(self.prior, Elementwise)
        return self.prior.apply(lambda x: in_z(pick(x, self.shape, self.index.ravel())))

    def by_element(self, vector: TensorVariable | None, absent: float, in_z: InZ) -> TensorVariable:
        """Return a shift, a factor or a weight at the block's elements. It is always finite."""
        if vector is None:
            return pt.constant(absent, dtype="float64")
        return finite_or(in_z(take(vector, self.index.ravel())), absent)

    def received(self, in_z: InZ) -> tuple[TensorVariable, TensorVariable]:
        """Return the pseudo-observation (C, B) that the block's children hand to its effect."""
        return in_z(self._received[0]), in_z(self._received[1])

    @functools.cached_property
    def _received(self) -> list[TensorVariable]:
        return [finite_or(pt.add(*each, 0.0), 0.0) for each in zip(*self.links, strict=True)]


class Child(Block):
    """A latent block that can inform the mean that it is centred on."""

    # Otherwise its message is a sum over its elements, and suits only a mean that is one number.
    is_elementwise: ClassVar[bool]

    @abstractmethod
    def moments(self, in_z: InZ) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
        """Return its effect's centre μ, a root of its variance, and the likelihood's precision."""

    @abstractmethod
    def message(
        self, coefficients: np.ndarray, rest: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        """Integrate the effect out, and return terms of the pseudo-observation that is left.

        It observes m, where μ = rest + coefficients · m.
        """


class OwnPrior(Block):
    """A block whose variable keeps its own prior, and whose u is the value itself."""

    tried_in = Pass.PARENTS

    def log_scales(self, quantities: Quantities) -> np.ndarray:
        return np.zeros((len(quantities["u"]), 1))

    def to_u(self, values: np.ndarray, quantities: Quantities) -> np.ndarray:
        return values
