"""The vectorised loops against NumPy."""

import numba
import numpy as np
import pytest

from pymc_mala._compat.numba import compiled
from pymc_mala._kernel import products
from pymc_mala._kernel.elementary import log_of_normal_number
from tests.harness import random_covariance


def test_log_is_accurate_on_every_normal_number():
    rng, limits = np.random.default_rng(0), np.finfo(float)
    edges = [limits.tiny, limits.max, 1, np.nextafter(1, 0), np.nextafter(1, 2), np.sqrt(0.5)]
    x = np.concatenate([edges, np.exp(rng.uniform(-708, 709, 50_000)), rng.uniform(0, 2, 50_000)])
    found = numba.njit(lambda x: [log_of_normal_number(each) for each in x])(x)
    np.testing.assert_array_max_ulp(found, np.log(x.astype(np.longdouble)).astype(float), 4)


@pytest.mark.parametrize("size", [1, 3, 4, 17, 50])
def test_products(size):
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
