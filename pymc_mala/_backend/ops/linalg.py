"""Factorisations and solves, of one matrix or a batch. Where one fails, its result is all NaN.

Small matrices are written out scalar by scalar, so a batch of them vectorises. In a large batch,
so are triangles of up to 32 rows.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import scipy.linalg
from pytensor.graph.basic import Apply

from pymc_mala._backend import lapack
from pymc_mala._backend.functions import log
from pymc_mala._backend.indexing import SHORT, Index, strides_for
from pymc_mala._backend.loops import for_each
from pymc_mala._backend.ops.products import is_across_batch, matrix_product
from pymc_mala._backend.ops.reduce import each
from pymc_mala._backend.ops.shape import diagonal
from pymc_mala._backend.ops.subtensor import updated
from pymc_mala._backend.reductions import reduced
from pymc_mala._backend.rules import dtype_of, rule
from pymc_mala._backend.tensors import Known, Tensor, assembled, computed, full
from pymc_mala._backend.values import INDEX, Value, apply, cast, constant, failing, select

_Rows: TypeAlias = list[list[Value]]
_LARGEST_INVERTED, _WORST_CONDITION = 256, 1e5
_LARGEST_TRIANGLE = 8  # that is written out. With pivoting, the limit is ``SHORT``.


def square(a: Tensor) -> tuple[Tensor, int]:
    """Return square matrices in float64, and their size."""
    if a.shape[-1] != a.shape[-2]:
        raise ValueError(f"A matrix of shape {a.shape[-2:]} is not square.")
    if a.size == 0:
        raise NotImplementedError
    return a.astype("float64"), a.shape[-1]


def _rows(a: Tensor, at: Index) -> _Rows:
    n, m = a.shape[-2:]
    return [[a.at((*at, constant(i), constant(j))) for j in range(m)] for i in range(n)]


def _unless(failed: Tensor, x: Tensor) -> Tensor:
    """Fill the matrices of a batch with NaN where a number for each is not 0."""
    flags = failed.reshape((*failed.shape, 1, 1))
    return each(lambda value, flag: select(cast(flag, "bool"), math.nan, value), x.dtype, x, flags)


def cholesky(a: Tensor) -> Tensor:
    """Return the lower factor, from the lower triangle."""
    a, n = square(a)

    def large(matrix: Tensor) -> list[Tensor]:
        factor, status = lapack.cholesky(matrix)
        lower = computed((n, n), a.dtype, lambda i: select(i[0] >= i[1], factor.at(i), 0))
        return [_unless(status, lower)]

    @functools.cache
    def small(at: Index) -> _Rows:
        rows, is_definite = _rows(a, at), constant(True, "bool")
        for j in range(n):
            for i in range(j, n):
                for k in range(j):
                    rows[i][j] -= rows[i][k] * rows[j][k]
            is_definite &= rows[j][j] > 0
            rows[j][j] = apply("sqrt", rows[j][j])
            for i in range(j + 1, n):
                rows[i][j], rows[j][i] = rows[i][j] * (1 / rows[j][j]), constant(0, a.dtype)
        return [[select(is_definite, x, math.nan) for x in row] for row in rows]

    if n > _LARGEST_TRIANGLE and is_across_batch(a.shape[:-2], n):
        return _by_columns(a)
    if n > _LARGEST_TRIANGLE:
        return for_each(a.shape[:-2], large, a)[0]
    unrolled = [a.ndim - 2, a.ndim - 1]
    return computed(a.shape, a.dtype, lambda i: small(i[:-2])[i[-2].number][i[-1].number], unrolled)


def _by_columns(a: Tensor) -> Tensor:
    """Factorise a batch with a loop over each column's rows, which takes n² scalars and not n³."""
    batch, n = a.shape[:-2], a.shape[-1]
    columns: list[Tensor] = []  # each from the diagonal down

    def rest(at: Index, down: Value) -> Value:
        j = len(columns)
        terms = (
            x.at((*at, down + (j - k))) * x.at((*at, constant(j - k)))
            for k, x in enumerate(columns)
        )
        return functools.reduce(operator.sub, terms, a.at((*at, down + j, constant(j))))

    for j in range(n):
        scale = computed(
            batch, a.dtype, lambda at: 1 / apply("sqrt", rest(at, constant(0)))
        ).stored()
        element = functools.partial(lambda s, i: rest(i[:-1], i[-1]) * s.at(i[:-1]), scale)
        columns.append(computed((*batch, n - j), a.dtype, element).stored())
    # A pivot that is not positive makes all later ones NaN.
    failed = computed(batch, "bool", lambda at: ~(columns[-1].at((*at, constant(0))) > 0))
    strides = strides_for(a.shape)
    step, down = strides[-2] + strides[-1], strides[:-1]
    writes = [write for j, x in enumerate(columns) for write in x.writes(down, j * step)]
    return _unless(
        failed, assembled(a.shape, a.dtype, full(a.shape, 0, a.dtype).writes(strides), writes)
    )


