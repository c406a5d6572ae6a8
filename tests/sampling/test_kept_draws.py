"""Once there are draws, no error and no Ctrl-C loses them."""

import errno
import itertools
import os
import signal
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.raise_op import Assert
from scipy import stats

from pymc_mala import MALA, KineticMALA
from pymc_mala._sampling import final_checks, interrupts, outcome, run, segment, stopping, trace
from pymc_mala._sampling.progress import ProgressBar
from pymc_mala._sampling.results import ResultBuilder
from pymc_mala._sampling.runners import ThreadRunner
from tests.harness import normals, python_normal, run_fast
from tests.sampling.runs import CALL, assert_same_run, assert_start_of_run

pytestmark = pytest.mark.slow

LATER_STEPS = [
    (trace, "assemble"),
    (outcome, "warn_of_chains"),
    (outcome, "stuck_warnings"),
    (final_checks, "measure"),
    (stopping, "measure"),
    (ResultBuilder, "add_densities"),
    (ProgressBar, "__exit__"),
    (ThreadRunner, "stop"),
]


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def twice():
    try:
        ctrl_c()
    finally:
        ctrl_c()


def fail():
    raise MemoryError("no room")


def before_first_call(monkeypatch, owner, name, mishap):
    original, calls = getattr(owner, name), itertools.count()

    def disturbed(*arguments):
        if not next(calls):
            mishap()
        return original(*arguments)

    monkeypatch.setattr(owner, name, disturbed)
    return calls


@pytest.mark.parametrize("mishap", [ctrl_c, twice, fail])
@pytest.mark.parametrize(("owner", "name"), LATER_STEPS)
def test_every_later_step_leaves_the_draws(step, whole, owner, name, mishap, monkeypatch):
    calls = before_first_call(monkeypatch, owner, name, mishap)
    call = CALL | {"compute_convergence_checks": True, "min_ess": 1 if owner is stopping else None}
    if mishap is fail:
        with pytest.raises(MemoryError, match="in this error's `idata`") as caught:
            run_fast(step, 300, **call)
        found = caught.value.idata
    else:
        found = run_fast(step, 300, **call)
    assert next(calls)
    assert_same_run(found, whole)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.filterwarnings("error:Sampling stopped")
def test_a_warning_that_is_made_an_error_has_the_draws(step, whole):
    with pytest.raises(UserWarning, match="max_draws") as caught:
        run_fast(step, 300, min_ess=1e6, max_draws=300, quiet=True, **CALL)
    assert_same_run(caught.value.idata, whole)


def slow_at(count, pause):
    """A step that takes one gradient for each draw, and calls ``pause`` at one of them."""
    calls, armed = itertools.count(), []
    model = python_normal(lambda x: pause() if armed and next(calls) == count else None)
    step = MALA(model=model, steps_per_draw=1, retries=0, step_size=1.0)
    expected = run_fast(step, 200, tune=0, chains=3)
    armed.append(True)
    return step, expected


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("hangs", [False, True])
def test_a_second_ctrl_c_and_the_chains_that_are_named(hangs, stored, tmp_path, monkeypatch):
    stopping, over, stop = threading.Event(), threading.Event(), ThreadRunner.stop

    def pause():
        os.kill(os.getpid(), signal.SIGINT)
        assert (over if hangs else stopping).wait(timeout=120)

    def press_again(runner):
        runner._stop.set()
        ctrl_c()
        stopping.set()
        stop(runner)

    (step, expected), store = slow_at(380, pause), tmp_path if stored else None
    monkeypatch.setattr(ThreadRunner, "stop", press_again)
    for module in interrupts, run:
        monkeypatch.setattr(module, "PATIENCE", 0.0 if hangs else 120.0)
    monkeypatch.setattr(segment, "_BATCH_SECONDS", 0.0 if hangs else 120.0)
    monkeypatch.setattr("pymc_mala._sampling.store.trace._SEGMENT_SECONDS", 120.0)
    try:
        with pytest.warns(UserWarning, match=r"holds 1\d\d draws of only chains \[0, 1\] of the 3"):
            found = run_fast(step, 200, tune=0, chains=3, quiet=True, store=store)
    finally:
        over.set()
    assert 100 < assert_start_of_run(found, expected) < 200


@pytest.mark.parametrize("where", ["threads", "store", "processes"])
def test_draws_before_an_error_in_a_stored_variable(where, tmp_path, request):
    with pm.Model():
        x = pm.Normal("x")
        pm.Deterministic("checked", Assert("too far")(x, x < 2.5))
        step = MALA()
    call = {"tune": 50, "chains": 1}
    expected = run_fast(step, 2000, var_names=["x"], **call).posterior["x"].values
    good = np.argmax(expected >= 2.5)
    assert good > 0
    call["store"] = tmp_path if where == "store" else None
    call["executor"] = request.getfixturevalue(where) if where == "processes" else None
    with pytest.raises(RuntimeError, match=r"Chain 0 failed.*too far") as caught:
        run_fast(step, 2000, **call)
    for name in "x", "checked":
        np.testing.assert_array_equal(caught.value.idata.posterior[name], expected[:, :good])


