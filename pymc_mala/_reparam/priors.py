"""Read a free variable's prior as a location and a scale, around a standard distribution."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import ZeroSumTransform
from pymc.logprob.transforms import LogTransform, Transform
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.random import basic as random

from pymc_mala._compat import distributions
from pymc_mala._graph.selection import core_op
from pymc_mala._layout import Shape
from pymc_mala._reparam.model_graph import ModelGraph, Term
from pymc_mala._reparam.special import LOG_ROOT_TWO_PI

_ONE = np.float64(1)  # from a plain 1, PyMC 5 would compute its constants in float32
# The parameters of each end with the location and the scale.
_STANDARD = {
    random.NormalRV: pm.Normal.dist,
    random.StudentTRV: lambda nu: pm.StudentT.dist(nu=nu, sigma=_ONE),
    random.LaplaceRV: lambda: pm.Laplace.dist(0, _ONE),
    random.CauchyRV: lambda: pm.Cauchy.dist(0, _ONE),
    random.LogisticRV: pm.Logistic.dist,
}


class Elementwise(NamedTuple):
    """value = location + scale · u, where u is standard. The tensors broadcast to the value."""

    family: type
    shapes: tuple[TensorVariable, ...]  # the family's further parameters
    location: TensorVariable
    scale: TensorVariable

    def parameters(self) -> list[TensorVariable]:
        return [*self.shapes, self.location, self.scale]

    def spread(self) -> TensorVariable:
        return self.scale

    def apply(self, function: Callable[[TensorVariable], TensorVariable]) -> "Elementwise":
        """Return the prior with a function applied to each of its tensors."""
        *shapes, location, scale = map(function, self.parameters())
        return Elementwise(self.family, tuple(shapes), location, scale)

    def standard_logp(self, u: TensorVariable) -> TensorVariable:
        """Return the summed log density of u, which is −∞ unless the scale is positive."""
        if self.family is random.NormalRV:  # which is the usual one, in a third of PyMC's nodes
            logp = -0.5 * pt.sqr(u) - LOG_ROOT_TWO_PI
        else:
            logp = pm.logp(_STANDARD[self.family](*self.shapes), u)
        return pt.where(self.is_valid(), logp.sum(), -float("inf"))

    def is_valid(self) -> TensorVariable:
        return pt.all(self.scale > 0)


class Walk(NamedTuple):
    """value[t] = persistence · value[t − 1] + innovation[t], along the last axis."""

    first: Elementwise | TensorVariable  # over a last axis of 1
    innovation: Elementwise
    persistence: TensorVariable

    def parameters(self) -> list[TensorVariable]:
        first = self.first.parameters() if isinstance(self.first, Elementwise) else [self.first]
        return [*first, *self.innovation.parameters(), self.persistence]

    def spread(self) -> TensorVariable:
        return self.innovation.scale


class Autoregression(NamedTuple):
    """value[t] = Σ coefficients[k] · value[t − 1 − k] + innovation[t], along the last axis."""

    first: Elementwise | TensorVariable  # over a last axis as long as the coefficients
    innovation: Elementwise
    coefficients: tuple[TensorVariable, ...]


class Multivariate(NamedTuple):
    """A normal distribution along the last axis."""

    location: TensorVariable
    covariance: TensorVariable

    def parameters(self) -> list[TensorVariable]:
        return [self.location, self.covariance]

    def spread(self) -> TensorVariable:
        return self.covariance


class Factored(NamedTuple):
    """value = location + root @ u along the last axis, where u is standard normal."""

    location: Variable
    root: Variable
    is_triangle: bool  # whether only the lower triangle counts, and the diagonal must be positive

    def parameters(self) -> list[TensorVariable]:
        return [self.location, self.root]

    def spread(self) -> TensorVariable:
        return self.root

    def is_valid(self) -> TensorVariable:
        """Return whether the factor that PyMC solves by has a positive diagonal."""
        factor = self.root if self.is_triangle else _refactored(self.root)
        return pt.all(pt.diagonal(factor, axis1=-2, axis2=-1) > 0)


Prior = Elementwise | Walk | Multivariate | Factored


def read_prior(term: Term, transform: Transform | None) -> Prior | None:
    """Return the prior of a variable's unconstrained value, or None if it has no such form."""
    op, parameters = term
    if op is None or distributions.has_own_logp(op):
        return None
    if isinstance(op, random.LogNormalRV) and _is_log(transform):
        return Elementwise(random.NormalRV, (), *parameters)
    if distributions.is_zero_sum_normal(op):
        # The transform is an isometry, onto one element fewer along each axis that sums to zero.
        axes = getattr(transform, "zerosum_axes", None) or getattr(transform, "dims", ())
        if is_pymcs(transform, ZeroSumTransform.__name__) and len(axes) == op.ndim_supp:
            return Elementwise(random.NormalRV, (), pt.constant(0.0), parameters[0])
    if transform is not None:
        return None
    if (series := read_series(term)) is not None:
        first, innovation, (persistence, *further) = series
        return None if further else Walk(first, innovation, persistence)
    if type(op) is random.MvNormalRV:
        return Multivariate(*parameters)
    return _location_and_scale(op, parameters)


