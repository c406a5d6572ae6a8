"""A large Cholesky factor's gradient is PyTensor's, for less work."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import toposort

from pymc_mala import KineticMALA
from pymc_mala._graph import cholesky
from pymc_mala._graph.routines import WithGradient, without_own_gradients
from pymc_mala._model.form import MAPPED, UNMAPPED
from pymc_mala._steps.langevin import sampler_of

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("shape", [(48, 48), (2, 51, 51), (195, 195)])
def test_the_gradient_is_pytensors(shape):
    rng, matrix = np.random.default_rng(0), pt.tensor(shape=(None,) * len(shape))
    root = rng.normal(size=shape)
    example = {matrix: root @ root.mT + shape[-1] * np.eye(shape[-1])}
    total = (pt.linalg.cholesky(matrix) * rng.normal(size=shape)).sum()
    halved = cholesky.with_factors_by_halves(total, example)
    assert any(isinstance(node.op, WithGradient) for node in toposort([halved]))
    [ours] = without_own_gradients([pytensor.grad(halved, matrix)])
    both = pytensor.function([matrix], [ours, pytensor.grad(total, matrix)], Mode("py", None))
    np.testing.assert_allclose(*both(example[matrix]), atol=1e-12)


def marginal_process(size):
    with pm.Model() as model:
        times = pm.Data("times", np.arange(size, dtype=float)[:, None])
        covariance = pm.gp.cov.Matern32(1, pm.Gamma("length", 4, 1))(times)
        covariance += pm.HalfNormal("noise") * pt.eye(times.shape[0])
        pm.MvNormal("y", 0, covariance, observed=pm.Data("seen", np.sin(np.arange(size))))
    return model


def density_of(model, form=UNMAPPED, **options):
    target = sampler_of(KineticMALA(model=model, reparam=form == MAPPED, **options)).target
    return target, target.bind(target.example, form)


def gradient(density):
    density(np.array([[0.8, -0.5]]), grad := np.empty((1, 2)))
    return grad[0]


def test_it_takes_less_work_and_stays_right_when_the_data_shrink(monkeypatch):
    model = marginal_process(100)
    target, density = density_of(model)
    monkeypatch.setattr(cholesky, "_HALVED_FROM", ())
    plain_target, plain = density_of(model)
    assert density.work < 0.8 * plain.work
    np.testing.assert_allclose(gradient(density), gradient(plain), rtol=1e-9)
    for size in 7, 1:
        pm.set_data({"times": np.arange(size, dtype=float)[:, None], "seen": np.ones(size)}, model)
        ours, theirs = (gradient(x.bind(x.example)) for x in (target, plain_target))
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_a_mode_that_the_user_chose_keeps_pytensors_gradient(monkeypatch):
    model = marginal_process(50)
    halved = gradient(density_of(model)[1])
    monkeypatch.delattr(cholesky, "_by_halves")
    _, in_python = density_of(model, compile_kwargs={"mode": "FAST_COMPILE"})
    np.testing.assert_allclose(gradient(in_python), halved, rtol=1e-9)


def test_the_dense_map_is_not_also_differentiated_the_long_way():
    with pm.Model() as model:
        process = pm.gp.Latent(cov_func=pm.gp.cov.Matern52(1, pm.Gamma("length", 4, 1)))
        pm.Poisson(
            "y", pt.exp(process.prior("f", np.arange(100.0)[:, None])), observed=np.ones(100)
        )
    # Its factor, product and two solves add 4.3 n³ operations to the model's own 2 n³ and kernel.
    assert density_of(model, MAPPED)[1].work < 3 * density_of(model)[1].work
