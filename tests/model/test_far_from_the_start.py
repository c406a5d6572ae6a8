"""What holds at the start need not hold where a chain goes: finiteness, sizes and the data."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from scipy import stats

from pymc_mala import MALA, KineticMALA
from pymc_mala._graph.data import WatchedData
from pymc_mala._model.form import MAPPED, UNMAPPED
from pymc_mala._model.target import Target
from tests.harness import SEED, assert_distribution, assert_mean, assert_moments, drive, run_fast

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)


def correlation(size):
    return 0.5 ** abs(np.subtract.outer(np.arange(size), np.arange(size)))


def in_a_loop(function, x, *fixed):
    return pytensor.scan(function, [x[None]], non_sequences=fixed, return_updates=False)[0]


LOG_DETERMINANTS = {
    "slogdet": lambda a: pt.linalg.slogdet(a)[1],
    "with its sign": lambda a: pt.mul(*pt.linalg.slogdet(a)),
    "log": lambda a: pt.log(pt.linalg.det(a)),
    "root": lambda a: 2 * pt.log(pt.sqrt(pt.linalg.det(a))),
    "batched": lambda a: pt.linalg.slogdet(pt.stack([a, a]))[1].mean(),
    "broadcast": lambda a: (pt.log(pt.linalg.det(a)[None]) * np.ones(2)).mean(),
    "in a loop": lambda a: in_a_loop(lambda x: pt.linalg.slogdet(x)[1], a),
}


@pytest.mark.parametrize("name", LOG_DETERMINANTS)
def test_a_determinant_that_underflows(name):
    with pm.Model() as model:
        log_scale = pm.Flat("log_scale")
        pm.Potential("density", LOG_DETERMINANTS[name](pt.exp(log_scale) * correlation(60)))
    density = Target(model, model.value_vars).bind({})
    assert density.address
    for x in -20.0, 20.0:
        logp = density(np.array([[x]]), gradient := np.empty((1, 1)))
        assert logp == pytest.approx(60 * x + np.linalg.slogdet(correlation(60))[1])
        assert gradient.item() == pytest.approx(60)


def test_a_likelihood_by_hand_and_its_stored_determinant():
    matrix = correlation(60)
    y = 0.003 * np.linalg.cholesky(matrix) @ RNG.normal(size=60)
    with pm.Model():
        variance = pm.InverseGamma("variance", 2, 1e-6, initval=1)
        log_det = pm.Deterministic("log_det", pt.linalg.slogdet(variance * matrix)[1])
        pm.Potential("y", -(log_det + y @ pt.linalg.solve(variance * matrix, y)) / 2)
        draws = run_fast(None).posterior
    scale = 1e-6 + y @ np.linalg.solve(matrix, y) / 2
    assert_distribution(draws["variance"], stats.invgamma(32, scale=scale))
    expected = 60 * np.log(draws["variance"]) + np.linalg.slogdet(matrix)[1]
    np.testing.assert_allclose(draws["log_det"], expected)


def test_a_stored_determinant_far_below_the_least_number():
    with pm.Model():
        matrix = pm.LogNormal("variance", -4.2, 0.1) * correlation(200)
        pm.Deterministic("log_det", pt.linalg.slogdet(matrix)[1])
        draws = run_fast(None, 10, tune=100, chains=1).posterior
    np.testing.assert_allclose(
        draws["log_det"], 200 * np.log(draws["variance"]) + 199 * np.log(0.75)
    )


@pytest.mark.parametrize(
    "write",
    [
        lambda a, c: pt.exp(a + c) / pt.exp(a),
        lambda a, c: 2 * pt.exp(a + c) * pt.exp(-a) / 2,
        lambda a, c: in_a_loop(lambda x, c: pt.exp(x + c) / pt.exp(x), a, c),
    ],
    ids=["ratio", "product", "in a loop"],
)
def test_powers_that_overflow_apart(write):
    with pm.Model():
        a, c = pm.Normal("a", 700, 10), pm.Normal("c")
        pm.Normal("y", pm.Deterministic("mean", write(a, c)), 1, observed=1.0)
        draws = run_fast(None).posterior
    assert_distribution(draws["a"], stats.norm(700, 10))
    np.testing.assert_allclose(draws["mean"], np.exp(draws["c"]))


@pytest.mark.parametrize("rows", [5, 3000], ids=["plain", "reduced"])
def test_data_that_are_changed_in_place(rows):
    buffer = np.zeros(rows)
    with pm.Model() as model:
        y = pm.Data("y", buffer)
        x = pm.Flat("x")
        pm.Deterministic("residual", y[0] - x)
        pm.Normal("observed", x, np.sqrt(rows), observed=y)
        y.set_value(buffer, borrow=True)
        step = KineticMALA(rng=SEED)
    run_fast(step, 10)
    point, _, _ = drive(step, model.initial_point(), 200)
    step.stop_tuning()
    buffer += 5
    y.set_value(buffer, borrow=True)
    assert_moments(drive(step, point, 2000)[1][None, 100:], 5, 1)
    draws = run_fast(step).posterior
    assert_moments(draws["x"], 5, 1)
    np.testing.assert_allclose(draws["residual"], 5 - draws["x"])


def test_a_change_to_a_large_array_is_seen_at_once_or_in_time():
    shared = pytensor.shared(buffer := np.zeros(2**17), borrow=True)
    watched = WatchedData([shared])
    assert all(watched.is_current() for _ in range(64))
    buffer[1] = 1
    assert not all(watched.is_current() for _ in range(32))
    watched = WatchedData([shared])
    buffer *= -1
    assert not watched.is_current()


def test_reduced_data_that_lose_all_their_rows():
    x, groups = RNG.normal(size=(3000, 3)), RNG.integers(20, size=3000)
    with pm.Model():
        mean = pm.Data("x", x) @ pm.Normal("b", shape=3)
        mean += pm.Normal("effect", shape=20)[pm.Data("groups", groups)]
        pm.Normal("y", mean, 1, observed=pm.Data("data", x[:, 0]))
        step = KineticMALA()
        assert step._sampler.target.compiler.tall
        pm.set_data({"x": x[:0], "groups": groups[:0], "data": x[:0, 0]})
    assert_moments(run_fast(step).posterior["b"], 0, 1)


def test_coefficients_whose_number_is_a_variable_are_not_reduced():
    x = RNG.normal(size=600)
    with pm.Model() as model, pytensor.config.change_flags(mode="FAST_COMPILE"):
        k, b = pm.DiscreteUniform("k", 1, 3), pm.Normal("b", shape=3)
        pm.Normal("y", (x[:, None] * b[:k]).sum(1), 100, observed=x)
        step = KineticMALA(discrete=True)
        assert not step._sampler.target.compiler.tall
        idata = run_fast(step, 60, tune=30, chains=1, model=model)
    assert set(idata.posterior["k"].to_numpy().ravel()) == {1, 2, 3}


def test_a_boolean_variable_is_discrete():
    with pm.Model():
        pm.Normal("x", pm.Bernoulli("z", 0.3, dtype="bool"))
        draws = run_fast(None).posterior
    assert draws["z"].dtype == bool
    assert_mean(draws["z"], 0.3)


@pytest.mark.parametrize("named", [False, True], ids=["shape", "dims"])
def test_a_huge_variable_is_refused_before_it_is_allocated(named):
    with pm.Model(coords=dict.fromkeys("ab", np.arange(100_000))):
        pm.HalfNormal("x", **{"dims": ("a", "b")} if named else {"shape": (100_000, 100_000)})
        with pytest.raises(ValueError, match="have 10,000,000,000"):
            MALA()


@pytest.mark.parametrize("level", [1e8, 1.7e9, 1.7e12])
def test_a_response_far_from_zero(level):
    x, noise = np.random.default_rng(1).normal(size=(2, 3000))
    x, y = x - x.mean(), level + 2 * x + noise
    with pm.Model():
        pm.Normal("y", pm.Flat("a") + pm.Flat("b") * x, 1, observed=y)
        draws = run_fast(None, 500, chains=8).posterior
    assert_moments(draws["a"] - level, (y - level).mean(), 3000**-0.5, truth_error=0.02)
    assert_moments(draws["b"], x @ (y - level) / (x @ x), (x @ x) ** -0.5)


def test_a_start_beyond_the_usual_jitter():
    times = 15 * RNG.weibull(3, 100)
    with pm.Model():
        weibull = pm.Weibull.dist(pm.HalfNormal("shape", 5), pt.exp(pm.Normal("log_scale")))
        pm.Censored("y", weibull, None, 14, observed=np.minimum(times, 14))
        assert run_fast(None, 200).posterior["log_scale"].mean() == pytest.approx(2.7, abs=0.15)


def test_a_start_that_only_the_prior_reaches():
    with pm.Model(), pytensor.config.change_flags(mode="FAST_COMPILE"):
        pm.Flat("flat")
        x = pm.Normal("x", 0, 1000)
        pm.Potential("edge", pt.where(x > 300, -(pm.modelcontext(None)["flat"] ** 2), -np.inf))
        assert (run_fast(None, 20, tune=50).posterior["x"] > 300).all()


def test_an_impossible_start_names_its_term():
    with pm.Model() as model, pytensor.config.change_flags(mode="FAST_COMPILE"):
        pm.Normal("a")
        pm.Uniform("b", default_transform=None)
        with pytest.raises(SamplingError, match=r"^The log density of 'b' is -inf at the start"):
            MALA().step(model.initial_point() | {"b": np.array(3.0)})


@pytest.mark.parametrize("kappa", [0.01, 20], ids=["winding", "straddling"])
def test_an_angle(kappa):
    with pm.Model():
        pm.VonMises("angle", np.pi, kappa)
        pm.Normal("other")
        idata = run_fast(None)
    assert idata.sample_stats["n_steps"].max() < 50
    angle = idata.posterior["angle"]
    assert_mean(np.cos(angle), stats.vonmises(kappa, np.pi).expect(np.cos))
    assert_mean(angle > 0, 0.5)


def test_a_hierarchy_of_angles_with_empty_groups():
    with pm.Model():
        mean = pm.VonMises("mean", np.pi, 4)
        angles = pm.VonMises("angles", mean, 2, shape=5)
        pm.VonMises("y", angles[[0, 0, 1]], 4, observed=[3.0, -3.0, np.pi])
        idata = run_fast(None)
    assert idata.sample_stats["n_steps"].max() < 50
    apart = idata.posterior["angles"][..., 2:] - idata.posterior["mean"]
    assert_mean(np.cos(apart), stats.vonmises(2).expect(np.cos))
    assert_mean(idata.posterior["mean"] > 0, 0.5)


def test_ties_in_a_stored_order_are_no_disagreement():
    with pm.Model():
        pm.Deterministic("order", pt.argsort(pt.round(pm.Normal("x", shape=20))))
        draws = run_fast(None, 20, tune=50).posterior
    ordered = np.take_along_axis(np.round(draws["x"].values), draws["order"].values, -1)
    assert (np.diff(ordered) >= 0).all()


@pytest.mark.parametrize("form", [MAPPED, UNMAPPED], ids=["mapped", "unmapped"])
def test_rounding_in_a_huge_count_is_no_disagreement(form):
    with pm.Model() as model:
        pm.Binomial("k", 10**12, 0.3)
    assert Target(model, model.value_vars).checked(form) == form
