"""The user sees only the model that they wrote."""

import logging
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import stats

from benchmarks import hard
from pymc_mala import MALA, KineticMALA, Preconditioner, diagnose
from pymc_mala._diagnostics.advice import RunFacts, advice
from tests.harness import assert_moments, drive, run, run_fast

pytestmark = pytest.mark.slow

Y = np.array([1.0, -2.0, 4.0])


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        x = pm.Normal("x", pm.Normal("mu"), pm.HalfNormal("s", 2), shape=3)
        pm.Deterministic("twice", 2 * x)
        pm.Normal("y", x, pm.Data("error", np.float64(1.0)), observed=Y)
    return model


def test_draws_and_lp_are_the_models(method, model, caplog):
    with caplog.at_level(logging.INFO, "pymc"):
        idata = run_fast(method(model=model), 50, tune=100, discard_tuned_samples=False)
    assert caplog.text.count("learns the parameterisation of x\n") == 1
    for p, counts in (
        (idata.posterior, idata.sample_stats),
        (idata.warmup_posterior, idata.warmup_sample_stats),
    ):
        x, mu, s = (p[name].to_numpy() for name in ("x", "mu", "s"))
        logp = (stats.norm(mu[..., None], s[..., None]).logpdf(x) + stats.norm(x).logpdf(Y)).sum(-1)
        logp += stats.norm.logpdf(mu) + stats.halfnorm(0, 2).logpdf(s) + np.log(s)
        np.testing.assert_allclose(counts["lp"], logp, rtol=1e-7)
        np.testing.assert_allclose(p["twice"], 2 * x)


def test_initvals_are_in_the_models_variables(model):
    target, _, _ = sampler = KineticMALA(model=model)._sampler
    position, jittered = np.array([0, 0, 5, 6, 7.0]), np.array([1, 1, 0, 0, 0], bool)
    assert list(target.layout.parts) == ["mu", "s_log__", "x"]
    chain = sampler.start({}, position, jittered, np.random.default_rng(0), True)
    start = chain.centre[None].copy()
    chain.density.map.to_model(start, np.zeros(1))
    np.testing.assert_allclose(start[0, 2:], [5, 6, 7])
    assert start[0, :2].all()


@pytest.mark.parametrize("kind", ["auto", "diag", "low_rank"])
def test_preconditioner_is_in_the_models_coordinates(kind):
    with pm.Model():
        pm.Normal("x", pm.Normal("mu", 0, 30), 40, shape=2)
        step = KineticMALA(preconditioner=kind)
        assert run(step, 1, chains=1).sample_stats["reparameterised"].all()
    np.testing.assert_allclose(
        step.preconditioner.diagonal(), [900, 2500, 2500], rtol=0.5 if kind == "low_rank" else 1e-6
    )
    if kind == "auto":
        np.testing.assert_allclose(step.preconditioner.to_array()[0], 900, rtol=1e-6)
    assert step.preconditioner.kind == {"auto": "dense"}.get(kind, kind)


@pytest.mark.parametrize(
    "options",
    [{"reparam": False}, {"step_size": 0.5}, {"preconditioner": "identity"}],
    ids=lambda options: next(iter(options)),
)
def test_what_turns_it_off(model, options):
    assert (
        not run_fast(MALA(model=model, **options), 5, tune=5).sample_stats["reparameterised"].any()
    )


def test_no_structure_gives_the_same_draws(method, pima):
    on, off = (run_fast(method(model=pima, reparam=flag), 50) for flag in (True, False))
    np.testing.assert_array_equal(on.posterior["beta"], off.posterior["beta"])


def test_new_data(model):
    step = KineticMALA(model=model)
    point, _, _ = drive(step, model.initial_point(), 300)
    step.stop_tuning()
    try:
        pm.set_data({"error": 1e-3}, model=model)
        assert_moments(run_fast(step).posterior["x"], Y, 1e-3, truth_error=0.002)
        pm.set_data({"error": 1e3}, model=model)  # a chain in mid run keeps its map, and is exact
        mus = [(point := step.step(point)[0])["mu"] for _ in range(6000)]
        assert_moments([mus[100:]], 0, 1, least_ess=50)
    finally:
        pm.set_data({"error": 1.0}, model=model)


@pytest.mark.parametrize("draws", [3, 70, 450])
def test_resumes_exactly(method, model, draws):
    step = method(model=model, rng=1)
    point, _, _ = drive(step, model.initial_point(), draws)
    other, copy = method(model=model), pickle.loads(cloudpickle.dumps(step))
    other.sampling_state = pickle.loads(pickle.dumps(step.sampling_state))
    expected = drive(step, point, 100)[1]
    for each in other, copy:
        np.testing.assert_array_equal(drive(each, point, 100)[1], expected)


def test_executor_gives_the_same_draws(model):
    step = KineticMALA(model=model)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        there = run_fast(step, 50, chains=2, executor=pool)
    np.testing.assert_array_equal(there.posterior["x"], run_fast(step, 50, chains=2).posterior["x"])


def test_a_trace_gives_a_preconditioner_for_the_plain_form(model):
    earlier = run_fast(KineticMALA(model=model))
    step = KineticMALA(model=model, preconditioner=Preconditioner.from_trace(earlier, model))
    assert not run_fast(step, 5, tune=5).sample_stats["reparameterised"].any()


def test_advice_leaves_out_what_was_done(model):
    idata = run_fast(MALA(model=model, max_steps_per_draw=1), 200)
    [finding] = [each for each in diagnose(idata).findings if each.kind == "reached_max_steps"]
    assert "non-centred" not in finding.advice
    assert "non-centred" in advice("reached_max_steps", RunFacts(False, False, False, 0.574, 1))


def test_volatility_as_potentials_still_samples():
    y = hard.returns()[:30]
    with pm.Model():
        h, first = pm.Flat("h", shape=len(y)), pm.Normal.dist(0, 0.8)
        s = pm.Gamma("s", 40, 160)
        pm.Potential("first", pm.logp(first, h[0]))
        pm.Potential("later", pm.logp(pm.Normal.dist(0.95 * h[:-1], s), h[1:]))
        pm.Normal("y", 0, pm.math.exp(h / 2), observed=y)
        plain = run_fast(KineticMALA())
    with pm.Model():
        h = pm.AR("h", [0.95], pm.Gamma("s", 40, 160), init_dist=first, shape=len(y))
        pm.Normal("y", 0, pm.math.exp(h / 2), observed=y)
        mapped = run_fast(KineticMALA(), 5000).posterior["h"][..., ::10]
    assert not plain.sample_stats["reparameterised"].any()
    mean, sd = mapped.mean(("chain", "draw")).values, mapped.std(("chain", "draw")).values
    assert_moments(plain.posterior["h"][..., ::10], mean, sd, truth_error=np.sqrt(2 / 5000))
