"""Effects that are correlated within small groups, as under an LKJ covariance.

A group's prior is x = μ + L u. Its pseudo-observation has precision w C and natural mean w b:

    I + w Lᵀ C L = R Rᵀ
    u = R⁻ᵀ (R⁻¹ w Lᵀ (b − C μ) + z),   with log |du/dz| = −Σ log Rᵢᵢ

No step divides by L, which may be nearly singular. This is the matrix form of the map of
Osmundsen, Kleppe and Liesenfeld (arXiv:1812.07929).
"""

import math
from typing import Self

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_mala._graph.selection import numbered
from pymc_mala._layout import Shape
from pymc_mala._reparam import learning
from pymc_mala._reparam.block import Block, InZ, Mapped, Quantities
from pymc_mala._reparam.candidate import Candidate
from pymc_mala._reparam.effects import LARGEST_GROUP
from pymc_mala._reparam.elements import finite_or, matrices_of, pick
from pymc_mala._reparam.priors import Factored, Multivariate, factored
from pymc_mala._reparam.whitening import whitened


class Groups(Block):
    """A group's effect is x = μ + L u. The index has a column for each group.

    The value is location + root u. Each group's pseudo-observation has a full precision matrix.

    >>> covariance = pm.Gamma("variance", 8, 8) * np.array([[1, 0.5], [0.5, 1]])
    >>> x = pm.MvNormal("x", 0, covariance, shape=(3, 2))
    >>> y = pm.Normal("y", x, 0.5, observed=[[0, 1], [2, 1], [-1, 0]])
    """

    @classmethod
    def recognise(cls, candidate: Candidate) -> Self | None:
        prior, mix = candidate.prior, candidate.effect.mix
        if isinstance(prior, Multivariate) and candidate.effect.varies:
            index = numbered(candidate.shape).reshape(-1, candidate.shape[-1]).T
            if 1 < len(index) <= LARGEST_GROUP and index.shape[1] > 1:
                root = factored(prior, candidate.graph, candidate.variable)
                return cls.of(candidate, index, root)
        return cls.of(candidate, mix.rows.T) if mix and mix.matrix is not None else None

    def parameter_shapes(self) -> list[Shape]:
        return [(len(self.index), *self.index.shape), self.index.shape]

    def forward(self, whole: TensorVariable, in_z: InZ) -> Mapped:
        """Here the groups come first, as PyTensor's batches do. Flat, they are innermost."""
        (size, groups), count = self.index.shape, self.index.size
        c, b = (pt.moveaxis(x, -1, 0) for x in self.parameters)

        def rows(flat: TensorVariable) -> TensorVariable:
            return flat.reshape((size, groups)).T if flat.ndim else flat[None, None]

        if isinstance(self.prior, Factored):
            mu = location = rows(in_z(pick(self.prior.location, self.shape, self.index.ravel())))
            root = matrices_of(in_z(self.prior.root), self.shape)
            lower = root = pt.where(
                np.tri(size, dtype=bool) | (not self.prior.is_triangle), root, 0
            )
        else:
            assert self.effect.mix is not None
            prior, inner = self.own_prior(in_z), self.by_element(self.effect.mix.inner, 1.0, in_z)
            location, root = rows(prior.location), np.eye(size) * rows(prior.scale)[:, None]
            matrix = finite_or(matrices_of(in_z(self.effect.mix.matrix), (size,)), 0.0)
            mu = _product(matrix, rows(inner * prior.location))
            lower = matrix * rows(inner * prior.scale)[:, None]
        factor = rows(self.by_element(self.effect.scale, 1.0, in_z))
        mu = rows(self.by_element(self.shift, 0.0, in_z)) + factor * mu
        lower, weight = factor[..., None] * lower, self.by_element(self.weight, 1.0, in_z)
        natural = weight * _product(lower.mT, b - _product(c, mu))
        each = pt.broadcast_to(lower, c.type.shape), pt.full((groups, size), weight)
        u, log_jacobian = whitened(*each, natural, rows(self.own(whole)), c @ lower)

        def flat(x: TensorVariable) -> TensorVariable:
            shape = groups, *[size] * (x.ndim - 1)
            return pt.moveaxis(pt.broadcast_to(x, shape), 0, -1).reshape((math.prod(shape),))

        u = flat(u)
        if isinstance(self.prior, Factored):
            value, valid = flat(location + _product(root, rows(u))), in_z(self.prior.is_valid())
            logp = pt.where(valid, -((u**2).sum() + count * np.log(2 * np.pi)) / 2, -np.inf)
        else:
            value, logp = prior.location + prior.scale * u, prior.standard_logp(u)
        quantities = {"location": location, "root": root, "mu": mu, "lower": lower}
        quantities = {name: flat(x) for name, x in quantities.items()} | {"weight": weight}
        return Mapped(value, u, logp, log_jacobian, quantities)

    def log_scales(self, quantities: Quantities) -> np.ndarray:
        root = quantities["root"]
        if not _is_lower(root):
            return np.linalg.slogdet(np.moveaxis(root, -1, 1))[1][:, None] / root.shape[1]
        return np.log(abs(np.einsum("piig->pig", root)))

    def to_u(self, values: np.ndarray, quantities: Quantities) -> np.ndarray:
        return _solved(quantities["root"], values - quantities["location"])

    def to_z(self, u: np.ndarray, quantities: Quantities, parameters: np.ndarray) -> np.ndarray:
        factor, shift = _factor(quantities, parameters)
        return _times(_transposed(factor), u) - shift

    def learn(self, quantities: Quantities, grad: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        factor, lower = _factor(quantities, parameters)[0], quantities["lower"]
        # Undo the chain rule of the map, to leave the gradient of all but the group's prior.
        score = _times(factor, grad) - quantities["prior_score"]
        g = _solved(_transposed(lower), score) / quantities["weight"]
        x = quantities["mu"] + _times(lower, quantities["u"])
        instrument = _times(lower, _solved(_transposed(factor), grad))
        mean_x, mean_g = x.mean(axis=0), g.mean(axis=0)
        c = learning.matrix_curvature((x - mean_x).mT, (g - mean_g).mT, instrument.mT)
        c = np.moveaxis(c, 0, -1)
        return np.concatenate([c.ravel(), (mean_g + _times(c, mean_x)).ravel()])


def _product(matrices: TensorVariable, vectors: TensorVariable) -> TensorVariable:
    return (matrices * vectors[:, None]).sum(axis=-1)


# Below, matrices are (point, row, column, group) and vectors are (point, row, group). The loops are
# over rows, since NumPy's own routines are slow on many tiny matrices.


def _transposed(matrices: np.ndarray) -> np.ndarray:
    return np.swapaxes(matrices, -3, -2)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ijg,...jg->...ig", matrices, vectors)


def _is_lower(matrices: np.ndarray) -> bool:
    return not any(matrices[:, :i, i].any() for i in range(1, matrices.shape[1]))


def _solved(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Solve by substitution if the matrices are triangular."""
    if not _is_lower(matrices):
        if _is_lower(_transposed(matrices)):
            return _solved(matrices[:, ::-1, ::-1], vectors[:, ::-1])[:, ::-1]
        return np.linalg.solve(np.moveaxis(matrices, -1, 1), vectors.mT[..., None])[..., 0].mT
    result = np.array(vectors)
    for i in range(vectors.shape[1]):
        result[:, i] /= matrices[:, i, i]
        result[:, i + 1 :] -= matrices[:, i + 1 :, i] * result[:, i, None]
    return result


def _factor(quantities: Quantities, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return R, with R Rᵀ = I + w Lᵀ C L, and R⁻¹ w Lᵀ (b − C μ)."""
    size, groups = quantities["u"].shape[1:]
    both = parameters.reshape(size + 1, size, groups)
    c, b, lower = both[:-1], both[-1], quantities["lower"]
    weighted = quantities["weight"][..., None] * _transposed(lower)
    factor = np.einsum("pimg,pmjg->pijg", weighted, np.einsum("mng,pnjg->pmjg", c, lower))
    for i in range(size):
        column = factor[:, i:, i]
        column[:, 0] += 1
        column -= _times(factor[:, i:, :i], factor[:, i, :i])
        column /= np.sqrt(column[:, :1])
        factor[:, :i, i] = 0
    return factor, _solved(factor, _times(weighted, b - _times(c, quantities["mu"])))
