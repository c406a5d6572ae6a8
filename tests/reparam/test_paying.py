"""Warm-up gives up a map that does harm, or that gains less than its work."""

import pickle

import numpy as np
import pymc as pm
import pytest

from benchmarks import exact, hard
from pymc_mala import KineticMALA
from pymc_mala._backend import program
from pymc_mala._chain import remapping
from pymc_mala._model.form import MAPPED
from pymc_mala._model.target import Target
from pymc_mala._reparam.kinds.independent import Independent
from tests.harness import assert_mean, assert_moments, drive, run_fast

pytestmark = pytest.mark.slow


@pytest.fixture
def _free_compiling(monkeypatch):
    """Let a small model weigh its map, as a large one does."""
    monkeypatch.setattr(program, "COMPILE_WORK", 0)
    monkeypatch.setattr(remapping, "_kernel_work", lambda size: 0)


def needless(discrete=False):
    """The data say nothing, so the non-centred form that it is written in cannot be bettered."""
    with pm.Model() as model:
        x = pm.LogNormal("scale", 0, 0.3) * pm.Normal("x", shape=20)
        flag = pm.Bernoulli("flag", 0.3) if discrete else 0
        pm.Normal("y", x + flag, 1e3, observed=np.zeros(20))
    return model


@pytest.mark.usefixtures("_free_compiling")
@pytest.mark.parametrize("discrete", [False, True])
def test_a_map_that_gains_nothing_is_dropped(method, discrete):
    idata = run_fast(
        method(model=needless(discrete), discrete=discrete), discard_tuned_samples=False
    )
    assert not idata.sample_stats["reparameterised"].any()
    assert_moments(idata.posterior["x"][..., :3], 0, 1)
    assert_moments(np.log(idata.posterior["scale"]), 0, 0.3)
    if discrete:
        assert_mean(idata.posterior["flag"], 0.3)


def test_a_short_run_compiles_no_second_density():
    step = KineticMALA(model=needless())
    assert run_fast(step).sample_stats["reparameterised"].all()
    assert list(step._sampler.target.compiler._densities) == [MAPPED]


@pytest.mark.usefixtures("_free_compiling")
@pytest.mark.parametrize("name", ["funnel", "schools", "still_walk"])
def test_a_funnel_keeps_its_map(method, name):
    with pm.Model() as model:
        getattr(hard, name)(exact.SCHOOLS, True)
    assert run_fast(method(model=model), 1).sample_stats["reparameterised"].all()


@pytest.mark.usefixtures("_free_compiling")
@pytest.mark.parametrize("draws", [30, 500])
def test_resumes_exactly_before_and_after_a_drop(draws):
    model = needless()
    step, other = KineticMALA(model=model, rng=1), KineticMALA(model=model)
    point, _, rows = drive(step, model.initial_point(), draws)
    assert rows[-1]["reparameterised"] == (draws == 30)
    other.sampling_state = pickle.loads(pickle.dumps(step.sampling_state))
    (_, expected, rows), (_, found, _) = drive(step, point, 500), drive(other, point, 500)
    np.testing.assert_array_equal(found, expected)
    assert not rows[-1]["reparameterised"]
    assert step.preconditioner.diagonal().shape == (21,)


def test_harmful_parameters_go_back_to_zero():
    """They centre effects that the data do not see, which makes a funnel."""
    with pm.Model() as model:
        x = pm.LogNormal("scale", 0, 1) * pm.Normal("x", shape=20)
        pm.Normal("y", x, 1e3, observed=np.zeros(20))
    density = Target(model, model.value_vars).bind({}, MAPPED)
    [own] = [x.parameters for x in density.map.placements if type(x.block) is Independent]
    harmful = density.map.parameters.copy()
    harmful[own.start : own.start + 20] = 50
    z = density.map.translate(np.random.default_rng(0).normal(size=(200, 21)), harmful)
    density.map.parameters[:] = harmful
    density(z, grad := np.empty_like(z))
    choice = remapping._Choice(density, np.c_[z, grad, np.zeros(200)], None)
    choice.reset_if_harmful()
    assert not choice.best.parameters.any()
    assert choice.gradients == 300


def test_refining_a_map_does_not_unsettle_a_chain(monkeypatch):
    """Each new shape of a scale also rescales it, which must not begin a run of short windows."""
    rng, age = np.random.default_rng(0), np.arange(-14, 15, 7)
    weights = rng.normal(rng.normal(240, 14, (30, 1)) + rng.normal(6, 0.5, (30, 1)) * age, 6)
    with pm.Model() as model:
        level, slope = (
            pm.Normal(x, pm.Normal(f"mean_{x}", 0, sd), pm.HalfNormal(f"sd_{x}", sd), shape=(30, 1))
            for x, sd in [("level", 300), ("slope", 10)]
        )
        pm.Normal("y", level + slope * age, pm.HalfNormal("noise", 20), observed=weights)
    draws, update = [], remapping.update
    monkeypatch.setattr(remapping, "update", lambda *x: draws.append(x[3]) or update(*x))
    run_fast(KineticMALA(model=model), draws=10, tune=1000, chains=8)
    assert sum(each > 4 for each in draws) <= 8 * 4  # the full schedule has five after draw 4
