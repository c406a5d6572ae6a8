"""Moves between modes are exact, however poor the modes' centres, shapes and weights."""

from types import SimpleNamespace

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_mala import KineticMALA
from pymc_mala._chain.modes import Move
from pymc_mala._chain.saved import save
from pymc_mala._kernel.records import DRAW
from pymc_mala._modes import warp
from pymc_mala._modes.laplace import Mode
from tests.harness import SEED, assert_mean, assert_moments, python_normal

WEIGHTS, MEANS, SDS = np.array([0.2, 0.5, 0.3]), np.array([-7.0, 0, 2]), np.array([0.5, 1, 0.6])


@pytest.fixture(scope="module")
def mixture():
    """Two of its modes overlap. The second coordinate is an angle."""
    with pm.Model() as model:
        x, angle = pm.NormalMixture("x", WEIGHTS, MEANS, SDS), pm.VonMises("angle", 3, 1)
        pm.Normal("y", x + pt.sin(angle), 1)
    return model


def poor_modes(is_diagonal=False):
    rng, modes = np.random.default_rng(0), []
    for label, (mean, width, logp) in enumerate([(-6.6, 0.9, -4), (0.5, 0.6, 0), (1.5, 1.3, 0)]):
        cholesky = (np.eye(3) + np.tril(rng.uniform(-0.3, 0.3, (3, 3)))) / width
        cholesky = np.diag(cholesky)[None].copy() if is_diagonal else cholesky
        modes.append(Mode(label, np.array([mean, 2.5 + label, mean]), logp, cholesky, False))
    return modes


def chain_among(step, modes):
    sampler, rng, start = step._sampler, np.random.default_rng(SEED), modes[0].centre
    chain = sampler.start({}, start, np.zeros(start.size, bool), rng, True)
    chain.go_to(Move(start, modes))
    return chain


def advance(chain, count):
    draws, statistics = np.empty((count, chain.kernel.here.shape[1])), np.empty(count, DRAW)
    chain.advance(draws, statistics)
    return draws, statistics


def check_exactness(method, model, modes, damage=lambda jumps: None):
    chain = chain_among(method(model=model, multistart=False, reparam=False), modes)
    damage(chain.jumps)
    advance(chain, 400)
    chain.stop_tuning()
    draws, statistics = advance(chain, 20_000)
    x, angle, y = draws.T
    edges = np.array([-7, -3, 0, 1, 2.5])
    below = stats.norm.cdf(edges[:, None], MEANS, SDS) @ WEIGHTS
    assert_mean((x[:, None] < edges)[None], below)
    assert_mean(np.cos(angle - 3)[None], stats.vonmises(1).expect(np.cos))
    assert_moments((y - x - np.sin(angle))[None], 0, 1)
    exact = np.log(stats.norm.pdf(x[:, None], MEANS, SDS) @ WEIGHTS)
    exact += stats.vonmises.logpdf(angle, 1, 3) + stats.norm.logpdf(y, x + np.sin(angle))
    return statistics["lp"] - exact


@pytest.mark.parametrize("is_diagonal", [False, True])
def test_draws_are_exact_under_poor_modes(method, mixture, is_diagonal):
    errors = check_exactness(method, mixture, poor_modes(is_diagonal))
    np.testing.assert_allclose(errors, 0, atol=1e-5)


def test_they_are_not_without_the_jacobian(mixture):
    def drop_volumes(jumps):
        jumps._warp.numbers[warp.LOG_VOLUME] = 0

    with pytest.raises(AssertionError, match="is off"):
        check_exactness(KineticMALA, mixture, poor_modes(), drop_volumes)


def test_nor_without_the_ratio_of_the_proposals(mixture, monkeypatch):
    monkeypatch.setattr(warp, "_log_alpha", numba.njit(lambda _, old, new, change: change))
    floats, integers = numba.types.CPointer(numba.float64), numba.types.CPointer(numba.int64)
    broken = numba.cfunc(numba.float64(floats, floats, integers))(warp._jump)
    monkeypatch.setattr(warp, "jump", SimpleNamespace(address=broken.address))
    with pytest.raises(AssertionError, match="is off"):
        check_exactness(KineticMALA, mixture, poor_modes())


def test_the_gradient_is_that_of_the_density(mixture):
    step = KineticMALA(model=mixture, multistart=False, reparam=False)
    jumps = chain_among(step, poor_modes()).jumps
    for place, z in enumerate(np.random.default_rng(0).normal(0, 0.7, (3, 3))):
        jumps.place, grad = place, np.empty(3)
        ends = [[jumps.through_python(z + h, grad) for h in (x, -x)] for x in 1e-6 * np.eye(3)]
        jumps.through_python(z, grad)
        np.testing.assert_allclose(grad, -np.diff(ends)[:, 0] / 2e-6, atol=1e-5)


def test_a_python_op_is_called_and_its_error_is_raised():
    calls = []

    def hook(_):
        calls.append(None)
        if len(calls) == limit:
            raise KeyError("the model's own")

    limit, step = 0, KineticMALA(model=python_normal(hook), multistart=False)
    modes = [Mode(k, np.full(2, k - 0.5), 0.0, np.eye(2), False) for k in range(2)]
    chain = chain_among(step, modes)
    advance(chain, 40)
    chain.stop_tuning()
    assert_moments(advance(chain, 1500)[0][None], 0, 1)
    saved = save(chain)
    for later in range(1, 8):  # in a transition, or in a jump
        chain = step._sampler.resume(saved)
        limit = len(calls) + later
        with pytest.raises(KeyError, match="the model's own"):
            advance(chain, 10)
