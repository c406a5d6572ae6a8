"""What the search finds, and what a run then does."""

import logging
import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from benchmarks import exact, hard, multimodal
from pymc_mala import (
    MALA,
    KineticMALA,
    as_default,
    diagnose,
    log_marginal_likelihood,
    plot_diagnostics,
)
from pymc_mala._chain.modes import ModeStatus
from tests.data import write_modes
from tests.harness import (
    QUIET,
    SEED,
    STANDARD_ERRORS,
    assert_mean,
    drive,
    python_normal,
    run,
    run_fast,
)
from tests.modes.models import kinds, opposite_skews, two_normals, two_normals_step
from tests.sampling.runs import assert_same_run


def is_low(idata, name="x"):
    values = idata.posterior[name].values
    return values.reshape(*values.shape[:2], -1)[..., 0] < 0


def statuses(idata):
    return set(idata.sample_stats["mode_status"].values[:, -1].tolist())


def built(define, *arguments):
    with pm.Model() as model:
        define({}, *arguments)
    return model


def test_every_chain_moves_between_the_modes(method):
    idata = run_fast(method(model=two_normals()), tune=300)
    assert_mean(is_low(idata), 0.3)
    np.testing.assert_array_equal(idata.sample_stats["mode"], is_low(idata))
    report = diagnose(idata)
    assert "several_modes" not in kinds(report)
    assert [mode.label for mode in report.modes] == [0, 1]
    assert report.modes[1].share == is_low(idata).mean()
    np.testing.assert_allclose([x.mean["x"] for x in report.modes], [[6, 6], [-6, -6]], atol=0.3)
    assert report.modes[0].lp == pytest.approx(idata.sample_stats["lp"].values.max(), abs=0.05)
    assert "peak lp" in repr(report)
    assert "mode of each draw" in [axis.get_title() for axis in plot_diagnostics(idata).axes]


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_modes_of_a_model_with_named_dimensions():
    import pymc.dims as pmd

    with pm.Model(coords={"k": range(2)}):
        root = pmd.Normal("x", 1, 3)
        pmd.Normal("other", 0, pmd.HalfNormal("scale"), dims="k")
        pmd.Normal("square", root**2, 0.5, observed=pmd.as_xtensor([9.2, 8.7], dims=("k",)))
        idata = run_fast(KineticMALA(), tune=300)
    grid = np.linspace(-4, 4, 8000)
    weights = stats.norm.pdf(grid, 1, 3) * stats.norm.pdf(grid**2, 8.95, 0.5**1.5)
    assert statuses(idata) == {ModeStatus.JUMPS}
    assert_mean(is_low(idata), weights[grid < 0].sum() / weights.sum())


def test_one_mode_changes_no_draw():
    with pm.Model():
        x = pm.Normal("x", 0, pm.HalfNormal("scale"), shape=3)
        pm.Normal("y", x, 1, observed=[0.3, -1, 2])
        step = KineticMALA()
    searched = run_fast(step, 50, tune=100)
    assert_same_run(searched, run_fast(step, 50, tune=100, multistart=False))
    assert diagnose(searched).modes == ()


def test_a_high_and_empty_spike_is_left_alone():
    with pm.Model() as model:
        spike = np.log(1e-7) + pm.logp(pm.Normal.dist(3, 0.1), x := pm.Flat("x", shape=8)).sum()
        pm.Potential("mixture", pt.logaddexp(spike, pm.logp(pm.Normal.dist(-4, 2), x).sum()))
    idata = run_fast(KineticMALA(model=model), 300, tune=300, initvals={"x": np.full(8, 3.0)})
    assert statuses(idata) == {ModeStatus.LEFT_START}
    assert_mean(idata.posterior["x"], -4)


