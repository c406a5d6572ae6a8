"""Processes, reuse, saved state and other packages."""

import copy
import os
import signal
import subprocess
import sys
import threading

import bambi
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import zarr
from pymc.backends.zarr import ZarrTrace
from pymc.step_methods.state import equal_dataclass_values

import pymc_mala
from pymc_mala import MALA, KineticMALA, diagnose
from pymc_mala._kernel import kernel
from tests.harness import SEED, assert_moments, drive, normals, run, run_fast


@pytest.mark.slow
def test_one_seed_gives_the_same_draws_everywhere(method, pima, caplog):
    step = method(model=pima)  # outside any `with`

    def draws(sampler=run, **options):
        return (
            sampler(step, 30, tune=100, chains=2, model=pima, **options)
            .posterior["beta"]
            .to_numpy()
        )

    expected = draws()
    assert not np.array_equal(expected[0], expected[1])
    assert not np.array_equal(draws(random_seed=2), expected)
    np.testing.assert_array_equal(draws(), expected)
    np.testing.assert_array_equal(draws(run_fast), expected)
    for context in "fork", "spawn", "forkserver":
        np.testing.assert_array_equal(draws(cores=2, mp_ctx=context), expected)
    assert "Could not pickle" not in caplog.text  # PyMC would fall back to one process


def test_the_clock_has_no_effect_on_the_draws(method, pima, monkeypatch):
    step = method(model=pima)
    expected = run_fast(step, 50, tune=100).posterior["beta"]
    monkeypatch.setattr(kernel, "_ATTENTION_SPAN", 0.0)  # pause after every transition
    np.testing.assert_array_equal(run_fast(step, 50, tune=100).posterior["beta"], expected)


def test_statistics(method):
    with normals([0, 0], 1):
        idata = run(method(), 200)
    counts, x = idata.sample_stats, idata.posterior["x"].to_numpy()
    assert {"acceptance_rate", "step_size", "n_steps", "lp", "diverging"} <= set(counts)
    assert ("damping" in counts) == (method is KineticMALA)
    assert (counts["n_accepted"] + counts["n_rejected"] == counts["n_steps"]).all()
    np.testing.assert_allclose(counts["lp"], -(x**2).sum(axis=-1) / 2)
    stayed = (np.diff(x, axis=1) == 0).all(axis=-1)
    np.testing.assert_array_equal(stayed, counts["n_accepted"][:, 1:] == 0)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [run, run_fast])
def test_set_data_under_a_reused_step(method, sampler):
    with pm.Model():
        y = pm.Data("y", np.zeros(3))
        mu = pm.Normal("mu")
        pm.Deterministic("residual", y - mu)
        pm.Normal("observed", mu, observed=y, shape=y.shape)
        step = method()
        for values in np.zeros(3), np.full(3, 4.0), np.full(99, -2.0):
            pm.set_data({"y": values})
            posterior, precision = sampler(step).posterior, len(values) + 1
            assert_moments(posterior["mu"], values.sum() / precision, precision**-0.5)
            assert posterior["residual"].shape[2:] == values.shape


def test_set_data_between_two_draws(method):
    with normals([0, 0], 1) as model:
        step = method(rng=SEED, steps_per_draw=20, preconditioner="identity")
        point, _, _ = drive(step, model.initial_point(), 100)
        pm.set_data({"mean": np.array([3.0, 3.0])})
        point, [row] = step.step(point)
    assert row["lp"] == pytest.approx(-((point["x"] - 3) ** 2).sum() / 2)


@pytest.mark.parametrize("sampler", [run, run_fast])
def test_changed_model_says_to_rebuild_the_step(sampler):
    with pm.Model():
        x = pm.Normal("x", pm.Data("centres", np.zeros(2)))
        step = MALA()
        pm.set_data({"centres": np.zeros(3)})
        with pytest.raises(ValueError, match=r"'x' had shape \(2,\).*Rebuild the step"):
            sampler(step)
        pm.set_data({"centres": np.zeros(2)})
        pm.Normal("y", x, observed=np.ones(2))
        with pytest.raises(ValueError, match=r"gained \['y'\].*Rebuild the step"):
            sampler(step)


@pytest.mark.parametrize("stop", [3, 37, 150])
def test_sampling_state_resumes_exactly(method, stop):
    model = normals([0, 5], [0.1, 10])
    step = method(model=model, rng=1)
    point, _, _ = drive(step, model.initial_point(), stop)
    state = step.sampling_state
    copies = [method(model=model, rng=2), cloudpickle.loads(cloudpickle.dumps(step))]
    copies[0].sampling_state = cloudpickle.loads(cloudpickle.dumps(state))
    assert equal_dataclass_values(copies[0].sampling_state, state)

    def continuation(step):
        middle, first, _ = drive(step, copy.deepcopy(point), 50)
        step.stop_tuning()
        return np.concatenate([first, drive(step, middle, 50)[1]])

    expected = continuation(step)
    step.sampling_state = state  # untouched by the draws since
    for resumed in [*copies, step]:
        np.testing.assert_array_equal(continuation(resumed), expected)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_copy_goes_on_alone_and_serves_the_same_model(method, duplicate):
    with normals([0, 5], [0.1, 10]) as model:
        step = method(rng=1)
        point, _, _ = drive(step, model.initial_point(), 37)
        copied = duplicate(step)
        np.testing.assert_array_equal(drive(copied, point, 50)[1], drive(step, point, 50)[1])
        draws = [run(each, 20, tune=20).posterior["x"] for each in (step, copied)]
    np.testing.assert_array_equal(*draws)


