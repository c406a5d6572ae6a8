"""The vectorised loops against NumPy."""

import numpy as np
import pytest

from pymc_mala._compat.numba import compiled
from pymc_mala._vector import functions, products
from tests.harness import random_covariance

EDGES = [
    0.0,
    -0.0,
    np.inf,
    -np.inf,
    np.nan,
    1,
    -1,
    -2,
    5e-324,
    1e-310,
    709.78,
    709.79,
    -745,
    -746,
    1e308,
]


@pytest.mark.parametrize("name", ["exp", "log", "log1p"])
def test_vector_math_is_as_accurate_as_numpy(name):
    rng = np.random.default_rng(0)
    spread = rng.uniform(-745, 709, 100_000)
    x = np.concatenate(
        [EDGES, spread, np.exp(spread), -np.exp(spread), rng.uniform(-2, 2, 100_000)]
    )
    found = np.empty_like(x)
    compiled(getattr(functions, name))(x, found)
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x.astype(np.longdouble)).astype(float)
    finite = np.isfinite(expected)
    np.testing.assert_array_equal(found[~finite], expected[~finite])
    np.testing.assert_array_max_ulp(found[finite], expected[finite], 1)


@pytest.mark.parametrize("size", [1, 3, 4, 17, 50])
def test_products_and_solves(size):
    rng = np.random.default_rng(size)
    lower, vector, out = (
        np.linalg.cholesky(random_covariance(size, rng)),
        rng.normal(size=size),
        np.empty(size),
    )
    for matrix, triangular in (lower, True), (rng.normal(size=(size, size)), False):
        compiled(products.matrix_vector)(matrix, vector, out, triangular)
        np.testing.assert_allclose(out, matrix @ vector, atol=1e-12)
        compiled(products.vector_matrix)(matrix, vector, out, triangular)
        np.testing.assert_allclose(out, vector @ matrix, atol=1e-12)
    for solve, matrix in (
        (products.substitute_forward, lower),
        (products.substitute_backward, lower.T),
    ):
        out = vector.copy()
        compiled(solve)(lower, out)
        np.testing.assert_allclose(matrix @ out, vector, atol=1e-12)
