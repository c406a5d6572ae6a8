"""Gaussian processes, and other vectors whose dense covariance depends on other variables.

The effect is x = μ + A u, where A is a root of that covariance. Each element has a pseudo-
observation of precision w c and natural mean w b:

    I + Aᵀ diag(w c) A = L Lᵀ
    u = L⁻ᵀ (L⁻¹ Aᵀ w (b − d μ) + z),   with log |du/dz| = −Σ log Lᵢᵢ

No step divides by A, and L Lᵀ ≥ I, so a nearly singular covariance does no harm. It costs a second
Cholesky factor. Murray and Adams (arXiv:1006.0868) whiten by such surrogate data.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.linalg import lapack

from pymc_mala._graph.selection import numbered
from pymc_mala._layout import Shape
from pymc_mala._reparam import learning
from pymc_mala._reparam.block import TINY, Child, InZ, Mapped, Quantities
from pymc_mala._reparam.candidate import Candidate
from pymc_mala._reparam.elements import finite_or, matrices_of, pick, take
from pymc_mala._reparam.priors import Elementwise, Factored, Multivariate, factored
from pymc_mala._reparam.products import cholesky_product
from pymc_mala._reparam.special import LOG_ROOT_TWO_PI
from pymc_mala._reparam.whitening import whitened

# Learning holds a root for each of its points, and each vector in a batch takes its own factor.
_LONGEST, _MOST_ROWS = 1500, 8


class _Quantities(NamedTuple):
    """The value is location + scale · u, or location + root @ u. The effect is factor times it."""

    location: TensorVariable
    scale: TensorVariable
    roots: TensorVariable
    mu: TensorVariable
    factor: TensorVariable
    weight: TensorVariable


@dataclass(eq=False)
class Dense(Child):
    """The index has a row for each vector. The value is location + root @ u, or is standard.

    >>> covariance = pm.Gamma("variance", 8, 8) * pm.gp.cov.Matern52(1, pm.Gamma("length", 8, 8))
    >>> f = pm.gp.Latent(cov_func=covariance).prior("f", np.arange(5.0)[:, None])
    >>> y = pm.Poisson("y", pt.exp(f), observed=[0, 1, 3, 4, 2])
    """

    is_elementwise = False

    root: TensorVariable | None = None  # over the last two axes

    @classmethod
    def recognise(cls, candidate: Candidate) -> Self | None:
        prior, graph, length = candidate.prior, candidate.graph, (candidate.shape or (1,))[-1]
        if isinstance(prior, Multivariate) and graph.sources(prior.covariance):
            prior = factored(prior, graph, candidate.variable)
            index, root = numbered(candidate.shape).reshape(-1, length), prior.root
        elif isinstance(prior, Elementwise) and (product := cholesky_product(candidate)):
            index, root, effect = product
            candidate = candidate._replace(effect=effect)
        else:
            return None
        if not (1 < index.shape[1] <= _LONGEST and len(index) <= _MOST_ROWS):
            return None
        block = cls.of(candidate, index, prior)
        block.root = root
        return block

    def spreads(self) -> list[TensorVariable | None]:
        return [*super().spreads(), self.root]

    def shape_of(self, quantity: TensorVariable) -> Shape:
        return quantity.type.shape if quantity.ndim == 3 else super().shape_of(quantity)

    def _roots(self, in_z: InZ) -> TensorVariable:
        """Return one root for all the vectors, or else one for each."""
        assert self.root is not None
        length = self.index.shape[1]
        roots = matrices_of(in_z(self.root), (*self.shape[:-1], length))
        if isinstance(self.prior, Factored) and self.prior.is_triangle:
            return pt.where(np.tri(length, dtype=bool), roots, 0.0)
        return roots if isinstance(self.prior, Factored) else finite_or(roots, 0.0)

    def _quantities(self, in_z: InZ) -> _Quantities:
        factor, weight = (self.by_element(x, 1.0, in_z) for x in (self.effect.scale, self.weight))
        mu = self.by_element(self.shift, 0.0, in_z)
        if isinstance(self.prior, Factored):
            location = in_z(pick(self.prior.location, self.shape, np.arange(self.index.size)))
            scale, mu = pt.constant(1.0), mu + factor * location
        else:
            _, _, location, scale = self.own_prior(in_z)
        return _Quantities(location, scale, self._roots(in_z), mu, factor, weight)

    def moments(self, in_z: InZ) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
        _, scale, roots, mu, factor, weight = self._quantities(in_z)
        rows, columns = (x * np.ones(self.index.size) for x in (factor, scale))
        rows, columns = rows.reshape(self.index.shape), columns.reshape(self.index.shape)
        return mu, rows[:, :, None] * roots * columns[:, None, :], weight

    def message(
        self, coefficients: np.ndarray, rest: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        """Take the data to see only each vector's weighted average, which needs no factor."""
        _, roots, weight = self.moments(lambda x: x)
        c, b, d = (weight * x for x in self.parameters)
        share = coefficients * d / (c + TINY)
        precision, natural, weights = (
            x.reshape(self.index.shape) for x in (share**2 * c, share * (b - d * rest), share * c)
        )
        precision, natural = precision.sum(axis=1), natural.sum(axis=1)
        variance = ((weights[:, :, None] * roots).sum(axis=1) ** 2).sum(axis=1)
        k = 1 / (1 + variance / (precision + TINY))
        return k * precision, k * natural

    def forward(self, whole: TensorVariable, in_z: InZ) -> Mapped:
        quantities, own = self._quantities(in_z), numbered(self.index.shape)
        location, scale, roots, mu, factor, weight = quantities
        (c, b, d), z = self.parameters, self.own(whole)
        precision, natural = weight * factor**2 * c, weight * factor * (b - d * mu)
        us, log_jacobians, count = [], [], roots.type.shape[0]
        for k, row in enumerate(own):
            root = roots[k % count] * take(scale, row)
            h = pt.dot(take(natural, row), root)
            u, log_jacobian = whitened(root, take(precision, row), h, take(z, row), root)
            us.append(u)
            log_jacobians.append(log_jacobian)
        u = pt.specify_shape(pt.concatenate(us), own.size)
        if isinstance(self.prior, Factored):
            moves = [pt.dot(roots[k % count], take(u, row)) for k, row in enumerate(own)]
            value, logp = location + pt.concatenate(moves), -(u**2 / 2 + LOG_ROOT_TWO_PI).sum()
            logp = pt.where(in_z(self.prior.is_valid()), logp, -np.inf)
        else:
            value, logp = location + scale * u, self.own_prior(in_z).standard_logp(u)
        return Mapped(value, u, logp, pt.add(*log_jacobians, 0.0), quantities._asdict())

    def log_scales(self, quantities: Quantities) -> np.ndarray:
        if not isinstance(self.prior, Factored):
            return super().log_scales(quantities)
        if self.prior.is_triangle:
            return np.log(np.einsum("pkii->pki", quantities["roots"]))
        return np.linalg.slogdet(quantities["roots"])[1][..., None] / self.index.shape[1]

    def to_u(self, values: np.ndarray, quantities: Quantities) -> np.ndarray:
        u = super().to_u(values, quantities)
        is_centred = isinstance(self.prior, Factored)
        return np.linalg.solve(quantities["roots"], u[..., None])[..., 0] if is_centred else u

    def _vectors(
        self, quantities: Quantities, parameters: np.ndarray
    ) -> Iterator[tuple[tuple[int, int], np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each point and row, with its A, its L and Aᵀ w (b − d μ)."""
        (c, b, d), weight = parameters.reshape(3, *self.index.shape), quantities["weight"]
        seen = weight * c, weight * (b - d * quantities["mu"])
        scales = quantities["factor"], quantities["scale"]
        precision, natural, factor, scale = np.broadcast_arrays(*seen, *scales)
        for point, row in np.ndindex(precision.shape[:2]):
            own, roots = (point, row), quantities["roots"][point]
            root = factor[own][:, None] * roots[row % len(roots)] * scale[own]
            weighted = np.sqrt(precision[own])[:, None] * root
            lower, failed = lapack.dpotrf(weighted.T @ weighted + np.eye(len(root)), lower=True)
            yield own, root, lower * np.nan if failed else lower, natural[own] @ root

    def to_z(self, u: np.ndarray, quantities: Quantities, parameters: np.ndarray) -> np.ndarray:
        z = np.empty(u.shape)
        for own, _, lower, natural in self._vectors(quantities, parameters):
            z[own] = u[own] @ lower - lapack.dtrtrs(lower, natural, lower=True)[0]
        return z

    def learn(self, quantities: Quantities, grad: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        x, g, instrument = np.empty((3, *grad.shape))
        for own, root, lower, _ in self._vectors(quantities, parameters):
            # Undo the chain rule of the map, to leave the gradient of all but the prior.
            g[own] = np.linalg.solve(root.T, lower @ grad[own] - quantities["prior_score"][own])
            x[own] = root @ quantities["u"][own]
            instrument[own] = root @ lapack.dtrtrs(lower, grad[own], lower=True, trans=1)[0]
        g /= quantities["weight"]
        return learning.pseudo_observations(x, g, instrument, quantities["mu"])