def test_step_copied_with_its_model_serves_the_copy():
    model = normals([0, 5], [0.1, 10])
    model, step = copy.deepcopy((model, MALA(model=model)))
    pm.set_data({"mean": np.array([1.0, 2.0])}, model)
    assert_moments(run_fast(step, model=model).posterior["x"], [1, 2], [0.1, 10])


@pytest.mark.slow
def test_zarr_trace(method, monkeypatch):
    # PyMC 5 reads back the pickled state that it has just written to this in-memory store.
    monkeypatch.setattr("numcodecs.pickles.ALLOW_UNSAFE_PICKLE_DECODE", True, raising=False)
    with normals([0, 5], [0.1, 10]):
        step = method()
        trace = ZarrTrace(zarr.storage.MemoryStore())
        run(step, 200, tune=100, trace=trace, return_inferencedata=False)
        expected = run(step, 200, tune=100)
    np.testing.assert_array_equal(trace.posterior["x"][:], expected.posterior["x"])
    if not pm.__version__.startswith("5."):  # PyMC 5 needs zarr 2, which xarray no longer reads
        assert diagnose(trace.to_inferencedata()).chains == diagnose(expected).chains


def test_float32_is_kept_and_lost_precision_is_handled_or_reported(method, caplog):
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        pm.Normal("x", 1, 2)
        pm.Potential("constant", pm.Data("offset", np.float32(0)))
        step = method()
        idata = run(step)
        assert idata.posterior["x"].dtype == np.float32
        assert_moments(idata.posterior["x"], 1, 2)
        assert "precision" not in caplog.text
        pm.set_data({"offset": np.float32(1e8)})
        idata = run(step)
    assert_moments(idata.posterior["x"], 1, 2)  # the terms are added in float64
    assert "lost precision" in caplog.text


@pytest.mark.slow
def test_large_constant_in_float64(method):
    with pm.Model():
        pm.Normal("x", 1, 2)
        pm.Potential("constant", pm.Data("offset", 1e8))
        step = method()
        idata = run_fast(step)
        assert_moments(idata.posterior["x"], 1, 2)
        assert diagnose(idata).ok
        pm.set_data({"offset": 1e17})
        assert "imprecise" in [
            finding.kind for finding in diagnose(run_fast(step, 10, tune=5)).findings
        ]


@pytest.mark.slow
def test_bambi_model(method):
    x = np.linspace(-1, 1, 200)
    y = 1 + 2 * x + np.random.default_rng(0).normal(0, 0.1, 200)
    model = bambi.Model("y ~ x", pd.DataFrame({"x": x, "y": y}))
    model.build()
    step = method(model=model.backend.model)
    idata = model.fit(step=step, chains=2, cores=1, random_seed=SEED, progressbar=False)
    assert "n_nonfinite" in idata.sample_stats
    slope, intercept = np.polyfit(x, y, 1)
    error = np.sqrt(np.sum((y - intercept - slope * x) ** 2) / 195 / (x @ x))
    assert_moments(idata.posterior["x"], slope, error)


@pytest.mark.slow
def test_import_leaves_jax_and_pymc_alone():
    script = """
import sys, pymc as pm, pytensor
def settings():
    return list(pm.STEP_METHODS), str(pytensor.config.mode), "jax" in sys.modules
before = settings()
import pymc_mala
assert settings() == before
sys.modules["blackjax"] = None
try:
    import pymc_mala.blackjax
except ImportError as error:
    print(error)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert ".[blackjax]" in result.stdout


def test_only_the_documented_names_are_public():
    public = {name for name in vars(pymc_mala) if not name.startswith("_")} - {"blackjax"}
    functions = {"as_default", "as_model", "diagnose", "plot_diagnostics", "sample"}
    functions.add("log_marginal_likelihood")
    assert public == set(pymc_mala.__all__) == {"MALA", "KineticMALA", "Preconditioner"} | functions


def test_ctrl_c_inside_a_long_draw_returns_the_draws_so_far(method):
    """The sixth draw would take hours, so the test ends only if the kernel gives way."""
    with normals([0, 0], 1):
        step = method(steps_per_draw=1)

        def callback(trace, draw):
            if draw.draw_idx == 4:
                step._progress.chain.kernel.state.tuning.steps_per_draw = 10**12
                threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()

        assert run(step, 100, tune=0, chains=1, callback=callback).posterior.sizes["draw"] == 5
