"""Products of matrices, dense or sparse, and convolutions."""

import math

import numpy as np
import scipy.sparse
from pytensor.graph.basic import Apply

from pymc_mala._backend import lapack
from pymc_mala._backend.indexing import SHORT, Index, axes_in, indices, offset_of, strides_for
from pymc_mala._backend.loops import for_each
from pymc_mala._backend.memory import Write
from pymc_mala._backend.ops.subtensor import gathered, updated
from pymc_mala._backend.reductions import combined, in_type, reduced
from pymc_mala._backend.rules import Opaque, dtype_of, is_dense, names_of, rule
from pymc_mala._backend.tensors import Known, Tensor, assembled, computed, full
from pymc_mala._backend.values import Value, apply, constant
from pymc_mala._layout import Shape

# A design matrix of up to this many columns is unrolled, so that it is read once for the density
# and the gradient together.
_MOST_UNROLLED = 32
# Products with more multiplications than these go to BLAS: of a matrix and a vector, and of two.
_MOST_BY_VECTOR, _MOST_BY_MATRIX = 4096, 512
# Data with at most this share of entries that are not 0 are multiplied as a sparse matrix.
_SPARSE_SHARE = 0.05


def is_across_batch(batch: Shape, *sizes: int) -> bool:
    """Return whether matrices are so many and so small that a vector should take several."""
    return max(sizes) < max(batch, default=0) and max(sizes) <= _MOST_UNROLLED and 0 not in sizes


def matrix_product(a: Tensor, b: Tensor) -> Tensor:
    """Multiply matrices of one type, whose leading axes broadcast."""
    (n, k), m = a.shape[-2:], b.shape[-1]
    if k != b.shape[-2]:
        raise ValueError(f"Shapes of {a.shape} and {b.shape} cannot be multiplied.")
    batch, times = np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), in_type("mul", a.dtype)
    a, b = a.broadcast_to((*batch, n, k)), b.broadcast_to((*batch, k, m))
    if not batch and isinstance(a, Known) and _is_sparse(a.data):
        return _sparse_product(a.data, b, a.literal)
    if not batch and isinstance(b, Known) and _is_sparse(b.data):
        return _sparse_product(b.data.T, a.mT, b.literal).mT
    if is_across_batch(batch, n, k, m) and k > SHORT:

        def element(i: Index) -> Value:
            terms = (
                (a.at((*i[:-1], j)), b.at((*i[:-2], j, i[-1]))) for j in map(constant, range(k))
            )
            return combined(in_type("add", a.dtype), (apply(times, *x) for x in terms))

        return computed((*batch, n, m), a.dtype, element)
    least, middle, most = sorted((n, k, m))
    is_thin = least * middle <= _MOST_UNROLLED and (middle <= SHORT or most >= 2 * middle)
    is_small = n * k * m <= (_MOST_BY_VECTOR if least <= SHORT else _MOST_BY_MATRIX)
    if not (is_thin or is_small) and a.dtype[0] == "f" and math.prod(batch):
        return for_each(batch, lambda x, y: [lapack.product(x, y)], a, b)[0]

    def term(index: Index) -> Value:
        *at, i, j, column = index
        return apply(times, a.at((*at, i, j)), b.at((*at, j, column)))

    unrolled = [len(batch) + i for i, length in enumerate((n, k, m)) if is_thin and length < most]
    return reduced("add", computed((*batch, n, k, m), a.dtype, term, unrolled), [len(batch) + 1])


def _is_sparse(x: np.ndarray) -> bool:
    return min(x.shape) * _SPARSE_SHARE >= 1 and int(np.count_nonzero(x)) <= _SPARSE_SHARE * x.size


