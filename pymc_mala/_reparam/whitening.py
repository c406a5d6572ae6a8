"""The formula of the dense map, with a gradient that takes two triangular solves.

    I + Aᵀ diag(c) A = L Lᵀ,   u = L⁻ᵀ (v + z),   v = L⁻¹ h

PyTensor's own gradient takes three products of matrices as well. With t = L⁻¹ ū, that in A is
diag(c) A L⁻ᵀ S L⁻¹, where −S = t vᵀ + v tᵀ + T + J̄ I, J is the log Jacobian, and T is symmetric
with T[i, j] = z[i] t[j] for i ≥ j. A product with T is two running sums.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_mala._graph.routines import Variables, WithGradient


def whitened(
    root: TensorVariable, c: TensorVariable, h: TensorVariable, z: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """Return u and log |du/dz|."""
    lower = pt.linalg.cholesky(pt.dot(root.T, c[:, None] * root) + np.eye(z.type.shape[0]))
    v = _solved(lower, h)
    results = lower, v, _solved(lower, v + z, transposed=True), -pt.log(pt.diagonal(lower)).sum()
    return _Whitened()(root, c, h, z, *results)


def _solved(lower: TensorVariable, x: TensorVariable, transposed: bool = False) -> TensorVariable:
    matrix = lower.T if transposed else lower
    return pt.linalg.solve_triangular(matrix, x, lower=not transposed, b_ndim=x.ndim)


class _Whitened(WithGradient):
    count, differentiable = 2, 4

    def gradients(self, inputs: Variables, cotangents: Variables) -> Variables:
        (root, c, _, z, lower, v, *_), (by_u, by_jacobian) = inputs, cotangents
        t, g = _solved(lower, by_u), _solved(lower, root.T)
        by_t, by_z = t[:, None] * g, z[:, None] * g
        earlier, later = by_t.cumsum(axis=0) - by_t, by_z[::-1].cumsum(axis=0)[::-1]
        s_g = t[:, None] * (pt.dot(v, g) + later) + v[:, None] * pt.dot(t, g) + z[:, None] * earlier
        y = -_solved(lower, s_g + by_jacobian * g, transposed=True).T
        return [c[:, None] * y, (y * root).sum(axis=1) / 2, _solved(lower, t, transposed=True), t]
