"""Each map, under any parameters, is invertible and carries the model's own density."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_mala._model.target import Target
from pymc_mala._reparam.compose import compose

RNG = np.random.default_rng(0)
GROUP, X = np.arange(12) % 4, RNG.normal(size=12)


def families():
    mu, s = pm.Normal("mu"), pm.HalfNormal("s")
    a = pm.StudentT("a", nu=pm.Gamma("nu", 9, 2), mu=mu, sigma=s, shape=(2, 2))
    b = pm.Laplace("b", a[0], s) + pm.Cauchy("c", mu, s) + pm.Logistic("d", 0, s)
    e = pm.LogNormal("e", mu, s, shape=2) + pm.Normal("f", tau=s, shape=2)
    pm.Normal("y", b + e + pm.ZeroSumNormal("g", s, shape=2), 1, observed=X[:2])
    return {"Independent", "Scales"}


def series():
    s, first = pm.HalfNormal("s"), pm.Normal.dist(1, np.float64(2))
    walk = pm.GaussianRandomWalk("walk", 0.1, s, init_dist=first, shape=(2, 4))
    rho = pm.Normal("rho", 0, 0.3, shape=2)
    level = pm.AR("ar", rho, s, constant=True, init_dist=pm.Gumbel.dist(0, 1), shape=4)
    summed = pm.Normal("mu") + (s * pm.StudentT("raw", nu=np.float64(5), shape=4)).cumsum()
    pm.Normal("y", walk + level + summed, 1, observed=X[:8].reshape(2, 4))
    return {"Series", "Scales"}


def correlated():
    root, _, _ = pm.LKJCholeskyCov("cov", n=3, eta=2, sd_dist=pm.HalfNormal.dist(shape=3))
    a = pm.MvNormal("a", pm.Normal("mu", shape=3), chol=root, shape=(4, 3))
    b = (root @ pm.Normal("raw", shape=(3, 4))).T
    mean = a[GROUP, 0] + a[GROUP, 1] * X + b[GROUP[::-1], 0] - b[GROUP[::-1], 1] * X
    pm.Normal("y", mean, pm.HalfNormal("noise"), observed=X**2)
    return {"Groups", "Scales", "Cholesky"}


def any_parameters(part):
    arrays = [RNG.uniform(0.1, 0.9, shape) for shape in part.shapes]
    if part.kind.__name__ == "Groups":
        arrays[0] = np.einsum("ikg,jkg->ijg", arrays[0], arrays[0])
    return np.concatenate(arrays, axis=None)


@pytest.fixture(scope="module", params=[families, series, correlated])
def mapped(request):
    with pm.Model() as model:
        kinds = request.param()
    target = Target(model, model.value_vars)
    density, parts = target.bind({}, reparam=True), target._form(True).parts
    assert {part.kind.__name__ for part in parts} == kinds
    assert density.address
    density.map.adopt(np.concatenate([any_parameters(part) for part in parts]))
    return target, density, RNG.normal(0, 0.6, target.layout.size)


def in_model(density, z):
    rows, logp = z[None].copy(), np.array([density(z[None], np.empty((1, z.size)))])
    density.map.to_model(rows, logp)
    return rows[0], logp[0]


def test_inverse(mapped):
    _, density, z = mapped
    np.testing.assert_allclose(density.map.from_model(in_model(density, z)[0], 0 * z), z, atol=1e-9)


def test_other_parameters_give_the_same_point(mapped):
    _, density, z = mapped
    position, before = in_model(density, z)[0], density.map.parameters
    moved = density.map.translate(z[None], before / 2)[0]
    density.map.adopt(before / 2)
    np.testing.assert_allclose(in_model(density, moved)[0], position, atol=1e-9)
    density.map.adopt(before)


def test_density_is_the_models_times_the_jacobian(mapped):
    target, density, z = mapped
    model, (position, lp) = target.model, in_model(density, z)
    logp = model.compile_logp(mode="FAST_COMPILE")(target.layout.unflatten(position))
    assert lp == pytest.approx(logp, rel=1e-10)

    # Automatic differentiation gives the Jacobian, a row at a time.
    composed = compose(model, target.variables, [], target.example)
    flat = pt.concatenate(
        [x.flatten() for x in composed.description[1 : 1 + len(target.variables)]]
    )
    weights = pt.dvector()
    row = pt.concatenate([g.flatten() for g in pytensor.grad(flat @ weights, composed.inputs)])
    inputs = [weights, *composed.inputs, *composed.parameters]
    function = pytensor.function(inputs, row, mode="FAST_COMPILE", on_unused_input="ignore")
    pieces = zip(target.layout.views(z), composed.inputs, strict=True)
    given = [piece if x.ndim != 1 else piece.ravel() for piece, x in pieces]
    jacobian = np.array([function(unit, *given, *density.others) for unit in np.eye(z.size)])
    expected = logp + np.linalg.slogdet(jacobian)[1]
    assert density(z[None], np.empty((1, z.size))) == pytest.approx(expected, rel=1e-10)


def test_gradient_is_the_densitys(mapped):
    _, density, z = mapped
    grad, spare = np.empty((2, 1, z.size))
    density(z[None], grad)
    steps = 1e-6 * np.eye(z.size)[:, None]
    slopes = [(density(z + step, spare) - density(z - step, spare)) / 2e-6 for step in steps]
    np.testing.assert_allclose(grad[0], slopes, rtol=1e-5, atol=1e-6)
