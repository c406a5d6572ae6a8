"""pymc_mala.sample: its result, and its chains on threads and executors."""

import itertools
import os
import re
import signal
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr

from pymc_mala import MALA, KineticMALA, sample
from pymc_mala._backend import function
from pymc_mala._chain import blas
from pymc_mala._kernel import loop
from pymc_mala._sampling import runners
from tests.harness import SEED, assert_pima, normals, python_normal, run, run_fast, skip_checks
from tests.sampling.runs import assert_same_run, build_model, groups


@pytest.mark.parametrize("discard", [True, False])
def test_result_is_that_of_pm_sample(method, model, discard):
    with model:
        step, options = method(), {"tune": 150, "chains": 2, "discard_tuned_samples": discard}
        found, expected = run_fast(step, 100, **options), run(step, 100, **options)
    assert type(found) is type(expected)
    assert groups(found).keys() == groups(expected).keys()
    for name, group in groups(expected).items():
        xr.testing.assert_allclose(groups(found)[name], group, rtol=1e-12)
        assert dict(groups(found)[name].dtypes) == dict(group.dtypes)
    assert found.posterior.attrs.keys() > expected.posterior.attrs.keys()
    assert found.posterior.attrs["tuning_steps"] == 150


@pytest.mark.slow
def test_prediction_and_loo(tmp_path):
    with build_model():  # one of its own, since PyMC 5's prediction changes it
        stored = sample(10, store=tmp_path, quiet=True)
        idata = sample(random_seed=SEED, progressbar=False)
        predictive = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=SEED)
        pm.compute_log_likelihood(idata, progressbar=False)
        assert_same_run(sample(10, store=tmp_path, quiet=True), stored)
    assert "damping" in idata.sample_stats  # the default step is kinetic
    assert predictive.posterior_predictive["y"].shape == (4, 1000, 40)
    loo = az.loo(idata)
    assert 1 < (loo.p if hasattr(loo, "p") else loo.p_loo) < 5  # three parameters


def test_convergence_checks_and_progress_bar(caplog, capsys):
    with normals([0, 0], [1, 100]):
        sample(200, step=MALA(preconditioner="identity", steps_per_draw=1), random_seed=SEED)
    assert "effective sample size" in caplog.text
    assert "4800/4800" in capsys.readouterr().out


def test_progress_is_live_in_marimo(step, monkeypatch, capsys):
    shown = []
    marimo = SimpleNamespace(running_in_notebook=lambda: True, Html=str)
    marimo.output = SimpleNamespace(replace=shown.append)
    monkeypatch.setitem(sys.modules, "marimo", marimo)
    run_fast(step, 10, tune=10)
    assert not shown
    run_fast(step, 10, tune=10, min_ess=1e6, max_draws=60, progressbar=True)
    counts = [re.search(r"</progress> (\d+/\d+)", text)[1] for text in shown]
    assert "80/80" in counts
    assert counts[-1] == "280/280"
    assert "ESS" in shown[-1]
    assert not capsys.readouterr().out


def test_initvals_may_leave_out_the_models_name():
    with pm.Model("m"):
        pm.Normal("a")
        pm.HalfNormal("b")
        step = MALA(step_size=1e-9, preconditioner="identity", steps_per_draw=1)
        for sampler in run_fast, run:  # 0 is also the default, and so would be jittered
            for a, b in (3, {"b": 1}), (0, {"b_log__": 0}):
                with pytensor.config.change_flags(mode="FAST_COMPILE"):
                    found = sampler(step, 2, tune=0, initvals={"a": a, **b}).posterior
                np.testing.assert_allclose(found["m::a"], a, atol=1e-6)
                np.testing.assert_allclose(found["m::b"], 1, atol=1e-6)


def test_step_is_reused_without_compiling(model, monkeypatch):
    step = MALA(model=model)
    run_fast(step, 10, tune=10)
    monkeypatch.setattr(function.FlatFunction, "__init__", None)
    assert run_fast(step, 10, tune=10).posterior["mean"].shape == (4, 10, 40)


def test_var_names(model):
    step = MALA(model=model)
    idata = run_fast(step, 100, var_names=["mean"], compute_convergence_checks=True)
    assert list(idata.posterior) == ["mean"]
    np.testing.assert_array_equal(idata.posterior["mean"], run_fast(step, 100).posterior["mean"])


