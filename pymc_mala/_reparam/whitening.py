"""The formula of the maps for correlated vectors, with a gradient that takes two triangular solves.

    I + Aᵀ diag(c) B = L Lᵀ,   u = L⁻ᵀ (v + z),   v = L⁻¹ h

B is A, or else c is one number and B is A times a fixed symmetric matrix. All may be batches.
PyTensor's own gradient takes three products of matrices as well. With t = L⁻¹ ū, that in A is
diag(c) B L⁻ᵀ S L⁻¹, where −S = t vᵀ + v tᵀ + T + J̄ I, J is the log Jacobian, and T is symmetric
with T[i, j] = z[i] t[j] for i ≥ j. A product with T is two running sums.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_mala._graph.routines import Variables, WithGradient


def whitened(
    a: TensorVariable, c: TensorVariable, h: TensorVariable, z: TensorVariable, b: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """Return u and log |du/dz|."""
    lower = pt.linalg.cholesky(a.mT @ (c[..., None] * b) + np.eye(z.type.shape[-1]))
    v = _solved(lower, h)
    log_jacobian = -pt.log(pt.diagonal(lower, axis1=-2, axis2=-1)).sum()
    return _Whitened()(a, c, h, z, b, lower, v, _solved(lower, v + z, True), log_jacobian)


def _solved(lower: TensorVariable, x: TensorVariable, transposed: bool = False) -> TensorVariable:
    matrix, b_ndim = lower.mT if transposed else lower, x.ndim - lower.ndim + 2
    return pt.linalg.solve_triangular(matrix, x, lower=not transposed, b_ndim=b_ndim)


class _Whitened(WithGradient):
    count, differentiable = 2, 4

    def gradients(self, inputs: Variables, cotangents: Variables) -> Variables:
        (a, c, _, z, b, lower, v, *_), (by_u, by_jacobian) = inputs, cotangents
        by_z, g = _solved(lower, by_u), _solved(lower, b.mT)
        t, v, z = by_z[..., None], v[..., None], z[..., None]
        earlier, later = (t * g).cumsum(-2), (z * g)[..., ::-1, :].cumsum(-2)[..., ::-1, :]
        v_g, t_g = (v * g).sum(-2, keepdims=True), earlier[..., -1:, :]
        s_g = t * (v_g + later) + v * t_g + z * (earlier - t * g)
        y = -_solved(lower, s_g + by_jacobian * g, True).mT
        return [c[..., None] * y, (y * a).sum(-1) / 2, _solved(lower, by_z, True), by_z]