def read_series(term: Term) -> Autoregression | None:
    """Return the prior of a random walk or an autoregression, or None for any other."""
    op, parameters = term
    if op is None or distributions.has_own_logp(op):
        return None
    if distributions.is_random_walk(op):
        return _random_walk(*parameters[:2])
    if not (order := distributions.order_of_ar(op)):
        return None
    rho, sigma, first = parameters[:3]
    drift = rho[..., :1] if op.constant_term else pt.constant(0.0)
    innovation = Elementwise(random.NormalRV, (), drift, sigma[..., None])
    coefficients = tuple(rho[..., int(op.constant_term) + k, None] for k in range(order))
    return Autoregression(_elementwise(first) or first, innovation, coefficients)


def long_covariances(graph: ModelGraph) -> Iterator[TensorVariable]:
    """Yield the covariances of data that are a few long vectors.

    Many short vectors pin their covariance down, and a map would only take time to compile.
    """
    for variable in graph.model.observed_RVs:
        if isinstance(prior := read_prior(graph.terms[variable], None), Multivariate):
            *vectors, length = graph.shape(graph.model.rvs_to_values[variable])
            if math.prod(vectors) < length:
                yield prior.covariance


def is_pymcs(transform: Transform | None, name: str) -> bool:
    """Return whether a transform is PyMC's own of this name, of which ``pymc.dims`` has another."""
    return type(transform).__name__ == name and type(transform).__module__.startswith("pymc.")


def _is_log(transform: object) -> bool:
    kind = type(transform)
    if kind.__module__.startswith("pymc.dims."):  # which has its own
        return kind.__name__ == LogTransform.__name__
    return isinstance(transform, LogTransform) and all(
        getattr(kind, name) is getattr(LogTransform, name) for name in ("backward", "log_jac_det")
    )


def _location_and_scale(op: Op | None, parameters: list[TensorVariable]) -> Elementwise | None:
    if type(op) not in _STANDARD or distributions.has_own_logp(op):
        return None
    return Elementwise(type(op), tuple(parameters[:-2]), *parameters[-2:])


def _elementwise(variable: TensorVariable) -> Elementwise | None:
    return variable.owner and _location_and_scale(*distributions.distribution_of(variable))


def _random_walk(first: TensorVariable, innovations: TensorVariable) -> Autoregression | None:
    innovation = _elementwise(innovations)
    if innovation is None:
        return None

    def time_last(x: TensorVariable) -> TensorVariable:
        return pt.moveaxis(pt.atleast_Nd(x, n=innovations.ndim), 0, -1)

    start = _elementwise(first)
    start = start.apply(time_last) if start else time_last(first)
    return Autoregression(start, innovation.apply(time_last), (pt.constant(1.0),))


def factored(prior: Multivariate, graph: ModelGraph, variable: Variable) -> Factored:
    """Return the prior with the root that its covariance was made from, or else Cholesky's."""
    location, covariance = prior
    while _last_axes(covariance) == (-2, -1):
        covariance = covariance.owner.inputs[0]
    model, left = graph.model, _left_factor(covariance)
    if left is not None and len(set(graph.shape(left)[-2:])) == 1:
        [logp], value = model.logp([variable], sum=False), model.rvs_to_values[variable]
        is_triangle = distributions.takes_factor_as_given(logp, value, left)
        if is_triangle or getattr(left.tag, "lower_triangular", False):
            return Factored(location, left, is_triangle)
    factor = pt.linalg.cholesky(covariance) if left is None else _refactored(left)
    return Factored(location, factor, True)


def _refactored(root: TensorVariable) -> TensorVariable:
    """Return the Cholesky factor of root @ rootᵀ.

    The 4 rounds nothing. Without it PyTensor might return the root itself, whatever its signs.
    """
    return pt.linalg.cholesky((4 * root) @ root.mT) / 2


def _left_factor(covariance: Variable) -> Variable | None:
    """Return L, if the covariance is written as L @ Lᵀ."""
    node = covariance.owner
    if node is None or not isinstance(core_op(node), Dot):
        return None
    left, right = node.inputs
    *batch, row, column = range(max(2, left.ndim))
    transposed = _is(right, DimShuffle) and [*right.owner.op.new_order] == [*batch, column, row]
    return left if transposed and right.owner.inputs[0] is left else None


def _last_axes(variable: TensorVariable) -> Shape | None:
    """Return where a matrix's axes end up, if a variable only pads it or transposes it."""
    if not _is(variable, DimShuffle):
        return None
    *batch, row, column = variable.owner.op.new_order
    plain = variable.owner.inputs[0].ndim == 2 and "x" not in (row, column)
    return (row - 2, column - 2) if plain and set(batch) <= {"x"} else None


def _is(variable: TensorVariable, kind: type) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, kind)