def test_chains_start_in_the_one_mode_that_matters_unless_told_otherwise(caplog):
    step, start = KineticMALA(model=two_normals(1e-9)), {"x": [-6.0, -6.0]}
    idata = run_fast(step, 100, tune=100, discard_tuned_samples=False)
    assert (idata.warmup_posterior["x"] > 0).all()
    assert statuses(idata) == {0}
    assert diagnose(idata).modes[1].share == pytest.approx(1e-9, rel=0.02)

    with caplog.at_level(logging.WARNING, "pymc.mala"):
        idata = run_fast(step, 100, tune=100, discard_tuned_samples=False, initvals=start)
    assert (idata.warmup_posterior["x"][:, 0] < 0).all()
    assert not is_low(idata).any()
    assert "multistart=False" in caplog.text
    assert is_low(run_fast(step, 100, tune=100, initvals=start, multistart=False)).all()


def test_modes_that_jumps_cannot_join_are_a_finding_and_stop_min_ess(caplog):
    step = KineticMALA(model=opposite_skews(0.3))
    with caplog.at_level(logging.WARNING, "pymc.mala"):
        idata = run_fast(step, 100, tune=300, min_ess=1000)
    assert idata.posterior.sizes["draw"] == 100
    assert is_low(idata, "side").mean(axis=1).tolist() == [0, 1, 0, 1]
    assert "did not move freely" in caplog.text
    finding = diagnose(idata).findings[0]
    assert finding.kind == "several_modes"
    assert re.search(r"(69|70)\..% \(mode 0\), (29|30)\..% \(mode 1\)", finding.message)
    assert "weigh the modes wrongly" in finding.advice


def test_chains_stay_in_one_copy_if_jumps_fail_or_they_were_started_there():
    step = KineticMALA(model=opposite_skews(0.5))
    idata = run_fast(step, 100, tune=400)
    assert statuses(idata) == {ModeStatus.ONE_COPY}
    assert len(np.unique(is_low(idata, "side"))) == 1
    assert "one copy" in diagnose(idata).remarks[0]
    for side in -8.0, 8.0:
        start = {"side": side, "x": np.full(80, side / 8)}
        idata = run_fast(step, 20, tune=50, chains=2, initvals=start)
        assert statuses(idata) == {ModeStatus.ONE_COPY}
        assert (is_low(idata, "side") == (side < 0)).all()


@pytest.mark.parametrize("initvals", [{"x": 6.0}, {"other": 0.1}])
def test_a_mode_with_fewer_copies_keeps_its_weight(initvals):
    with pm.Model():
        pm.NormalMixture("x", [0.4, 0.2, 0.4], [-6, 0, 6], 0.5)
        pm.Normal("other")
        idata = run_fast(KineticMALA(), tune=300, initvals=initvals)
    assert statuses(idata) == {ModeStatus.JUMPS}
    assert_mean(abs(idata.posterior["x"]) < 3, 0.2)


def test_a_start_that_picks_none_of_very_many_copies_loses_no_mode():
    with pm.Model():
        pm.Normal("y", pm.Normal("x", 0, 3, shape=7) ** 2, 0.5, observed=np.arange(4.0, 11))
        pm.NormalMixture("b", [0.9, 0.1], [-4, 5], 0.5)
        idata = run_fast(KineticMALA(), 500, tune=300, initvals={"b": 5.0})
    assert statuses(idata) == {ModeStatus.JUMPS | ModeStatus.ONE_COPY}
    assert len(np.unique(np.concatenate(idata.posterior["x"].values > 0), axis=0)) == 1
    assert_mean(is_low(idata, "b"), 0.9)


def test_factors_that_can_rotate_are_sampled_as_without_a_search():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(12, 2)) @ rng.normal(size=(2, 4)) + rng.normal(0, 0.7, (12, 4))
    with pm.Model():
        mean = pm.Normal("scores", shape=(12, 2)) @ pm.Normal("loadings", shape=(2, 4))
        pm.Normal("y", mean, 0.7, observed=data)
        step, call = KineticMALA(), {"tune": 100, "chains": 1}
    assert_same_run(run_fast(step, 20, **call), run_fast(step, 20, multistart=False, **call))


