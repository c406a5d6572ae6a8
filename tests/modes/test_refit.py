"""Modes are fitted again only where Laplace's approximation misses much of their mass."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_mala import KineticMALA
from pymc_mala._chain.modes import ModeStatus
from pymc_mala._modes.peaks import log_shares
from pymc_mala._modes.refit import refit
from tests.harness import SEED, assert_mean, run_fast
from tests.modes.models import two_normals_step


def refitted(step):
    target = step._sampler.target
    start = np.zeros(target.layout.size)
    rng = np.random.default_rng(SEED)
    density = step._sampler.start({}, start, np.ones(start.size, bool), rng, True).density
    modes = list(target.multistart.shared(density, 24, 256).modes)
    return modes, refit(density, modes, rng)


@pytest.fixture(scope="module")
def shoulder():
    """The mode at −12 has a twentieth of the mass in its peak, and a quarter in a wide shoulder."""
    with pm.Model():
        x = pm.Flat("x", shape=2)
        parts = [
            np.log(weight) + pm.logp(pm.Normal.dist(centre, width), x).sum()
            for weight, centre, width in [(0.7, 4, 0.5), (0.05, -12, 0.3), (0.25, -12, 1.5)]
        ]
        pm.Potential("mixture", pt.logsumexp(pt.stack(parts)))
        return KineticMALA()


def test_normal_modes_keep_their_fit():
    old, new = refitted(two_normals_step())
    assert new is old


def test_a_mode_gains_the_mass_and_the_width_of_its_shoulder(shoulder):
    old, new = refitted(shoulder)
    assert np.exp(log_shares(old))[1] < 0.12
    np.testing.assert_allclose(np.exp(log_shares(new)), [0.7, 0.3], atol=0.08)
    np.testing.assert_allclose(new[1].widths(), np.sqrt((0.3**2 + 5 * 1.5**2) / 6), rtol=0.25)


def test_draws_are_exact_under_the_new_fit(shoulder):
    idata = run_fast(shoulder, tune=300)
    x = idata.posterior["x"].values
    assert (idata.sample_stats["mode_status"] == ModeStatus.JUMPS).all()
    assert_mean(x[..., 0] < -4, 0.3)
    within = 0.05 * -np.expm1(-0.5 / 0.3**2) + 0.25 * -np.expm1(-0.5 / 1.5**2)
    assert_mean(np.linalg.norm(x + 12, axis=-1) < 1, within)
