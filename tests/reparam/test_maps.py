"""The tests that every kind of map shares, on the example in its docstring.

Under any parameters, a map is invertible and carries the model's own density. The same tests run on
models whose maps are composed, since each one's Jacobian must hold with the others before it.
"""

import functools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_mala import KineticMALA
from pymc_mala._chain import remapping
from pymc_mala._model.form import MAPPED
from pymc_mala._model.target import Target
from pymc_mala._reparam.kinds import KINDS
from pymc_mala._reparam.reparameterisation import Reparameterisation
from tests.harness import assert_moments, ess, run_example, run_fast

RNG = np.random.default_rng(0)
GROUP, X = np.arange(12) % 4, RNG.normal(size=12)


def families():
    mu, s = pm.Normal("mu"), pm.HalfNormal("s")
    a = pm.StudentT("a", nu=pm.Gamma("nu", 9, 2), mu=mu, sigma=s, shape=(2, 2))
    b = pm.Laplace("b", a[0], s) + pm.Cauchy("c", mu, s) + pm.Logistic("d", 0, s)
    e = pm.LogNormal("e", mu, s, shape=2) + pm.Normal("f", tau=s, shape=2)
    pm.Normal("y", b + e + pm.ZeroSumNormal("g", s, shape=2), 1, observed=X[:2])
    return {"Independent", "Independent as a mean", "Mean", "Scales"}


def series():
    s, first = pm.HalfNormal("s"), pm.Normal.dist(1, np.float64(2))
    walk = pm.GaussianRandomWalk("walk", 0.1, s, init_dist=first, shape=(2, 4))
    rho = pm.Normal("rho", 0, 0.3, shape=2)
    level = pm.AR("ar", rho, s, constant=True, init_dist=pm.Gumbel.dist(0, 1), shape=4)
    summed = pm.Normal("mu") + (s * pm.StudentT("raw", nu=np.float64(5), shape=4)).cumsum()
    pm.Normal("y", walk + level + summed, 1, observed=X[:8].reshape(2, 4))
    return {"StateSpace", "Scales"}


def lone_series():
    s, rho = pm.HalfNormal("s"), pm.Normal("rho", 0, 0.3, shape=2)
    level = pm.AR("ar", rho, s, constant=True, init_dist=pm.Gumbel.dist(0, 1), shape=4)
    pm.Normal("y", level, 1, observed=X[:4])
    return {"Series", "Scales"}


def correlated():
    root, _, _ = pm.LKJCholeskyCov("cov", n=3, eta=2, sd_dist=pm.HalfNormal.dist(shape=3))
    a = pm.MvNormal("a", pm.Normal("mu", shape=3), chol=root, shape=(4, 3))
    b = (root @ pm.Normal("raw", shape=(3, 4))).T
    mean = a[GROUP, 0] + a[GROUP, 1] * X + b[GROUP[::-1], 0] - b[GROUP[::-1], 1] * X
    pm.Normal("y", mean, pm.HalfNormal("noise"), observed=X**2)
    return {"Groups", "Scales", "Cholesky"}


