"""Effects that are correlated within small groups, as under an LKJ covariance.

A group's prior is x = μ + L u. Its pseudo-observation has precision w C and natural mean w b:

    I + w Lᵀ C L = R Rᵀ
    u = R⁻ᵀ (R⁻¹ w Lᵀ (b − C μ) + z),   with log |du/dz| = −Σ log Rᵢᵢ

No step divides by L, which may be nearly singular.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_mala._graph.selection import numbered
from pymc_mala._reparam import rules
from pymc_mala._reparam.block import Block, Convert, Mapped, Shown
from pymc_mala._reparam.elements import pick, take
from pymc_mala._reparam.priors import Factored


class Groups(Block):
    """A group's effect is x = μ + L u. The index has a column for each group.

    The value is location + root u. Each group's pseudo-observation has a full precision matrix.
    """

    def parameter_shapes(self) -> list[tuple[int, ...]]:
        return [(len(self.index), *self.index.shape), self.index.shape]

    def forward(self, whole: Any, parameters: list[Any], convert: Convert) -> Mapped:
        c, b = parameters
        size, count = len(self.index), self.index.size
        # For each entry of every group's matrix: its place in that, and the elements that it links.
        i, j, group = np.indices(c.type.shape).reshape(3, -1)
        rows, columns = (numbered(self.index.shape)[each, group] for each in (i, j))

        def times(matrices: Any, vector: Any) -> Any:
            return pt.zeros(count)[rows].inc(matrices * take(vector, columns))

        if centred := isinstance(self.prior, Factored):
            mu = location = convert(pick(self.prior.location, self.shape, self.index.ravel()))
            places = self.index[i, group] * size + j
            root = convert(pick(self.prior.root, (*self.shape, size), places))
            lower = root = pt.where(i >= j, root, 0.0) if self.prior.is_triangle else root
        else:
            assert self.effect.mix is not None
            prior = self.own_prior(convert)
            location, root = prior.location, (i == j) * take(prior.scale, columns)
            matrix = convert(pick(self.effect.mix.matrix, (size, size), i * size + j))
            inner = self.by_element(self.effect.mix.inner, 1.0, convert)
            mu, lower = times(matrix, inner * location), matrix * take(inner * prior.scale, columns)
        factor = self.by_element(self.effect.scale, 1.0, convert)
        mu = _full(self.by_element(self.shift, 0.0, convert) + factor * mu, count)
        lower = _full(take(factor, rows) * lower, size * count)
        weight = self.by_element(self.weight, 1.0, convert)
        u, log_jacobian = _standard_residuals(c, b, self.own(whole), mu, lower, weight)
        if centred:
            value = location + times(root, u)
            if self.prior.is_triangle:
                valid = pt.all(take(root, np.flatnonzero(i == j)) > 0)
            else:
                valid = pt.all(times(abs(root), pt.ones(count)) > 0)
            logp = pt.where(valid, -((u**2).sum() + count * np.log(2 * np.pi)) / 2, -np.inf)
        else:
            value, logp = location + prior.scale * u, prior.standard_logp(u)
        shown = {"location": location, "root": root, "mu": mu, "lower": lower, "weight": weight}
        return Mapped(value, u, logp, log_jacobian, shown)

    @staticmethod
    def log_scales(shown: Shown) -> np.ndarray:
        root = shown["root"]
        above, below = np.triu_indices(root.shape[1], 1)
        if root[:, above, below].any():
            return np.linalg.slogdet(np.moveaxis(root, -1, 1))[1][:, None] / root.shape[1]
        return np.log(abs(np.einsum("piig->pig", root)))

    @staticmethod
    def residuals(values: np.ndarray, shown: Shown) -> np.ndarray:
        return _solved(shown["root"], values - shown["location"])

    @staticmethod
    def standardise(u: np.ndarray, shown: Shown, parameters: np.ndarray) -> np.ndarray:
        factor, whitened = _factor(shown, parameters)
        return _times(_transposed(factor), u) - whitened

    @staticmethod
    def learn(shown: Shown, grad: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        factor, lower = _factor(shown, parameters)[0], shown["lower"]
        # Undo the chain rule of the map, to leave the gradient of all but the group's prior.
        g = _solved(_transposed(lower), _times(factor, grad) - shown["slope"]) / shown["weight"]
        x = shown["mu"] + _times(lower, shown["u"])
        push = _times(lower, _solved(_transposed(factor), grad))
        mean_x, mean_g = x.mean(axis=0), g.mean(axis=0)
        c = np.moveaxis(rules.matrix_curvature((x - mean_x).mT, (g - mean_g).mT, push.mT), 0, -1)
        return np.concatenate([c.ravel(), (mean_g + _times(c, mean_x)).ravel()])


def _standard_residuals(
    c: Any, b: Any, z: Any, mu: Any, lower: Any, weight: Any
) -> tuple[Any, Any]:
    """Return u and log |du/dz|. Each array has the groups innermost, and all but C and b are flat.

    The factor is written out column by column. PyTensor differentiates that much sooner than a
    batch of factorisations.
    """
    size, groups = b.type.shape
    z, mu, lower = (
        z.reshape((size, groups)),
        mu.reshape((size, groups)),
        lower.reshape(c.type.shape),
    )
    weighted = weight * lower
    rest = (weighted[:, :, None] * (c[:, :, None] * lower).sum(axis=1)[:, None]).sum(axis=0)
    rest += np.eye(size)[..., None]
    pull = (weighted * (b - (c * mu).sum(axis=1))[:, None]).sum(axis=0)
    columns, scales, shifted = [], [], []
    for i in range(size):
        scales.append(scale := 1 / pt.sqrt(rest[0, 0]))
        columns.append(column := rest[1:, 0] * scale)
        shifted.append(pull[0] * scale + z[i])
        rest, pull = rest[1:, 1:] - column[:, None] * column, pull[1:] - column * (pull[0] * scale)
    u = (shifted[-1] * scales[-1])[None]
    for i in reversed(range(size - 1)):
        u = pt.concatenate([((shifted[i] - (columns[i] * u).sum(axis=0)) * scales[i])[None], u])
    return pt.specify_shape(u.ravel(), size * groups), pt.log(pt.stack(scales)).sum()


def _full(x: Any, size: int) -> Any:
    return pt.specify_shape(x if x.ndim else pt.full(size, x), size)


# Below, matrices are (point, row, column, group) and vectors are (point, row, group). The loops are
# over rows, since NumPy's own routines are slow on many tiny matrices.


def _transposed(matrices: np.ndarray) -> np.ndarray:
    return np.swapaxes(matrices, -3, -2)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ijg,...jg->...ig", matrices, vectors)


def _solved(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Solve by substitution if the matrices are triangular."""
    size = vectors.shape[1]
    above, below = np.triu_indices(size, 1)
    if matrices[:, above, below].any():
        if not matrices[:, below, above].any():
            return _solved(matrices[:, ::-1, ::-1], vectors[:, ::-1])[:, ::-1]
        return np.linalg.solve(np.moveaxis(matrices, -1, 1), vectors.mT[..., None])[..., 0].mT
    result = np.array(vectors)
    for i in range(size):
        result[:, i] /= matrices[:, i, i]
        result[:, i + 1 :] -= matrices[:, i + 1 :, i] * result[:, i, None]
    return result


def _factor(shown: Shown, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return R, with R Rᵀ = I + w Lᵀ C L, and R⁻¹ w Lᵀ (b − C μ)."""
    size, groups = shown["u"].shape[1:]
    both = parameters.reshape(size + 1, size, groups)
    c, b, lower = both[:-1], both[-1], shown["lower"]
    weighted = shown["weight"][..., None] * _transposed(lower)
    factor = np.einsum("pimg,pmjg->pijg", weighted, np.einsum("mng,pnjg->pmjg", c, lower))
    for i in range(size):
        column = factor[:, i:, i]
        column[:, 0] += 1
        column -= _times(factor[:, i:, :i], factor[:, i, :i])
        column /= np.sqrt(column[:, :1])
        factor[:, :i, i] = 0
    return factor, _solved(factor, _times(weighted, b - _times(c, shown["mu"])))
