"""Effects that are correlated within small groups, as under an LKJ covariance.

A group's prior is x = μ + L u. Its pseudo-observation has precision w C and natural mean w b:

    I + w Lᵀ C L = R Rᵀ
    u = R⁻ᵀ (R⁻¹ w Lᵀ (b − C μ) + z),   with log |du/dz| = −Σ log Rᵢᵢ

No step divides by L, which may be nearly singular. This is the matrix form of the map of
Osmundsen, Kleppe and Liesenfeld (arXiv:1812.07929).
"""

from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_mala._graph.selection import numbered
from pymc_mala._layout import Shape
from pymc_mala._reparam import learning
from pymc_mala._reparam.block import Block, InZ, Mapped, Quantities
from pymc_mala._reparam.candidate import Candidate
from pymc_mala._reparam.effects import LARGEST_GROUP
from pymc_mala._reparam.elements import finite_or, pick, take
from pymc_mala._reparam.priors import Factored, Multivariate, factored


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
        c, b = self.parameters
        size, count = len(self.index), self.index.size
        # For each entry of every group's matrix: its place in that, and the elements that it links.
        i, j, group = np.indices(c.type.shape).reshape(3, -1)
        rows, columns = (numbered(self.index.shape)[each, group] for each in (i, j))

        def times(matrices: TensorVariable, vector: TensorVariable) -> TensorVariable:
            return pt.zeros(count)[rows].inc(matrices * take(vector, columns))

        if isinstance(self.prior, Factored):
            mu = location = in_z(pick(self.prior.location, self.shape, self.index.ravel()))
            places = self.index[i, group] * size + j
            root = in_z(pick(self.prior.root, (*self.shape, size), places))
            lower = root = pt.where(i >= j, root, 0.0) if self.prior.is_triangle else root
        else:
            assert self.effect.mix is not None
            prior = self.own_prior(in_z)
            location, root = prior.location, (i == j) * take(prior.scale, columns)
            matrix = finite_or(in_z(pick(self.effect.mix.matrix, (size, size), i * size + j)), 0.0)
            inner = self.by_element(self.effect.mix.inner, 1.0, in_z)
            mu, lower = times(matrix, inner * location), matrix * take(inner * prior.scale, columns)
        factor = self.by_element(self.effect.scale, 1.0, in_z)
        mu = _full(self.by_element(self.shift, 0.0, in_z) + factor * mu, count)
        lower = _full(take(factor, rows) * lower, size * count)
        weight = self.by_element(self.weight, 1.0, in_z)
        u, log_jacobian = _standard_residuals(c, b, self.own(whole), mu, lower, weight)
        if isinstance(self.prior, Factored):
            value, valid = location + times(root, u), in_z(self.prior.is_valid())
            logp = pt.where(valid, -((u**2).sum() + count * np.log(2 * np.pi)) / 2, -np.inf)
        else:
            value, logp = location + prior.scale * u, prior.standard_logp(u)
        quantities = {"location": location, "root": root}
        quantities |= {"mu": mu, "lower": lower, "weight": weight}
        return Mapped(value, u, logp, log_jacobian, quantities)

    def log_scales(self, quantities: Quantities) -> np.ndarray:
        root = quantities["root"]
        if not _is_lower(root):
            return np.linalg.slogdet(np.moveaxis(root, -1, 1))[1][:, None] / root.shape[1]
        return np.log(abs(np.einsum("piig->pig", root)))

    def to_u(self, values: np.ndarray, quantities: Quantities) -> np.ndarray:
        return _solved(quantities["root"], values - quantities["location"])

    def to_z(self, u: np.ndarray, quantities: Quantities, parameters: np.ndarray) -> np.ndarray:
        factor, whitened = _factor(quantities, parameters)
        return _times(_transposed(factor), u) - whitened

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


def _standard_residuals(
    c: TensorVariable,
    b: TensorVariable,
    z: TensorVariable,
    mu: TensorVariable,
    lower: TensorVariable,
    weight: Any,
) -> tuple[TensorVariable, TensorVariable]:
    """Return u and log |du/dz|. Each array has the groups innermost, and all but C and b are flat.

    The factor is written out column by column. PyTensor differentiates that much sooner than a
    batch of factorisations.
    """
    size, groups = b.type.shape
    z, mu, lower = z.reshape(b.type.shape), mu.reshape(b.type.shape), lower.reshape(c.type.shape)
    weighted = weight * lower
    rest = (weighted[:, :, None] * (c[:, :, None] * lower).sum(axis=1)[:, None]).sum(axis=0)
    rest += np.eye(size)[..., None]
    natural = (weighted * (b - (c * mu).sum(axis=1))[:, None]).sum(axis=0)
    columns, scales, shifted = [], [], []
    for i in range(size):
        scales.append(scale := 1 / pt.sqrt(rest[0, 0]))
        columns.append(column := rest[1:, 0] * scale)
        shifted.append(natural[0] * scale + z[i])
        rest = rest[1:, 1:] - column[:, None] * column
        natural = natural[1:] - column * (natural[0] * scale)
    u = (shifted[-1] * scales[-1])[None]
    for i in reversed(range(size - 1)):
        u = pt.concatenate([((shifted[i] - (columns[i] * u).sum(axis=0)) * scales[i])[None], u])
    return pt.specify_shape(u.ravel(), size * groups), pt.log(pt.stack(scales)).sum()


def _full(x: TensorVariable, size: int) -> TensorVariable:
    return pt.specify_shape(x if x.ndim else pt.full(size, x), size)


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
