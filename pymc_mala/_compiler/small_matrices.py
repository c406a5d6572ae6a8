"""Cholesky factors and solves of small matrices, for which LAPACK costs more than the sums.

PyTensor's wrappers of it also take half a second each to compile, for each new model.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.blockwise import Blockwise
from scipy.linalg import lapack, solve_triangular

from pymc_mala._compat.linker import register_numba_op
from pymc_mala._compat.pytensor import CHOLESKY_OPS, SOLVE_TRIANGULAR_OPS

# From about this many rows on, LAPACK is faster.
_MOST_ROWS = 32
_MISMATCH = "A solve or a Cholesky factor in the model has shapes that do not match."


class SmallCholesky(Op):
    """The lower factor, from the lower triangle. It is all NaN if there is none."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [inputs[0].type()])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        lower, failed = lapack.dpotrf(inputs[0], lower=True, clean=True)
        output_storage[0][0] = lower * np.nan if failed else lower


class SmallSolve(Op):
    """The solution X of ``triangle @ X = right``."""

    __props__ = ("lower",)

    def __init__(self, lower: bool) -> None:
        self.lower = lower

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [inputs[1].type()])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0] = solve_triangular(*inputs, lower=self.lower, check_finite=False)


@register_numba_op(SmallCholesky)
def _compile_cholesky(op: SmallCholesky) -> Callable[..., np.ndarray]:
    def apply(matrix: np.ndarray) -> np.ndarray:
        size = len(matrix)
        if matrix.shape[1] != size:
            raise ValueError(_MISMATCH)
        out = np.zeros((size, size))
        for j in range(size):
            pivot = matrix[j, j]
            for k in range(j):
                pivot -= out[j, k] * out[j, k]
            if not pivot > 0:
                return np.full((size, size), np.nan)
            out[j, j] = root = np.sqrt(pivot)
            for i in range(j + 1, size):
                rest = matrix[i, j]
                for k in range(j):
                    rest -= out[i, k] * out[j, k]
                out[np.uint64(i), j] = rest / root
        return out

    return apply


@register_numba_op(SmallSolve)
def _compile_solve(op: SmallSolve) -> Callable[..., np.ndarray]:
    lower = op.lower

    def apply(triangle: np.ndarray, right: np.ndarray) -> np.ndarray:
        size, columns = right.shape
        if triangle.shape[0] != size or triangle.shape[1] != size:
            raise ValueError(_MISMATCH)
        out = np.empty((size, columns))
        for done in range(size):
            i = np.uint64(done if lower else size - 1 - done)
            for j in range(columns):
                out[i, j] = right[i, j]
            for earlier in range(done):
                k = np.uint64(earlier if lower else size - 1 - earlier)
                weight = triangle[i, k]
                for j in range(columns):
                    out[i, j] -= weight * out[k, j]
            # LAPACK's wrapper gives NaN for a singular matrix.
            pivot = triangle[i, i] if triangle[i, i] != 0 else np.nan
            for j in range(columns):
                out[i, j] /= pivot
        return out

    return apply


def _is_small(node: Any) -> bool:
    matrix = node.inputs[0]
    rows = [n for x in node.inputs for n in x.type.shape[:1] if n is not None]
    wide = all(x.dtype == "float64" for x in node.inputs)
    return wide and matrix.ndim == 2 and bool(rows) and rows[0] <= _MOST_ROWS


@node_rewriter([Blockwise, *CHOLESKY_OPS, *SOLVE_TRIANGULAR_OPS])
def without_lapack(fgraph: Any, node: Any) -> list[Any] | None:
    op, matrix, right = getattr(node.op, "core_op", node.op), node.inputs[0], node.inputs[-1]
    if type(op) in CHOLESKY_OPS and _is_small(node):
        return [SmallCholesky()(matrix) if op.lower else SmallCholesky()(matrix.T).T]
    if type(op) not in SOLVE_TRIANGULAR_OPS or op.unit_diagonal:
        return None
    if not (_is_small(node) and right.ndim == op.b_ndim):
        return None
    solution = SmallSolve(op.lower)(matrix, right if right.ndim == 2 else right[:, None])
    return [solution if right.ndim == 2 else pt.squeeze(solution, 1)]