def _solved(
    a: Tensor,
    b: Tensor,
    largest: int,
    small: Callable[[_Rows, list[Value]], list[Value]],
    large: Callable[[Tensor, Tensor], Tensor],
) -> Tensor:
    """Solve for matrices b: with ``small`` for each column, or with ``large`` for each matrix."""
    (a, n), b = square(a), b.astype("float64")
    batch, m = np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), b.shape[-1]
    if b.shape[-2] != n:
        raise ValueError(f"A matrix of shape {a.shape} cannot be solved for one of {b.shape}.")
    b = b.broadcast_to((*batch, n, m))
    if b.size == 0:
        return b
    if n > largest and a.size == n * n and batch:  # one matrix for all, so their columns join
        columns = b.mT.reshape((b.size // n, n))
        return large(a.reshape((n, n)), columns.mT).mT.reshape((*batch, m, n)).mT
    a = a.broadcast_to((*batch, n, n))
    if n > largest and not (largest > SHORT and is_across_batch(batch, n)):
        return for_each(batch, lambda x, y: [large(x, y)], a, b)[0]

    @functools.cache
    def column(at: Index, j: Value) -> list[Value]:
        return small(_rows(a, at), [b.at((*at, constant(i), j)) for i in range(n)])

    unrolled = [len(batch), *([len(batch) + 1] if m <= n <= largest and batch else [])]
    return computed(b.shape, b.dtype, lambda i: column(i[:-2], i[-1])[i[-2].number], unrolled)


def _substituted(rows: _Rows, x: list[Value], lower: bool, unit_diagonal: bool) -> list[Value]:
    order, is_singular = range(len(x))[:: 1 if lower else -1], constant(False, "bool")
    for done, i in enumerate(order):
        for k in order[:done]:
            x[i] -= rows[i][k] * x[k]
        if not unit_diagonal:
            x[i], is_singular = x[i] * (1 / rows[i][i]), is_singular | rows[i][i].equals(0)
    return [select(is_singular, math.nan, value) for value in x]


def _inverse_of_data(a: Tensor, lower: bool, unit_diagonal: bool) -> Known | None:
    """Invert a triangle of data, if that is safe. A product is then twice as fast as a solve."""
    if not isinstance(a, Known) or unit_diagonal or a.shape[0] > _LARGEST_INVERTED:
        return None
    triangle = np.tril(a.data) if lower else np.triu(a.data)
    if not np.isfinite(triangle).all() or np.linalg.cond(triangle, 1) > _WORST_CONDITION:
        return None
    inverse = scipy.linalg.solve_triangular(triangle, np.eye(len(triangle)), lower=lower)
    return Known(inverse, a.literal)


def solve_triangular(a: Tensor, b: Tensor, lower: bool, unit_diagonal: bool = False) -> Tensor:
    """Return a⁻¹ b, for matrices b."""

    def large(matrix: Tensor, columns: Tensor) -> Tensor:
        if (inverse := _inverse_of_data(matrix, lower, unit_diagonal)) is not None:
            return matrix_product(inverse, columns)
        solved = lapack.solve_triangular(matrix, columns, lower, unit_diagonal)
        zeros = each(lambda x: x.equals(0), "bool", diagonal(matrix, 0, 1))
        return solved if unit_diagonal else _unless(reduced("or", zeros, [0]), solved)

    small = functools.partial(_substituted, lower=lower, unit_diagonal=unit_diagonal)
    return _solved(a, b, _LARGEST_TRIANGLE, small, large)


def _eliminated(rows: _Rows) -> tuple[_Rows, Value]:
    """Make rows upper triangular, with the largest pivots. Also return the permutation's sign."""
    sign = constant(1, "float64")
    for j in range(len(rows)):
        for i in range(j + 1, len(rows)):
            swaps = abs(rows[i][j]) > abs(rows[j][j])
            pairs = list(zip(rows[i], rows[j], strict=True))
            rows[j] = [select(swaps, x, y) for x, y in pairs]
            rows[i] = [select(swaps, y, x) for x, y in pairs]
            sign = select(swaps, -sign, sign)
        for i in range(j + 1, len(rows)):
            ratio = select(rows[j][j].equals(0), 0, rows[i][j] / rows[j][j])
            rows[i] = [x - ratio * y for x, y in zip(rows[i], rows[j], strict=True)]
    return rows, sign


def _solve(a: Tensor, b: Tensor) -> Tensor:
    def small(rows: _Rows, x: list[Value]) -> list[Value]:
        rows, _ = _eliminated([[*row, value] for row, value in zip(rows, x, strict=True)])
        return _substituted(rows, [row[-1] for row in rows], lower=False, unit_diagonal=False)

    def large(matrix: Tensor, columns: Tensor) -> Tensor:
        factors, pivots, status = lapack.lu(matrix)
        return _unless(status, lapack.solve(factors, pivots, columns))

    return _solved(a, b, SHORT, small, large)


def _pivots(a: Tensor) -> Tensor:
    """Return numbers whose product, along the last axis, is the determinant."""
    a, n = square(a)

    def large(matrix: Tensor) -> list[Tensor]:
        factors, swaps, _ = lapack.lu(matrix)

        def signed(i: Index) -> Value:
            return select(cast(swaps.at(i), INDEX).equals(i[0] + 1), 1, -1) * factors.at(i + i)

        return [computed((n,), a.dtype, signed)]

    def small(index: Index) -> Value:
        (rows, sign), j = _eliminated(_rows(a, index[:-1])), index[-1].number
        return rows[j][j] if j else rows[0][0] * sign

    if n > SHORT:
        return for_each(a.shape[:-2], large, a)[0]
    return computed(a.shape[:-1], a.dtype, small, [a.ndim - 2])


def _for_columns(node: Apply, b: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
    if node.op.b_ndim == 2:
        return solve(b)
    solved = solve(b.reshape((*b.shape, 1)))
    return solved.reshape(solved.shape[:-1])


def _with_factor(lower: Tensor, b: Tensor) -> Tensor:
    return solve_triangular(lower.mT, solve_triangular(lower, b, lower=True), lower=False)


@rule("Cholesky", is_batched=True)
def _cholesky(node: Apply, a: Tensor) -> Tensor:
    return cholesky(a) if node.op.lower else cholesky(a.mT).mT


@rule("PosDefMatrix")
def _is_definite(node: Apply, a: Tensor) -> Tensor:
    """PyMC 5 tries to factorise the upper triangle of each matrix."""
    pivots = diagonal(cholesky(a.mT), a.ndim - 2, a.ndim - 1)
    return reduced("and", each(lambda x: x > 0, "bool", pivots), [a.ndim - 2])


@rule("SolveTriangular", is_batched=True)
def _solve_triangular(node: Apply, a: Tensor, b: Tensor) -> Tensor:
    op = node.op
    return _for_columns(node, b, lambda x: solve_triangular(a, x, op.lower, op.unit_diagonal))


@rule("CholeskySolve", is_batched=True)
def _cholesky_solve(node: Apply, factor: Tensor, b: Tensor) -> Tensor:
    lower = factor if node.op.lower else factor.mT
    return _for_columns(node, b, functools.partial(_with_factor, lower))


@rule("Solve", is_batched=True)
def _general_solve(node: Apply, a: Tensor, b: Tensor) -> Tensor:
    kind, half = node.op.assume_a[:3], a if node.op.lower else a.mT
    if kind == "pos":
        return _for_columns(node, b, functools.partial(_with_factor, cholesky(half)))
    if kind in ("sym", "her"):
        other = half.mT
        a = computed(a.shape, a.dtype, lambda i: select(i[-2] >= i[-1], half.at(i), other.at(i)))
    elif kind not in ("gen", "ban"):
        raise NotImplementedError
    return _for_columns(node, b, functools.partial(_solve, a))


@rule("MatrixInverse", is_batched=True)
def _inverse(node: Apply, a: Tensor) -> Tensor:
    n, error = a.shape[-1], np.linalg.LinAlgError("Singular matrix")
    zeros = reduced("or", each(lambda x: x.equals(0), "bool", _pivots(a)), [a.ndim - 2])
    inverse, is_singular = _solve(a, Known(np.eye(n))), zeros.reshape((*zeros.shape, 1, 1))
    return each(functools.partial(failing, error=error), inverse.dtype, inverse, is_singular)


@rule("Det", is_batched=True)
def _determinant(node: Apply, a: Tensor) -> Tensor:
    return reduced("mul", _pivots(a), [a.ndim - 2])


@rule("SLogDet", is_batched=True)
def _log_determinant(node: Apply, a: Tensor) -> list[Tensor]:
    pivots, last = _pivots(a), [a.ndim - 2]
    signs = each(lambda x: select(x < 0, -1, select(x.equals(0), 0, 1)), pivots.dtype, pivots)
    logs = each(lambda x: log(abs(x)), pivots.dtype, pivots)
    return [reduced("mul", signs, last), reduced("add", logs, last)]


@rule("Eigh")
def _eigh(node: Apply, a: Tensor, *generalised: Tensor) -> list[Tensor]:
    if generalised:
        raise NotImplementedError
    a, _ = square(a)
    lower = node.op.lower if hasattr(node.op, "lower") else node.op.UPLO == "L"
    driver = getattr(node.op, "driver", "evd")
    return on_finite(lambda x: lapack.eigh(x, lower, driver), a)


def on_finite(routine: Callable[[Tensor], Sequence[Tensor]], a: Tensor) -> list[Tensor]:
    """Return the results before a routine's status. LAPACK may never return from a NaN."""
    is_wild = each(lambda x: ~(abs(x) < math.inf), "bool", a)
    *results, status = routine(each(lambda x, wild: select(wild, 0, x), a.dtype, a, is_wild))
    failed = reduced("or", is_wild, [0, 1]).item() | status.item().differs(0)
    return [each(lambda x: select(failed, math.nan, x), a.dtype, own) for own in results]


@rule("EighGrad")
def _eigh_gradient(node: Apply, *inputs: Tensor) -> Tensor:
    """PyTensor 3 writes this with other Ops."""
    _, values, vectors, by_values, by_vectors = (x.astype("float64") for x in inputs)
    turned = matrix_product(vectors.mT, by_vectors)

    def inner(i: Index) -> Value:
        gap = values.at(i[1:]) - values.at(i[:1])
        return select(i[0].equals(i[1]), by_values.at(i[:1]), turned.at(i) / gap)

    middle = computed(turned.shape, "float64", inner)
    whole = matrix_product(matrix_product(vectors, middle), vectors.mT)

    def folded(i: Index) -> Value:  # onto the triangle that was read
        is_read = i[0] > i[1] if node.op.UPLO == "L" else i[0] < i[1]
        own = whole.at(i)
        return select(i[0].equals(i[1]), own, select(is_read, own + whole.at(i[::-1]), 0))

    return computed(whole.shape, "float64", folded)


@rule("BlockDiagonal")
def _block_diagonal(node: Apply, *blocks: Tensor) -> Tensor:
    ends = np.cumsum([(0, 0), *[x.shape for x in blocks]], axis=0)
    whole: Tensor = full(tuple(ends[-1]), 0, dtype_of(node))
    for x, start, end in zip(blocks, ends, ends[1:], strict=False):
        where = [slice(Known(start[k, ...]), Known(end[k, ...])) for k in (0, 1)]
        whole = updated(whole, where, x.astype(whole.dtype), adds=False)
    return whole
