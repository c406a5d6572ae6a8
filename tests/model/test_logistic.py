"""A Bernoulli likelihood equals PyMC's."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.special import expit, log_expit

from tests.harness import compiled, logp_at

SPELLINGS = {
    "logit_p": lambda x: {"logit_p": x},
    "invlogit": lambda x: {"p": pm.Deterministic("p", pm.math.invlogit(x))},
    "by hand": lambda x: {"p": 1 / (1 + pt.exp(-x))},
}


@pytest.mark.parametrize(
    ("spelling", "shape"), [("logit_p", (2501,)), ("invlogit", (7, 9)), ("by hand", (40,))]
)
def test_density_and_gradient_hold_far_into_the_tails(spelling, shape):
    rng = np.random.default_rng(0)
    x, y = np.asfortranarray(rng.normal(size=shape)), rng.integers(2, size=shape)
    with pm.Model() as model:
        pm.Bernoulli("y", **SPELLINGS[spelling](pm.Flat("b") * x), observed=y)
    target, signs, grad = compiled(model), 2 * y - 1, np.empty((1, 1))
    for b in 0.0, 1e-9, -0.7, 40.0, 1e6:
        logp = target.bind({})(np.array([[b]]), grad)
        assert logp == pytest.approx(log_expit(signs * b * x).sum(), rel=1e-13)
        assert grad.item() == pytest.approx((signs * x * expit(-signs * b * x)).sum(), rel=1e-11)
    assert logp_at(target, np.nan) == -np.inf


def test_follows_new_data_and_refuses_wrong_ones():
    with pm.Model() as model:
        x, y = pm.Data("x", np.ones(3)), pm.Data("labels", np.array([0, 1, 1]))
        pm.Bernoulli("y", logit_p=pm.Flat("b") * x, observed=y)
        target = compiled(model)
        pm.set_data({"x": [1.0, 2.0], "labels": [1, 0]})
        assert logp_at(target, 3) == pytest.approx(log_expit([3, -6]).sum())
        for label in 2, -1:
            pm.set_data({"labels": [1, label]})
            assert logp_at(target, 3) == -np.inf
        pm.set_data({"labels": [1, 0, 0]})
        with pytest.raises(ValueError, match="shapes"):
            logp_at(target, 3)


@pytest.mark.parametrize(
    "p", [lambda b: 0.2 + 0.8 * pt.sigmoid(b * np.arange(40)), pt.sigmoid], ids=["guess", "scalar"]
)
def test_other_probabilities_equal_pymcs(p):
    with pm.Model() as model:
        pm.Bernoulli("y", p(pm.Flat("b")), observed=np.arange(40) % 2)
    target, logp = compiled(model), model.compile_logp(mode="FAST_COMPILE")
    assert logp_at(target, 0.1) == pytest.approx(logp({"b": 0.1}))
