"""The preconditioner M as its factor R, with M = R Rᵀ, in the form that the kernel reads."""

from typing import NamedTuple, TypeAlias

import numpy as np

# A dense M takes 8 d² bytes and d² operations a transition: 200 MB and some 10 ms at this size.
MAX_DENSE_SIZE = 5000

DIAGONAL, LOW_RANK, DENSE = range(3)

# A factor's scales, basis and stretch. The kernel finds its form in the state.
FactorArrays: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]


class Factor(NamedTuple):
    """R in one of three forms.

    ``DIAGONAL``: R = diag(scales).
    ``LOW_RANK``: R = diag(scales) (I + basisᵀ diag(stretch) basis), with orthonormal rows in basis.
    ``DENSE``: R = basis, lower triangular, and scales holds the square roots of M's diagonal.
    """

    form: int
    scales: np.ndarray
    basis: np.ndarray
    stretch: np.ndarray

    @classmethod
    def diagonal(cls, scales: np.ndarray) -> "Factor":
        """M = diag(scales²)."""
        return cls(DIAGONAL, _owned(scales), np.empty((0, len(scales))), np.empty(0))

    @classmethod
    def low_rank(cls, scales: np.ndarray, vectors: np.ndarray, values: np.ndarray) -> "Factor":
        """M = S (I + U diag(values − 1) Uᵀ) S, with S = diag(scales) and U = vectors."""
        return cls(LOW_RANK, _owned(scales), _owned(vectors.T), np.sqrt(values) - 1)

    @classmethod
    def dense(cls, cholesky: np.ndarray) -> "Factor":
        """M = cholesky choleskyᵀ."""
        return cls(DENSE, np.linalg.norm(cholesky, axis=1), _owned(cholesky), np.empty(0))

    @property
    def values(self) -> np.ndarray:
        """The eigenvalues of the low-rank form."""
        return (1 + self.stretch) ** 2

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Return R vector."""
        if self.form == DENSE:
            return self.basis @ vector
        return self.scales * (vector + (self.stretch * (self.basis @ vector)) @ self.basis)

    def whitened(self, gradients: np.ndarray) -> np.ndarray:
        """Return Rᵀ g for each row g."""
        if self.form == DENSE:
            return gradients @ self.basis
        scaled = gradients * self.scales
        return scaled + (scaled @ self.basis.T * self.stretch) @ self.basis

    def covariance_times(self, vector: np.ndarray) -> np.ndarray:
        """Return M vector."""
        if self.form == DENSE:
            return self.times(vector @ self.basis)
        return self.times(self.times(self.scales * vector) / self.scales)

    def variances(self) -> np.ndarray:
        """Return the diagonal of M."""
        if self.form == LOW_RANK:
            return self.scales**2 * (1 + (self.values - 1) @ self.basis**2)
        return self.scales**2

    def matrix(self) -> np.ndarray:
        """Return M as a square array."""
        check_dense_size(len(self.scales))
        if self.form == DENSE:
            return self.basis @ self.basis.T
        rows = self.basis * self.scales
        return np.diag(self.scales**2) + (rows.T * (self.values - 1)) @ rows

    def permuted(self, order: np.ndarray) -> "Factor":
        """Return the factor of M[order][:, order]."""
        if self.form == DENSE:
            return Factor.dense(triangular(self.basis[order]))
        return self._replace(scales=self.scales[order], basis=_owned(self.basis[:, order]))


def triangular(root: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of root rootᵀ, without squaring its condition number."""
    upper = np.asarray(np.linalg.qr(root.T, mode="r"))
    return upper.T * np.sign(np.diag(upper))


def check_dense_size(size: int) -> None:
    """Refuse a dense M that is too large to be of use."""
    if size > MAX_DENSE_SIZE:
        raise ValueError(
            f"A dense preconditioner is limited to {MAX_DENSE_SIZE:,} dimensions, and this one "
            f'has {size:,}. Use preconditioner="low_rank".'
        )


def _owned(array: np.ndarray) -> np.ndarray:
    return np.array(array, dtype=np.float64, order="C")
