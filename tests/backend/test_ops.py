"""Each family of rules, on cases that random graphs do not reach."""

import numpy as np
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse
from pytensor.compile.builders import OpFromGraph
from pytensor.ifelse import ifelse
from pytensor.raise_op import Assert, CheckAndRaise
from pytensor.tensor import signal

from pymc_mala._backend.module import STATUS, WORK
from pymc_mala._backend.ops.reduce import each
from pymc_mala._backend.rules import RULES
from pymc_mala._backend.tensors import Tensor
from tests.backend.compare import Inputs, compare, in_python
from tests.backend.graphs import scan
from tests.harness import run_example

# Written out, written out unless it pivots, and by LAPACK. Then in batches, short and long.
MATRICES = [(1, 1), (3, 3), (6, 6), (11, 11), (2, 3, 3), (7, 2, 2), (5, 9, 9)]


def normal(*shape):
    return np.random.default_rng([7, *shape]).normal(size=shape)


def definite(*shape):
    root = normal(*shape)
    return root @ root.swapaxes(-1, -2) + np.eye(shape[-1])


def dominant(*shape):
    return normal(*shape) + 4 * np.eye(shape[-1])


@pytest.mark.parametrize("shape", MATRICES, ids=str)
class TestLinearAlgebra:
    def test_cholesky(self, shape):
        def build(a):
            return [pt.linalg.cholesky(a), pt.linalg.cholesky(a, lower=False)]

        compare(build, definite(*shape), gradient=True, tolerance=1e-10)

    def test_solves_read_only_their_triangle(self, shape):
        def build(a, b, v):
            return [
                pt.linalg.solve_triangular(a, b, lower=True),
                pt.linalg.solve_triangular(a, v, lower=False, b_ndim=1),
                pt.linalg.solve_triangular(a.mT, b, lower=False, unit_diagonal=True),
                pt.linalg.cho_solve((a, False), v, b_ndim=1),
                pt.linalg.solve(a, b, assume_a="sym", lower=True),
                pt.linalg.solve(a + 9 * np.eye(shape[-1]), v, assume_a="pos", b_ndim=1),
            ]

        values = dominant(*shape), normal(shape[-1], 2), normal(*shape[:-1])
        compare(build, *values, tolerance=1e-10)

    def test_pivoting(self, shape):
        def build(a, b):
            return [
                pt.linalg.solve(a, b),
                pt.linalg.inv(a),
                pt.linalg.det(a),
                *pt.linalg.slogdet(a),
            ]

        values = dominant(*shape)[..., ::-1, :], normal(shape[-1], 2)
        compare(build, *values, gradient=shape[-1] != 3, tolerance=1e-10)

    def test_eigenvalues(self, shape):
        def build(a):
            values, vectors = pt.vectorize(pt.linalg.eigh, "(n,n)->(n),(n,n)")(a)
            return [values, vectors**2]  # their signs are arbitrary

        compare(build, normal(*shape), gradient=True, tolerance=1e-9)

    def test_singular(self, shape):
        a = dominant(*shape)
        a.reshape(-1, *shape[-2:])[0, :, -1] = 0

        # PyTensor's NaNs have the shape of the matrix in Python, so the columns are as many.
        def build(a, b):
            return [pt.linalg.solve(a, b), pt.linalg.solve_triangular(a, b), pt.linalg.det(a)]

        if shape[-1] > 1:  # SciPy divides by a single number, and PyTensor's compiled form does not
            compare(build, a, normal(*shape[-2:]))
        assert np.isnan(evaluated(pt.linalg.solve, a, normal(shape[-1], 2))).any()
        with pytest.raises(np.linalg.LinAlgError):
            evaluated(pt.linalg.inv, a)

    def test_not_definite(self, shape):
        a = definite(*shape)
        a.flat[-1] = -1
        assert np.isnan(compare(pt.linalg.cholesky, a)[0]).any()


