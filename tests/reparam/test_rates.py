"""Hierarchies of Beta, Gamma and Dirichlet variables, down to the very end of the neck."""

import decimal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_mala import KineticMALA
from pymc_mala._model.form import MAPPED
from pymc_mala._model.target import Target
from pymc_mala._reparam import special
from tests.backend.compare import Inputs
from tests.harness import assert_distribution, run_fast
from tests.reparam.test_finding import kinds

pytestmark = pytest.mark.slow

SPELLINGS = {
    "Gamma": [
        lambda m, k: pm.Gamma("x", k, k / m, shape=3),
        lambda m, k: pm.Gamma("x", mu=m, sigma=k**-0.5, shape=(3, 1)),
        lambda m, k: pm.InverseGamma("x", k + 1, k * m, shape=3),
        lambda m, k: pm.InverseGamma("x", mu=m, sigma=k**-0.5),
        lambda m, k: pm.ChiSquared("x", k, shape=3),
    ],
    "Beta": [
        lambda m, k: pm.Beta("x", m * k, (1 - m) * k, shape=3),
        lambda m, k: pm.Beta("x", mu=m, nu=k * np.arange(1, 4)),
        lambda m, k: pm.Beta("x", mu=m, sigma=0.1 / pt.sqrt(1 + k), shape=3),
    ],
    "Dirichlet": [
        lambda m, k: pm.Dirichlet("x", k * pt.stack([m, 1 - m])),
        lambda m, k: pm.Dirichlet("x", k * m * pm.Data("a", [[1.0, 2, 3]] * 2), shape=(2, 3)),
    ],
}
each_spelling = pytest.mark.parametrize(
    ("kind", "index"), [(kind, i) for kind in SPELLINGS for i in range(len(SPELLINGS[kind]))]
)


def hierarchy(kind, index, log_concentration):
    with pm.Model() as model:
        k = pt.exp(pm.Normal("log_k", *log_concentration))
        SPELLINGS[kind][index](pm.Beta("m", 5, 5), k)
    return model


@each_spelling
def test_the_density_is_a_standard_normals_at_a_huge_concentration(kind, index):
    """PyMC's own form has no digit left there. Building the density checks it at a small one."""
    model = hierarchy(kind, index, (1, 1))
    target = Target(model, model.value_vars)
    density = target.bind({}, MAPPED)
    assert kinds(model) == {"x": kind}
    z = np.r_[70.0, 0, np.random.default_rng(0).normal(size=target.layout.size - 2)]
    logp = density(z[None], grad := np.empty((1, z.size)))
    expected = stats.norm(1).logpdf(70) + stats.beta(5, 5).logpdf(0.5) + np.log(0.25)
    assert logp == pytest.approx(expected + stats.norm.logpdf(z[2:]).sum(), abs=1e-6)
    np.testing.assert_allclose(grad[0], np.r_[-69, 0, -z[2:]], atol=1e-9)


@pytest.mark.parametrize("kind", SPELLINGS)
def test_a_wide_prior_on_the_concentration_is_recovered(kind):
    posterior = run_fast(KineticMALA(model=hierarchy(kind, 0, (25, 5)))).posterior
    assert_distribution(posterior["log_k"], stats.norm(25, 5))
    assert_distribution(posterior["m"], stats.beta(5, 5))


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_named_dimensions():
    import pymc.dims as pmd

    with pm.Model(coords={"group": range(4), "share": range(3)}) as model:
        k = pmd.HalfNormal("k", 5, dims="group")
        pmd.Gamma("a", k, k), pmd.Beta("b", k, 2.0)
        pmd.Dirichlet("c", k * pmd.as_xtensor(np.ones(3), dims=("share",)), core_dims="share")
    assert Target(model, model.value_vars).compile(MAPPED) == ["a", "b", "c"]


def test_other_transforms_and_fixed_priors_are_passed_over():
    with pm.Model() as model:
        k = pm.Gamma("k", 2, 1)
        pm.Gamma("untransformed", k, 1, default_transform=None)
        pm.Beta("logged", k, 1, default_transform=pm.distributions.transforms.log)
        pm.Dirichlet("fixed", [1, 2])
    assert kinds(model) == {}


def test_cumulants_keep_their_digits():
    w = np.array([-900, -30, -1, -1e-3, -9e-5, 1e-12, 1e-7, 1.1e-4, 0.3, 40, 599, 601, 900])
    inputs = Inputs()
    x = inputs.add(w)
    shares = 1e-12, 0.01, 0.5
    found = inputs.evaluated(
        [
            special.poisson_cumulant(x),
            *[special.bernoulli_cumulant(x, np.float64(r)) for r in shares],
        ]
    )
    with decimal.localcontext(prec=80):
        exact = [*map(decimal.Decimal, w)]
        expected = [[v.exp() - 1 - v for v in exact]] + [
            [(1 - r + r * v.exp()).ln() - r * v for v in exact]
            for r in map(decimal.Decimal, shares)
        ]
    np.testing.assert_allclose(found, np.array(expected, float), rtol=1e-10)


def test_stirlings_error():
    """δ(a) − δ(a + 1) = (a + ½) log(1 + 1/a) − 1, across the change of method too."""
    a = np.array([1e-8, 0.3, 7, 14.5, 15.1, 40])
    inputs = Inputs()
    x = inputs.add(a)
    [found] = inputs.evaluated([special.stirling_error(x) - special.stirling_error(x + 1)])
    np.testing.assert_allclose(found, (a + 0.5) * np.log1p(1 / a) - 1, rtol=1e-9)
