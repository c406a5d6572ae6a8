"""Groups inform the means above them, at any depth and in any spelling."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_mala import KineticMALA, diagnose
from pymc_mala._model.form import Form
from pymc_mala._reparam.compose import compose
from tests.harness import assert_mean, run_fast

pytestmark = pytest.mark.slow

ROWS = np.arange(12)
ERRORS = np.where(ROWS == 1, 0.1, 10)
Y = np.random.default_rng(0).normal(2, ERRORS)


def centred(scale):
    top = pm.Normal("top", pm.Normal("mu", 0, 10), scale, shape=2)
    return pm.Normal("low", top[ROWS[:6] // 3], 0.7 * scale, shape=6)[ROWS // 2]


def non_centred(scale):
    top = pm.Normal("mu", 0, 10) + scale * pm.Normal("top", shape=2)
    return (top[ROWS[:6] // 3] + 0.7 * scale * pm.Normal("low", shape=6))[ROWS // 2]


def added(scale):
    top, low = pm.Normal("top", 0, scale, shape=2), pm.Normal("low", 0, 0.7 * scale, shape=6)
    return pm.Normal("mu", 0, 10) + top[ROWS // 6] + low[ROWS // 2]


def listed(model):
    placements = compose(model, model.value_vars, [], model.initial_point()).placements
    return {each.block.variable.name: each.block.kind for each in placements}


@pytest.mark.parametrize("spelling", [centred, non_centred, added])
def test_a_mean_that_is_pinned_through_two_levels(spelling):
    with pm.Model() as model:
        pm.Normal("y", spelling(pm.HalfNormal("scale", 3)), ERRORS, observed=Y)
    assert listed(model) == {
        "scale": "Scales",
        "mu": "Mean",
        "top": "Independent as a mean",
        "low": "Independent",
    }
    idata = run_fast(KineticMALA(model=model))
    grid = np.linspace(-12, 3.5, 500)
    shared = [np.equal.outer(ROWS // n, ROWS // n) for n in (6, 2)]
    covariances = [
        100 + np.diag(ERRORS**2) + np.exp(2 * x) * (shared[0] + 0.49 * shared[1]) for x in grid
    ]
    weights = np.array([stats.multivariate_normal(cov=x).pdf(Y) for x in covariances])
    weights *= stats.halfnorm(0, 3).pdf(np.exp(grid)) * np.exp(grid)
    for power in 1, 2:
        expected = np.average(grid**power, weights=weights)
        assert_mean(np.log(idata.posterior["scale"]) ** power, expected, least_ess=400)
    assert diagnose(idata).ok
    assert idata.sample_stats["n_steps"].max() < 20  # it takes hundreds as it is written


def as_location(covariance):
    return pm.MvNormal("f", pm.Normal("mu", 0, 10) * np.ones(20), covariance)


def as_addend(covariance):
    root = pt.linalg.cholesky(covariance)
    return pm.Normal("mu", 0, 10) + root @ pm.Normal("f", shape=20)


@pytest.mark.parametrize("spelling", [as_location, as_addend])
def test_the_mean_of_a_process_is_pinned_where_its_height_is_small(spelling):
    times = np.arange(20.0)
    shape, y = np.exp(-abs(times[:, None] - times) / 30), 2 + 0.2 * np.sin(times)
    with pm.Model() as model:
        pm.Normal("y", spelling(pm.HalfNormal("height", 3) ** 2 * shape), 0.2, observed=y)
    assert listed(model) == {"height": "Scales", "mu": "Mean", "f": "Dense"}
    idata = run_fast(KineticMALA(model=model))
    grid = np.linspace(-12, 3, 500)
    covariances = [100 + np.exp(2 * x) * shape + np.eye(20) / 25 for x in grid]
    weights = np.array([stats.multivariate_normal(cov=x).pdf(y) for x in covariances])
    weights *= stats.halfnorm(0, 3).pdf(np.exp(grid)) * np.exp(grid)
    for power in 1, 2:
        expected = np.average(grid**power, weights=weights)
        assert_mean(np.log(idata.posterior["height"]) ** power, expected, least_ess=400)
    means = np.array([100 * np.linalg.solve(x, y).sum() for x in covariances])
    assert_mean(idata.posterior["mu"], np.average(means, weights=weights), least_ess=400)
    assert idata.sample_stats["n_steps"].max() < 20


def test_a_process_informs_no_mean_of_several_elements():
    with pm.Model() as model:
        covariance = pm.HalfNormal("height") * (np.eye(20) + 1)
        f = pm.MvNormal("f", pm.Normal("mu", shape=2)[np.arange(20) // 10], covariance)
        pm.Normal("y", f, 1, observed=np.zeros(20))
    assert listed(model) == {"height": "Scales", "f": "Dense"}


def test_a_variable_that_also_sets_the_scale_is_no_mean():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Normal("y", pm.Normal("x", mu, pm.math.exp(mu), shape=12), 1, observed=Y)
    assert listed(model) == {"mu": "LogScales", "x": "Independent"}


def test_a_run_from_before_means_were_mapped_goes_on_without():
    with pm.Model() as model:
        pm.Normal("y", centred(pm.HalfNormal("scale", 3)), ERRORS, observed=Y)
    sampler = KineticMALA(model=model)._sampler
    older = frozenset({("Scales", "scale"), ("Independent", "top"), ("Independent", "low")})
    placements = sampler.target.bind({}, Form(only=older)).map.placements
    assert {(x.block.kind, x.block.variable.name) for x in placements} == older
    assert not any(x.block.links for x in placements)
