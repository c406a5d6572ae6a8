"""Published experiments, each through pm.sample."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_mala import MALA
from tests import classics
from tests.harness import assert_mean, assert_pima, ess, gaussian, normals, run

pytestmark = pytest.mark.slow(pymc=6)

TEXTBOOK = {"preconditioner": "identity", "steps_per_draw": 1}


@pytest.mark.parametrize("bound", ["none", "hard", "transformed"])
def test_normal_fit(bound):
    with pm.Model():
        options = {"default_transform": None} if bound == "hard" else {}
        sigma = pm.Flat("sigma") if bound == "none" else pm.HalfFlat("sigma", **options)
        pm.Normal("y", pm.Flat("mu"), sigma, observed=classics.DATA)
        # log σ has an SD of 0.022, past the stability limit of ε = 0.08, so there ε is tuned.
        step = MALA(step_size=None if bound == "transformed" else 0.08, **TEXTBOOK)
        idata = run(step, 2000, tune=2000, chains=4, initvals={"mu": 3, "sigma": 3})
    classics.assert_normal_fit(idata.posterior["mu"], idata.posterior["sigma"])


def test_correlated_pair():
    smallest = []
    with gaussian([0, 0], classics.PAIR_COVARIANCE):
        for matrix in np.eye(2), classics.PAIR_COVARIANCE:
            step = MALA(step_size=0.2**0.5, preconditioner=matrix, steps_per_draw=1)
            x = run(step, tune=0, chains=16, initvals={"x": [5.0, 50.0]}).posterior["x"].to_numpy()
            classics.assert_pair(x)
            smallest.append(min(ess(x[:, 200:, i]) for i in range(2)))
    assert smallest[1] > smallest[0]


def test_pima(method, pima):
    with pima:
        assert_pima(run(method(), tune=1000, chains=4).posterior["beta"])


def test_pima_with_the_published_matrix(pima):
    with pima:
        step = MALA(preconditioner=[100, 1, 1, 1, 1, 1, 25, 1], steps_per_draw=2000)
        assert_pima(run(step, 2500, tune=200, chains=4).posterior["beta"])


def test_five_thousand_dimensions():
    with pm.Model():
        first = pm.Uniform("first", 0, 1, default_transform=None)
        pm.Potential("waves", pt.log(pt.sin(8.5 * first) ** 2) + first)
        pm.Normal("rest", shape=4999)
        start = {"first": 0.4, "rest": np.zeros(4999)}
        step = MALA(step_size=0.16, **TEXTBOOK)
        idata = run(step, 40_000, tune=0, chains=1, initvals=start, var_names=["first"])
    assert list(idata.posterior) == ["first"]
    classics.assert_wavy(idata.posterior["first"], idata.sample_stats["acceptance_rate"])


@pytest.mark.parametrize("size", [10, 100, 1000, 10_000])
def test_optimal_scaling(size):
    """ε = 1.65 d^(−1/6) gives 0.574 in the limit, and tuning finds the ε that does at any d."""

    def acceptance(epsilon):  # log α = (ε²/8)(|x|² − |y|²), simulated from its three χ² parts
        rng, count = np.random.default_rng(0), 200_000
        radius, along = np.sqrt(rng.chisquare(size, count)), rng.normal(size=count)
        across = epsilon**2 * rng.chisquare(size - 1, count)
        after = ((1 - epsilon**2 / 2) * radius + epsilon * along) ** 2 + across
        return np.exp(np.minimum(0, epsilon**2 / 8 * (radius**2 - after))).mean()

    with normals(np.zeros(size), 1):
        step = MALA(preconditioner="identity", steps_per_draw=10)
        counts = run(step, 200, chains=1, tune=600).sample_stats
    epsilon = float(counts["step_size"][0, 0])
    assert_mean(counts["acceptance_rate"], acceptance(epsilon), truth_error=0.001, least_ess=30)
    # Tuning saw 2,000 transitions or more, with acceptance of SD under 0.5 and slope 1.15 in log ε.
    error = 5 * 0.5 / np.sqrt(2000)
    assert acceptance(epsilon) == pytest.approx(0.574, abs=error)
    limit = (8 * stats.norm.isf(0.574 / 2)) ** (1 / 3)
    assert epsilon * size ** (1 / 6) == pytest.approx(limit, rel=error + 0.3 / size)
