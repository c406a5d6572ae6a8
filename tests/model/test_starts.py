"""Chains start dispersed, valid, and where the user says."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError

from benchmarks import far
from pymc_mala import KineticMALA, diagnose
from pymc_mala._steps import sampler
from tests.harness import PIMA_MEAN, PIMA_SD, assert_moments, normals, run, run_fast

pytestmark = pytest.mark.slow

STILL = {"step_size": 1e-12, "preconditioner": "identity", "steps_per_draw": 1}


def test_chains_find_both_modes_and_r_hat_shows_it(method):
    with pm.Model():
        x = pm.Flat("x")
        pm.Potential("modes", -((abs(x) - 1) ** 2) / (2 * 0.01**2))
        idata = run(method(multistart=False), 100, tune=100, chains=24)
    assert set(np.sign(idata.posterior["x"].mean("draw")).to_numpy()) == {-1, 1}
    assert "high_r_hat" in [finding.kind for finding in diagnose(idata).findings]


@pytest.fixture(scope="module")
def three():
    with pm.Model() as model:
        pm.Normal("a")
        pm.HalfNormal("b")
        pm.Normal("c", initval=0.0)
    return model


@pytest.mark.parametrize("sampler", [run, run_fast])
@pytest.mark.parametrize("start", [2.5, 0.0], ids=["elsewhere", "at_the_default"])
def test_initvals_are_honoured_and_the_rest_is_dispersed(method, three, sampler, start):
    with three:
        draws = sampler(method(**STILL), 1, tune=0, chains=4, initvals={"a": start}).posterior
    np.testing.assert_allclose(draws["a"], start, atol=1e-9)
    np.testing.assert_allclose(draws["c"], 0.0, atol=1e-9)
    assert np.ptp(draws["b"].to_numpy()) > 1e-3


def test_initvals_reach_workers_and_do_not_outlive_their_run(method, three):
    with three:
        step = method(**STILL)
        given = run(step, 1, tune=0, cores=2, mp_ctx="fork", initvals={"a": 0.0}).posterior
        each = run(step, 1, tune=0, initvals=[{"a": 1.0}, None]).posterior
    np.testing.assert_allclose(given["a"], 0, atol=1e-9)
    assert each["a"][0, 0] == pytest.approx(1)
    assert abs(each["a"][1, 0]) > 1e-6


def test_jitter_can_be_turned_off(method, three):
    draws = run_fast(method(jitter=False, model=three, **STILL), 1, tune=0).posterior
    np.testing.assert_allclose(draws["a"], 0, atol=1e-9)


@pytest.mark.parametrize("gradient", [0.0, 1e-12])
def test_vanishing_gradient_at_the_start(method, gradient):
    with normals([gradient, 0], [1, 5]):
        assert_moments(run_fast(method(jitter=False)).posterior["x"], 0, [1, 5])


def test_nan_gradient_at_the_start(method):
    with pm.Model():
        pm.Normal("fine")
        x = pm.Flat("culprit", shape=2)
        pm.Potential("norm", -pt.sqrt((x**2).sum()))
        step = method()
        assert_moments(run_fast(step).posterior["culprit"], 0, np.sqrt(3))
        with pytest.raises(SamplingError, match="with respect to 'culprit' is not finite"):
            run(step, initvals={"culprit": np.zeros(2)})


def test_no_valid_start_is_an_error(method):
    with (
        normals([np.inf, 0], 1),
        pytest.raises(SamplingError, match="density of 'density' is -inf"),
    ):
        run(method())


@pytest.mark.slow(pymc=5)
def test_none_of_200_pima_chains_is_stuck(method, pima):
    idata = run_fast(method(model=pima), 200, chains=200)
    standard = (idata.posterior["beta"].to_numpy() - PIMA_MEAN) / PIMA_SD
    # A chain's 200 draws are worth 50 or more, so its mean errs by 0.14 and its SD by 0.1.
    assert np.abs(standard.mean(axis=1)).max() < 5 * 0.14
    assert np.abs(standard.std(axis=1) - 1).max() < 5 * 0.1


@pytest.mark.parametrize("initval", [50.0, "prior"])
def test_an_initval_set_after_the_step_was_built(method, initval):
    with pm.Model() as model:
        x, _ = pm.Normal("x", 0, 100), pm.Normal("other")
        step = method(**STILL)
        model.set_initval(x, initval)
        ours, theirs = (sampler(step, 1, tune=0, chains=4).posterior for sampler in (run_fast, run))
    for name in "x", "other":
        np.testing.assert_array_equal(ours[name], theirs[name])
    assert np.ptp(ours["other"].to_numpy()) > 1e-3
    if initval == "prior":
        assert np.ptp(ours["x"].to_numpy()) > 2
    else:
        np.testing.assert_allclose(ours["x"], 50, atol=1e-9)


@pytest.fixture(scope="module")
def counts():
    """An overdispersed count regression on a predictor of ±200, and a variable with two modes."""
    rng, group = np.random.default_rng(0), np.arange(400) // 4
    x = rng.uniform(-200, 200, 400)
    y = rng.poisson(np.exp(rng.normal(0.5 - x / 200 + rng.normal(0, 0.7, 100)[group], 0.5)))
    with pm.Model() as model:
        noise = pm.HalfNormal("s") * pm.Normal("z", shape=100)[group]
        noise += pm.HalfNormal("t") * pm.Normal("e", shape=400)
        pm.Poisson(
            "y", pt.exp(pm.Normal("a", 0, 2) + pm.Normal("b", 0, 0.1) * x + noise), observed=y
        )
        pm.Potential("modes", -((abs(pm.Flat("side")) - 1) ** 2) / (2 * 0.01**2))
    return model


@pytest.mark.slow(pymc=5)
@pytest.mark.parametrize("initvals", [None, {"b": 0.5}], ids=["jittered", "given"])
def test_no_chain_is_lost_far_out_and_two_modes_still_show(method, counts, initvals):
    step = method(model=counts, multistart=False)
    idata = run_fast(step, 50, tune=100, chains=16, initvals=initvals, cores=1)
    assert far.lost_chains(idata) == 0
    assert set(np.sign(idata.posterior["side"].mean("draw")).to_numpy()) == {-1, 1}


@pytest.mark.parametrize("family", ["Poisson", "logistic"])
def test_years_incomes_and_heights(family):
    idata = run_fast(KineticMALA(model=far.regression(family)), 100, tune=300, chains=8)
    assert far.lost_chains(idata) == 0


def test_without_the_descent_a_far_chain_is_lost(counts, monkeypatch):
    monkeypatch.setattr(sampler, "descend", lambda _, start: start)
    step = KineticMALA(model=counts, max_steps_per_draw=32, multistart=False)
    assert run_fast(step, 1, tune=100, chains=1, initvals={"b": 0.5}).sample_stats["lp"] < -1e20