def rates():
    """Each kind's parameters come from variables that are mapped too."""
    top, spread = pm.HalfNormal("top", 2), pm.Normal("spread", 1, pm.HalfNormal("s"))
    means = pm.Gamma("means", pt.exp(spread), pt.exp(spread) / top, shape=2)
    shapes = pm.InverseGamma("shapes", 4, 3 * means[GROUP[:4] // 2])
    shares = pm.Dirichlet("shares", shapes, shape=(2, 4))
    p = pm.Beta("p", mu=shares[0, :2], nu=5 * shapes[:2])
    pm.Binomial("y", 5, p, observed=[1, 4])
    return {"Independent", "Gamma", "Gamma as a mean", "Dirichlet", "Beta", "Mean", "Scales"}


def summed_series():
    """A trend whose slope wanders, a batch of AR(2) with a constant, and an intercept."""
    s, first = pm.HalfNormal("s", shape=4), pm.Normal.dist(0, np.float64(2))
    slope = pt.cumsum(s[0] * pm.StudentT("moves", nu=pm.Gamma("nu", 9, 2), shape=5))
    level = pm.GaussianRandomWalk("level", slope, s[1], init_dist=first, shape=6)
    rho, start = pm.Normal("rho", 0, 0.3, shape=(2, 3)), pm.Gumbel.dist(0, 1, shape=(2, 2))
    waves = pm.AR("waves", rho, s[2], constant=True, init_dist=start, shape=(2, 6))
    mean = level + pm.HalfNormal("gain") * waves + pm.Normal("intercept")
    pm.Normal(
        "y", mean[:, [0, 0, 1, 3, 4]] + pm.Normal("b") * X[:5], s[3], observed=X[:10].reshape(2, 5)
    )
    return {"StateSpace", "Scales"}


def processes():
    kernel = pm.HalfNormal("height") * pm.gp.cov.Matern32(1, pm.LogNormal("length"))
    covariance = kernel(np.arange(13.0)[:, None]) + 0.1 * np.eye(13)
    centred = pm.MvNormal("centred", pm.Normal("mean") * np.ones(13), covariance, shape=(2, 13))
    rows = pt.dot(pm.Normal("raw", 0.5, 2, shape=(2, 13)), pt.linalg.cholesky(covariance).T)
    mean = pm.HalfNormal("gain") * rows + centred
    pm.Normal("y", mean, pm.HalfNormal("noise"), observed=np.resize(X, (2, 13)))
    return {"Dense", "Mean", "Scales"}


def panel():
    kernel = pm.gp.cov.Matern32(1, pm.LogNormal("length"))
    root = pt.linalg.cholesky(kernel(np.arange(5.0)[:, None]) + 0.1 * np.eye(5))
    mean = pm.Normal("mean") + pm.HalfNormal("gain") * (root @ pm.Normal("raw", 1, 2, shape=(5, 9)))
    pm.Normal("y", mean, pm.HalfNormal("noise"), observed=np.resize(X, (5, 9)))
    return {"Panel", "Mean", "Scales"}


COMPOSED = [families, series, lone_series, correlated, rates, summed_series, processes, panel]
each_kind = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)


def wide_constants():
    """PyMC 5 would store a scale of 2 in a narrow type, and take its log in single precision."""
    return pytensor.config.change_flags(cast_policy="numpy+floatX")


@functools.cache
def example(kind):
    with wide_constants(), pm.Model() as model:
        run_example(kind)
    return model


def bound(model):
    """Return a model's target, its mapped density under arbitrary parameters, and a point."""
    target, rng = Target(model, model.value_vars), np.random.default_rng(0)
    density = target.bind({}, MAPPED)
    z = rng.normal(0, 0.6, (40, target.layout.size))
    density(z, grad := np.empty_like(z))
    learnt, _ = density.map.learn(z, grad, None, settled=True)
    for each in density.map.placements:  # which differ by element, and keep any symmetry
        own = learnt[each.parameters]
        density.map.parameters[each.parameters] = 0.3 + 0.25 * own / (1e-9 + abs(own).max())
    return target, density, z[0]


def kinds_in(density):
    return {each.block.kind for each in density.map.placements}


@pytest.fixture(
    scope="module",
    params=[*KINDS, *(pytest.param(each, marks=pytest.mark.slow) for each in COMPOSED)],
    ids=lambda each: each.__name__,
)
def mapped(request):
    if request.param in KINDS:
        target, density, z = bound(example(request.param))
        assert request.param.__name__ in kinds_in(density)
    else:
        with wide_constants(), pm.Model() as model:
            kinds = request.param()
        target, density, z = bound(model)
        assert kinds_in(density) == kinds
    assert density.address
    return target, density, z


def logp_at(density, z):
    return density(z[None], np.empty((1, z.size)))


def in_model(density, z):
    rows, logp = z[None].copy(), np.array([logp_at(density, z)])
    density.map.to_model(rows, logp)
    return rows[0], logp[0]


def derivative(function, z, step=1e-4):
    """Differences of the fourth order, with a row for each coordinate."""
    stencil = {-2: 1, -1: -8, 1: 8, 2: -1}
    moves = step * np.eye(z.size)
    return np.array([sum(w * function(z + k * h) for k, w in stencil.items()) for h in moves]) / (
        12 * step
    )


def test_inverse(mapped):
    _, density, z = mapped
    np.testing.assert_allclose(density.map.from_model(in_model(density, z)[0], 0 * z), z, atol=1e-9)


def test_other_parameters_give_the_same_point(mapped):
    _, density, z = mapped
    position, before = in_model(density, z)[0], density.map.parameters.copy()
    moved = density.map.translate(z[None], before / 2)[0]
    density.map.parameters[:] = before / 2
    again = in_model(density, moved)[0]
    density.map.parameters[:] = before
    np.testing.assert_allclose(again, position, atol=1e-9)


def assert_carries_the_density(target, density, z):
    position, lp = in_model(density, z)
    logp = target.model.compile_logp(mode="FAST_COMPILE")(target.layout.unflatten(position))
    assert lp == pytest.approx(logp, rel=1e-10)
    jacobian = derivative(lambda z: in_model(density, z)[0], z)
    error = logp_at(density, z) - logp - np.linalg.slogdet(jacobian)[1]
    assert abs(error) < 1e-7, f"the Jacobian is off by {error}"


def test_density_is_the_models_times_the_jacobian(mapped):
    assert_carries_the_density(*mapped)


def test_gradient_is_the_densitys(mapped):
    _, density, z = mapped
    density(z[None], grad := np.empty((1, z.size)))
    slopes = derivative(functools.partial(logp_at, density), z)
    np.testing.assert_allclose(grad[0], slopes, rtol=1e-6, atol=1e-6)


def summaries(kind, reparam):
    """Return the draws of each free variable's first and last element, as bounded functions."""
    step = KineticMALA(model=example(kind), reparam=reparam)
    posterior = run_fast(step, 4000, tune=300).posterior
    flat = [posterior[x.name].values.reshape(4, 4000, -1) for x in example(kind).free_RVs]
    return np.tanh(np.dstack([x[..., [0, -1]] for x in flat]) / 2)


unmapped = functools.cache(functools.partial(summaries, reparam=False))


def assert_same_posterior(kind, monkeypatch):
    """Sample under parameters that were not learnt, which a right map does not need."""
    plain, right = unmapped(kind), Reparameterisation.__init__

    def arbitrary(self, *arguments):
        right(self, *arguments)
        self.parameters[:] = 0.8

    monkeypatch.setattr(Reparameterisation, "__init__", arbitrary)
    monkeypatch.setattr(remapping, "update", lambda *_: remapping.MapUpdate())
    mean, sd = plain.mean(axis=(0, 1)), plain.std(axis=(0, 1))
    squares = ((plain - mean) / sd) ** 2
    columns = np.moveaxis(np.dstack([(plain - mean) / sd, squares]), -1, 0)
    error = np.reshape([x.std() / np.sqrt(ess(x)) for x in columns], (2, -1)).max(axis=0)
    assert_moments(summaries(kind, reparam=True), mean, sd, truth_error=error)


@each_kind
def test_draws_are_those_of_the_model_as_written(kind, monkeypatch):
    assert_same_posterior(kind, monkeypatch)


@each_kind
def test_dropping_the_jacobian_fails(kind, monkeypatch):
    right = kind.forward
    monkeypatch.setattr(kind, "forward", lambda *args: right(*args)._replace(log_jacobian=0.0))
    with pytest.raises(AssertionError, match="Jacobian is off"):
        assert_carries_the_density(*bound(example(kind)))
    with pytest.raises(AssertionError, match=r"is off|ESS"):
        assert_same_posterior(kind, monkeypatch)
