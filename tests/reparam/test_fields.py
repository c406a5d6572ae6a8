"""Sums of series and Gaussian processes: their spellings, and their answers."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from benchmarks import fields
from pymc_mala import KineticMALA, diagnose
from pymc_mala._model.form import MAPPED
from pymc_mala._model.target import Target
from pymc_mala._reparam.recursions.filter import SLOTS
from pymc_mala._steps.old_maps import maps_of_format_2
from tests.harness import assert_mean, assert_moments, drive, run, run_fast
from tests.reparam.test_finding import kinds
from tests.reparam.test_means import listed

pytestmark = pytest.mark.slow

N = 24
TIMES, Y = np.arange(N, dtype=float), np.sin(np.arange(N))
FIRST = {"init_dist": pm.Normal.dist(0, np.float64(1))}


def raw(name="x", shape=N):
    return pm.Normal(name, shape=shape)


def walk(s, name="x", mu=0.0):
    return pm.GaussianRandomWalk(name, mu, s, shape=N, **FIRST)


def season(s):
    return pm.AR("season", -np.ones(3), s, shape=N, **FIRST)


def scan(step, sequences, start, *fixed):
    return pytensor.scan(step, sequences, start, list(fixed), return_updates=False)


def with_taps(s):
    start = [{"initial": pt.zeros(2), "taps": [-2, -1]}]
    return scan(lambda e, a, b, r: r[0] * b + r[1] * a + e, [s * raw()], start, 0.3 * raw("rho", 2))


def two_outputs(s):
    def step(e, f, level, slope):
        return level + slope + e, slope + f

    return scan(step, [s * raw(), s * raw("f")], [np.float64(0), np.float64(0)])[0]


def rotating(s):
    turn = pm.Beta("damping", 2, 2) * np.array([[0.6, 0.8], [-0.8, 0.6]])
    return scan(lambda e, x, m: m @ x + e, [s * raw(shape=(N, 2))], [pt.zeros(2)], turn)[:, 0]


def set_in_place(s):
    return pt.zeros(N)[2:].set(s * raw(shape=N - 2)).cumsum().cumsum()


def batched(s):
    rho = 0.3 * raw("rho", (3, 2))
    return pm.AR("x", rho, s * np.ones(3), shape=(3, 8), **FIRST).ravel()


# Each gives the mean, with the variables of the joint map and the size of its state.
SERIES = {
    "ar": (lambda s: pm.AR("x", 0.3 * raw("rho", 3), s, shape=N, **FIRST), "x", 3),
    "constant": (lambda s: pm.AR("x", [0.1, 0.5, 0.2], s, constant=True, shape=N, **FIRST), "x", 2),
    "batched": (batched, "x", 2),
    "summed twice": (lambda s: (s * raw()).cumsum().cumsum(), "x", 2),
    "summed walk": (lambda s: walk(s).cumsum(), "x", 2),
    "set in place": (set_in_place, "x", 2),
    "taps": (with_taps, "x", 2),
    "joined to its start": (
        lambda s: raw("a", ()) + fields.autoregression("x", False, 0.3 * raw("rho", 2), s, N),
        "a x_first x_raw",
        3,
    ),
    "two outputs": (two_outputs, "x f", 2),
    "rotating": (rotating, "x", 3),
    "slope": (lambda s: walk(s, mu=walk(s, "slope")[:-1]), "slope x", 2),
    "season": (lambda s: walk(s) - season(s), "x season", 4),
    "intercept": (lambda s: raw("a", ()) + walk(s) + season(s), "a x season", 5),
    "noise": (lambda s: walk(s) + season(s) + s * raw("e"), "x season e", 5),
    "regression": (lambda s: walk(s) + walk(s, "b") * pm.Data("t", TIMES + 1), "x b", 2),
    "several rows or none": (lambda s: (walk(s) + season(s))[np.arange(N) // 3 * 2], "x season", 4),
    "one-hot": (lambda s: np.eye(N)[np.arange(N) // 2] @ (walk(s) + season(s)), "x season", 4),
}


def gradient_once_learnt(density, z):
    density(z, grad := np.empty_like(z))
    for _ in range(3):
        density.map.parameters[:] = density.map.learn(z, grad, None, settled=False)[0]
        density(z, grad)
    return grad


def joint_block(model):
    density = Target(model, model.value_vars).bind({}, MAPPED)
    [own] = [x for x in density.map.placements if x.block.kind == "StateSpace"]
    assert density.address
    return density, own


@pytest.mark.parametrize("name", SERIES)
def test_spellings_of_series(name):
    """Under normal noise, learning finds the exact conditional distribution."""
    mean, names, slots = SERIES[name]
    with pm.Model() as model:
        pm.Normal("y", mean(pm.HalfNormal("s")), pm.HalfNormal("noise"), observed=Y)
    density, own = joint_block(model)
    assert sorted(x.name for x in own.block.variables) == sorted(names.split())
    assert own.block.spec[SLOTS] <= slots + 1
    z = np.random.default_rng(0).normal(0, 0.5, (30, density.out_size))
    grad = gradient_once_learnt(density, z)
    np.testing.assert_allclose(grad[:, own.places], -z[:, own.places], atol=1e-5)


def test_a_series_that_scales_another_gets_its_own_map():
    with pm.Model() as model:
        h = pm.AR("h", [0.5, 0.2], pm.HalfNormal("s"), shape=N, **FIRST)
        pm.Normal("y", (pt.exp(h) * raw()).cumsum().cumsum(), 1, observed=Y)
    assert kinds(model)["x"] == "StateSpace"
    assert Target(model, model.value_vars).compile(MAPPED)[-1] == "x"


def test_a_scan_that_is_not_linear_is_passed_over():
    with pm.Model() as model:
        start = [{"initial": pt.zeros(2), "taps": [-2, -1]}]
        x = scan(lambda e, a, b: pt.tanh(b) - a / 2 + e, [pm.HalfNormal("s") * raw()], start)
        pm.Normal("y", x, 1, observed=Y)
    assert kinds(model) == {"x": "Independent"}


@pytest.mark.slow(pymc=6)
@pytest.mark.parametrize("centred", [True, False])
def test_gas_matches_its_kalman_marginal(centred):
    with pm.Model() as model:
        fields.gas({}, centred)
    idata = run_fast(KineticMALA(model=model), 500, tune=400)
    for scale in fields.gas_scales():
        assert_mean(scale.errors(idata.posterior), 0, least_ess=400)
    assert diagnose(idata).ok


def kernel(scale):
    return scale**2 * pm.gp.cov.ExpQuad(1, pm.Gamma("length", 50, 5))


def by_hand(s, jitter=1e-6):
    return pt.linalg.cholesky(kernel(s)(TIMES[:, None]) + jitter * np.eye(N))


PROCESSES = {
    "latent": lambda s: pm.gp.Latent(cov_func=kernel(s)).prior("x", TIMES[:, None]),
    "centred": lambda s: pm.gp.Latent(cov_func=kernel(s)).prior(
        "x", TIMES[:, None], reparameterize=False
    ),
    "nearly singular": lambda s: pm.MvNormal(
        "x", np.zeros(N), kernel(s)(TIMES[:, None]) + 1e-10 * np.eye(N)
    ),
    "chol": lambda s: pm.MvNormal("x", np.zeros(N), chol=by_hand(s)),
    "left": lambda s: 1 + by_hand(s, 1e-10) @ raw(),
    "right": lambda s: s * pt.dot(2 * raw(), by_hand(1.0).T),
}


@pytest.mark.parametrize("name", PROCESSES)
def test_spellings_of_processes(name):
    with pm.Model() as model:
        pm.Normal("y", PROCESSES[name](pm.HalfNormal("s")), pm.HalfNormal("noise"), observed=Y)
    density = Target(model, model.value_vars).bind({}, MAPPED)
    [own] = [x for x in density.map.placements if x.block.kind == "Dense"]
    z = np.random.default_rng(0).normal(0, 0.3, (30, density.out_size))
    z[:, 1] += np.log(10)
    grad = gradient_once_learnt(density, z)
    np.testing.assert_allclose(grad[:, own.places], -z[:, own.places], atol=1e-3)


@pytest.mark.parametrize("reparameterize", [True, False])
def test_a_process_matches_its_marginal(method, reparameterize):
    shape, y = pm.gp.cov.Matern32(1, 5.0), 0.3 * Y
    with pm.Model() as model:
        process = pm.gp.Latent(cov_func=pm.HalfNormal("s") ** 2 * shape)
        f = process.prior("f", TIMES[:, None], reparameterize=reparameterize, jitter=1e-12)
        pm.Normal("y", f, 0.25, observed=y)
    grid, fixed = np.linspace(-12, 2, 400), shape(TIMES[:, None]).eval(mode="FAST_COMPILE")
    weights = [
        stats.multivariate_normal(cov=np.exp(2 * x) * fixed + np.eye(N) / 16).pdf(y) for x in grid
    ]
    weights *= stats.halfnorm.pdf(np.exp(grid)) * np.exp(grid)
    draws = np.log(run_fast(method(model=model)).posterior["s"])
    for power in 1, 2:
        assert_mean(draws**power, np.average(grid**power, weights=weights), least_ess=400)


def test_a_marginal_process_whose_noise_may_be_zero(method):
    shape, y = pm.gp.cov.Matern32(1, 3.0), np.sin(TIMES / 2) + 0.1 * Y
    with pm.Model() as model:
        process = pm.gp.Marginal(cov_func=shape)
        process.marginal_likelihood("y", TIMES[:, None], y, pm.HalfNormal("s"), jitter=0.0)
    assert listed(model) == {"s": "MarginalScales"}
    grid, fixed = np.linspace(-20, 2, 800), shape(TIMES[:, None]).eval(mode="FAST_COMPILE")
    weights = [
        stats.multivariate_normal(cov=fixed + np.exp(2 * x) * np.eye(N)).pdf(y) for x in grid
    ]
    weights *= stats.halfnorm.pdf(np.exp(grid)) * np.exp(grid)
    idata = run_fast(method(model=model))
    assert idata.sample_stats["reparameterised"].all()
    for power in 1, 2:
        expected = np.average(grid**power, weights=weights)
        assert_mean(np.log(idata.posterior["s"]) ** power, expected, least_ess=400)


def test_many_short_vectors_of_data_get_no_map():
    with pm.Model() as model:
        pm.MvNormal("y", np.zeros(2), pm.HalfNormal("s") * np.eye(2), observed=Y.reshape(-1, 2))
    assert Target(model, model.value_vars).bind({}, MAPPED).map is None


def test_a_run_of_format_2_goes_on_without_the_scales_of_a_marginal_process():
    with pm.Model() as model:
        level = pm.Normal("level", 0, pm.HalfNormal("s"), shape=N)
        pm.MvNormal("y", level, pm.HalfNormal("height") * (np.eye(N) + 1), observed=Y)
    assert listed(model)["height"] == "MarginalScales"
    maps = maps_of_format_2(Target(model, model.value_vars), 3 + 3 * N)
    assert [each["variable"] for each in maps.values()] == ["s", "level"]


@pytest.fixture(scope="module")
def both():
    with pm.Model() as model:
        s, rows = pm.HalfNormal("s"), pm.Data("rows", np.arange(N))
        mean = pm.Deterministic("mean", walk(s) + season(s) + by_hand(s) @ raw("f"))
        pm.Normal("y", mean[rows], pm.Data("noise", np.float64(1)), observed=pm.Data("data", Y))
    assert kinds(model) == {"x": "StateSpace", "season": "StateSpace", "f": "Dense"}
    return model


def test_new_data_of_another_length(both):
    step = KineticMALA(model=both, max_steps_per_draw=32)
    pm.set_data({"rows": [20, 3], "data": [1.0, -1.0], "noise": 0.01}, both)
    try:
        mean = run_fast(step, 500, tune=300, chains=2).posterior["mean"][..., [20, 3]]
    finally:
        pm.set_data({"rows": np.arange(N), "data": Y, "noise": 1.0}, both)
    assert_moments(mean, [1, -1], 0.01, truth_error=0.01, least_ess=30)


def test_resumes_exactly_and_runs_on_an_executor(both):
    step = KineticMALA(model=both, rng=1, max_steps_per_draw=8)
    point, _, _ = drive(step, both.initial_point(), 70)
    copy = pickle.loads(cloudpickle.dumps(step))
    np.testing.assert_array_equal(drive(copy, point, 20)[1], drive(step, point, 20)[1])
    options = {"tune": 50, "chains": 2}
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        there = run_fast(step, 20, executor=pool, **options)
    np.testing.assert_array_equal(
        there.posterior["x"], run_fast(step, 20, **options).posterior["x"]
    )


@pytest.mark.filterwarnings("ignore:Data in")
def test_missing_observations_through_pm_sample():
    """With known scales the posterior is normal."""
    missing = np.arange(N) % 5 == 1
    with pm.Model():
        x = pm.AR("x", [1.2, -0.5], 0.3, shape=N, **FIRST)
        pm.Normal("y", x, 0.2, observed=np.where(missing, np.nan, Y))
        idata = run(KineticMALA(), 500, tune=200)
    steps = np.eye(N) - 1.2 * np.eye(N, k=-1) + 0.5 * np.eye(N, k=-2)
    steps = np.vstack([np.eye(N)[:2], steps[2:] / 0.3])
    covariance = np.linalg.inv(steps.T @ steps + np.diag(~missing / 0.04))
    assert idata.sample_stats["reparameterised"].all()
    assert_moments(
        idata.posterior["x"], covariance @ (~missing * Y / 0.04), np.sqrt(np.diag(covariance))
    )