def evaluated(build, *values):
    inputs = Inputs()
    with in_python():
        return inputs.evaluated([build(*map(inputs.add, values))])[0]


@pytest.mark.parametrize("n", [2, 11])
def test_one_matrix_for_a_batch(n):
    def build(a, b):
        return [pt.linalg.solve(a, b), pt.linalg.solve_triangular(a, b[..., 0], b_ndim=1)]

    compare(build, dominant(n, n), normal(5, 2, n, 3), gradient=True, tolerance=1e-10)


@pytest.mark.parametrize("kind", ["position", "shared"])
@pytest.mark.parametrize("sizes", [(70, 70, 1), (1, 70, 70), (9, 9, 9), (131, 20, 1), (0, 5, 3)])
def test_products(sizes, kind):
    n, k, m = sizes

    def build(a, turned, b):
        return [a @ b, turned.T @ b, a[::-1, ::2] @ b[::2], a[:, 1:] @ b[1:]]

    compare(build, normal(n, k), normal(k, n), normal(k, m), kinds=[kind] * 2, gradient=True)


def test_single_precision_and_whole_numbers():
    a = (10 * normal(12, 12)).astype("int64")
    compare(lambda x, y: [x @ x, x[0] @ x, x @ y, y @ y], a, a.astype("float32"), tolerance=0)


def test_matrices_made_of_others():
    def build(a, b):
        square = b[:, :5]
        return [
            pt.linalg.block_diag(a, b, a.T), pt.linalg.kron(a, b), pt.diag(b[0], 1), pt.outer(a, b),
            pt.fill_diagonal(square, a[0, 0]), pt.trace(square), pt.tile(a, (2, 3)),
            pt.einsum("ij,kl,km->iml", a, b, square), pt.pad(b, 2),
            *pt.split(b, [0, 2, 4], n_splits=3, axis=1),
        ]  # fmt: skip

    compare(build, normal(2, 3), normal(5, 6), gradient=True)


@pytest.mark.parametrize("batch", [(1,), (3,), (6,), (2, 5)], ids=str)
def test_blockwise(batch):
    x, i = pt.vector(), pt.lscalar()
    inner = OpFromGraph([x, i], [pt.tanh(x.cumsum()) * x[i]])

    def build(rows, index):
        core = pt.vectorize(lambda x, i: x[i].inc(x.sum()) + x[i], "(n),()->(n)")
        held = pt.blockwise.Blockwise(inner, signature="(n),()->(n)")
        return [core(rows, index), core(rows, index.flatten()[0]), held(rows, index)]

    compare(build, normal(*batch, 6), np.arange(np.prod(batch)).reshape(batch) % 6 - 3)


@pytest.mark.parametrize("mode", ["full", "valid", "same"])
@pytest.mark.parametrize("shapes", [((3,), (2,)), ((6,), (33,)), ((7,), (7,)), ((5, 9), (5, 5))])
def test_convolution(shapes, mode):
    compare(
        lambda a, b: signal.convolve1d(a, b, mode), normal(*shapes[0]), 1 + normal(*shapes[1]),
        gradient=True,
    )  # fmt: skip


@pytest.mark.parametrize("mode", ["full", "valid"])
def test_convolution_of_images(mode):
    compare(lambda a, b: signal.convolve2d(a, b, mode), normal(7, 6), normal(2, 5), gradient=True)


@pytest.mark.parametrize("form", ["csr", "csc"])
@pytest.mark.parametrize("share", [0.0, 0.3])
def test_sparse_constants(form, share):
    matrix = scipy.sparse.random(9, 6, share, form, random_state=0)

    def build(x, y):
        fixed, shared = pytensor.sparse.as_sparse_variable(matrix), pytensor.shared(matrix)
        dot = pytensor.sparse.dot
        return [dot(fixed, x), dot(y, shared), pytensor.sparse.structured_dot(fixed, x)]

    compare(build, normal(6, 2), normal(5, 9), gradient=True)


