"""Read a free variable's prior as a location and a scale, around a standard distribution."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import ZeroSumTransform
from pymc.logprob.transforms import LogTransform
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.random import basic as random

from pymc_mala._compat import distributions
from pymc_mala._model.latent.graph import Term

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
    shapes: tuple[Any, ...]  # the family's further parameters
    location: Any
    scale: Any

    def parameters(self) -> list[Any]:
        return [*self.shapes, self.location, self.scale]

    def apply(self, function: Any) -> "Elementwise":
        """Return the prior with a function applied to each of its tensors."""
        *shapes, location, scale = map(function, self.parameters())
        return Elementwise(self.family, tuple(shapes), location, scale)

    def standard_logp(self, u: Any) -> Any:
        """Return the summed log density of u, which is −∞ unless the scale is positive."""
        logp = pm.logp(_STANDARD[self.family](*self.shapes), u).sum()
        return pt.where(self.is_valid(), logp, -float("inf"))

    def is_valid(self) -> Any:
        return pt.all(self.scale > 0)


class Walk(NamedTuple):
    """value[t] = persistence · value[t − 1] + innovation[t], along the last axis."""

    first: Any  # an ``Elementwise`` over a last axis of 1, or else any random variable
    innovation: Elementwise
    persistence: Any

    def parameters(self) -> list[Any]:
        first = self.first.parameters() if isinstance(self.first, Elementwise) else [self.first]
        return [*first, *self.innovation.parameters(), self.persistence]


class Multivariate(NamedTuple):
    """value = location + root @ u along the last axis, where u is standard normal."""

    location: Any
    root: Any

    def parameters(self) -> list[Any]:
        return [self.location, self.root]


Prior = Elementwise | Walk | Multivariate


def read_prior(term: Term, transform: Any) -> Prior | None:
    """Return the prior of a variable's unconstrained value, or None if it has no such form."""
    op, parameters = term
    if isinstance(op, random.LogNormalRV) and isinstance(transform, LogTransform):
        return Elementwise(random.NormalRV, (), *parameters)
    if distributions.is_zero_sum_normal(op):
        # The transform is an isometry, onto one element fewer along each axis that sums to zero.
        axes = getattr(transform, "zerosum_axes", None) or getattr(transform, "dims", ())
        isometry = type(transform).__name__ == ZeroSumTransform.__name__
        if isometry and len(axes) == op.ndim_supp:
            return Elementwise(random.NormalRV, (), pt.constant(0.0), parameters[0])
    if transform is not None:
        return None
    if distributions.is_random_walk(op):
        return _random_walk(*parameters[:2])
    if distributions.is_first_order_ar(op):
        rho, sigma, first = parameters[:3]
        drift = rho[..., :1] if op.constant_term else pt.constant(0.0)
        innovation = Elementwise(random.NormalRV, (), drift, sigma[..., None])
        return Walk(_elementwise(first) or first, innovation, rho[..., int(op.constant_term), None])
    if type(op) is random.MvNormalRV:
        return Multivariate(parameters[0], _root(parameters[1]))
    return _location_and_scale(op, parameters)


def _location_and_scale(op: Any, parameters: list[Any]) -> Elementwise | None:
    if type(op) not in _STANDARD:
        return None
    return Elementwise(type(op), tuple(parameters[:-2]), *parameters[-2:])


def _elementwise(variable: Any) -> Elementwise | None:
    return variable.owner and _location_and_scale(*distributions.distribution_of(variable))


def _random_walk(first: Any, innovations: Any) -> Walk | None:
    innovation = _elementwise(innovations)
    if innovation is None:
        return None

    def time_last(x: Any) -> Any:
        return pt.moveaxis(pt.atleast_Nd(x, n=innovations.ndim), 0, -1)

    start = _elementwise(first)
    start = start.apply(time_last) if start else time_last(first)
    return Walk(start, innovation.apply(time_last), pt.constant(1.0))


def _root(covariance: Any) -> Any:
    """Return a Cholesky factor: the one that the covariance was made from, if there is one."""
    while _last_axes(covariance) == (-2, -1):
        covariance = covariance.owner.inputs[0]
    if _is(covariance, Dot | Blockwise) and len(covariance.owner.inputs) == 2:
        left, right = covariance.owner.inputs
        transposed = _last_axes(right) == (-1, -2) and right.ndim == 2
        product = isinstance(getattr(covariance.owner.op, "core_op", covariance.owner.op), Dot)
        lower = getattr(left.tag, "lower_triangular", False)
        if product and transposed and right.owner.inputs[0] is left and lower:
            return left
    return pt.linalg.cholesky(covariance)


def _last_axes(variable: Any) -> tuple[int, ...] | None:
    """Return where a matrix's axes end up, if a variable only pads it or transposes it."""
    if not _is(variable, DimShuffle):
        return None
    *batch, row, column = variable.owner.op.new_order
    plain = variable.owner.inputs[0].ndim == 2 and "x" not in (row, column)
    return (row - 2, column - 2) if plain and set(batch) <= {"x"} else None


def _is(variable: Any, kind: Any) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, kind)