def test_unstored_variables_are_never_allocated():
    with pm.Model():
        pm.Normal("kept")
        pm.Normal("rest", shape=100_000)
        step = MALA(step_size=0.01, preconditioner="identity", steps_per_draw=1)
        tracemalloc.start()
        idata = run_fast(step, 1000, tune=0, chains=1, var_names=["kept"])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert idata.posterior["kept"].shape == (1, 1000)
    assert peak < 1000 * 100_000 * 8 / 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "`draws`"),
        ({"tune": -1}, "`tune`"),
        ({"chains": 1.5}, "`chains`"),
        ({"cores": 0}, "`cores`"),
        ({"var_names": ["nothing"]}, "`var_names`.*nothing"),
        ({"initvals": {"nothing": 1}}, "`initvals`.*nothing"),
        ({"initvals": [{}, {}]}, "number of chains"),
        ({"executor": "dask"}, "`executor`"),
        ({"step": "nuts"}, "pm.sample"),
    ],
)
def test_bad_arguments(options, message):
    with normals([0, 0], 1), pytest.raises((ValueError, TypeError), match=message):
        sample(**options)


def test_models_and_steps_that_need_pm_sample(model):
    with pm.Model():
        pm.Normal("x", pm.Poisson("count", 1))
        with pytest.raises(ValueError, match=r"leaves out \['count'\].*discrete=True"):
            sample(step=MALA(compile_kwargs={"mode": "FAST_COMPILE"}, reparam=False))
    with pytest.raises(ValueError, match=r"leaves out \['sigma_log__'\]"):
        sample(step=MALA([model["effect"]], model=model))
    with pytest.raises(ValueError, match="another model"):
        sample(step=MALA(model=normals([0, 0], 1)), model=model)


def forget_models():
    runners._models.clear()


def count_models():
    return len(runners._models)


@pytest.mark.slow
def test_one_seed_gives_the_same_draws_on_every_executor(pima, processes, client):
    step = KineticMALA(model=pima)
    processes.submit(forget_models).result()
    expected = run_fast(step).posterior["beta"]
    assert_pima(expected)
    np.testing.assert_array_equal(run_fast(step, cores=2).posterior["beta"], expected)
    with ThreadPoolExecutor(3) as threads:
        for executor in threads, processes, client:
            np.testing.assert_array_equal(
                run_fast(step, executor=executor).posterior["beta"], expected
            )
    assert processes.submit(count_models).result() == 1


