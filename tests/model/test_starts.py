"""Chains start dispersed, valid, and where the user says."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError

from pymc_mala import diagnose
from tests.harness import PIMA_MEAN, PIMA_SD, assert_moments, normals, run, run_fast

STILL = {"step_size": 1e-12, "preconditioner": "identity", "steps_per_draw": 1}


def test_chains_find_both_modes_and_r_hat_shows_it(method):
    with pm.Model():
        x = pm.Flat("x")
        pm.Potential("modes", -((abs(x) - 1) ** 2) / (2 * 0.01**2))
        idata = run(method(), 100, tune=100, chains=24)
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
    with normals([np.inf, 0], 1), pytest.raises(SamplingError, match="density of 'x' is -inf"):
        run(method())


def test_none_of_200_pima_chains_is_stuck(method, pima):
    idata = run_fast(method(model=pima), 200, chains=200)
    standard = (idata.posterior["beta"].to_numpy() - PIMA_MEAN) / PIMA_SD
    # A chain's 200 draws are worth 50 or more, so its mean errs by 0.14 and its SD by 0.1.
    assert np.abs(standard.mean(axis=1)).max() < 5 * 0.14
    assert np.abs(standard.std(axis=1) - 1).max() < 5 * 0.1
