"""Stopping at an ESS."""

import signal

import numpy as np
import pymc as pm
import pytest
import xarray as xr
import zarr

from pymc_mala import MALA, diagnose
from pymc_mala._compat import arviz
from pymc_mala._sampling import final_checks, measures, stopping
from pymc_mala._sampling.measures import BULK, R_HAT, TAIL, measure
from tests.harness import normals, run_fast
from tests.sampling.runs import CALL, assert_same_run, assert_start_of_run

pytestmark = pytest.mark.slow

GOAL = {"min_ess": 600, **CALL}


def meets(idata, ess, names=("effect", "sigma"), draws=None):
    posterior = xr.Dataset({name: idata.posterior[name][:, :draws] for name in names})
    functions = arviz.bulk_ess, arviz.tail_ess, arviz.r_hat
    bulk, tail, r_hat = (np.hstack(list(f(posterior).data_vars.values())) for f in functions)
    return min(bulk.min(), tail.min()) >= ess and r_hat.max() <= 1.01


@pytest.fixture(scope="module")
def reached(step):
    return run_fast(step, 100, **GOAL)


def test_it_stops_at_the_first_check_that_passes(step, reached):
    draws = reached.posterior.sizes["draw"]
    checks = [n for n in stopping.StoppingRule(600, 100, 10**5).lengths() if n <= draws]
    assert checks[:3] == [100, 150, 200]
    assert checks[-1] == draws
    assert [meets(reached, 600, draws=n) for n in checks] == [n == draws for n in checks]
    assert_same_run(reached, run_fast(step, draws, **CALL))


def test_it_draws_at_least_draws(step):
    assert run_fast(step, 4000, **GOAL | {"min_ess": 10}).posterior.sizes["draw"] == 4000


@pytest.mark.parametrize("where", ["threads", "processes", "client"])
def test_a_seed_fixes_the_result(step, reached, where, request):
    executor = None if where == "threads" else request.getfixturevalue(where)
    for store in None, zarr.storage.MemoryStore():
        found = run_fast(step, 100, cores=2, executor=executor, store=store, **GOAL)
        assert_same_run(found, reached)


def test_with_a_store_it_resumes_and_measures_nothing_twice(step, reached, tmp_path, monkeypatch):
    def interrupt(posterior, *arguments):
        if posterior["sigma"].shape[1] == 150:
            signal.raise_signal(signal.SIGINT)
        return measure(posterior, *arguments)

    monkeypatch.setattr(stopping, "measure", interrupt)
    assert assert_start_of_run(run_fast(step, 100, store=tmp_path, **GOAL), reached) == 120 + 150
    monkeypatch.undo()
    run_fast(step, 100, store=tmp_path, **GOAL | {"min_ess": 1200})
    monkeypatch.setattr(stopping, "measure", None)
    monkeypatch.setattr(final_checks, "measure", None)
    found = run_fast(step, 100, store=tmp_path, compute_convergence_checks=True, **GOAL)
    assert_same_run(found, reached)


def test_max_draws_stops_it_with_a_warning(step, caplog):
    call = GOAL | {"min_ess": 10**6, "max_draws": 170}
    assert run_fast(step, 100, **call).posterior.sizes["draw"] == 170
    assert "stopped at max_draws=170, short of min_ess=1e+06" in caplog.text
    with pytest.warns(UserWarning, match=r"the least ESS is \d+, of (effect\[\d\]|sigma)"):
        run_fast(step, 100, quiet=True, **call)


def test_default_max_draws():
    cases = [(1000, 1000, 4), (10, 10, 4), (100, 5000, 4)]
    found = [stopping.stopping_rule(ess, None, *rest).max_draws for ess, *rest in cases]
    assert found == [25_000, 10_000, 50_000]


def test_chains_that_disagree_or_never_move_do_not_pass(caplog):
    model, call = normals([0, 0], 1), {"tune": 0, "min_ess": 1, "max_draws": 300}
    fixed = {"model": model, "preconditioner": "identity", "steps_per_draw": 1}
    apart = run_fast(MALA(step_size=1e-3, **fixed), 100, **call)
    assert diagnose(apart).r_hat.value > 1.01
    stuck = run_fast(MALA(step_size=1e6, jitter=False, **fixed), 100, **call)
    assert apart.posterior.sizes["draw"] == stuck.posterior.sizes["draw"] == 300
    assert "a chain never moved" in caplog.text


def test_a_constant_does_not_hold_it_up(caplog):
    with pm.Model():
        pm.Normal("x")
        pm.ZeroSumNormal("forced", shape=1)
        step = MALA()
    for chains, names in (2, None), (1, None), (2, ["forced"]):
        idata = run_fast(step, 100, tune=100, chains=chains, min_ess=200, var_names=names)
        assert not idata.posterior["forced"].any()
    assert "max_draws" not in caplog.text