def _sparse_product(matrix: object, x: Tensor, literal: bool = False) -> Tensor:
    entries = scipy.sparse.coo_array(matrix)
    if entries.shape[1] != x.shape[0]:
        raise ValueError(f"Shapes of {entries.shape} and {x.shape} cannot be multiplied.")
    # Entries are taken from each row in turn, so that one sum need not wait for the last.
    by_row = np.argsort(entries.row, kind="stable")
    rank = np.arange(entries.nnz) - np.searchsorted(entries.row[by_row], entries.row[by_row])
    order = by_row[np.argsort(rank, kind="stable")]
    chosen = gathered(x, [Known(entries.col[order])])
    weights = Known(entries.data[order].astype(x.dtype), literal)
    terms = computed(chosen.shape, x.dtype, lambda i: weights.at(i[:1]) * chosen.at(i))
    zeros = full((entries.shape[0], *x.shape[1:]), 0, x.dtype)
    return updated(zeros, [Known(entries.row[order])], terms, adds=True)


@rule("Dot", "Dot22", "BatchedDot", is_batched=True)
def _dot(node: Apply, a: Tensor, b: Tensor) -> Tensor:
    a, b = a.astype(dtype_of(node)), b.astype(dtype_of(node))
    if min(x.type.ndim for x in node.inputs) > 1:
        return matrix_product(a, b)
    if a.ndim > 2 or b.ndim > 2 or (a.ndim, b.ndim) != tuple(x.type.ndim for x in node.inputs):
        raise NotImplementedError
    product = matrix_product(a.reshape((1, *a.shape)[-2:]), b.reshape((*b.shape, 1)[:2]))
    return product.reshape(a.shape[:-1] + b.shape[1:])


@rule("sparse.Dot", "sparse.StructuredDot")
def _sparse_dot(node: Apply, a: Tensor, b: Tensor) -> Tensor:
    dense = [is_dense(x.type) for x in (*node.inputs, *node.outputs)]
    if isinstance(a, Opaque) and dense[1:] == [True, True]:
        return _sparse_product(a.value, b.astype(dtype_of(node)))
    if isinstance(b, Opaque) and dense[::2] == [True, True]:
        turned = a.astype(dtype_of(node)).transpose(range(a.ndim)[::-1])
        return _sparse_product(b.value.T, turned).transpose(range(a.ndim)[::-1])  # type: ignore[attr-defined]
    raise NotImplementedError


@rule("Convolve1d", "Convolve2d", is_batched=True)
def _convolve(node: Apply, a: Tensor, b: Tensor, mode: Tensor) -> Tensor:
    dtype, count = dtype_of(node), 2 if "Convolve2d" in names_of(node.op) else 1
    if not isinstance(mode, Known) or len({*mode.whole_numbers()}) != 1 or dtype == "bool":
        raise NotImplementedError
    batch = np.broadcast_shapes(a.shape[:-count], b.shape[:-count])
    a, b = (x.astype(dtype).broadcast_to(batch + x.shape[-count:]) for x in (a, b))
    a, b = sorted((a, b), key=lambda x: -x.size)
    sizes, first = list(zip(a.shape[-count:], b.shape[-count:], strict=True)), len(batch)
    is_full, end = mode.whole_numbers()[0], first + count
    if any(min(n, k) == 0 or (n < k and not is_full) for n, k in sizes):
        raise ValueError(f"Shapes of {a.shape} and {b.shape} cannot be convolved.")
    if is_full:  # each product is added where it belongs, so that no padding meets an infinity
        shape = (*batch, *[n + k - 1 for n, k in sizes])
        strides, writes = strides_for(shape), []
        for i in indices(a.shape + b.shape[first:]):
            place = offset_of(i[:end], strides) + offset_of(i[end:], strides[first:])
            product = a.at(i[:end]) * b.at(i[:first] + i[end:])
            writes.append(Write(place, product, axes_in(i), "add"))
        return assembled(shape, dtype, full(shape, 0, dtype).writes(strides), writes)

    def term(i: Index) -> Value:
        moved = [x + (k - 1) - y for x, y, (_, k) in zip(i[first:end], i[end:], sizes, strict=True)]
        return a.at((*i[:first], *moved)) * b.at(i[:first] + i[end:])

    shape = (*batch, *[n - k + 1 for n, k in sizes], *b.shape[first:])
    return reduced("add", computed(shape, dtype, term), range(end, end + count))