@pytest.mark.parametrize("stored", [False, True])
def test_draws_before_an_error_in_the_density(stored, tmp_path):
    step, expected = slow_at(150, fail)
    with pytest.raises(RuntimeError, match="no room") as caught:
        run_fast(step, 200, tune=0, chains=1, store=tmp_path if stored else None)
    assert 100 < assert_start_of_run(caught.value.idata, expected) <= 150


@pytest.mark.parametrize("writes", [0, 30])
def test_draws_that_the_store_could_not_take(step, whole, tmp_path, monkeypatch, writes):
    run_fast(step, 100, store=tmp_path, **CALL)
    count, replace = itertools.count(), os.replace

    def fill_up(source, destination):
        if next(count) >= writes:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, destination)

    monkeypatch.setattr(os, "replace", fill_up)
    with pytest.raises(OSError, match="No space left") as caught:
        run_fast(step, 300, store=tmp_path, **CALL)
    assert_same_run(caught.value.idata, whole)


@pytest.mark.parametrize("how", ["plain", "warm-up", "min_ess", "executor"])
def test_the_peak_is_little_above_the_result(how, monkeypatch):
    monkeypatch.setattr(segment, "_BATCH_VALUES", 2**14)
    monkeypatch.setattr(trace, "_TASK_VALUES", 2**14)
    monkeypatch.setattr(np, "resize", None)  # which copies
    lengthen = trace._lengthen

    def in_place(*arguments):  # NumPy 2.5 tells tracemalloc that a resized array is there twice
        lengthen(*arguments)
        tracemalloc.reset_peak()

    monkeypatch.setattr(trace, "_lengthen", in_place)
    with pm.Model():
        pm.Deterministic("wide", pm.Normal("x") + np.arange(2000))
        step = MALA()
    expected = run_fast(step, 500, tune=100, var_names=["x"]).posterior["x"]
    with ThreadPoolExecutor(1) as pool:
        call = {
            "plain": {},
            "warm-up": {"discard_tuned_samples": False},
            "min_ess": {"draws": 300, "min_ess": 1e6, "max_draws": 500},
            "executor": {"executor": pool},
        }[how]
        tracemalloc.start()
        found = run_fast(step, tune=100, **{"draws": 500} | call).posterior["wide"]
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < found.nbytes * (1.4 if how == "warm-up" else 1.2)  # warm-up's draws add a fifth
    np.testing.assert_array_equal(found, expected.values[..., None] + np.arange(2000))


def test_an_array_grows_though_a_view_of_it_is_alive():
    arrays = {"x": np.arange(12.0).reshape(2, 3, 2).copy()}
    view = arrays["x"][:]
    trace._lengthen(arrays, "x", 4, grows_again=True)
    np.testing.assert_array_equal(arrays["x"][:, :3], view)


def test_a_result_that_cannot_fit_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(ThreadRunner, "submit", None)
    with pytest.raises(MemoryError, match="on disk with `store`"):
        run_fast(MALA(model=normals([0, 0], 1)), 10**15)


@pytest.mark.parametrize("nested", [False, True])
def test_log_likelihood_with_an_initval(nested):
    with pm.Model("outer") as outer, pm.Model("inner") if nested else outer as model:
        scale = pm.HalfNormal("scale", initval=2.0)
        y = pm.Normal("y", 0, scale, observed=[0.5, -1.0])
        step, asked = KineticMALA(), {"log_likelihood": True, "log_prior": True}
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            idata = run_fast(step, 5, tune=5, idata_kwargs=asked)
    assert model.rvs_to_initial_values[scale] == 2.0
    assert (model.parent is outer) == nested
    draws = idata.posterior[scale.name].values
    expected = stats.norm.logpdf([0.5, -1.0], 0, draws[..., None])
    np.testing.assert_allclose(idata.log_likelihood[y.name], expected, rtol=1e-6)
    np.testing.assert_allclose(idata.log_prior[scale.name], stats.halfnorm.logpdf(draws), rtol=1e-6)


def test_log_likelihood_with_nothing_observed():
    idata = run_fast(MALA(model=normals([0, 0], 1)), 5, idata_kwargs={"log_likelihood": True})
    assert idata.posterior["x"].shape == (4, 5, 2)


@pytest.mark.parametrize("dims", ["site", "bare"])
def test_wrong_dims_are_refused_before_sampling(dims, monkeypatch):
    monkeypatch.setattr(ThreadRunner, "submit", None)
    with pm.Model(coords={"site": [*"abc"]}) as model:
        model.add_coord("bare", length=3)
        pm.Deterministic("wrong", pt.exp(pm.Normal("x", dims=dims)[:2]), dims=dims)
        with pytest.raises(ValueError, match=f"'{dims}' has conflicting sizes: 2 in 'wrong'"):
            run_fast(None)
