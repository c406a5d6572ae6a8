"""The check against PyMC follows a chain, and a density of NaN or +inf is reported."""

import logging
import pickle
import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_mala import MALA, KineticMALA, diagnose
from pymc_mala._backend import values
from pymc_mala._backend.ops import scalar
from pymc_mala._chain.statistics import numbers_as_text, text_as_numbers
from pymc_mala._model import compiler, tall
from pymc_mala._reparam import priors
from tests.harness import assert_moments, drive, run, run_fast, skip_checks

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _without_compilers():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def with_faults(action):
    """Return an action's result, and the faults that it reported."""
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        result = action()
    return result, {str(x.message) for x in found if "report this fault" in str(x.message)}


def kinds(idata):
    return {finding.kind: finding for finding in diagnose(idata).findings}


def cut_rule(monkeypatch, beyond=np.nan):
    """x ~ N(5, 1) from a start at 0. Our sine fails above 6."""
    right = scalar._FUNCTIONS["Sin"]
    monkeypatch.setitem(scalar._FUNCTIONS, "Sin", lambda x: values.select(x < 6, right(x), beyond))
    with pm.Model() as model:
        x = pm.Flat("x")
        pm.Potential("density", 1e-4 * pt.sin(x) - (x - 5) ** 2 / 2)
    return model, "compiled log density"


def cut_reduction(monkeypatch):
    right = tall.sum_of_squares

    def cut(q, *arrays):
        return pt.where(q.max() < 6, right(q, *arrays), np.inf)

    monkeypatch.setattr(tall, "sum_of_squares", cut)
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("x") * np.ones(2500), 50, observed=np.full(2500, 5.0))
    return model, "tall data"


def cut_map(monkeypatch):
    right = priors.Elementwise.standard_logp

    def cut(self, u):
        return right(self, u) + pt.where(u.max() < 6, 0, -np.inf)

    monkeypatch.setattr(priors.Elementwise, "standard_logp", cut)
    with pm.Model() as model:
        x = pm.Normal("x", 0, pm.LogNormal("scale", 0, 1e-3), shape=2)
        pm.Potential("tilt", 5 * x)
    return model, "change of variables"


@pytest.mark.parametrize("cut", [cut_rule, cut_reduction, cut_map])
def test_a_stage_that_cuts_off_a_tail_is_turned_off(monkeypatch, cut):
    model, stage = cut(monkeypatch)
    step = KineticMALA(model=model)  # it is right near the start
    idata, [fault] = with_faults(lambda: run_fast(step, 2000, chains=2))
    assert stage in fault
    assert "turned off" in fault
    assert_moments(idata.posterior["x"], 5, 1)
    assert not kinds(idata).keys() & {"disagrees", "unsettled", "invalid"}


def test_without_the_check_that_tail_is_missed(monkeypatch):
    skip_checks(monkeypatch)
    idata = run_fast(None, 2000, chains=2, model=cut_rule(monkeypatch)[0])
    with pytest.raises(AssertionError, match="standard errors"):
        assert_moments(idata.posterior["x"], 5, 1)


def test_a_finite_error_is_found_where_the_chain_is(monkeypatch):
    model, stage = cut_rule(monkeypatch, beyond=1e5)  # which draws the chain in
    idata, [fault] = with_faults(lambda: run_fast(None, 2000, chains=2, model=model))
    assert stage in fault
    assert_moments(idata.posterior["x"], 5, 1)


def test_a_late_fault_leaves_warmup_unsettled(monkeypatch):
    model, _ = cut_rule(monkeypatch)
    idata, faults = with_faults(lambda: run_fast(None, 100, tune=45, model=model))
    assert any("turned off" in fault for fault in faults)
    assert "unsettled" in kinds(idata)


def test_a_fault_after_warmup_is_a_warning_and_a_finding(monkeypatch, caplog):
    step = MALA(model=cut_rule(monkeypatch)[0], step_size=1.2, preconditioner="identity")
    with caplog.at_level(logging.WARNING):
        idata, [fault] = with_faults(lambda: run_fast(step, 300, tune=0))
    assert "may miss a part" in fault
    assert "is not PyMC's" in caplog.text
    assert kinds(idata)["disagrees"].chains == (0, 1, 2, 3)
    assert "invalid" not in kinds(idata)  # the model is not to blame


def test_a_chain_resumes_without_the_stage_that_it_lost(monkeypatch):
    model, _ = cut_reduction(monkeypatch)
    step, other = MALA(model=model, rng=1), MALA(model=model)
    (point, _, _), faults = with_faults(lambda: drive(step, model.initial_point(), 300))
    assert faults
    other.sampling_state = pickle.loads(pickle.dumps(step.sampling_state))
    found = drive(other, point, 300)[1]
    np.testing.assert_array_equal(found, drive(step, point, 300)[1])
    assert found.max() > 6


