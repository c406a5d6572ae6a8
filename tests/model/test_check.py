"""A stage that is broken on purpose is caught and turned off, and the run is still right."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from scipy import stats

from pymc_mala import MALA, KineticMALA
from pymc_mala._backend import functions, values
from pymc_mala._backend.ops import scalar
from pymc_mala._discrete import conditional, support
from pymc_mala._model import tall
from pymc_mala._model.form import MAPPED
from pymc_mala._model.reference import Reference
from pymc_mala._model.target import Target
from pymc_mala._reparam import priors
from tests.harness import assert_mean, assert_moments, run_fast


@pytest.fixture(autouse=True)
def _without_compilers():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def caught(stage, action):
    """Return an action's result, which must come with one warning, about this stage."""
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        result = action()
    [message] = [str(x.message) for x in found if "disagrees with PyMC" in str(x.message)]
    assert stage in message
    assert "report" in message
    return result


def test_broken_map(monkeypatch):
    right = priors.Elementwise.standard_logp
    monkeypatch.setattr(priors.Elementwise, "standard_logp", lambda self, u: right(self, 2 * u))
    with pm.Model():
        scale = pm.LogNormal("scale", 0, 0.2)
        pm.Normal("y", pm.Normal("x", 0, scale, shape=3), 1e3, observed=np.zeros(3))
        draws = caught("change of variables", lambda: run_fast(None)).posterior
    assert_moments(draws["x"] / draws["scale"], 0, 1)


def regression(rows=2000):
    y = np.random.default_rng(0).normal(3, 2, rows)
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mean") * pm.Data("ones", np.ones(rows)), 2, observed=y)
    return model, y.mean(), 2 / np.sqrt(rows)


def test_broken_reduction(monkeypatch):
    right = tall.sum_of_squares
    monkeypatch.setattr(tall, "sum_of_squares", lambda *arrays: 4 * right(*arrays))
    model, mean, sd = regression()
    idata = caught("tall data", lambda: run_fast(None, model=model))
    assert_moments(idata.posterior["mean"], mean, sd)


@pytest.mark.parametrize("midway", [False, True])
def test_reduction_that_goes_wrong_on_new_data(monkeypatch, midway):
    model, mean, sd = regression()
    step = MALA(model=model)
    point, _ = step.step(model.initial_point())
    monkeypatch.setattr(tall.TallTerm, "renew", lambda self: None)
    pm.set_data({"ones": np.full(2000, 2.0)}, model)
    if midway:
        with pytest.warns(match="tall data"), pytest.raises(SamplingError, match="another run"):
            step.step(point)
        idata = run_fast(step)
    else:
        idata = caught("tall data", lambda: run_fast(step))
    assert_moments(idata.posterior["mean"], mean / 2, sd / 2)


@pytest.mark.parametrize("fault", ["support", "terms"])
def test_broken_discrete_update(monkeypatch, fault):
    if fault == "support":
        monkeypatch.setitem(support._BOUNDS, "binomial", lambda n, *_: (0, n - 1))
    else:
        right = conditional.split
        monkeypatch.setattr(conditional, "split", lambda terms, *rest: right(terms[:1], *rest))
    with pm.Model():
        pm.Normal("other")
        pm.Normal("y", pm.Binomial("k", 2, 0.4, shape=2), 1, observed=[2.0, 2.0])
        idata = caught("discrete", lambda: run_fast(None))
    weights = stats.binom(2, 0.4).pmf(range(3)) * stats.norm.pdf(range(3), 2)
    assert_mean(idata.posterior["k"], weights @ range(3) / weights.sum())


def test_broken_rule_in_the_density(monkeypatch):
    monkeypatch.setitem(scalar._FUNCTIONS, "Exp", lambda x: functions.exp(1.5 * x))
    with pm.Model():
        x = pm.Flat("x")
        pm.Potential("density", 3 * x - pt.exp(x))
        idata = caught("compiled log density", lambda: run_fast(None, 500, chains=2, tune=300))
    assert_moments(np.exp(idata.posterior["x"]), 3, np.sqrt(3))


def test_gradient_that_is_wrongly_nan(monkeypatch):
    def cosine(x):
        return values.select(x.equals(x), np.nan, x)

    monkeypatch.setitem(scalar._FUNCTIONS, "Cos", cosine)
    with pm.Model() as model:
        pm.Potential("wave", pt.sin(pm.Normal("x")))
    target = Target(model, model.value_vars)
    density, gradient = caught("compiled log density", lambda: target.bind({})), np.empty((1, 1))
    density(np.array([[0.5]]), gradient)
    assert gradient.item() == pytest.approx(np.cos(0.5) - 0.5)


def test_broken_rule_in_a_stored_variable(monkeypatch):
    monkeypatch.setitem(scalar._FUNCTIONS, "Tanh", lambda x: x)
    with pm.Model():
        pm.Deterministic("squashed", pt.tanh(pm.Normal("x")))
        draws = caught("stored variables", lambda: run_fast(None, 50)).posterior
    np.testing.assert_allclose(draws["squashed"], np.tanh(draws["x"]))


def nearly_singular():
    x = np.linspace(0, 1, 40)
    kernel = pt.exp(-((x[:, None] - x) ** 2) / pm.LogNormal("length")) + 1e-12 * np.eye(40)
    pm.MvNormal("y", np.zeros(40), kernel, observed=np.sin(9 * x))


def finite_only_when_stabilised():
    pm.Potential("tail", pt.log(1 - pt.sigmoid(pm.Normal("x") + 100)))


def single_precision():
    x = np.random.default_rng(0).normal(size=3000).astype("float32")
    with pytensor.config.change_flags(floatX="float32"):
        pm.StudentT("y", nu=3, mu=pm.Normal("a") * x, sigma=pm.HalfNormal("s"), observed=x[::-1])


def huge_terms_that_cancel():
    pm.Poisson("y", 1e12 * pt.exp(1e-6 * pm.Normal("x")), observed=[10**12])


@pytest.mark.parametrize(
    "define",
    [nearly_singular, finite_only_when_stabilised, single_precision, huge_terms_that_cancel],
)
def test_rounding_is_no_disagreement(define):
    with pm.Model():
        define()
        assert KineticMALA()._sampler.target.checked(MAPPED) == MAPPED


def test_a_sound_model_compiles_nothing_for_the_check(monkeypatch, pima):
    calls = []
    monkeypatch.setattr(Reference, "as_compiled", lambda *_: calls.append(1))
    run_fast(None, 10, model=pima)
    assert not calls
