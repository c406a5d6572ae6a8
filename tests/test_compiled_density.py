"""The compiled density equals PyMC's own, with every rewrite and private interface in use."""

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_mala import _products
from pymc_mala._chain import Chain
from pymc_mala._compat.numba import as_bit_generator, standard_normal, standard_uniform
from pymc_mala._target import vector_math
from pymc_mala._target.density import Target
from tests.harness import normals, random_covariance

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
    getattr(vector_math, name)(x, found)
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
        _products.matrix_vector(matrix, vector, out, triangular)
        np.testing.assert_allclose(out, matrix @ vector, atol=1e-12)
        _products.vector_matrix(matrix, vector, out, triangular)
        np.testing.assert_allclose(out, vector @ matrix, atol=1e-12)
    for solve, matrix in (
        (_products.substitute_forward, lower),
        (_products.substitute_backward, lower.T),
    ):
        out = vector.copy()
        solve(lower, out)
        np.testing.assert_allclose(matrix @ out, vector, atol=1e-12)


def regression():
    rng = np.random.default_rng(0)
    beta = pm.MvNormal("beta", np.ones(5), cov=random_covariance(5, rng))
    data = pm.Data("data", np.asfortranarray(rng.normal(size=(70, 5))))
    pm.Bernoulli("yes", logit_p=data @ beta, observed=rng.integers(2, size=70))
    pm.Poisson("count", pt.exp(beta @ rng.normal(size=(5, 41)) / 5), observed=rng.poisson(2, 41))
    return {"VectorFunction", "MatrixVector", "TriangularSolve"}


def mixture():
    y = np.random.default_rng(0).normal(size=50)
    mu = pm.Normal("mu", shape=3)
    pm.NormalMixture("y", w=np.array([0.2, 0.3, 0.5]), mu=mu, sigma=1.0, observed=y)
    return {"VectorFunction"}


@pytest.mark.parametrize("define", [regression, mixture])
def test_rewritten_density_equals_pymcs(define):
    with pm.Model() as model:
        expected_ops = define()
    target = Target(model, model.value_vars)
    target.compile()
    used = {type(node.op).__name__ for node in target._function._function.maker.fgraph.apply_nodes}
    assert expected_ops <= used
    density, plain = target.bind({}), {"mode": "FAST_COMPILE"}
    assert density.address
    logp, dlogp = model.compile_logp(**plain), model.compile_dlogp(**plain)
    for position in np.random.default_rng(1).normal(size=(10, 1, target.layout.size)):
        grad, point = np.empty_like(position), target.layout.unflatten(position[0])
        assert density(position, grad) == pytest.approx(logp(point), rel=1e-12)
        np.testing.assert_allclose(grad[0], dlogp(point), rtol=1e-9, atol=1e-11)


def test_compiled_model_is_read_from_the_disk_cache():
    for _ in range(2):
        model = normals([0, 0], 1)
        target = Target(model, model.value_vars)
        target.compile()
    assert target._function._entry.cache_hits == 1


def test_models_that_differ_in_a_constant_do_not_share_a_cache_entry():
    for mean in 1.5, 2.5:
        with pm.Model() as model:
            pm.Normal("x", mean)
        target, grad = Target(model, model.value_vars), np.empty((1, 1))
        target.compile()
        target.bind({})(np.zeros((1, 1)), grad)
        assert grad.item() == pytest.approx(mean)


def test_compiled_code_draws_numpys_own_random_numbers():
    @numba.njit
    def draw(addresses):
        generator = as_bit_generator(addresses[1], addresses[2], addresses[3])
        return [standard_normal(generator) for _ in range(5000)], standard_uniform(generator)

    chain = Chain.__new__(Chain)
    chain._attach(np.random.SFC64(1), np.zeros(1))
    normal, uniform = draw(chain._addresses)
    expected = np.random.Generator(np.random.SFC64(1))
    np.testing.assert_allclose(normal, expected.standard_normal(5000), rtol=1e-14)
    assert uniform == expected.random()
