"""Check the arrays that describe a preconditioner, and turn them into its factor."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_mala._kernel.factor import Factor, check_dense_size

# Rounding in float32, or in an ill-conditioned inverse, leaves errors up to this in a correlation.
_ROUNDING = 1e-5
# Eigenvectors from float32 adaptation are orthonormal to about this.
_NOT_ORTHONORMAL = 1e-3


def from_array(value: object) -> Factor:
    """Return the factor of M, given as a matrix or as its diagonal."""
    shape: tuple[int, ...] = getattr(value, "shape", ())
    if len(shape) == 2 and shape[0] == shape[1]:
        check_dense_size(shape[0])  # before anything is copied
    if isinstance(value, sparse.sparray | sparse.spmatrix):
        value = value.toarray()
    matrix = _finite_array(value, "`preconditioner`")
    if matrix.size == 0 or matrix.ndim not in (1, 2) or len(set(matrix.shape)) != 1:
        raise ValueError(
            f"`preconditioner` must be a vector or a square matrix, not of shape {matrix.shape}."
        )
    variances = matrix if matrix.ndim == 1 else np.diag(matrix)
    if not (variances > 0).all():
        raise ValueError(
            "`preconditioner` must be positive definite, and entry "
            f"{variances.argmin()} of its diagonal is {variances.min():g}."
        )
    scales = np.sqrt(variances)
    if matrix.ndim == 1:
        return Factor.diagonal(scales)
    check_dense_size(len(matrix))
    asymmetry = np.abs(matrix - matrix.T) / np.outer(scales, scales)
    if asymmetry.max() > _ROUNDING:
        i, j = np.unravel_index(asymmetry.argmax(), matrix.shape)
        raise ValueError(
            f"`preconditioner` must be symmetric, and [{i}, {j}] is {matrix[i, j]:g} "
            f"where [{j}, {i}] is {matrix[j, i]:g}."
        )
    try:
        return Factor.dense(np.linalg.cholesky((matrix + matrix.T) / 2))
    except np.linalg.LinAlgError:
        raise ValueError(
            "`preconditioner` must be positive definite, and it is indefinite or singular."
        ) from None


def from_low_rank(scales: ArrayLike, vectors: ArrayLike, values: ArrayLike) -> Factor:
    """Return the factor of M = S (I + U diag(values − 1) Uᵀ) S."""
    scales, vectors, values = (
        _finite_array(part, "A low-rank `preconditioner`") for part in (scales, vectors, values)
    )
    if scales.ndim != 1 or values.ndim != 1 or vectors.shape != (scales.size, values.size):
        raise ValueError(
            "A low-rank `preconditioner` needs scales, vectors and values of shapes (d,), (d, k) "
            f"and (k,), not {scales.shape}, {vectors.shape} and {values.shape}."
        )
    if not ((scales > 0).all() and (values > 0).all()):
        raise ValueError("A low-rank `preconditioner` needs positive scales and values.")
    used = values != 1  # BlackJAX pads to a fixed rank with these
    vectors, values = vectors[:, used], values[used]
    if np.abs(vectors.T @ vectors - np.eye(len(values))).max(initial=0) > _NOT_ORTHONORMAL:
        raise ValueError("A low-rank `preconditioner` needs orthonormal columns in its vectors.")
    return Factor.low_rank(scales, vectors, values)


def _finite_array(value: object, what: str) -> np.ndarray:
    try:
        if value is None or np.asarray(value).dtype.kind not in "iufO":
            raise TypeError
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{what} must be an array of real numbers, not {value!r:.80}.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{what} must be finite, and it holds NaN or infinity.")
    return array
