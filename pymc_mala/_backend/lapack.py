"""Large matrices go to SciPy's BLAS and LAPACK, in float64. They see a C matrix transposed."""

import math
from typing import NamedTuple

import numpy as np

from pymc_mala._backend.indexing import c_strides
from pymc_mala._backend.memory import Buffer, Call, Routine, Storage, Write, deepest, filled
from pymc_mala._backend.tensors import Stored, Tensor, view
from pymc_mala._backend.values import constant, holding
from pymc_mala._compat.scipy import linear_algebra_routine
from pymc_mala._layout import Shape


class _Changed(NamedTuple):
    """An argument that the routine writes to. It starts as a C-ordered copy, if there is one."""

    shape: Shape
    dtype: str = "float64"
    start: Tensor | None = None

    def writes(self) -> list[Write]:
        return [] if self.start is None else self.start.writes(c_strides(self.shape), 0, self.dtype)


# OpenBLAS substitutes forwards half as fast again as backwards. From this size, that is worth
# reversing the order of the unknowns.
_REVERSED_FROM = 32
_STATUS = _Changed((), "int32")


def _copy(x: Tensor) -> _Changed:
    return _Changed(x.shape, start=x)


def _call(library: str, name: str, *arguments: str | float | Stored | _Changed) -> list[Stored]:
    """Return the arguments that a routine changed."""
    writes = {i: x.writes() for i, x in enumerate(arguments) if isinstance(x, _Changed)}
    read = [node for x in arguments if isinstance(x, Stored) for node in (x.buffer, x.offset)]
    loop, pointers = deepest([*read, *[w for each in writes.values() for w in each]]), []
    for i, x in enumerate(arguments):
        if isinstance(x, _Changed):
            buffer = filled(Storage(x.dtype, int(np.prod(x.shape))), writes[i], loop=loop)
        elif isinstance(x, str):
            buffer = holding(np.array([ord(x), 0], np.uint8))
        elif not isinstance(x, Stored):
            buffer = holding(np.array([x], np.int32 if isinstance(x, int) else np.float64))
        pointers.append((x.buffer, x.offset) if isinstance(x, Stored) else (buffer, constant(0)))
    sizes = [math.prod(x.shape) for x in arguments if isinstance(x, Stored | _Changed) and x.shape]
    # A product of matrices takes √(its three sizes) multiplications, and the rest about as many.
    products = max(sizes) if name.endswith("v") else math.prod([*sizes, *sizes, *sizes][:3]) ** 0.5
    call = Call(Routine(linear_algebra_routine(library, name)), pointers, products / 6)
    return [
        Stored(Buffer(pointers[i][0].storage, [call], loop), x.shape, c_strides(x.shape))
        for i, x in enumerate(arguments)
        if isinstance(x, _Changed)
    ]


def _matrix(x: Tensor) -> tuple[Stored, int, bool]:
    """Return a matrix in memory, its leading dimension, and whether its rows are contiguous."""
    stored = x.astype("float64").stored()
    (n, m), (down, across) = stored.shape, stored.strides
    if across == 1 and down >= m:
        return stored, down, True
    if down == 1 and across >= n:
        return stored, across, False
    return stored.copy(c_strides(x.shape)), m, True


def product(a: Tensor, b: Tensor) -> Tensor:
    """Return a b."""
    (n, k), m = a.shape, b.shape[1]
    if m > 1 and (n == 1 or n > m):  # the longer axis is contiguous, as loops read it
        return product(b.mT, a.mT).mT
    left, left_size, left_by_rows = _matrix(a)
    if m == 1:
        matrix = ("T", k, n) if left_by_rows else ("N", n, k)
        vector, out = b.astype("float64").ravel().contiguous(), _Changed((n, 1))
        return _call("blas", "dgemv", *matrix, 1.0, left, left_size, vector, 1, 0.0, out, 1)[0]
    right, right_size, right_by_rows = _matrix(b)
    flags = ["N" if by_rows else "T" for by_rows in (right_by_rows, left_by_rows)]
    operands = right, right_size, left, left_size
    return _call("blas", "dgemm", *flags, m, n, k, 1.0, *operands, 0.0, _Changed((n, m)), m)[0]


