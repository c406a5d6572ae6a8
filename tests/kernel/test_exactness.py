"""The transition is exact, and the checks that say so can fail."""

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_mala import MALA, KineticMALA, as_model
from pymc_mala._kernel import loop, noise, records
from tests.harness import (
    KINDS,
    assert_distribution,
    assert_mean,
    assert_moments,
    gaussian,
    preconditioner_of_kind,
    run,
    run_fast,
)

COVARIANCE = np.array([[1.5, 0.35], [0.35, 1.0]])


@pytest.mark.parametrize("size", [3, 37])
@pytest.mark.parametrize("kind", KINDS)
def test_acceptance_ratio_equals_scipys(kind, size):
    seen = []

    def density(x):  # skewed, and not separable
        seen.append(x)
        return np.sum(2 * x - np.exp(x)) - x.sum() ** 2 / 50, 2 - np.exp(x) - x.sum() / 25

    rng, epsilon = np.random.default_rng(0), 0.45
    given, matrix = preconditioner_of_kind(kind, size, rng)
    model = as_model(density, np.zeros(size))
    step = MALA(step_size=epsilon, preconditioner=given, steps_per_draw=1, model=model, rng=0)

    def log_proposal(to, start):
        mean = start + epsilon**2 / 2 * matrix @ density(start)[1]
        return stats.multivariate_normal(mean, epsilon**2 * matrix).logpdf(to)

    point, below_one = model.initial_point(), 0
    for _ in range(40):
        x = point["x"]
        point, [row] = step.step(point)
        y = seen[-1]
        ratio = density(y)[0] - density(x)[0] + log_proposal(x, y) - log_proposal(y, x)
        assert row["acceptance_rate"] == pytest.approx(min(1, np.exp(ratio)), rel=1e-9)
        assert np.array_equal(point["x"], y if row["n_accepted"] else x)
        assert row["lp"] == pytest.approx(density(point["x"])[0])
        below_one += ratio < 0
    assert below_one >= 5


@pytest.fixture(scope="module")
def awkward():
    """A skewed variable, one with hard edges, and a correlated pair."""
    with pm.Model() as model:
        pm.Gamma("skewed", 3, 1)
        pm.TruncatedNormal("bounded", 0, 0.4, lower=0, upper=1, default_transform=None)
        residual = pm.Flat("pair", shape=2)
        pm.Potential("density", -residual @ np.linalg.inv(COVARIANCE) @ residual / 2)
    return model


def check_exactness(method, model, kind):
    given, matrix = preconditioner_of_kind(kind, 4, np.random.default_rng(0))
    # Large for the bounded variable, whose SD is 0.2: over a third of proposals are rejected.
    options = {"damping": 0.5} if method is KineticMALA else {}
    epsilon = 0.37 / np.sqrt(matrix[1, 1])
    step = method(
        step_size=epsilon, preconditioner=given, steps_per_draw=25, model=model, **options
    )
    idata = run_fast(step, 10_000, tune=100)
    assert_distribution(idata.posterior["skewed"], stats.gamma(3))
    assert_distribution(idata.posterior["bounded"], stats.truncnorm(0, 2.5, scale=0.4))
    pair = idata.posterior["pair"].to_numpy()
    assert_distribution(pair[..., 0], stats.norm(0, np.sqrt(1.5)))
    assert_mean(pair[..., 0] * pair[..., 1], 0.35)
    assert idata.sample_stats["acceptance_rate"].mean() < 0.67


@pytest.mark.parametrize("kind", KINDS)
def test_harness_passes(method, awkward, kind):
    check_exactness(method, awkward, kind)


def rebuild_kernel(monkeypatch, **replacements):
    """Compile the real loop around a broken part, apart from the disk cache."""
    for name, function in replacements.items():
        monkeypatch.setattr(loop, name, numba.njit(function))
    monkeypatch.setattr(loop, "run", numba.njit(error_model="numpy")(loop.run.py_func))


def drop_the_hastings_term(monkeypatch):
    right = loop.log_acceptance

    def metropolis_ratio(state, factor, there, epsilon):
        change = state.caller.proposal_logp - state.transition.logp
        return 0 * right(state, factor, there, epsilon) + change

    rebuild_kernel(monkeypatch, log_acceptance=metropolis_ratio)


def test_harness_fails_without_the_hastings_term(awkward, monkeypatch):
    drop_the_hastings_term(monkeypatch)
    with pytest.raises(AssertionError, match="is off"):
        check_exactness(MALA, awkward, "dense")


def drop_the_momentum_flip(monkeypatch):
    right, momentum = loop.propose, records.MOMENTUM

    def propose_without_flip(state, factor, here, there, persistence):
        right(state, factor, here, there, persistence)
        for i in range(here.shape[1]):
            here[momentum, i] *= -1

    rebuild_kernel(monkeypatch, propose=propose_without_flip)


def test_harness_fails_without_the_momentum_flip(awkward, monkeypatch):
    drop_the_momentum_flip(monkeypatch)
    with pytest.raises(AssertionError, match="is off"):
        check_exactness(KineticMALA, awkward, "dense")


def test_large_step_on_a_correlated_gaussian(method):
    model = gaussian([0, 0], COVARIANCE)
    step = method(step_size=1.4, preconditioner="identity", steps_per_draw=3, model=model)
    x = run_fast(step, 20_000).posterior["x"].to_numpy()
    assert_moments(x, 0, np.sqrt(np.diag(COVARIANCE)))
    assert_mean(x[..., 0] * x[..., 1], 0.35)