def test_the_check_leaves_the_draws_as_they_are(monkeypatch):
    with pm.Model():
        x = pm.Normal("x", 0, pm.HalfNormal("scale", default_transform=None), shape=3)
        pm.Normal("y", x + pm.Bernoulli("z", 0.5, shape=3), observed=[0, 1, 2])
        step = KineticMALA(discrete=True)
    checked = run_fast(step, 300, chains=1)
    assert checked.sample_stats["n_nonfinite"].any()
    skip_checks(monkeypatch)
    assert checked.posterior.equals(run_fast(step, 300, chains=1).posterior)


def test_a_stored_variable_that_is_wrong_only_at_the_draws(monkeypatch):
    right = scalar._FUNCTIONS["Tanh"]
    monkeypatch.setitem(scalar._FUNCTIONS, "Tanh", lambda x: values.select(x < 6, right(x), np.nan))
    with pm.Model():
        pm.Deterministic("squashed", pt.tanh(pm.Normal("x", 5, 1, initval=0)))
        idata, [fault] = with_faults(lambda: run_fast(None, 200))
    assert "stored variables" in fault
    np.testing.assert_allclose(idata.posterior["squashed"], np.tanh(idata.posterior["x"]))


INVALID = {
    "log density of 'a_root_with_a_long_name'": lambda x: pm.Potential(
        "a_root_with_a_long_name", 0.01 * pt.sqrt(x)
    ),
    "log density of 'peak'": lambda x: pm.Potential("peak", pt.where(x < 0, np.inf, 0)),
    "gradient of 'y'": lambda x: pm.Normal(
        "y", pt.tanh(np.array([1.0, -2]) / pt.maximum(x, 0)), 3, observed=[0, 1]
    ),
}


@pytest.mark.parametrize("term", INVALID)
def test_nan_or_plus_infinity_is_a_finding_that_names_the_term(term, caplog):
    with pm.Model(), caplog.at_level(logging.WARNING):
        INVALID[term](pm.Normal("x", 0.5, 1))
        pm.Normal("other")
        idata = run_fast(None)
    assert "often met NaN" in caplog.text
    assert term in kinds(idata)["invalid"].message
    assert term in kinds(idata.isel(draw=slice(None, None, 4)))["invalid"].message
    assert (idata.sample_stats["n_invalid"] == idata.sample_stats["n_nonfinite"]).all()


def test_the_name_survives_pm_sample_and_a_file(tmp_path):
    with pm.Model():
        pm.Potential("wörtchen", 0.01 * pt.sqrt(pm.Normal("x", 0.5, 1)))
        run(MALA(), 400, tune=200).to_netcdf(tmp_path / "run.nc")
    assert "'wörtchen'" in kinds(az.from_netcdf(tmp_path / "run.nc"))["invalid"].message


def test_outside_the_support_is_an_ordinary_rejection():
    """Where the scale is negative, its map and the root are NaN, but its prior is −inf."""
    with pm.Model():
        scale = pm.HalfNormal("scale", default_transform=None)
        pm.Normal("x", 0, scale, shape=3)
        pm.Potential("root", 0 * pt.sqrt(scale) + 1e-3 * pt.sqrt(scale))
        idata = run_fast(None, 2000)
    assert idata.sample_stats["n_nonfinite"].sum() > 100
    assert not kinds(idata).keys() & {"invalid", "disagrees"}
    assert_moments(idata.posterior["scale"], stats.halfnorm.mean(), stats.halfnorm.std())


@pytest.mark.parametrize("text", ["y", "gradient of 'ß'", "x" * 200])
def test_text_in_a_statistic(text):
    assert numbers_as_text(np.r_[0, text_as_numbers(text, np.arange(0, 3000, 5))]) == text


@pytest.mark.parametrize(
    ("owner", "name", "consequence"),
    [
        (priors.Elementwise, "standard_logp", "sampled as it was written"),
        (tall.LinearReader, "read", "not reduced"),
        (compiler.FlatFunction, "_translated", "PyTensor's own function"),
    ],
)
def test_an_error_of_ours_is_a_warning_even_when_quiet(monkeypatch, owner, name, consequence):
    monkeypatch.setattr(owner, name, lambda *_: [][0])
    with pm.Model():
        x = pm.Normal("x", 0, pm.HalfNormal("scale"), shape=2)
        pm.Normal("y", x[np.arange(1000) % 2], observed=np.ones(1000))
        idata, faults = with_faults(lambda: run_fast(None, 10, tune=20, chains=1, quiet=True))
    assert any(consequence in fault and "IndexError" in fault for fault in faults)
    assert idata.posterior.sizes["draw"] == 10
