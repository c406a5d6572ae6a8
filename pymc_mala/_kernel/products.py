"""Products for compiled code, where a call to BLAS would cost more than the sums.

The products take four rows at a time. ``lower`` promises a lower triangular matrix, zeros included.
"""

import numpy as np

from pymc_mala._compat.numba import jit_without_allocation


@jit_without_allocation
def matrix_vector(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray, lower: bool) -> None:
    """Set ``out`` to ``matrix @ vector``."""
    rows, columns = matrix.shape
    for i in range(0, rows - 3, 4):
        first = second = third = fourth = 0.0
        for j in range(_width(i, columns, lower)):
            first += matrix[i, j] * vector[j]
            second += matrix[i + 1, j] * vector[j]
            third += matrix[i + 2, j] * vector[j]
            fourth += matrix[i + 3, j] * vector[j]
        out[i], out[i + 1], out[i + 2], out[i + 3] = first, second, third, fourth
    for i in range(rows - rows % 4, rows):
        total = 0.0
        for j in range(columns):
            total += matrix[i, j] * vector[j]
        out[i] = total


@jit_without_allocation
def vector_matrix(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray, lower: bool) -> None:
    """Set ``out`` to ``vector @ matrix``."""
    rows, columns = matrix.shape
    for j in range(columns):
        out[j] = 0.0
    for i in range(0, rows - 3, 4):
        first, second, third, fourth = vector[i], vector[i + 1], vector[i + 2], vector[i + 3]
        for j in range(_width(i, columns, lower)):
            out[j] += (
                first * matrix[i, j]
                + second * matrix[i + 1, j]
                + third * matrix[i + 2, j]
                + fourth * matrix[i + 3, j]
            )
    for i in range(rows - rows % 4, rows):
        weight = vector[i]
        for j in range(columns):
            out[j] += weight * matrix[i, j]


@jit_without_allocation
def _width(row: int, columns: int, lower: bool) -> int:
    # Rounded up to whole vector registers, since a few zeros cost less than a scalar remainder.
    return min(columns, (row + 19) // 16 * 16) if lower else columns
