"""Warm-up finds what is left out, keeps what is given, and survives hard starts."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from pymc_mala import MALA, KineticMALA, diagnose
from pymc_mala._chain import geometry, mixing
from tests.harness import (
    SEED,
    assert_mean,
    assert_moments,
    drive,
    gaussian,
    normals,
    python_normal,
    random_covariance,
    run,
    run_fast,
)


def centred(rows):
    return rows - rows.mean(axis=0)


@pytest.mark.parametrize("size", [2, 10, 40])
def test_any_independent_points_give_a_gaussians_covariance(size):
    rng = np.random.default_rng(size)
    covariance = random_covariance(size, rng, 3)
    x = centred(rng.uniform(size=(max(8, size + 3), size)))
    factor = geometry.estimate(x, -x @ np.linalg.inv(covariance), "dense", np.ones(size), 1)
    np.testing.assert_allclose(factor.matrix(), covariance, atol=1e-6)


def stretched_gaussian(size, variances):
    """Return a covariance that is not 1 in some random directions, with draws and gradients."""
    rng = np.random.default_rng(0)
    vectors = np.linalg.qr(rng.normal(size=(size, len(variances))))[0]
    covariance = np.eye(size) + (vectors * (variances - 1)) @ vectors.T
    x = centred(rng.multivariate_normal(np.zeros(size), covariance, 3 * size))
    return covariance, x, -x @ np.linalg.inv(covariance)


def test_a_cheap_model_finds_a_few_directions_without_a_full_search(monkeypatch):
    covariance, x, g = stretched_gaussian(300, np.geomspace(0.02, 50, 6))
    monkeypatch.delattr(geometry, "_trusted_root")
    factor = geometry.estimate(x, g, "auto", np.ones(300), 50, sampling_work=0)
    assert len(factor.basis) <= geometry.MAX_RANK
    # Eigenvalues within [½, 2] are left alone, so a condition number of 2,500 falls below 4.
    values = np.linalg.eigvals(np.linalg.solve(factor.matrix(), covariance)).real
    assert values.max() / values.min() < 4


@pytest.mark.slow(pymc=5)
@pytest.mark.parametrize(
    ("variances", "work"), [(np.geomspace(0.01, 100, 200), 0), (np.geomspace(0.02, 50, 6), 1e12)]
)
def test_many_directions_or_a_costly_model_get_the_full_search(variances, work):
    _, x, g = stretched_gaussian(200, variances)
    full = geometry.estimate(x, g, "auto", np.ones(200), 50)
    factor = geometry.estimate(x, g, "auto", np.ones(200), 50, sampling_work=work)
    np.testing.assert_array_equal(factor.matrix(), full.matrix())


@pytest.mark.parametrize("kind", ["auto", "dense"])
def test_warmup_recovers_a_gaussians_covariance(method, kind):
    covariance = random_covariance(10, np.random.default_rng(0), 4)
    with gaussian(np.arange(10), covariance):
        step = method(preconditioner=kind)
        run(step, 1, chains=1)
    np.testing.assert_allclose(step.preconditioner.to_array(), covariance, atol=1e-9)


def test_diagonal_warmup_recovers_independent_variances(method):
    with normals([0, 5], [1e-3, 40]):
        step = method(preconditioner="diag")
        run(step, 1, chains=1)
    np.testing.assert_allclose(step.preconditioner.diagonal(), [1e-6, 1600], rtol=1e-9)


@pytest.mark.parametrize("kind", ["auto", "low_rank"])
def test_low_rank_finds_the_one_stiff_direction_among_many(kind):
    with pm.Model():
        x = pm.Normal("x", shape=600)
        pm.Normal("total", x.sum(), 1.0, observed=0.0)
        step = KineticMALA(preconditioner=kind)
        idata = run(step, 300, chains=1)
    learnt, ones = step.preconditioner, np.ones(600) / np.sqrt(600)
    assert learnt.kind == "low_rank"
    assert ones @ learnt.to_array() @ ones < 0.05  # the truth is 1/601, and a diagonal M gives 0.7
    assert_moments(idata.posterior["x"].sum("x_dim_0"), 0, np.sqrt(600 / 601), least_ess=50)


def test_autocorrelation_times_of_an_ar1_process():
    noise = np.random.default_rng(0).normal(size=(100_000, 1))
    x = centred(signal.lfilter([1], [1, -0.8], noise, axis=0))
    # The relative error of an estimate summed over w lags is √(4w/n): 0.035 for w = 30.
    assert mixing.autocorrelation_times(x)[0, 0] == pytest.approx(9, rel=5 * 0.035)
    paths = x.reshape(1000, 100, 1) + np.arange(1000)[:, None, None]
    assert mixing.conditional_time(paths, 3) == pytest.approx(9, rel=5 * 0.035)


def test_autocorrelation_times_equal_numpys():
    x = np.random.default_rng(0).normal(size=(61, 19)).cumsum(axis=0)
    x -= x.mean(axis=0)
    x[:, 4] = 0

    def time(series):
        covariance = np.correlate(series, series, "full")[60:90]
        positive = covariance[np.logical_and.accumulate(covariance > 0)]
        return 2 * positive.sum() / positive[0] - 1 if positive.size else 61

    expected = [list(map(time, rows.T)) for rows in (x, np.abs(x) - np.abs(x).mean(axis=0))]
    np.testing.assert_allclose(mixing.autocorrelation_times(x), expected)


def test_a_slow_column_stands_out_from_the_chance_of_many():
    x = np.random.default_rng(0).normal(size=(100, 10_000))
    assert mixing.autocorrelation_times(centred(x))[0].max() < 2
    x[:, 0] = np.sin(np.arange(100) / 10)
    assert mixing.autocorrelation_times(centred(x))[0, 0] > 10


def test_scales_from_a_millionth_to_a_million(method):
    sd = np.logspace(-6, 6, 10)
    assert_moments(run_fast(method(model=normals(np.ones(10), sd))).posterior["x"], 1, sd)


def test_response_near_a_million(method):
    y = 1e6 + np.random.default_rng(0).normal(size=100)
    with pm.Model():
        pm.Normal("y", pm.Flat("mu"), pm.HalfFlat("sigma"), observed=y)
        idata = run_fast(method())
    assert_moments(idata.posterior["mu"], y.mean(), np.sqrt(y.var() / 96))
    assert diagnose(idata).ok


def test_poisson_regression_from_far_away(method):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 200)
    y = rng.poisson(np.exp(3 + 0.4 * x))
    with pm.Model():
        beta = pm.Normal("beta", 0, 10, shape=2)
        pm.Poisson("y", pm.math.exp(beta[0] + beta[1] * x), observed=y)
        step = method()
        near = run_fast(step, initvals={"beta": [3.0, 0.4]}).posterior["beta"].to_numpy()
        far = run_fast(step, random_seed=SEED + 1, initvals={"beta": [10.0, 5.0]}).posterior["beta"]
    assert_mean(far, near.mean(axis=(0, 1)), truth_error=near.std(axis=(0, 1)) / np.sqrt(1000))


def assert_positive_definite(step):
    matrix = step.preconditioner.to_array()
    assert np.isfinite(matrix).all()
    scales = np.sqrt(np.diag(matrix))
    assert np.linalg.eigvalsh(matrix / np.outer(scales, scales)).min() > 0


@pytest.mark.slow(pymc=5)
@pytest.mark.parametrize("kind", ["auto", "diag", "low_rank", "dense"])
def test_degenerate_windows_leave_a_valid_preconditioner(kind):
    with normals([0, 0], 1e-4):  # no move is accepted in the first windows
        step = MALA(step_size=1.0, preconditioner=kind, jitter=False)
        assert_moments(run(step).posterior["x"], 0, 1e-4)
        assert_positive_definite(step)
    with pm.Model():  # the gradient is constant in the tail
        pm.Laplace("x", 0, 1, shape=2)
        step = KineticMALA(preconditioner=kind)
        assert_moments(run(step, 2000, initvals={"x": [1e4, -1e4]}).posterior["x"], 0, np.sqrt(2))
        assert_positive_definite(step)
    with normals(np.zeros(500), np.linspace(0.5, 2, 500)):  # fewer draws than dimensions
        step = MALA(preconditioner=kind)
        assert np.isfinite(run(step, 10, tune=100, chains=1).posterior["x"]).all()
        assert_positive_definite(step)


def test_hard_edges_that_gradients_do_not_show(method):
    with pm.Model():
        pm.TruncatedNormal("box", 0, 1000, lower=0, upper=1, default_transform=None)
        pm.Normal("free", 0, 10)
        idata = run_fast(method())
    assert_moments(idata.posterior["box"], 0.5, np.sqrt(1 / 12))
    assert_moments(idata.posterior["free"], 0, 10)


@pytest.mark.slow(pymc=5)
@pytest.mark.parametrize("first", [20, 1000])
@pytest.mark.parametrize("retries", [0, "auto"])
def test_step_size_recovers_from_50_nan_densities(method, first, retries):
    calls = []

    def hook(x):
        calls.append(None)
        return np.nan if first <= len(calls) < first + 50 else None

    with python_normal(hook):
        step = method(retries=retries, multistart=False)
        idata = run(step, chains=1, tune=1000, discard_tuned_samples=False)
    rejected = idata.warmup_sample_stats["n_nonfinite"].sum()
    assert 0 < rejected <= 50 if retries else rejected == 50  # a retry may meet several
    assert_moments(idata.posterior["x"], 0, 1)
    assert idata.sample_stats["step_size"].min() > 0.5


@pytest.mark.slow(pymc=5)
@pytest.mark.parametrize("steps_per_draw", ["auto", 1])
def test_any_length_of_warmup(method, steps_per_draw):
    step = method(
        model=normals(np.zeros(10), np.logspace(-1, 1, 10)), steps_per_draw=steps_per_draw
    )
    for tune in 0, 1, 3, 4, 5, 19, 63, 64, 65, 100, 159, 160, 161, 399, 400, 401, 799, 800, 801:
        idata = run_fast(step, 300, tune=tune, chains=8)
        counts = idata.sample_stats
        assert np.isfinite(idata.posterior["x"]).all()
        assert (counts["step_size"] == counts["step_size"][:, 0]).all()
        assert (counts["n_steps"] == counts["n_steps"][:, 0]).all()
        if tune >= 100:
            # Each chain's ε rests on 16 transitions at the least, and on 100 when steps are tuned.
            target = float(counts["target_accept"][0, 0])
            error = np.sqrt(target * (1 - target) / (8 * (16 if steps_per_draw == 1 else 100)))
            assert counts["acceptance_rate"].mean() == pytest.approx(target, abs=5 * error), tune


@pytest.mark.slow(pymc=5)
@pytest.mark.parametrize("cores", [1, 2])
def test_what_is_given_is_kept(method, cores):
    matrix = np.array([[2.0, 0.5], [0.5, 1.0]])
    options = {"cores": cores, "mp_ctx": "fork", "discard_tuned_samples": False}
    with normals([0, 0], [1, 3]):
        counts = run(method(step_size=0.3, steps_per_draw=7), 50, **options)
        fixed = {"step_size": 0.3, "steps_per_draw": 7, "preconditioner": matrix}
        fixed |= {"damping": 0.4} if method is KineticMALA else {}
        tuned = run(method(**fixed), 50, **options)
        untuned = run(method(**fixed), 550, tune=0)
        step = method(preconditioner=matrix)
        run(step, 1)
    for group in counts.warmup_sample_stats, counts.sample_stats:
        assert (group["step_size"] == 0.3).all()
        assert (group["n_steps"] == 7).all()
    np.testing.assert_array_equal(tuned.posterior["x"], untuned.posterior["x"][:, 500:])
    np.testing.assert_allclose(step.preconditioner.to_array(), matrix)


def test_target_accept_is_reached(method):
    counts = run_fast(method(model=normals(np.zeros(10), 1), target_accept=0.8)).sample_stats
    assert counts["acceptance_rate"].mean() == pytest.approx(0.8, abs=5 * 0.4 / np.sqrt(4 * 400))


def test_slow_targets_get_longer_draws_and_less_damping():
    counts = [
        run_fast(
            KineticMALA(model=normals([0, 0], [1, sd]), preconditioner="identity")
        ).sample_stats
        for sd in (1, 20)
    ]
    assert counts[1]["n_steps"].min() > 4 * counts[0]["n_steps"].max()
    assert counts[1]["damping"].max() < counts[0]["damping"].min() / 2


def test_a_curved_posterior_gets_longer_draws_and_less_damping(monkeypatch):
    """Warm-up is the same either way, so its last window is too."""
    with pm.Model() as banana:
        pm.Normal("y", 0.5 * pm.Normal("x") ** 2)
    steps = [KineticMALA(model=x, reparam=False) for x in (banana, normals([0, 0], 1))]
    steps.append(KineticMALA(model=banana, reparam=False, damping=0.7))
    after = [run_fast(step, 10).sample_stats for step in steps]
    monkeypatch.setattr(mixing, "nonlinearity", lambda x, g: 0.0)
    before = [run_fast(step, 10).sample_stats for step in steps]
    assert after[0]["n_steps"].sum() > 1.2 * before[0]["n_steps"].sum()
    assert after[0]["damping"].sum() < 0.8 * before[0]["damping"].sum()
    assert after[1]["n_steps"].equals(before[1]["n_steps"])
    assert after[1]["damping"].equals(before[1]["damping"])
    assert (after[2]["damping"] == 0.7).all()


@pytest.mark.slow(pymc=5)
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    method=st.sampled_from([MALA, KineticMALA]),
    size=st.sampled_from([1, 2, 10, 40]),
    log_scale=st.floats(-6, 6),
    kind=st.sampled_from(geometry.KINDS),
    tune=st.integers(0, 120),
    seed=st.integers(0, 2**32),
)
def test_properties_of_any_run(method, size, log_scale, kind, tune, seed):
    covariance = random_covariance(size, np.random.default_rng(seed), 2) * 100**log_scale
    model = gaussian(np.zeros(size), covariance)
    step = method(model=model, preconditioner=kind, max_steps_per_draw=32)
    start = {"x": np.full(size, 10**log_scale)}
    runs = []
    for _ in range(2):
        step.set_rng(seed)
        point, _, _ = drive(step, start, tune)
        step.stop_tuning()
        runs.append(drive(step, point, 20)[1])
    assert np.isfinite(runs[0]).all()
    assert_positive_definite(step)
    np.testing.assert_array_equal(*runs)
    assert (start["x"] == 10**log_scale).all()
