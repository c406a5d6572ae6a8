"""Graph rewrites that route a model's array arithmetic through loops that vectorise.

They apply to this package's own copy of the graph alone: no global setting changes.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot

from pymc_mala._compat.pytensor import NUMBA_DROPS_NAN, SOLVE_TRIANGULAR_OPS
from pymc_mala._compiler.indexing import separate_gather, separate_scatter
from pymc_mala._compiler.ops import (
    MatrixProduct,
    MatrixVector,
    TriangularSolve,
    VectorFunction,
    is_large,
)
from pymc_mala._compiler.recurrence import scan_as_recurrence
from pymc_mala._compiler.small_matrices import without_lapack

# Above this many entries a matrix is left to BLAS, which can use several cores.
_LARGEST_MATRIX = 2**20
# Up to this many multiplications, BLAS costs more to call than it saves, and seconds to compile.
_SMALL_PRODUCT = 1000
# A last axis up to this long is too short to fill vector registers.
_NARROW = 7
# The largest float64 whose exponential rounds to 0.
_UNDERFLOW = -745.1332191019412


def _is_applied(variable: Any, scalar_type: type) -> bool:
    op = variable.owner.op if variable.owner else None
    return isinstance(op, Elemwise) and isinstance(op.scalar_op, scalar_type)


def _is_transpose(variable: Any) -> bool:
    op = variable.owner.op if variable.owner else None
    return isinstance(op, DimShuffle) and op.input_ndim == 2 and tuple(op.new_order) == (1, 0)


def _under_views(function: Callable[[Any], Any], x: Any) -> Any:
    """Apply an elementwise function beneath any views of x.

    A density and its gradient often take one function of two views of one array. These then merge.
    """
    if x.owner and isinstance(x.owner.op, DimShuffle):
        return x.owner.op(_under_views(function, x.owner.inputs[0]))
    return function(x)


def _without_sign(x: Any) -> Any:
    """Return ±x without its leading minus sign, or None if it has none."""
    if _is_applied(x, ps.Neg):
        return x.owner.inputs[0]
    if _is_applied(x, ps.Mul):
        sign, *factors = x.owner.inputs
        if isinstance(sign, Constant) and sign.data.size == 1 and sign.data.item() == -1:
            product = pt.mul(*factors) if len(factors) > 1 else factors[0]
            return product if product.dtype == x.dtype else None
    return None


def _of_decay(function: Callable[[Any], Any], x: Any) -> Any:
    """Return function(exp(−|x|)), as one graph for x and −x."""

    def apply(x: Any) -> Any:
        unsigned = _without_sign(x)
        return function(_exp(-abs(x))) if unsigned is None else _of_decay(function, unsigned)

    return _under_views(apply, x)


_exp, _log, _log1p = map(VectorFunction, ["exp", "log", "log1p"])


def _sigmoid(x: Any) -> Any:
    decay = _of_decay(lambda value: value, x)
    return pt.where(x >= 0, 1.0, decay) / (1.0 + decay)


_REPLACEMENTS: dict[type, Callable[[Any], Any]] = {
    ps.Exp: _exp,
    ps.Log: _log,
    ps.Log1p: _log1p,
    ps.Sigmoid: _sigmoid,
    ps.Softplus: lambda x: pt.where(x > 0, x, 0.0) + _of_decay(_log1p, x),
}


@node_rewriter([Elemwise])
def _vectorise_function(fgraph: Any, node: Any) -> list[Any] | None:
    replace = _REPLACEMENTS.get(type(node.op.scalar_op))
    if replace is None or node.inputs[0].dtype != "float64":
        return None
    return [_under_views(replace, node.inputs[0])] if is_large(node.inputs[0].type.shape) else None


@node_rewriter([Elemwise])
def _compare_exponent(fgraph: Any, node: Any) -> list[Any] | None:
    """Check exp(x) > 0 on x. A scale on the log scale often needs exp(x) for nothing else."""
    if not isinstance(node.op.scalar_op, ps.GT):
        return None
    left, right = node.inputs
    is_zero = isinstance(right, Constant) and right.data.size == 1 and not right.data.any()
    if not (is_zero and _is_applied(left, ps.Exp) and left.owner.inputs[0].dtype == "float64"):
        return None
    return [left.owner.inputs[0] > np.float64(_UNDERFLOW)]


def _multiply(matrix: Any, vector: Any, transposed: bool) -> Any:
    if isinstance(matrix, Constant):
        # Store the long axis innermost. X and Xᵀ then merge into one array.
        flip = matrix.data.shape[0] > matrix.data.shape[1]
        stored = np.ascontiguousarray(matrix.data.T if flip else matrix.data)
        return MatrixVector(transposed != flip)(pt.constant(stored), vector)
    if _is_transpose(matrix):
        return MatrixVector(not transposed)(matrix.owner.inputs[0], vector)
    return MatrixVector(transposed)(matrix, vector)


@node_rewriter([Dot])
def _vectorise_product(fgraph: Any, node: Any) -> list[Any] | None:
    left, right = node.inputs
    if not all(x.ndim == 2 and x.dtype == "float64" for x in node.inputs):
        return None
    if any(math.prod(n or 1 for n in x.type.shape) > _LARGEST_MATRIX for x in node.inputs):
        return None
    if right.type.shape[1] == 1:
        return [_multiply(left, right.dimshuffle(0), transposed=False).dimshuffle(0, "x")]
    if left.type.shape[0] == 1:
        return [_multiply(right, left.dimshuffle(1), transposed=True).dimshuffle("x", 0)]
    lengths = *left.type.shape, right.type.shape[1]
    if None not in lengths and math.prod(lengths) <= _SMALL_PRODUCT:
        return [MatrixProduct()(left, right)]
    return None


@node_rewriter([Blockwise, *SOLVE_TRIANGULAR_OPS])
def _vectorise_solve(fgraph: Any, node: Any) -> list[Any] | None:
    """Solve with a constant triangular matrix in place. LAPACK's wrapper copies it every call."""
    op = getattr(node.op, "core_op", node.op)
    if type(op) not in SOLVE_TRIANGULAR_OPS or op.unit_diagonal:
        return None
    matrix, right = node.inputs
    if not (isinstance(matrix, Constant) and matrix.ndim == 2 and right.ndim == op.b_ndim):
        return None
    usable = right.dtype == matrix.dtype == "float64" and matrix.data.size <= _LARGEST_MATRIX
    if not usable or right.type.shape[1:] not in [(), (1,)] or not np.diag(matrix.data).all():
        return None
    # An upper triangular matrix is stored as its transpose, which merges with a Cholesky factor.
    lower = pt.constant(np.ascontiguousarray(np.tril(matrix.data if op.lower else matrix.data.T)))
    solution = TriangularSolve(transposed=not op.lower)(lower, right.dimshuffle(0))
    return [solution if right.ndim == 1 else solution.dimshuffle(0, "x")]