def test_a_funnel_has_no_copy_with_other_signs():
    with pm.Model():
        hard.schools(exact.SCHOOLS, centred=True)
        idata = run_fast(KineticMALA(reparam=False, max_steps_per_draw=16), 20, tune=100)
    assert statuses(idata) == {0}


def test_signs_agree_where_there_is_no_peak():
    idata = run_fast(KineticMALA(model=built(multimodal.signs)), 100, tune=300, chains=8)
    assert statuses(idata) == {ModeStatus.ONE_COPY}
    assert len(np.unique(idata.posterior["loadings"][..., 2] > 0)) == 1


def test_a_funnels_neck_is_no_mode():
    with pm.Model():
        pm.LKJCholeskyCov("root", n=3, eta=2, sd_dist=pm.HalfNormal.dist(shape=3))
        step = KineticMALA(max_steps_per_draw=8)
    assert diagnose(run_fast(step, 20, tune=80, chains=2)).modes == ()


def test_modes_at_hard_edges_are_found():
    with pm.Model():
        x = pm.Flat("x")
        inside = pt.logaddexp(-2 * (x + 5), np.log(3) - 2 * (5 - x))
        pm.Potential("walls", pt.where(abs(x) < 5, inside, -np.inf))
        idata = run_fast(KineticMALA(), tune=400)
    assert statuses(idata) == {ModeStatus.JUMPS}  # under Laplace's fit alone, they would fail
    assert_mean(is_low(idata), 0.25)


def test_an_error_where_no_chain_would_go_only_rules_that_start_out():
    def hook(x):
        if np.abs(x).max() > 7:
            raise KeyError("out of the table")
        if x.max() > 6:  # a poor mode, at that edge
            return x.max() - 40

    idata = run_fast(KineticMALA(model=python_normal(hook, 1), multistart=100), 20, tune=20)
    assert idata.posterior["x"].std() > 0


@pytest.mark.slow(pymc=5)
def test_chains_stay_in_one_of_very_many_copies():
    with pm.Model():
        means = pm.Normal("means", 0, 3, shape=5)
        data = np.repeat([-4, -2, 0, 2, 4], 8) + np.tile(np.linspace(-0.2, 0.2, 8), 5)
        pm.NormalMixture("y", np.full(5, 0.2), means, 0.3, observed=data)
        step = KineticMALA()
    for initvals in None, {"means": [2.0, -4, 4, 0, -2]}:
        idata = run_fast(step, 20, tune=100, initvals=initvals)
        orders = np.unique(np.concatenate(idata.posterior["means"].values.argsort()), axis=0)
        assert statuses(idata) == {ModeStatus.ONE_COPY}
        assert len(orders) == 1
    assert orders[0].tolist() == [1, 4, 3, 0, 2]
    evidence = log_marginal_likelihood(step=step, random_seed=SEED)
    groups = [stats.multivariate_normal(cov=9 + 0.09 * np.eye(8)).logpdf(data.reshape(5, 8))]
    truth = np.sum(groups) + 40 * np.log(0.2) + np.log(120)
    assert abs(evidence.value - truth) < STANDARD_ERRORS * np.hypot(evidence.se, 1e-4)


def test_a_short_warmup_says_that_modes_are_unweighed():
    step = KineticMALA(model=built(multimodal.orbit("orbit_in_groups").define))
    idata = run_fast(step, 20, tune=40, chains=2)
    assert statuses(idata) == {ModeStatus.UNWEIGHED}
    assert kinds(diagnose(idata))[0] == "several_modes"


def test_a_search_that_ends_too_soon_is_a_finding():
    idata = run_fast(KineticMALA(model=built(multimodal.eggbox), multistart=8), 20, chains=2)
    assert all(status & ModeStatus.INCOMPLETE for status in statuses(idata))
    assert kinds(diagnose(idata))[0] == "several_modes"


