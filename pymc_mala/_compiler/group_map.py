"""The map of correlated group effects, as one Op with its own gradient.

A group's prior is x = mean + L u. Its pseudo-observation has precision w C and natural mean w b:

    I + w Lᵀ C L = R Rᵀ
    u = R⁻ᵀ (R⁻¹ w Lᵀ (b − C mean) + z),   with log |du/dz| = −Σ log Rᵢᵢ

No step divides by L, which may be nearly singular. The groups lie along each array's last axis, so
that the innermost loops are long and vectorise.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply

from pymc_mala._compat.numba import jit_in_order, jit_without_allocation
from pymc_mala._compat.numba_views import flat, shaped
from pymc_mala._compiler.map_op import MapOp, sum_of_logs


@jit_in_order
def _add_product(weight: float, first: np.ndarray, second: np.ndarray, out: np.ndarray) -> None:
    for g in range(out.size):
        out[g] += weight * first[g] * second[g]


@jit_in_order
def _solve(lower: np.ndarray, transposed: bool, vector: np.ndarray) -> None:
    """Solve in place with a lower triangular matrix, whose diagonal is stored as its inverse."""
    size = len(vector)
    for step in range(size):
        i = size - 1 - step if transposed else step
        for j in range(i + 1, size) if transposed else range(i):
            _add_product(-1.0, lower[j, i] if transposed else lower[i, j], vector[j], vector[i])
        for g in range(vector.shape[1]):
            vector[i, g] *= lower[i, i, g]


@jit_in_order
def _forward(
    z: np.ndarray,
    mean: np.ndarray,
    root: np.ndarray,
    weight: float,
    c: np.ndarray,
    b: np.ndarray,
    u: np.ndarray,
    work: np.ndarray,
) -> float:
    """Fill ``u`` and ``work``, which start as zeros, and return the log Jacobian."""
    size, groups = z.shape
    lower, pulled, rest, whitened = work[:size], work[size:-2], work[-2], work[-1]
    for i in range(size):  # rest = b − C mean, and pulled = C L
        for g in range(groups):
            rest[i, g] = b[i, g]
        for j in range(size):
            _add_product(-1.0, c[i, j], mean[j], rest[i])
            for m in range(size):
                _add_product(1.0, c[i, m], root[m, j], pulled[i, j])
    total = 0.0
    for i in range(size):
        for m in range(size):
            _add_product(weight, root[m, i], rest[m], whitened[i])
        for j in range(i + 1):
            entry = lower[i, j]
            for m in range(size):
                _add_product(weight, root[m, i], pulled[m, j], entry)
            for m in range(j):
                _add_product(-1.0, lower[i, m], lower[j, m], entry)
            for g in range(groups):
                entry[g] = entry[g] * lower[j, j, g] if j < i else 1 / math.sqrt(1 + entry[g])
        total += sum_of_logs(lower[i, i])
    _solve(lower, False, whitened)
    for i in range(size):
        for g in range(groups):
            u[i, g] = whitened[i, g] + z[i, g]
    _solve(lower, True, u)
    return total


@jit_in_order
def _through_factor(lower: np.ndarray, by: np.ndarray) -> None:
    """Turn derivatives by R into those by the lower triangle of R Rᵀ, in place."""
    for i in range(len(lower) - 1, -1, -1):
        for j in range(i, -1, -1):
            entry = by[i, j]
            for g in range(entry.size):
                entry[g] *= lower[j, j, g] if j < i else lower[j, j, g] / 2
            if j < i:
                _add_product(-1.0, entry, lower[i, j], by[j, j])
            for m in range(j):
                _add_product(-1.0, entry, lower[j, m], by[i, m])
                _add_product(-1.0, entry, lower[i, m], by[j, m])


@jit_in_order
def _backward(
    root: np.ndarray,
    weight: float,
    c: np.ndarray,
    u: np.ndarray,
    work: np.ndarray,
    by_u: np.ndarray,
    by_log_jacobian: float,
    out: np.ndarray,
) -> float:
    """Fill ``out``, which starts as zeros, and return the derivative by the weight."""
    size, groups = u.shape
    lower, pulled, rest, whitened = work[:size], work[size:-2], work[-2], work[-1]
    by_z, by_mean, by_root = out[0], out[1], out[2 : 2 + size]
    by_lower, by_pull, by_rest = out[2 + size : -2], out[-2], out[-1]
    for i in range(size):
        for g in range(groups):
            by_z[i, g] = by_u[i, g]
    _solve(lower, False, by_z)
    for i in range(size):
        for g in range(groups):
            by_pull[i, g] = by_z[i, g]
            by_lower[i, i, g] = -by_log_jacobian * lower[i, i, g]
    _solve(lower, True, by_pull)
    for i in range(size):
        for j in range(i + 1):
            _add_product(-1.0, u[i], by_z[j], by_lower[i, j])
            _add_product(-1.0, by_pull[i], whitened[j], by_lower[i, j])
    _through_factor(lower, by_lower)
    by_weight = 0.0
    for m in range(size):
        for i in range(size):
            _add_product(1.0, root[m, i], by_pull[i], by_rest[m])
            _add_product(weight, rest[m], by_pull[i], by_root[m, i])
            for j in range(i + 1):
                _add_product(weight, by_lower[i, j], pulled[m, j], by_root[m, i])
                _add_product(weight, by_lower[i, j], pulled[m, i], by_root[m, j])
                by_weight += _triple(by_lower[i, j], root[m, i], pulled[m, j])
        for g in range(groups):
            by_weight += by_rest[m, g] * rest[m, g]
        for j in range(size):
            _add_product(-weight, c[m, j], by_rest[m], by_mean[j])
    return by_weight


@jit_without_allocation
def _triple(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> float:
    total = 0.0
    for g in range(first.size):
        total += first[g] * second[g] * third[g]
    return total


class GroupMap(MapOp):
    """From C, b, z, mean, L and w to u, log |du/dz| and working arrays.

    C and b are data, and have their shapes. The others are flat.
    """

    def make_node(self, *inputs: Any) -> Apply:
        size, groups = inputs[1].type.shape
        work = pt.tensor(dtype="float64", shape=(2 * size + 2, size, groups))
        return Apply(self, inputs, [inputs[2].type(), pt.dscalar(), work])

    @staticmethod
    def apply(
        c: np.ndarray,
        b: np.ndarray,
        z: np.ndarray,
        mean: np.ndarray,
        root: np.ndarray,
        weight: np.ndarray,
    ) -> tuple[np.ndarray, ...]:
        u, work = np.zeros(b.shape), np.zeros((2 * len(b) + 2, *b.shape))
        seen = (shaped(z, b.shape), shaped(mean, b.shape), shaped(root, c.shape))
        log_jacobian = _forward(*seen, weight.item(), c, b, u, work)
        return flat(u), np.array(log_jacobian), work

    def pullback(self, inputs: Any, outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        c, b, _, _, root, weight = inputs
        u, _, work = outputs
        by = _GroupGradient()(root, weight, c, u, work, *self.given(outputs[:2], cotangents))
        return [grad_not_implemented(self, 0, c), grad_not_implemented(self, 1, b), *by]

    L_op = pullback  # its name in PyTensor 2


class _GroupGradient(MapOp):
    """The derivatives by z, the mean, L and w."""

    def make_node(self, *inputs: Any) -> Apply:
        root, weight, _, u = inputs[:4]
        return Apply(self, inputs, [u.type(), u.type(), root.type(), weight.type()])

    @staticmethod
    def apply(
        root: np.ndarray,
        weight: np.ndarray,
        c: np.ndarray,
        u: np.ndarray,
        work: np.ndarray,
        by_u: np.ndarray,
        by_log_jacobian: np.ndarray,
    ) -> tuple[np.ndarray, ...]:
        size, shape = len(c), c.shape[1:]
        out = np.zeros((2 * size + 4, *shape))
        seen = shaped(root, c.shape), weight.item(), c, shaped(u, shape)
        given = shaped(by_u, shape), by_log_jacobian.item()
        by_weight = _backward(*seen, work, *given, out)
        return flat(out[0]), flat(out[1]), flat(out[2 : 2 + size]), np.array(by_weight)
