"""The map of a first-order series, as one O(n) Op with its own gradient.

The prior is x[t] = drift[t] + persistence[t] x[t−1] + scale[t] u[t], from x[−1] = 0. Its precision
Q is tridiagonal, and factoring Q + diag(c) from the far end is an information filter: it gathers
the pseudo-observations from t onwards into one, (C[t], B[t]). Each element is then mapped as an
independent one would be, given the one before. No step divides by the scale, which may be tiny.

Every array has a row for each series.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from pymc_mala._compat.numba import compiled, jit_in_order, jit_without_allocation
from pymc_mala._compat.numba_views import flat, shaped
from pymc_mala._compiler.map_op import MapOp, sum_of_logs


@jit_in_order
def gather(
    drift: np.ndarray,
    persistence: np.ndarray,
    scale: np.ndarray,
    c: np.ndarray,
    b: np.ndarray,
    gathered: np.ndarray,
) -> None:
    """Fill ``gathered`` with C, B, k = 1 / (1 + C scale²) and √k."""
    for s in range(len(c)):
        a, phi, sigma, own_c, own_b = drift[s], persistence[s], scale[s], c[s], b[s]
        all_c, all_b, all_k, root = gathered[0, s], gathered[1, s], gathered[2, s], gathered[3, s]
        precision = natural = 0.0
        for step in range(a.size):
            t = np.uint64(a.size - 1 - step)  # unsigned, so that numba need not wrap it
            all_c[t] = precision = precision + own_c[t]
            all_b[t] = natural = natural + own_b[t]
            all_k[t] = k = 1 / (1 + precision * (sigma[t] * sigma[t]))
            natural = k * (phi[t] * (natural - precision * a[t]))
            precision = k * (phi[t] * phi[t] * precision)
        for i in range(a.size):
            root[i] = math.sqrt(all_k[i])


@compiled
def accumulate(factor: np.ndarray, values: np.ndarray) -> None:
    """Add ``factor[t] * values[t − 1]`` to each value in turn."""
    for s in range(values.shape[0]):
        previous = 0.0
        for t in range(values.shape[1]):
            values[s, t] = previous = values[s, t] + factor[s, t] * previous


@jit_in_order
def _forward(
    z: np.ndarray,
    drift: np.ndarray,
    persistence: np.ndarray,
    scale: np.ndarray,
    gathered: np.ndarray,
    u: np.ndarray,
    x: np.ndarray,
) -> None:
    for s in range(len(z)):
        a, phi, sigma, noise, own_u, own_x = drift[s], persistence[s], scale[s], z[s], u[s], x[s]
        c, b, k, root = gathered[0, s], gathered[1, s], gathered[2, s], gathered[3, s]
        previous = 0.0
        for t in range(a.size):
            # u = k σ (B − C mean) + √k z and x = mean + σ u, with one step that waits for x[t−1].
            fixed = k[t] * sigma[t] * (b[t] - c[t] * a[t]) + root[t] * noise[t]
            own_u[t] = fixed - k[t] * phi[t] * sigma[t] * c[t] * previous
            own_x[t] = previous = (a[t] + sigma[t] * fixed) + k[t] * phi[t] * previous


@jit_in_order
def _backward(
    z: np.ndarray,
    drift: np.ndarray,
    persistence: np.ndarray,
    scale: np.ndarray,
    gathered: np.ndarray,
    u: np.ndarray,
    x: np.ndarray,
    by_u: np.ndarray,
    by_x: np.ndarray,
    by_log_jacobian: float,
    out: np.ndarray,
) -> None:
    for s in range(len(z)):
        a, phi, sigma, noise, own_u, own_x = drift[s], persistence[s], scale[s], z[s], u[s], x[s]
        c, b, k, root = gathered[0, s], gathered[1, s], gathered[2, s], gathered[3, s]
        given_u, given_x, by_z, by_a, by_phi = by_u[s], by_x[s], out[0, s], out[1, s], out[2, s]
        by_sigma, by_c, by_b = out[3, s], out[4, s], out[5, s]
        later = 0.0
        for step in range(a.size):  # back through ``_forward``: the whole derivative by each x
            t = np.uint64(a.size - 1 - step)
            by_a[t] = given_x[t] + later
            kept = phi[t] * k[t]
            later = kept * (given_x[t] - sigma[t] * c[t] * given_u[t]) + kept * later
        previous = last_c = last_b = 0.0
        for i in range(a.size):  # and then through ``gather``
            total_x, mean = by_a[i], a[i] + phi[i] * previous
            total_u, pull = given_u[i] + sigma[i] * total_x, k[i] * (b[i] - c[i] * mean)
            by_mean = k[i] * (total_x - sigma[i] * c[i] * given_u[i])
            own_b = total_u * k[i] * sigma[i]
            own_log_k = total_u * (sigma[i] * pull + root[i] * noise[i] / 2) + by_log_jacobian / 2
            rest, kept, shrunk = b[i] - c[i] * a[i], phi[i] * k[i], k[i] * sigma[i] * sigma[i]
            through_c, through_b = last_c * phi[i] * c[i], last_b * rest
            by_log_k = own_log_k + kept * (through_c + through_b)
            by_z[i] = root[i] * total_u
            by_a[i] = by_mean - last_b * kept * c[i]
            by_phi[i] = by_mean * previous + k[i] * (2 * through_c + through_b)
            by_sigma[i] = (
                total_x * own_u[i] + total_u * pull - 2 * by_log_k * k[i] * c[i] * sigma[i]
            )
            own_c = -own_b * mean - own_log_k * shrunk - last_b * (kept * (a[i] + rest * shrunk))
            by_c[i] = last_c = own_c + last_c * (kept * kept)
            by_b[i] = last_b = own_b + last_b * kept
            previous = own_x[i]


gather_from_python = compiled(gather)


@jit_in_order
def _spread(first: np.ndarray, later: np.ndarray, out: np.ndarray) -> None:
    start = min(1, first.size)
    for s in range(len(out)):
        row = out[s, start:]
        if start:
            out[s, 0] = first[s % first.size]
        for t in range(row.size):
            row[t] = later[0] if later.size == 1 else later[s * row.size + t]


@jit_without_allocation
def _collect(full: np.ndarray, first: np.ndarray, later: np.ndarray) -> None:
    """Add the derivatives by what ``_spread`` filled to those by its inputs."""
    start = min(1, first.size)
    for s in range(len(full)):
        row, total = full[s, start:], 0.0
        if start:
            first[s % first.size] += full[s, 0]
        for t in range(row.size):
            total += row[t]
        later[0] += total if later.size == 1 else 0.0
        for t in range(row.size if later.size > 1 else 0):
            later[s * row.size + t] = row[t]


class SeriesMap(MapOp):
    """To u, x, log |du/dz| and working arrays, which start with the drift, persistence and scale.

    The inputs are an empty array with a row for each series, then z, c and b, and then each of the
    drift, persistence and scale in two parts: at the first step, and at the others. All are flat. A
    part may be one number for all, and an empty first part leaves that step to the second.
    """

    def make_node(self, *inputs: Any) -> Apply:
        rows, z = inputs[0].type.shape[0], inputs[1]
        work = pt.tensor(dtype="float64", shape=(7, rows, z.type.shape[0] // rows))
        return Apply(self, inputs, [z.type(), z.type(), pt.dscalar(), work])

    @staticmethod
    def apply(
        rows: np.ndarray,
        z: np.ndarray,
        c: np.ndarray,
        b: np.ndarray,
        first_drift: np.ndarray,
        drift: np.ndarray,
        first_persistence: np.ndarray,
        persistence: np.ndarray,
        first_scale: np.ndarray,
        scale: np.ndarray,
    ) -> tuple[np.ndarray, ...]:
        shape = len(rows), z.size // len(rows)
        u, x, work = np.empty(z.size), np.empty(z.size), np.empty((7, *shape))
        _spread(first_drift, drift, work[0])
        _spread(first_persistence, persistence, work[1])
        _spread(first_scale, scale, work[2])
        steps, gathered = (work[0], work[1], work[2]), work[3:]
        gather(*steps, shaped(c, shape), shaped(b, shape), gathered)
        _forward(shaped(z, shape), *steps, gathered, shaped(u, shape), shaped(x, shape))
        return u, x, np.array(sum_of_logs(flat(gathered[3]))), work

    def pullback(self, inputs: Any, outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        u, x, _, work = outputs
        given = self.given(outputs[:3], cotangents)
        derivatives = _SeriesGradient()(work, u, x, *given, inputs[1], *inputs[4:])
        return [inputs[0].zeros_like(), *derivatives]

    L_op = pullback  # its name in PyTensor 2


class _SeriesGradient(MapOp):
    """The derivatives by each input of ``SeriesMap`` but the first."""

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [x.type() for x in (inputs[6], inputs[6], *inputs[6:])])

    @staticmethod
    def apply(
        work: np.ndarray,
        u: np.ndarray,
        x: np.ndarray,
        by_u: np.ndarray,
        by_x: np.ndarray,
        by_log_jacobian: np.ndarray,
        z: np.ndarray,
        first_drift: np.ndarray,
        drift: np.ndarray,
        first_persistence: np.ndarray,
        persistence: np.ndarray,
        first_scale: np.ndarray,
        scale: np.ndarray,
    ) -> tuple[np.ndarray, ...]:
        shape = work.shape[1:]
        out = np.empty((6, *shape))
        noise, own, level = (shaped(z, shape), shaped(u, shape), shaped(x, shape))
        by_own, by_level, by_log = (
            shaped(by_u, shape),
            shaped(by_x, shape),
            by_log_jacobian.item(),
        )
        _backward(
            noise, work[0], work[1], work[2], work[3:], own, level, by_own, by_level, by_log, out
        )
        by_drift = np.zeros(first_drift.size), np.zeros(drift.size)
        by_persistence = np.zeros(first_persistence.size), np.zeros(persistence.size)
        by_scale = np.zeros(first_scale.size), np.zeros(scale.size)
        _collect(out[1], *by_drift)
        _collect(out[2], *by_persistence)
        _collect(out[3], *by_scale)
        return flat(out[0]), flat(out[4]), flat(out[5]), *by_drift, *by_persistence, *by_scale
