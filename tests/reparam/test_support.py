"""A map never changes the support: its density is finite exactly where PyMC's is."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

from pymc_mala._model.form import MAPPED
from pymc_mala._model.target import Target
from tests.reparam.test_maps import in_model, kinds_in

pytestmark = pytest.mark.slow

EYE, LOWER = np.eye(3), np.tri(3)
FIRST = {"init_dist": pm.Normal.dist(), "shape": 6}


def by_covariance(root, shape=(2, 3)):
    return pm.MvNormal("x", 0, cov=root @ root.T, shape=shape)


def by_factor(root, shape=(2, 3)):
    return pm.MvNormal("x", 0, chol=root, shape=shape)


def singular_at_zero(s):
    return pt.as_tensor(LOWER)[2, 2].set(s)


def walk_and_season(s, t):
    level = pt.cumsum(t * pm.Normal("steps", shape=6))
    return level + pm.AR("x", pt.stack([t, -t]), s, **FIRST)


# Each has a parameter that is positive, zero and negative in turn.
CASES = {
    "scale": ("Independent", lambda s: pm.StudentT("x", 4, sigma=s, shape=2)),
    "degrees": ("Independent", lambda s: pm.StudentT("x", s, sigma=1 + s**2, shape=2)),
    "factor": ("Independent", lambda s: s * pm.Normal("x", shape=2)),
    "zero sum": ("Independent", lambda s: pm.ZeroSumNormal("x", s, shape=3)),
    "location": ("Independent", lambda s: pm.Normal("x", pt.log(s), shape=2)),
    "gamma": ("Gamma", lambda s: pm.Gamma("x", s, s, shape=2)),
    "inverse gamma": ("Gamma", lambda s: pm.InverseGamma("x", 2, s, shape=2)),
    "beta": ("Beta", lambda s: pm.Beta("x", s, 2 * s, shape=2)),
    "dirichlet": ("Dirichlet", lambda s: pm.Dirichlet("x", pt.stack([3, s, 3]))),
    "walk": ("Series", lambda s: pm.GaussianRandomWalk("x", sigma=s, **FIRST)),
    "persistence": ("Series", lambda s: s * pm.AR("x", s[None], 1, **FIRST)),
    "season's scale": ("StateSpace", lambda s: walk_and_season(s, 0.5)),
    "season's coefficients": ("StateSpace", lambda s: walk_and_season(1, s)),
    "mixed": ("Groups", lambda s: (s * LOWER) @ pm.Normal("x", shape=(3, 2))),
    "diagonal covariance": ("Groups", lambda s: by_covariance(s * EYE)),
    "diagonal factor": ("Groups", lambda s: by_factor(pt.diag(pt.stack([s, 1, 2])))),
    "constant factor": ("Groups", lambda s: s * by_covariance(pt.as_tensor(-EYE))),
    "triangle": ("Groups", lambda s: by_factor(singular_at_zero(s))),
    "made a triangle": ("Groups", lambda s: by_factor(pt.tril(singular_at_zero(s)))),
    "wide": ("Groups", lambda s: by_covariance(s * np.c_[EYE, EYE])),
    "one diagonal covariance": ("Dense", lambda s: by_covariance(s * EYE, 3)),
    "one diagonal factor": ("Dense", lambda s: by_factor(s * EYE, 3)),
    "one triangle": ("Dense", lambda s: by_factor(singular_at_zero(s), 3)),
    "one row": ("Dense", lambda s: by_factor(singular_at_zero(s), (1, 3))),
    "one covariance for many": ("Panel", lambda s: by_covariance(s * np.eye(13), (9, 13))),
    "one triangle for many": ("Panel", lambda s: by_factor(s * np.tri(13), (9, 13))),
    "precision": ("Dense", lambda s: pm.MvNormal("x", 0, tau=s * EYE, shape=3)),
}


@pytest.mark.parametrize("name", CASES)
def test_a_parameter_of_either_sign_or_zero(name):
    kind, define = CASES[name]
    with pm.Model() as model:
        s = pm.Normal("s", 1, 1)
        pm.Potential("data", -(pt.tanh(define(s) - 0.3) ** 2))
    target = Target(model, model.value_vars)
    density = target.bind({}, MAPPED)
    assert kind in kinds_in(density)
    for each in (x for x in density.map.placements if x.block.is_latent):
        density.map.parameters[each.parameters] = 0.3
    pymcs = model.compile_logp(mode=Mode("py", "fast_run"))
    for value in 1.5, 0.0, -1.5:
        z = np.r_[value, np.random.default_rng(0).normal(size=target.layout.size - 1)]
        with np.errstate(all="ignore"):
            if np.isfinite(pymcs(target.layout.unflatten(z))):
                position, logp = in_model(density, z)
                assert logp == pytest.approx(pymcs(target.layout.unflatten(position)), abs=1e-5)
            else:
                assert not np.isfinite(density(z[None], np.empty((1, z.size))))
