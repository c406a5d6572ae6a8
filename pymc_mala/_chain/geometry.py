"""Estimate the preconditioner from draws and gradients, by minimising the Fisher divergence.

The minimiser is the M with M Cov(g) M = Cov(x) (Seyboldt, Carlson and Carpenter,
arXiv:2603.18845). On a Gaussian it is the covariance, from any d + 1 affinely independent points.
Elsewhere it is noisy until the window holds many effective draws for each dimension. Short of that,
directions are found in one half of the window and measured in the other, where noise measures 1.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.linalg import lapack

from pymc_mala._kernel.factor import Factor, triangular

KINDS = ("auto", "identity", "diag", "low_rank", "dense")
# "auto" considers a dense M up to this size.
_AUTO_DENSE_SIZE = 500
# Up to this size a dense M costs so little that it is kept whole, whatever its eigenvalues.
_CHEAP_DENSE_SIZE = 128
# The most directions in a low-rank M, and the fewest rows that are searched for any.
MAX_RANK = 32
_FEWEST_ROWS = 8
# Searching all directions pays if sampling takes more than this many cycles for each of d³.
# Otherwise a subspace of the second figure's dimension is searched first.
_SEARCH_WORK, _SUBSPACE_SIZE = 30, 48
# A low-rank M keeps the eigenvalues outside [½, 2].
_KEPT_LOG_VALUE = math.log(2)
# The plain minimiser is used with this many effective draws a dimension,
_AMPLE_DRAWS = 8
# or if it explains the gradients to within this share of their variance, as on a near-Gaussian.
_SMALL_RESIDUAL = 0.02
# Added to the covariances of half a window, which may be singular, relative to their mean diagonal.
_RIDGE = 1e-5
_VARIANCE_RANGE = (1e-60, 1e60)

# From rows to an orthonormal basis, or None for the whole space, and the rows in that basis.
_Subspace: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray | None, np.ndarray]]


def may_be_dense(kind: str, size: int) -> bool:
    """Return whether an estimate of this kind can be dense, and so wants more rows than size."""
    return kind == "dense" or (kind == "auto" and size <= _AUTO_DENSE_SIZE)


def initial_factor(grad: np.ndarray) -> Factor:
    """Guess M from one gradient: steep coordinates are likely to be narrow."""
    return Factor.diagonal(np.maximum(np.abs(grad), 1.0) ** -0.5)


def scales_in_range(variances: np.ndarray) -> np.ndarray:
    """Return square roots whose products cannot overflow or vanish."""
    return np.sqrt(np.clip(variances, *_VARIANCE_RANGE))


def is_diagonal_enough(x: np.ndarray, g: np.ndarray) -> bool:
    """Return whether correlations are costly to find, and a diagonal M explains the gradients."""
    if x.shape[1] <= _CHEAP_DENSE_SIZE:
        return False
    with np.errstate(all="ignore"):
        explained = -np.einsum("ij,ij", x, g) / np.sqrt(_sum_squares(x) * _sum_squares(g)).sum()
    return bool(explained > 1 - _SMALL_RESIDUAL)


def estimate(
    x: np.ndarray,
    g: np.ndarray,
    kind: str,
    previous: np.ndarray,
    effective_draws: float,
    bounded: bool = False,
    sampling_work: float = math.inf,
) -> Factor:
    """Return a finite, positive definite M from centred rows of draws and gradients.

    ``previous`` is the diagonal to keep where the rows say nothing. ``bounded`` says that the
    support has hard edges, which gradients do not show. ``sampling_work`` is about the cycles that
    the gradients of the chain's draws will take, which limits what a better M can save.
    """
    rows, size = x.shape
    variance_x, variance_g = _sum_squares(x) / rows, _sum_squares(g) / rows
    with np.errstate(all="ignore"):
        if bounded:  # holds M below twice the variance of the draws
            variance_g = variance_g + 0.25 / variance_x
        flat = np.maximum(previous, variance_x)
        variances = np.where(variance_g > 0, np.sqrt(variance_x / variance_g), flat)
        variances = np.where((variances > 0) & (variances < np.inf), variances, previous)
        scales = scales_in_range(variances)
        if kind != "diag" and size > 1 and rows >= _FEWEST_ROWS:
            x, g = x / scales, g * scales
            try:
                return _correlated(x, g, scales, kind, effective_draws, bounded, sampling_work)
            except np.linalg.LinAlgError:
                pass
    return Factor.diagonal(scales)


def _correlated(
    x: np.ndarray,
    g: np.ndarray,
    scales: np.ndarray,
    kind: str,
    effective_draws: float,
    bounded: bool,
    sampling_work: float,
) -> Factor:
    """Estimate M from rows that are already rescaled by its diagonal estimate."""
    size = len(scales)
    dense = may_be_dense(kind, size)
    few = root = None
    rank = min(x.shape)
    is_costly = rank > _CHEAP_DENSE_SIZE and _SEARCH_WORK * rank**2 * size > sampling_work
    if is_costly and kind != "dense" and not bounded:
        few = _few_directions(x, g)
    if few is None and len(x) > size and not bounded:
        root = _trusted_root(x, g, effective_draws >= _AMPLE_DRAWS * size)
    if root is not None and dense and (kind == "dense" or size <= _CHEAP_DENSE_SIZE):
        return Factor.dense(scales[:, None] * triangular(root))
    if root is None:
        log_values, vectors = few or _cross_validated(x, g, _in_span, bounded)
    else:
        vectors, singular, _ = np.linalg.svd(root)
        log_values = 2 * np.log(singular)
    if not np.isfinite(log_values).all():
        raise np.linalg.LinAlgError
    if kind != "dense":
        kept = worth_keeping(log_values, size if dense else MAX_RANK, kind)
        log_values, vectors = log_values[kept], vectors[:, kept]
    if not len(log_values):
        return Factor.diagonal(scales)
    # A low-rank product costs as much as a triangular one at a quarter of full rank.
    if kind == "dense" or (dense and 4 * len(log_values) > size):
        root = np.eye(size) + (vectors * np.expm1(log_values / 2)) @ vectors.T
        return Factor.dense(scales[:, None] * triangular(root))
    return Factor.low_rank(scales, vectors, np.exp(log_values))


def worth_keeping(log_values: np.ndarray, most: int, kind: str) -> np.ndarray:
    """Return the indices of the eigenvalues that are far enough from 1."""
    distance = np.abs(log_values)
    order = np.argsort(-distance)
    # The worst direction left out limits mixing, so "auto" pays only for those well beyond it.
    left_out = distance[order[most]] if kind == "auto" and len(order) > most else 0.0
    return order[:most][distance[order[:most]] > left_out + _KEPT_LOG_VALUE]


def _root(covariance_x: np.ndarray, covariance_g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return W with M = W Wᵀ and M Cov(g) M = Cov(x), and the variances of W⁻¹x (and of Wᵀg)."""
    lower = np.linalg.cholesky(covariance_g)
    values, vectors = np.linalg.eigh(lower.T @ covariance_x @ lower)
    variances = np.sqrt(np.maximum(values, 0))
    return lapack.dtrtrs(lower, vectors * np.sqrt(variances), lower=1, trans=1)[0], variances