def test_dense_data_that_are_mostly_zero():
    data = np.eye(30)[np.arange(50) ** 2 % 30] * normal(50, 1)
    compare(lambda x, y: [data @ x, y @ data], normal(30, 2), normal(50), gradient=True)


@pytest.mark.parametrize("n", [1, 3, 9, 33])
def test_sorting_and_searching(n):
    x = np.round(2 * normal(2, n))
    x[0, n // 2], x[1, 0] = np.nan, -np.inf

    def build(x):
        order = pt.argsort(x[0], kind="stable")
        return [
            pt.sort(x), pt.sort(x, axis=None), order, pt.argmax(x, 1), pt.argmin(x[1]),
            pt.searchsorted(pt.sort(x[0]), x), pt.searchsorted(x[0], x, "right", order),
        ]  # fmt: skip

    compare(build, x)
    compare(pt.sort, normal(n), gradient=True)


@pytest.mark.parametrize("n", [3, 9])
def test_products_with_zeros(n):
    x = normal(3, n)
    x[0, 1] = x[1, :2] = 0
    compare(lambda x: [x.prod(1), x.prod(), (x + 9).cumprod(1)], x, gradient=True)


@pytest.mark.parametrize("test", [-1.0, 1.0])
def test_branches(test):
    def build(c, x):
        return [*ifelse(c > 0, [x, pt.log(c)], [pt.exp(x), c]), ifelse(x.size > 2, x, x[:2])]

    compare(build, test, normal(6), gradient=True)


@pytest.mark.parametrize("shape", [(), (3,), (9,)])
def test_checks(shape):
    def build(x):
        return 2 * CheckAndRaise(KeyError, "negative")(
            Assert("large")(x, x.sum() < 99), x.min() > 0
        )

    compare(build, np.ones(shape), gradient=True)
    with pytest.raises(KeyError, match="negative"):
        evaluated(build, -np.ones(shape))
    with pytest.raises(AssertionError, match="large"):
        evaluated(build, np.full(shape, 100.0))


@pytest.mark.parametrize("start", [0, 3, -4, 7, 99])
def test_a_slice_that_moves(start):
    """Near the ends its length may change, and then PyTensor's own function takes over."""
    compare(lambda x, i: [x[i : i + 3].sum(), x[i : i + 3].inc(1)], normal(9), start)
    compare(lambda x, i: x[1, i : i + 9].set(2), normal(2, 9), start)


@pytest.mark.parametrize("kind", ["position", "shared"])
def test_adding_a_row_by_a_matrix_of_indices(kind):
    """NumPy's ``add.at``, which PyTensor calls in Python, may get this wrong."""
    inputs = Inputs()
    with in_python():
        x, y = inputs.add(np.zeros(3), kind), inputs.add([-2.0, 3.0], kind)
        [found] = inputs.evaluated([x[np.array([[0, 0], [0, 2], [0, 1]])].inc(y)])
    assert found.tolist() == [-3, 3, 3]


@pytest.mark.parametrize("taps", [[-1], [-3, -1], [-2]])
@pytest.mark.parametrize("shape", [(2, 3), (9, 3), (9, 6), (3, 5, 5)], ids=str)
def test_taps(shape, taps):
    def build(x, first):
        return scan(
            lambda row, *past: pt.tanh(row * past[0]) + past[-1][::-1] / 2,
            sequences=[x],
            outputs_info=[first[0] if taps == [-1] else {"initial": first, "taps": taps}],
        )

    compare(build, normal(*shape), 1 + normal(-taps[0], *shape[1:]), gradient=True)


def test_scans():
    def build(x, a):
        [state] = scan(
            lambda row, s, a: pt.tanh(a @ s @ a.T + pt.outer(row, row)),
            sequences=[x], outputs_info=[a], non_sequences=[a],
        )  # fmt: skip
        count, windows = scan(
            lambda before, after, n: (n + (before[0] > 0), before * after),
            sequences=[{"input": x, "taps": [-2, 1]}], outputs_info=[np.int64(0), None],
        )  # fmt: skip
        [short] = scan(lambda row, s: s * row, sequences=[x], outputs_info=[a[0]], n_steps=2)
        [cut] = scan(
            lambda row, s: pt.sin(s + row), sequences=[x], outputs_info=[a[0]], truncate_gradient=3
        )
        return [state, count, windows, short, cut]

    for n in (2, 6):
        compare(build, normal(9, n), normal(n, n) / n, gradient=True)


INDEXING = {
    "get": lambda x, i: x[i],
    "get from a result": lambda x, i: pt.exp(x)[i],
    "get from data": lambda x, i: pt.constant(normal(*x.type.shape))[i],
    "get from equal numbers": lambda x, i: pt.ones_like(x)[i],
    "get from repeated rows": lambda x, i: pt.broadcast_to(x[0], x.shape)[i],
    "get columns": lambda x, i: x.T[:, i],
    "set": lambda x, i: x[i].set(3),
    "add": lambda x, i: x[i].inc(x[0]),
    "add in a loop": lambda x, i: scan(
        lambda k, s: s[k].inc(s[k]), sequences=[i.flatten()], outputs_info=[x]
    )[0],
}
GUARD = 4096


def guarded(size):
    """Return memory with a pattern on both sides of the part that may be used, and that part."""
    whole = np.full(size + 2 * GUARD, 0xA5, np.uint8)
    return whole, whole[GUARD : GUARD + size]


@pytest.mark.parametrize(("rows", "shape"), [(1, (2,)), (9, ()), (3, (7,)), (6, (131,))])
@pytest.mark.parametrize("name", INDEXING)
def test_a_bad_index_raises_and_touches_nothing(name, rows, shape):
    inputs = Inputs()
    with in_python():
        x, i = inputs.add(normal(rows, 5)), inputs.add(np.full(shape, -rows))
        bound = inputs.bound([INDEXING[name](x, i)])
    position, [index] = inputs.position, bound.others
    areas = work, out = guarded(bound.program.work_size), guarded(8 * bound.out_size)
    table = bound.table.copy()
    table[WORK] = work[1].ctypes.data
    for wild in (rows - 1, rows, -rows - 1, rows + 40, 2**31, 2**61, 2**63 - 1, -(2**63)):
        index.flat[-1], table[STATUS] = wild, 0
        bound.program.code.call(position.ctypes.data, out[1].ctypes.data, table.ctypes.data)
        assert all((whole[np.r_[:GUARD, -GUARD:0]] == 0xA5).all() for whole, _ in areas)
        assert (table[STATUS] != 0) == (wild != rows - 1)
        if table[STATUS]:
            with pytest.raises(IndexError):
                bound.arrays(position, bound.others)


@pytest.mark.parametrize("kind", ["constant", "shared"])
def test_a_bad_index_in_data_is_refused(kind):
    inputs = Inputs()
    with in_python(), pytest.raises(IndexError):
        inputs.bound([inputs.add(normal(6))[inputs.add([0, 6], kind)]])


@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (2, 9), (7, 131)], ids=str)
@pytest.mark.parametrize(
    "name", [name for name, rule in RULES.items() if ">>>" in (rule.translate.__doc__ or "")]
)
def test_the_example_in_a_rules_docstring(name, shape, monkeypatch):
    """Its x and y are matrices of one shape, between 0 and 1. A wrong rule must fail it."""
    sound, values = RULES[name], np.random.default_rng(0).uniform(0.1, 0.9, (2, *shape))

    def check():
        compare(lambda x, y: run_example(sound.translate, x=x, y=y), *values, gradient=True)

    def wrong(*arguments):
        results = sound.translate(*arguments)
        results = [results] if isinstance(results, Tensor) else results
        return [each(lambda value: value + 1, x.dtype, x) for x in results]

    check()
    monkeypatch.setitem(RULES, name, sound._replace(translate=wrong))
    with pytest.raises(AssertionError):
        check()
