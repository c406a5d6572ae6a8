"""Many vectors with one covariance share one factor in their map, where that loses nothing."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_mala import KineticMALA
from pymc_mala._model.form import MAPPED
from pymc_mala._model.target import Target
from pymc_mala._reparam import find
from pymc_mala._reparam.kinds.panel import Panel
from tests.harness import assert_moments, drive, run_fast
from tests.reparam.test_fields import gradient_once_learnt
from tests.reparam.test_finding import kinds

pytestmark = pytest.mark.slow

UNITS, TIMES = 10, 6
Y = np.random.default_rng(0).normal(0, 0.4, (UNITS, TIMES))
UNIT, TIME = np.divmod(np.random.default_rng(1).permutation(Y.size), TIMES)


def correlations(length=TIMES):
    return 0.7 ** abs(np.subtract.outer(*[np.arange(length)] * 2))


def root(s, length=TIMES):
    return pt.linalg.cholesky(s**2 * correlations(length))


SPELLINGS = {
    "centred": lambda s: pm.MvNormal("x", 0, s**2 * correlations(), shape=Y.shape),
    "by its factor": lambda s: pm.MvNormal("x", 0, chol=root(s), shape=Y.shape),
    "left": lambda s: (root(s) @ pm.Normal("x", shape=Y.T.shape)).T,
    "right": lambda s: 1 + s * pt.dot(pm.Normal("x", shape=Y.shape), root(s).T),
    "flat": lambda s: pm.Normal("x", shape=Y.size).reshape(Y.shape) @ root(s).T,
}


def model_of(spelling="right", rows=slice(None), noise=lambda: pm.HalfNormal("noise")):
    with pm.Model() as model:
        f = SPELLINGS[spelling](pm.HalfNormal("s"))
        pm.Normal("y", f[UNIT[rows], TIME[rows]], noise(), observed=Y[UNIT[rows], TIME[rows]])
    return model


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_learnt_map_makes_the_vectors_standard(spelling):
    model = model_of(spelling)
    density = Target(model, model.value_vars).bind({}, MAPPED)
    [own] = [x for x in density.map.placements if x.block.kind == "Panel"]
    z = np.random.default_rng(0).normal(0, 0.3, (30, density.out_size))
    grad = gradient_once_learnt(density, z)
    np.testing.assert_allclose(grad[:, own.places], -z[:, own.places], atol=1e-3)


def test_vectors_that_are_seen_differently_keep_their_own_factors():
    assert kinds(model_of(rows=slice(5, None))) == {"x": "Groups"}
    assert kinds(model_of(noise=lambda: 1.0 + UNIT)) == {"x": "Groups"}


@pytest.mark.parametrize(("length", "kind"), [(12, "Groups"), (13, "Panel")])
def test_vectors_too_long_for_that_share_one_under_any_likelihood(length, kind):
    with pm.Model() as model:
        f = root(pm.HalfNormal("s"), length) @ pm.Normal("x", shape=(length, UNITS))
        pm.Poisson("y", pt.exp(f), observed=np.ones((length, UNITS)))
    assert kinds(model) == {"x": kind}


def test_coefficients_of_predictors_are_no_panel():
    """The data see sums of them, which a precision for each element would not describe."""
    with pm.Model() as model:
        slopes = pm.MvNormal("x", 0, pm.HalfNormal("s") * correlations(13), shape=(UNITS, 13))
        pm.Normal("y", (slopes[UNIT] * np.resize(Y, (Y.size, 13))).sum(1), observed=Y.ravel())
    assert kinds(model) == {}


@pytest.mark.parametrize("spelling", ["centred", "left"])
def test_the_scale_matches_its_marginal(spelling):
    model, grid = model_of(spelling, noise=lambda: 0.35), np.linspace(-14, 2, 800)
    covariances = [np.exp(2 * x) * correlations() + 0.35**2 * np.eye(TIMES) for x in grid]
    logp = np.array([stats.multivariate_normal(cov=x).logpdf(Y).sum() for x in covariances])
    weights = np.exp(logp - logp.max() + grid - np.exp(2 * grid) / 2)
    mean = np.average(np.exp(grid), weights=weights)
    sd = np.average((np.exp(grid) - mean) ** 2, weights=weights) ** 0.5
    assert_moments(run_fast(KineticMALA(model=model)).posterior["s"], mean, sd, least_ess=400)


def test_a_state_with_a_factor_for_each_vector_resumes_with_those(monkeypatch):
    model = model_of()
    with monkeypatch.context() as patch:
        patch.setattr(find, "KINDS", [x for x in find.KINDS if x is not Panel])
        old = KineticMALA(model=model, rng=1)
        point, _, _ = drive(old, model.initial_point(), 80)
        old.stop_tuning()
        state, expected = old.sampling_state, drive(old, point, 5)[1]
    new = KineticMALA(model=model)
    new.sampling_state = state
    np.testing.assert_allclose(drive(new, point, 5)[1], expected)