def _trusted_root(x: np.ndarray, g: np.ndarray, ample: bool) -> np.ndarray | None:
    """Return the root of the plain minimiser, if the rows support it."""
    try:
        root, variances = _root(x.T @ x, g.T @ g)
    except np.linalg.LinAlgError:
        return None
    if not variances[0] > 1e-7 * variances[-1]:  # singular to rounding
        return None
    # ‖W⁻¹x + Wᵀg‖² over ‖W⁻¹x‖² + ‖Wᵀg‖², which is 0 on a Gaussian.
    residual = 1 + np.vdot(x, g) / variances.sum()
    return root if ample or residual < _SMALL_RESIDUAL else None


def _few_directions(x: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Search a small subspace, in a time linear in the size. Return None if it is too small."""
    log_values, vectors = _cross_validated(x, g, _in_residual_span, bounded=False)
    found = np.count_nonzero(np.abs(log_values) > _KEPT_LOG_VALUE)
    return (log_values, vectors) if found <= MAX_RANK else None


def _cross_validated(
    x: np.ndarray, g: np.ndarray, within: _Subspace, bounded: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues and vectors of log M, averaged over the two ways to split the rows."""
    first, second = slice(len(x) // 2), slice(len(x) // 2, None)
    directions, log_values = [], []
    for train, test in (first, second), (second, first):
        vectors = _directions(x[train], g[train], within)
        along_x, along_g = _sum_squares(x[test] @ vectors), _sum_squares(g[test] @ vectors)
        if bounded:
            along_g += 0.25 * len(x[test]) ** 2 / along_x
        ratio = np.where((along_x > 0) & (along_g > 0), along_x / along_g, 1.0)
        directions.append(vectors)
        log_values.append(np.log(np.clip(ratio, 1e-16, 1e16)) / 2)
    vectors, weights = np.hstack(directions), np.concatenate(log_values) / 2
    span, vectors = _in_span(vectors.T)
    values, rotation = np.linalg.eigh((vectors.T * weights) @ vectors)
    return values, rotation if span is None else span @ rotation


def _directions(x: np.ndarray, g: np.ndarray, within: _Subspace) -> np.ndarray:
    """Return the eigenvectors of the regularised minimiser, within a subspace."""
    span, rows = within(np.vstack([x, g]))
    covariances = [part.T @ part for part in (rows[: len(x)], rows[len(x) :])]
    ridge = _RIDGE * np.trace(covariances[0]) / rows.shape[1] * np.eye(rows.shape[1])
    root, _ = _root(covariances[0] + ridge, covariances[1] + ridge)
    vectors = np.linalg.eigh(root @ root.T)[1]
    return vectors if span is None else span @ vectors


def _in_span(rows: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """Return an orthonormal basis for the rows, or None if none is smaller, and the rows in it."""
    if len(rows) >= rows.shape[1]:
        return None, rows
    span, upper = np.linalg.qr(rows.T)
    return span, upper.T


def _in_residual_span(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Do as ``_in_span`` for the leading principal components of x + g, by one power step.

    On a Gaussian x + g = (I − Σ⁻¹) x, which lies along just those directions that M must stretch.
    """
    residuals = np.add(*np.split(rows, 2))
    start = residuals[np.linspace(0, len(residuals) - 1, _SUBSPACE_SIZE).astype(int)].T
    span = np.linalg.qr(residuals.T @ (residuals @ start))[0]
    return span, rows @ span


def _sum_squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", rows, rows)
