"""Gaussian processes, and other vectors whose dense covariance depends on other variables.

The effect is x = μ + A u, where A is a root of that covariance. Each element has a pseudo-
observation of precision w c and natural mean w b:

    I + Aᵀ diag(w c) A = L Lᵀ
    u = L⁻ᵀ (L⁻¹ Aᵀ w (b − d μ) + z),   with log |du/dz| = −Σ log Lᵢᵢ

No step divides by A, and L Lᵀ ≥ I, so a nearly singular covariance does no harm. It costs a second
Cholesky factor. Murray and Adams (arXiv:1006.0868) whiten by such surrogate data.
"""

import itertools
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
LONGEST, MOST_ROWS = 1500, 8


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
            if not cls.fits(index := numbered(candidate.shape).reshape(-1, length)):
                return None
            prior = factored(prior, graph, candidate.variable)
            root = prior.root
        elif isinstance(prior, Elementwise) and (product := cholesky_product(candidate, cls.fits)):
            index, root, effect = product
            candidate = candidate._replace(effect=effect)
        else:
            return None
        block = cls.of(candidate, index, prior)
        block.root = root
        return block if block.suits(candidate) else None

    @staticmethod
    def fits(index: np.ndarray) -> bool:
        """Return whether this kind takes so many vectors of this length."""
        return len(index) <= MOST_ROWS and 1 < index.shape[1] <= LONGEST

    def suits(self, candidate: Candidate) -> bool:
        """Return whether its map suits the way in which the model uses them."""
        return True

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
        quantities, (c, b, d) = self._quantities(in_z), self.parameters
        location, scale, roots, mu, factor, weight = quantities
        precision, natural = weight * factor**2 * c, weight * factor * (b - d * mu)
        u, moves, log_jacobian = self.whiten(roots, scale, precision, natural, self.own(whole))
        if isinstance(self.prior, Factored):
            value, logp = location + moves, -(u**2 / 2 + LOG_ROOT_TWO_PI).sum()
            logp = pt.where(in_z(self.prior.is_valid()), logp, -np.inf)
        else:
            value, logp = location + scale * u, self.own_prior(in_z).standard_logp(u)
        return Mapped(value, u, logp, log_jacobian, quantities._asdict())

    def whiten(
        self,
        roots: TensorVariable,
        scale: TensorVariable,
        precision: TensorVariable,
        natural: TensorVariable,
        z: TensorVariable,
    ) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
        """Return u and root @ u, both flat, and log |du/dz|."""
        us, moves, log_jacobians = [], [], []
        for k, row in enumerate(numbered(self.index.shape)):
            root = roots[k % roots.type.shape[0]]
            a = root * take(scale, row)
            h = pt.dot(take(natural, row), a)
            u, log_jacobian = whitened(a, take(precision, row), h, take(z, row), a)
            us.append(u)
            moves.append(pt.dot(root, u))
            log_jacobians.append(log_jacobian)
        u, moved = (pt.specify_shape(pt.concatenate(x), self.index.size) for x in (us, moves))
        return u, moved, pt.add(*log_jacobians, 0.0)

    def sharing(self) -> list[slice]:
        """Return the sets of vectors that have one L, which is that of their first."""
        return [slice(row, row + 1) for row in range(len(self.index))]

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
    ) -> Iterator[tuple[tuple[int, slice], np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each point and set of rows, with their A and L, and each row's Aᵀ w (b − d μ)."""
        (c, b, d), weight = parameters.reshape(3, *self.index.shape), quantities["weight"]
        seen = weight * c, weight * (b - d * quantities["mu"])
        scales = quantities["factor"], quantities["scale"]
        precision, natural, factor, scale = np.broadcast_arrays(*seen, *scales)
        for point, rows in itertools.product(range(len(precision)), self.sharing()):
            first, roots = (point, rows.start), quantities["roots"][point]
            root = factor[first][:, None] * roots[rows.start % len(roots)] * scale[first]
            weighted = np.sqrt(precision[first])[:, None] * root
            lower, failed = lapack.dpotrf(weighted.T @ weighted + np.eye(len(root)), lower=True)
            yield (
                (point, rows),
                root,
                lower * np.nan if failed else lower,
                natural[point, rows] @ root,
            )

    def to_z(self, u: np.ndarray, quantities: Quantities, parameters: np.ndarray) -> np.ndarray:
        z = np.empty(u.shape)
        for own, _, lower, natural in self._vectors(quantities, parameters):
            z[own] = u[own] @ lower - lapack.dtrtrs(lower, natural.T, lower=True)[0].T
        return z

    def learn(self, quantities: Quantities, grad: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        x, g, instrument = np.empty((3, *grad.shape))
        for own, root, lower, _ in self._vectors(quantities, parameters):
            # Undo the chain rule of the map, to leave the gradient of all but the prior.
            score = grad[own] @ lower.T - quantities["prior_score"][own]
            g[own], x[own] = np.linalg.solve(root.T, score.T).T, quantities["u"][own] @ root.T
            instrument[own] = (root @ lapack.dtrtrs(lower, grad[own].T, lower=True, trans=1)[0]).T
        g /= quantities["weight"]
        return learning.pseudo_observations(x, g, instrument, quantities["mu"], self.sharing())