def cholesky(a: Tensor) -> tuple[Tensor, Tensor]:
    """Return a matrix whose lower triangle is the factor of that of ``a``, and 0 for success."""
    n = a.shape[0]
    factor, status = _call("lapack", "dpotrf", "L", n, _copy(a.mT), n, _STATUS)
    return factor.mT, status


def _upside_down(x: Tensor) -> Tensor:
    return view(x.shape, lambda i: x.at((x.shape[0] - 1 - i[0], i[1])), x)


def solve_triangular(a: Tensor, b: Tensor, lower: bool, unit_diagonal: bool) -> Tensor:
    """Return a⁻¹ b, for a matrix b."""
    if not lower and b.shape[1] >= b.shape[0] >= _REVERSED_FROM:
        turned = _upside_down(_upside_down(a.mT).mT)
        return _upside_down(solve_triangular(turned, _upside_down(b), True, unit_diagonal))
    (n, m), (stored, size, by_rows) = b.shape, _matrix(a)
    triangle, diagonal = "U" if lower == by_rows else "L", "U" if unit_diagonal else "N"
    if m == 1:
        options = triangle, "T" if by_rows else "N", diagonal
        return _call("blas", "dtrsv", *options, n, stored, size, _copy(b), 1)[0]
    flags = "R", triangle, "N" if by_rows else "T", diagonal
    return _call("blas", "dtrsm", *flags, m, n, 1.0, stored, size, _copy(b), m)[0]


def lu(a: Tensor) -> list[Stored]:
    """Return the LU factors, transposed, the rows swapped in (from 1), and 0 for success."""
    n = a.shape[0]
    return _call("lapack", "dgetrf", n, n, _copy(a.mT), n, _Changed((n,), "int32"), _STATUS)


def solve(factors: Stored, pivots: Stored, b: Tensor) -> Tensor:
    """Return a⁻¹ b, for a matrix b, given the results of ``lu``."""
    (n, m), columns = b.shape, _copy(b.mT)
    return _call("lapack", "dgetrs", "N", n, m, factors, n, pivots, columns, n, _STATUS)[0].mT


def eigh(a: Tensor, lower: bool, driver: str) -> tuple[Tensor, Tensor, Tensor]:
    """Return eigenvalues, eigenvectors and 0 for success. Each driver chooses its own signs."""
    n, triangle = a.shape[0], "L" if lower else "U"
    matrix, values = _copy(a.mT), _Changed((n,))

    def room(floats: int, integers: int) -> tuple[_Changed | int, ...]:
        return _Changed((floats,)), floats, _Changed((integers,), "int32"), integers, _STATUS

    if driver == "evd":
        work = room(1 + 38 * n + 2 * n * n, 3 + 5 * n)
        v, w, *_, status = _call("lapack", "dsyevd", "V", triangle, n, matrix, n, values, *work)
    else:
        given = "V", "A", triangle, n, matrix, n, 0.0, 0.0, 1, n, 0.0
        found = _Changed((), "int32"), values, _Changed((n, n)), n, _Changed((2 * n,), "int32")
        _, _, w, v, *_, status = _call("lapack", "dsyevr", *given, *found, *room(38 * n, 10 * n))
    return w, v.mT, status


def schur(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the real Schur form, its vectors, and 0 for success."""
    n, unused = a.shape[0], _Changed((), "int32")
    results = _Changed((n,)), _Changed((n,)), _Changed((n, n)), n
    work = _Changed((34 * n,)), 34 * n, unused, _STATUS
    changed = _call("lapack", "dgees", "V", "N", 0, n, _copy(a.mT), n, unused, *results, *work)
    return changed[0].mT, changed[4].mT, changed[-1]


def sylvester(a: Tensor, b: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
    """Return x and a number s, with a x + x b = s c. Both a and b are in real Schur form."""
    (n, m), (left, right) = c.shape, (x.mT.contiguous() for x in (a, b))
    given = "N", "N", 1, n, m, left, n, right, m, _copy(c.mT), n
    solution, scale, _ = _call("lapack", "dtrsyl", *given, _Changed(()), _STATUS)
    return solution.mT, scale