def test_labels_are_stored_resumed_and_may_be_forced(tmp_path, frequent_saves, caplog):
    with pm.Model():
        label = pm.Bernoulli("label", 0.5, shape=2)
        mean = pm.Deterministic("mean", pm.Normal("x") + pm.math.constant([0.0, 1.0])[label])
        pm.Normal("y", mean, observed=[0.5, 0.5])
        pm.Normal("certain", 100 * label[0], observed=100)
        step = MALA(discrete=True)
    idata = run_fast(step, 100, **GOAL)
    assert "max_draws" not in caplog.text
    posterior = idata.posterior
    assert posterior["label"].dtype.kind == "i"
    assert posterior["label"][..., 0].all()
    assert 0 < posterior["label"][..., 1].mean() < 1
    x, labels = posterior["x"].values[..., None], posterior["label"].values
    np.testing.assert_array_equal(posterior["mean"], x + labels)
    run_fast(step, 30, store=tmp_path, **CALL)
    assert_same_run(run_fast(step, 100, store=tmp_path, **GOAL), idata)


def test_discrete_variables_that_cannot_move_are_warned_of(caplog, tmp_path):
    with pm.Model():
        z = pm.Bernoulli("z", 0.5, shape=4, initval=[1, 1, 0, 0])
        pm.Potential("sum", pm.math.switch(pm.math.eq(z.sum(), 2), 0, -np.inf))
        pm.Normal("x", z[0])
        step = MALA(discrete=True)
    for call in {}, {"min_ess": 100}, {"store": tmp_path}:
        caplog.clear()
        [finding] = [x for x in diagnose(run_fast(step, **call)).findings if x.kind == "stuck"]
        assert finding.message in caplog.text
    with pytest.warns(UserWarning, match=r"z\[\d\] never moved"):
        run_fast(step, min_ess=100, quiet=True)


def test_the_progress_bar_shows_the_ess(step, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "160")
    idata = run_fast(step, 100, progressbar=True, var_names=["effect", "sigma"], **GOAL)
    report = diagnose(idata)
    least = min(report.ess_bulk.value, report.ess_tail.value)
    assert f"ESS {least:.0f} of 600" in capsys.readouterr().out


def test_chunks_give_arvizs_worst_values(monkeypatch):
    monkeypatch.setattr(measures, "_READ_VALUES", 4 * 400)
    monkeypatch.setattr(measures, "_MEASURED_VALUES", 3 * 400)
    monkeypatch.setattr(measures, "_PATIENCE", 0)
    rng = np.random.default_rng(0)
    x, labels = rng.normal(size=(2, 200, 2, 7)), rng.integers(2, size=(2, 200, 2))
    x[..., 1, 5], labels[..., 0] = x[..., 1, 5].cumsum(axis=1), 1
    posterior, kinds = {"labels": labels, "x": x}, (BULK, TAIL, R_HAT)
    worst, complete = measure(posterior, kinds)
    assert complete
    slow = xr.Dataset({"x": (("chain", "draw"), x[..., 1, 5])})
    for kind, function in zip(kinds, (arviz.bulk_ess, arviz.tail_ess, arviz.r_hat), strict=True):
        assert worst[kind] == (pytest.approx(float(function(slow)["x"])), "x", [1, 5])
    early = measure(posterior, kinds, lambda worst: True, [worst[BULK]])
    assert early == (worst, False)
    labels[1, :, 0] = 0  # constant in each chain, and not the same
    assert measure({"labels": labels}, kinds).worst[R_HAT].value > 1.01
    x[0, 3, 0, 2] = np.nan
    assert measure(posterior, kinds).worst[BULK] == (0, "x", [0, 2])


def test_pymcs_checks_see_the_worst_of_a_stored_run(tmp_path, caplog):
    model = normals([0, 0], [1, 100])
    step = MALA(model=model, preconditioner="identity", steps_per_draw=1)
    logged = []
    for store in None, tmp_path:
        caplog.clear()
        run_fast(step, 200, store=store, compute_convergence_checks=True)
        logged.append(caplog.messages)
    assert logged[0] == logged[1]
    assert "effective sample size" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_ess": 0}, "`min_ess`"),
        ({"min_ess": np.inf}, "`min_ess`"),
        ({"min_ess": 100, "max_draws": 999}, "`max_draws` must be an integer of at least 1000"),
        ({"max_draws": 2000}, "`max_draws` limits a run with `min_ess`"),
        ({"min_ess": 100, "var_names": ["mean"]}, "stored free variables"),
    ],
)
def test_bad_arguments(step, options, message):
    with pytest.raises(ValueError, match=message):
        run_fast(step, **options)