def test_new_data_are_searched_again():
    model = two_normals(1e-9)
    step = KineticMALA(model=model)
    assert not is_low(run_fast(step, 20, tune=50)).any()
    pm.set_data({"weight": 1 - 1e-9}, model)
    assert is_low(run_fast(step, 20, tune=50)).all()


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_however_it_is_run(tmp_path):
    step, call = two_normals_step(), {"tune": 100, "chains": 2}
    model = step._sampler.target.model
    expected = run_fast(step, 40, **call)
    assert_same_run(run_fast(step, 40, cores=2, **call), expected)
    with ThreadPoolExecutor(2) as pool:
        assert_same_run(run_fast(step, 40, executor=pool, **call), expected)
    assert_same_run(run_fast(pickle.loads(cloudpickle.dumps(step)), 40, **call), expected)
    run_fast(step, 10, store=tmp_path, **call)
    assert_same_run(run_fast(step, 40, store=tmp_path, **call), expected)
    with as_default():
        assert_same_run(pm.sample(40, model=model, random_seed=SEED, **call, **QUIET), expected)
    for cores in 1, 2:
        found = run(step, 40, model=model, cores=cores, **call)
        np.testing.assert_array_equal(found.posterior["x"], expected.posterior["x"])
        assert diagnose(found).modes == diagnose(expected).modes
    with as_default(multistart=False):
        assert not diagnose(pm.sample(40, model=model, **call, **QUIET)).modes


@pytest.mark.slow
@pytest.mark.parametrize("draws", [30, 70, 300])
def test_a_chain_with_maps_and_modes_may_be_saved_at_any_stage(draws):
    model, step = write_modes.build_step()
    point = drive(step, model.initial_point(), draws)[0]
    if draws == 300:
        step.stop_tuning()
        point = drive(step, point, 1)[0]
    state, later = step.sampling_state, step.sampling_state
    _, expected, rows = drive(step, point, 100)
    assert {row["mode"] for row in rows} == {0, 1}
    assert step.preconditioner.to_array().shape == (6, 6)
    step.sampling_state = state
    np.testing.assert_array_equal(drive(step, point, 100)[1], expected)
    later.progress["chain"]["scratch"] = None  # as another release reads it
    step.sampling_state = later
    _, found, rows = drive(step, point, 100)
    assert {row["mode"] for row in rows} == {0, 1}
    assert np.array_equal(found, expected) == (draws == 300)


@pytest.mark.parametrize(
    "setting", [{"step_size": 0.3}, {"preconditioner": "identity"}, {"jitter": False}]
)
def test_the_users_settings_win(setting):
    with two_normals():
        assert not diagnose(run_fast(MALA(**setting), 20, tune=20, chains=1)).modes
        with pytest.raises(ValueError, match=f"multistart=10` cannot go with.*{min(setting)}"):
            MALA(multistart=10, **setting)


def test_bad_numbers_of_starts_are_refused():
    step = two_normals_step()
    assert not diagnose(run_fast(step, 20, tune=0, chains=1)).modes
    with pytest.raises(ValueError, match="cannot go with `tune=0`"):
        run_fast(step, tune=0, multistart=10)
    for bad in "many", 0, -1, 2.5, None:
        with pytest.raises((ValueError, TypeError), match="`multistart` must be"):
            run_fast(step, multistart=bad)


@pytest.mark.slow(pymc=6)
def test_galaxies_in_every_labelling():
    idata = run_fast(KineticMALA(model=built(multimodal.galaxy)))
    means = idata.posterior["means"].values
    assert_mean(means.max(axis=-1) > 28, 0.830, 0.002)
    assert_mean(means.argmax(axis=-1)[..., None] == np.arange(3), 1 / 3)


@pytest.mark.slow(pymc=5)
def test_modes_are_weighed_under_learnt_maps():
    orbit = multimodal.orbit("orbit_by_night")
    idata = run_fast(KineticMALA(model=built(orbit.define)), chains=2)
    grid, probabilities = orbit.exact()
    alias = probabilities[grid < 1].sum()
    assert 0.01 < alias < 0.5
    assert statuses(idata) == {ModeStatus.JUMPS}
    assert_mean(idata.posterior["log_period"] < 1, alias)