def _is_tall(variable: Any) -> bool:
    shape = variable.type.shape
    return len(shape) == 2 and 1 < (shape[1] or 0) <= _NARROW and is_large(shape[:1])


def _transposed(x: Any) -> Any:
    if isinstance(x, Constant):
        return pt.constant(np.ascontiguousarray(x.data.T))
    return x.owner.inputs[0] if _is_transpose(x) else x.T


@node_rewriter([Elemwise])
def _lay_long_axis_innermost(fgraph: Any, node: Any) -> list[Any] | None:
    """Compute an (n, k) array with small k, as mixtures make, as the transpose of a (k, n) one."""
    if not _is_tall(node.outputs[0]):
        return None
    return [out.T for out in node.op(*map(_transposed, node.inputs), return_list=True)]


@node_rewriter([CAReduce])
def _reduce_beneath_transpose(fgraph: Any, node: Any) -> list[Any] | None:
    x = node.inputs[0]
    if not (_is_tall(x) and _is_transpose(x)):
        return None
    axes = (0, 1) if node.op.axis is None else tuple(sorted(1 - a for a in node.op.axis))
    return [node.op.clone(axis=axes)(x.owner.inputs[0])]


@node_rewriter([CAReduce])
def _keep_nan(fgraph: Any, node: Any) -> list[Any] | None:
    """Make a largest or smallest value NaN if any value is, as it is in PyMC's own density."""
    [x], [result] = node.inputs, node.outputs
    extreme = isinstance(node.op.scalar_op, ps.Maximum | ps.Minimum)
    if not (NUMBA_DROPS_NAN and extreme and x.dtype.startswith("float")):
        return None
    return [pt.where(pt.isnan(x).any(node.op.axis), np.array(np.nan, result.dtype), result)]


def vectorising_passes() -> list[Any]:
    """Return the rewriters, in the order in which they apply."""
    return [
        in2out(_lay_long_axis_innermost, _reduce_beneath_transpose),
        in2out(_keep_nan),
        in2out(_compare_exponent, separate_gather, separate_scatter, scan_as_recurrence),
        in2out(_vectorise_function, _vectorise_product, _vectorise_solve),
        in2out(without_lapack),
    ]