@pytest.mark.parametrize("value", [np.nan, -np.inf, np.inf])
def test_nonfinite_region_is_rejected_and_counted(method, value):
    with pm.Model():
        x = pm.Normal("x", initval=0.0)
        pm.Potential("wall", pt.where(x > 1, pm.Data("value", value), 0.0))
        idata = run_fast(method(), 2000)
    assert idata.posterior["x"].max() <= 1
    assert_distribution(idata.posterior["x"], stats.truncnorm(-np.inf, 1))
    counts = idata.sample_stats
    assert 0 < counts["n_nonfinite"].sum() <= counts["n_rejected"].sum()
    assert not counts["diverging"].any()


def test_density_that_is_infinite_at_its_edges_keeps_its_support(method):
    with pm.Model():
        pm.Beta("x", 0.5, 0.5, default_transform=None)
        idata = run_fast(method(max_steps_per_draw=64))
    x = idata.posterior["x"].to_numpy()
    assert 0 < x.min() < 0.1
    assert 0.9 < x.max() < 1
    assert idata.sample_stats["n_nonfinite"].sum() > 0


def test_transformed_variables_have_their_jacobians():
    with pm.Model() as model:
        pm.Dirichlet("simplex", [1.0, 2.0, 3.0])
        pm.LKJCholeskyCov("cov", n=2, eta=2, sd_dist=pm.Gamma.dist(6, 2, shape=2))
        ordered = pm.distributions.transforms.ordered
        pm.Normal("ordered", shape=2, transform=ordered, initval=np.array([-1.0, 1.0]))
        pm.Uniform("interval", -1, 3)
        pm.ZeroSumNormal("zero_sum", shape=3)
    for method in MALA, KineticMALA:
        posterior = run_fast(method(model=model), 2000).posterior
        simplex = stats.dirichlet([1, 2, 3])
        assert_moments(posterior["simplex"], simplex.mean(), np.sqrt(simplex.var()))
        assert_distribution(posterior["cov_corr"][..., 0, 1], stats.beta(2, 2, -1, 2))
        assert_distribution(posterior["cov_stds"][..., 1], stats.gamma(6, scale=0.5))
        assert_moments(
            posterior["ordered"], np.array([-1, 1]) / np.sqrt(np.pi), np.sqrt(1 - 1 / np.pi)
        )
        assert_distribution(posterior["interval"], stats.uniform(-1, 4))
        assert_moments(posterior["zero_sum"], 0, np.sqrt(2 / 3))


def test_given_matrix_follows_the_order_of_vars(method):
    with pm.Model():
        a, b = pm.Normal("a", 0, 0.001), pm.Normal("b", 0, 1000)
        step = method([b, a], preconditioner=[1e6, 1e-6], step_size=1.0, steps_per_draw=4)
        idata = run(step)
    assert_moments(idata.posterior["a"], 0, 0.001)
    assert_moments(idata.posterior["b"], 0, 1000)


@pytest.fixture(scope="module")
def long_and_skewed():
    with pm.Model() as model:
        pm.Gamma("x", 3, 1, shape=loop._LONG_NOISE + 3)
    return model


def check_gathered_refreshments(model, kind):
    size, rng = loop._LONG_NOISE + 3, np.random.default_rng(0)
    given, _ = preconditioner_of_kind(kind, size, rng)
    options = {"damping": 0.4, "target_accept": 0.7, "steps_per_draw": 100}
    idata = run_fast(KineticMALA(preconditioner=given, model=model, **options), 2000, tune=100)
    assert (0.4 * idata.sample_stats["step_size"] < loop._LEAST_REFRESH).all()
    x = idata.posterior["x"].to_numpy()
    # Averages over all coordinates show a far smaller bias than any one of them would.
    assert_mean(x.mean(axis=-1), 3)
    assert_mean(((x - 3) ** 2).mean(axis=-1), 3)
    assert_mean((x < 1).mean(axis=-1), stats.gamma(3).cdf(1))


@pytest.mark.parametrize("kind", ["identity", "low_rank"])
def test_gathered_refreshments_keep_a_skewed_target(long_and_skewed, kind):
    check_gathered_refreshments(long_and_skewed, kind)


@pytest.mark.parametrize("damage", [drop_the_hastings_term, drop_the_momentum_flip])
def test_skewed_low_rank_check_fails_with_a_broken_kernel(long_and_skewed, damage, monkeypatch):
    damage(monkeypatch)
    with pytest.raises(AssertionError, match="is off"):
        check_gathered_refreshments(long_and_skewed, "low_rank")


@pytest.mark.parametrize("persistence", [0.0, 0.5, 0.9, 0.99])
def test_gathered_refreshments_keep_the_mean_damping(persistence):
    @numba.njit
    def shares(generator, row, size):
        bits = generator.bit_generator
        return [loop._draw_noise(address, bits, row, size, persistence) for _ in range(20_000)]

    size, address = loop._LONG_NOISE, noise.by_address.address
    kept = np.array(shares(np.random.default_rng(0), records.new_points(size)[0, 0], size))
    assert kept.mean() == pytest.approx(persistence, abs=1e-12 + 5 * stats.sem(kept))
    assert (kept == 1).any() == (persistence > 1 - loop._LEAST_REFRESH)
