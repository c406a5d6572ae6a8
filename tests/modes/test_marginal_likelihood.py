"""The marginal likelihood, against known values."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from benchmarks import exact, hard, multimodal
from pymc_mala import MALA, log_marginal_likelihood
from pymc_mala._chain.bridge import bridge
from pymc_mala._model.normalisation import unnormalised
from tests.harness import SEED, STANDARD_ERRORS
from tests.modes.models import opposite_skews, two_normals_step


def assert_evidence(model, truth, truth_error=0.0, **options):
    result = log_marginal_likelihood(model, random_seed=SEED, quiet=True, **options)
    assert result.ok, result
    assert result.se < 0.05
    assert abs(result.value - truth) < STANDARD_ERRORS * np.hypot(result.se, truth_error)


def test_the_standard_error_is_that_of_the_estimate():
    rng, target, z = np.random.default_rng(SEED), stats.t(5), []
    for _ in range(200):
        draws = np.repeat(target.rvs(250, random_state=rng), 4)  # as from a slow chain
        ratios = [target.logpdf(x) - stats.norm.logpdf(x) for x in (draws, rng.normal(size=2000))]
        value, se = bridge(*ratios)
        z.append(value / se)
    assert abs(np.mean(z)) < STANDARD_ERRORS / np.sqrt(200)
    assert abs(np.std(z) - 1) < STANDARD_ERRORS / np.sqrt(400)


def test_a_prior_alone_integrates_to_one():
    with pm.Model():
        pm.VonMises("angle", 3, 0.5)
        pm.Dirichlet("weights", [1, 2, 3])
        pm.Truncated("bounded", pm.Gamma.dist(2, 1), 1, 4)
        pm.HalfNormal("soft", default_transform=pm.distributions.transforms.log_exp_m1)
        assert_evidence(None, 0, step=MALA())


@pytest.mark.parametrize("centred", [True, False])
def test_learnt_maps(centred):
    with pm.Model() as model:
        hard.schools(exact.SCHOOLS, centred)
    assert_evidence(model, multimodal.schools_evidence(), 1e-4)


def test_reduced_tall_data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20_000, 2))
    y = x @ [0.5, -1] + rng.normal(size=len(x))
    with pm.Model() as model:
        pm.Normal("y", x @ pm.Normal("beta", shape=2), 1, observed=y)
        step = MALA()
    assert step._sampler.target.compiler.tall
    precision, pull = np.eye(2) + x.T @ x, x.T @ y
    gain = pull @ np.linalg.solve(precision, pull) - np.linalg.slogdet(precision)[1]
    assert_evidence(model, stats.norm.logpdf(y).sum() + gain / 2, 1e-6, step=step)


def test_several_modes():
    around = stats.norm.logpdf(6, 0, 100) * 2  # the wide prior is nearly flat over each mode
    assert_evidence(None, around, 1e-4, step=two_normals_step())


@pytest.mark.parametrize("weight", [0.3, 0.5], ids=["apart", "copies"])
@pytest.mark.slow(pymc=6)
def test_modes_that_jumps_cannot_join(weight):
    truth = 81 * stats.norm.logpdf(0, 0, 100) - (64.25 + 80 * 4) / 2e4
    result = log_marginal_likelihood(opposite_skews(weight), random_seed=SEED, draws=600)
    assert result.se < np.log(2) / 10  # so a lost mode or copy would show
    assert abs(result.value - truth) < STANDARD_ERRORS * result.se


def test_an_ordered_prior_is_not_normalised():
    with pm.Model():
        ordered = pm.distributions.transforms.ordered
        pm.Normal("x", shape=3, transform=ordered, initval=[-1, 0, 1])
        result = log_marginal_likelihood(random_seed=SEED)
    assert not result.ok
    assert "'x' rules out a part of its prior" in str(result)
    assert abs(result.value + np.log(6)) < STANDARD_ERRORS * result.se


def test_a_prior_that_may_lack_its_constant_is_named():
    with pm.Model() as model:
        pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist(shape=2))
        pm.CAR("field", np.zeros(2), 1 - np.eye(2), 0.5, 1)
        pm.Normal("x", model["field"])
    assert [text.split("'")[2] for text in unnormalised(model)] == ["root", "field"]


@pytest.mark.parametrize(
    ("define", "message"),
    [
        (lambda: pm.Flat("v"), "'v' has an improper prior.*proper prior"),
        (lambda: pm.HalfFlat("v"), "'v' has an improper prior"),
        (lambda: pm.GaussianRandomWalk("v", init_dist=pm.Flat.dist(), steps=3), "'v' has an impr"),
        (lambda: pm.Poisson("v", 3), "discrete variable 'v'. Sum it out"),
    ],
)
def test_refusals(define, message):
    with pm.Model():
        pm.Normal("child", define())
        with pytest.raises(ValueError, match=message):
            log_marginal_likelihood()
