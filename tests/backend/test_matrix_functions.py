"""`expm`, the Lyapunov solvers and batches of factorisations, against SciPy."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import linalg, stats

from pymc_mala._backend.memory import Routine
from pymc_mala._graph.late_rewrites import with_late_rewrites
from pymc_mala._graph.routines import without_own_gradients
from tests.backend.compare import Inputs, compare, in_python, performed


def exponential(a, weights):
    """Return the graphs of exp(a), and of the gradient of its weighted sum."""
    inputs = Inputs()
    [result] = with_late_rewrites([pt.linalg.expm(x := inputs.add(a))], list)
    return inputs, without_own_gradients([result, pytensor.grad((result * weights).sum(), x)])


@pytest.mark.parametrize(
    "shape", [(1, 1), (3, 3), (9, 2, 2), (2, 4, 4), (6, 4, 4), (5, 6, 6), (2, 12, 12)], ids=str
)
def test_the_exponential_and_its_gradient(shape):
    rng = np.random.default_rng(0)
    a, weights = rng.normal(size=(2, *shape))
    a *= 10 ** rng.uniform(-3, 1, (*shape[:-2], 1, 1))
    inputs, (result, gradient) = exponential(a, weights)
    found = inputs.evaluated([result], [gradient])
    for i in np.ndindex(shape[:-2]):
        transposed, derivative = linalg.expm_frechet(a[i].T, weights[i])
        expected = transposed.T, derivative
        for own, other in zip(found, expected, strict=True):
            np.testing.assert_allclose(own[i], other, rtol=0, atol=1e-12 * abs(other).max())


def test_pytensor_can_evaluate_that_gradient_too():
    a, weights = np.random.default_rng(0).normal(size=(2, 2, 3, 3))
    with in_python():
        inputs, (_, gradient) = exponential(a, weights)
        [found] = performed([gradient], inputs.values)
    np.testing.assert_allclose(found[1], linalg.expm_frechet(a[1].T, weights[1])[1])


@pytest.mark.parametrize("time", [0.1, 3, 200])
def test_the_smallest_chances_of_a_markov_chain_are_accurate(time):
    """Its matrix has no basis of eigenvectors, and the count of moves is Poisson."""
    rates = np.eye(20, k=1) - np.eye(20)
    inputs, (result, _) = exponential(time * rates, 1.0)
    [found] = inputs.evaluated([result])
    np.testing.assert_allclose(found[0], stats.poisson(time).pmf(range(20)), rtol=1e-9)


def test_a_matrix_that_is_not_finite_spoils_no_other():
    a = np.random.default_rng(0).normal(size=(6, 2, 2))
    a[1, 0, 0], a[4, 1, 0] = np.nan, np.inf
    inputs, (result, _) = exponential(a, 1.0)
    [found] = inputs.evaluated([result])
    assert not np.isfinite(found[[1, 4]]).all(axis=(1, 2)).any()
    np.testing.assert_allclose(found[[0, 2, 3, 5]], linalg.expm(a[[0, 2, 3, 5]]))


@pytest.mark.parametrize(
    ("solve", "shape"),
    [
        (pt.linalg.solve_discrete_lyapunov, (3, 3)),
        (pt.linalg.solve_discrete_lyapunov, (7, 7)),
        (pt.linalg.solve_continuous_lyapunov, (2, 3, 3)),
        (lambda a, q: pt.linalg.solve_discrete_lyapunov(a, q, "direct"), (3, 3)),
    ],
)
def test_lyapunov_solvers(solve, shape):
    a, q = np.random.default_rng(0).normal(0, 0.2, (2, *shape))
    compare(solve, a, q @ q.mT, gradient=True, tolerance=1e-9)


@pytest.mark.parametrize(("batch", "n"), [((13,), 9), ((2, 22), 17)], ids=str)
def test_factorisations_across_a_batch(batch, n):
    """None calls LAPACK. One matrix is not positive definite, and spoils no other."""
    rng, inputs = np.random.default_rng(0), Inputs()
    root, right = rng.normal(size=(2, *batch, n, n))
    square = root @ root.mT + np.eye(n)
    square[..., 3, 4, 4] = -1
    a, b = inputs.add(np.tril(square)), inputs.add(right)
    lower = pt.linalg.cholesky(a)
    solved = pt.linalg.solve_triangular(lower, b, lower=True)
    outputs = [
        lower @ lower.mT,
        lower @ solved,
        pt.linalg.cho_solve((lower, True), b[..., 0], b_ndim=1),
    ]
    bound = inputs.bound(outputs)
    assert not any(isinstance(x, Routine) for x in bound.program.entries)
    expected = square, right, np.linalg.solve(square, right[..., :1])[..., 0]
    for own, other in zip(bound.arrays(inputs.position, []), expected, strict=True):
        axis = len(batch) - 1
        assert np.isnan(own.take(3, axis)).all()
        np.testing.assert_allclose(*(np.delete(x, 3, axis) for x in (own, other)), atol=1e-10)