@pytest.mark.slow(pymc=6)
def test_dask_worker_killed_mid_run(client, tmp_path):
    parent, marker, calls = os.getpid(), tmp_path / "killed", []

    def die_once(x):  # the worker kills itself, partway through a chain
        calls.append(None)
        if os.getpid() != parent and len(calls) == 500:
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return
            os.kill(os.getpid(), signal.SIGKILL)

    step = KineticMALA(model=python_normal(die_once))
    found = run_fast(step, 200, tune=200, executor=client)
    assert marker.exists()
    np.testing.assert_array_equal(
        found.posterior["x"], run_fast(step, 200, tune=200).posterior["x"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("where", ["threads", "dask"])
def test_failed_chain_is_named_and_the_rest_are_kept(where, request):
    def fail_far_out(x):
        if x[0] == 50:
            raise KeyError("far out")

    step = MALA(model=python_normal(fail_far_out))
    starts = [{"x": [50.0 * (chain == 2), 0.0]} for chain in range(4)]
    executor = request.getfixturevalue("client") if where == "dask" else None
    with pytest.raises(RuntimeError, match="Chain 2 failed with KeyError") as caught:
        run_fast(step, 50, tune=50, initvals=starts, executor=executor)
    assert caught.value.chain == 2
    assert isinstance(caught.value.__cause__, KeyError)
    assert caught.value.idata.posterior["x"].shape == (3, 50, 2)
    assert list(caught.value.idata.posterior["chain"]) == [0, 1, 3]


def interrupted_after(count):
    calls = []

    def hook(x):
        calls.append(None)
        if len(calls) == count:
            os.kill(os.getpid(), signal.SIGINT)
        if len(calls) >= count:
            time.sleep(0.01)

    return MALA(model=python_normal(hook), steps_per_draw=1, retries=0, multistart=False)


def test_ctrl_c_returns_the_draws_so_far(monkeypatch):
    skip_checks(monkeypatch)
    idata = run_fast(interrupted_after(400), 100_000, tune=100)
    draws = idata.posterior.sizes["draw"]
    assert 290 <= draws < 100_000
    complete = run_fast(interrupted_after(np.inf), draws, tune=100, chains=1)
    np.testing.assert_array_equal(idata.posterior["x"], complete.posterior["x"])


def test_ctrl_c_in_warmup():
    idata = run_fast(interrupted_after(50), tune=100_000, discard_tuned_samples=False)
    assert 40 <= idata.warmup_posterior.sizes["draw"] < 100_000
    with pytest.raises(KeyboardInterrupt):
        run_fast(interrupted_after(50), tune=100_000)


@pytest.mark.parametrize("cores", [1, 2])
def test_cores_limits_the_chains_that_run_at_once(cores, monkeypatch):
    monkeypatch.setattr("pymc_mala._sampling.runners._TIME_SLICE", 0.0)
    running, counts, kernel = set(), [], loop.run
    together, met = threading.Barrier(cores), threading.Event()

    def counted(*arguments):
        running.add(threading.get_ident())
        if not met.is_set():  # fewer than `cores` at once would never get past this
            together.wait(timeout=120)
            met.set()
        time.sleep(0.002)
        counts.append(len(running))
        running.remove(threading.get_ident())
        return kernel(*arguments)

    step = MALA(model=normals([0, 0], 1))
    monkeypatch.setattr(loop, "run", counted)
    run_fast(step, 50, tune=50, chains=6, cores=cores)
    assert max(counts) <= cores


@pytest.mark.parametrize("where", ["threads", "executor"])
def test_blas_is_held_to_one_thread_and_then_released(where):
    seen = set()

    def blas_threads():
        return {library["num_threads"] for library in blas.controller().info()}

    step = MALA(model=python_normal(lambda x: seen.update(blas_threads())))
    seen.clear()  # of the check against PyMC
    with blas.controller().limit(limits=2), ThreadPoolExecutor(2) as pool:
        assert blas_threads() == {2}
        run_fast(step, 5, tune=5, cores=2, executor=pool if where == "executor" else None)
        assert blas_threads() == {2}
    assert seen == {1}


def test_chains_that_a_pool_cancels_are_errors():
    pool, submitted = ThreadPoolExecutor(1), threading.Event()
    submit, count = pool.submit, itertools.count(1)

    def counting(*arguments):
        future = submit(*arguments)
        if next(count) == 3:
            submitted.set()
        return future

    def shut_down(x):
        assert submitted.wait(timeout=120)
        pool.shutdown(wait=False, cancel_futures=True)

    pool.submit = counting
    built = threading.Event()  # the check against PyMC calls the Op too
    step = MALA(model=python_normal(lambda x: shut_down(x) if built.is_set() else None))
    built.set()
    with pytest.raises(RuntimeError, match=r"Chain 1 failed with CancelledError.*\[2\]") as caught:
        run_fast(step, 20, tune=20, chains=3, executor=pool)
    assert caught.value.idata.posterior["x"].shape == (1, 20, 2)


@pytest.mark.slow
def test_initvals_may_hold_whatever_pm_sample_takes(model):
    with model:
        step = MALA(step_size=1e-9, preconditioner="identity", steps_per_draw=1)
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            best = pm.find_MAP(progressbar=False)
        assert {"mean", "sigma", "sigma_log__"} <= set(best)
        keyed = {model["mean"]: best["mean"], "y": 0, "index": 0}
        keyed |= {model[name]: best[name] for name in ("effect", "sigma")}
        for initvals in best, [best, keyed]:
            found = run_fast(step, 2, tune=0, chains=2, initvals=initvals).posterior
            for name in "effect", "sigma":
                np.testing.assert_allclose(found[name] - best[name], 0, atol=1e-6)
        with pytest.raises(ValueError, match=r"`initvals` names \['sigam'\]"):
            run_fast(step, initvals={**best, "sigam": 1})
