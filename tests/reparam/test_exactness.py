"""Funnels come out right at the defaults."""

import functools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from benchmarks import exact, funnels, hard
from pymc_mala import KineticMALA, diagnose
from pymc_mala._model.form import MAPPED
from pymc_mala._model.target import Target
from tests.harness import assert_distribution, assert_mean, run, run_fast

pytestmark = pytest.mark.slow


@functools.cache
def centred(name):
    with pm.Model() as model:
        getattr(hard, name)(exact.SCHOOLS, True)
    return model


def assert_exact(name, idata):
    assert_mean(exact.LOG_SCALES[name]().errors(idata.posterior), 0, least_ess=400)


@pytest.mark.parametrize("name", exact.LOG_SCALES)
def test_log_scale_and_its_lower_tail(method, name):
    idata = run_fast(method(model=centred(name)))
    assert_exact(name, idata)
    assert diagnose(idata).ok


@pytest.mark.parametrize("name", ["trials", "failures", "pinned"])
def test_rates_and_a_pinned_mean(method, name):
    with pm.Model() as model:
        funnels.MODELS[name]({})
    idata = run_fast(method(model=model))
    for scale in funnels.log_scales(name):
        assert_mean(scale.errors(idata.posterior), 0, least_ess=400)
    assert diagnose(idata).ok


def test_through_pm_sample(method):
    with centred("schools"):
        assert_exact("schools", run(method(), chains=4))


@functools.cache
def correlated():
    """The Potentials cancel once the effects are summed out, so the answer is the prior."""
    with pm.Model() as model:
        root, _, _ = pm.LKJCholeskyCov("cov", n=2, eta=2, sd_dist=pm.HalfNormal.dist(shape=2))
        effects = pm.MvNormal("effects", 0, chol=root, shape=(3, 2))
        pm.Potential("data", -(effects**2) / 2)
        pm.Potential("undo", 1.5 * pt.log(1 + (root**2).sum() + (root[0, 0] * root[1, 1]) ** 2))
    return model


def test_correlated_effects():
    posterior = run_fast(KineticMALA(model=correlated(), max_steps_per_draw=64)).posterior
    assert_distribution(posterior["cov_stds"][..., 1], stats.halfnorm())
    assert_distribution(posterior["cov_corr"][..., 0, 1], stats.beta(2, 2, -1, 2))


@pytest.mark.parametrize("other", [pm.Slice, KineticMALA])
def test_another_step_owns_the_scale(other):
    model = centred("uneven")
    with model:
        steps = [KineticMALA([model["mu"], model["theta"]]), other([model["tau"]])]
        idata = run(steps, 4500, tune=300)
    assert idata.sample_stats["reparameterised"].any()
    assert_exact("uneven", idata)


EFFECTS = {
    "shift": lambda a, s: s * pm.Normal("z", shape=6) + a,
    "scale": lambda a, s: a * pm.Normal("z", shape=6),
    "series": lambda a, s: pt.cumsum(a + a * pm.Normal("z", shape=6)),
    "second order": lambda a, s: a * pt.cumsum(a + pt.cumsum(a * pm.Normal("z", shape=6))) + a,
    "groups": lambda a, s: (pt.stack([[a, 0], [a, s]]) @ pm.Normal("z", shape=(2, 3))).ravel(),
    "mean": lambda a, s: pm.Normal("z", pm.Normal("mean"), s, shape=6) + a,
}


@pytest.mark.parametrize("name", EFFECTS)
def test_a_branch_that_the_model_discards_cuts_nothing_off(name):
    with pm.Model() as model:
        a = pm.Normal("a", 1, 1)
        effect = EFFECTS[name](pt.sqrt(a), pm.HalfNormal("s"))
        pm.Normal("y", pt.switch(a > 0, effect, 0), 50, observed=np.zeros(6))
    target = Target(model, model.value_vars)
    density, z = target.bind({}, MAPPED), np.full((1, target.layout.size), -0.5)
    for each in (x for x in density.map.placements if x.block.is_latent):
        density.map.parameters[each.parameters] = 0.5
    assert np.isfinite(density(z, grad := np.empty_like(z)))
    assert np.isfinite(grad).all()
