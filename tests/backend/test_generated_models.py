"""Our density and gradient are the installed PyMC's own, on generated models."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_mala._model.target import Target

pytestmark = pytest.mark.slow

SHAPE = 40, 3  # long enough to be vectorised
ENTRYWISE = [
    lambda x, data: pt.exp(-abs(x)) + pt.softplus(x * data),
    lambda x, data: pt.sigmoid(x) * (x > data),
    lambda x, data: pt.maximum(x, data) - pt.minimum(x, 0.1),
    lambda x, data: pt.clip(x, -0.5, data**2),
    lambda x, data: pt.where((x > 0) & ~(data > 0) | pt.eq(data.round(), 1), x, 2 * x),
    lambda x, data: x * ((7 * data).astype("int64") // 2 % 3),
    lambda x, data: x + pt.floor(3 * x).astype("int8") * (data > 0).sum(axis=0),
    lambda x, data: x * ((x > 0).astype("int64") + (data > x)) ** 2,
    lambda x, data: x[np.argsort(data[:, 0])][:, [2, 0, 0]],
    lambda x, data: x[np.arange(40) % 7, 1].inc(x[:, 0]),
    lambda x, data: x[[3, 5], [0, 2]].set(x[0, 0]),
    lambda x, data: x @ pt.tanh(x[:3]),
    lambda x, data: pt.log1p(x**2).cumsum(axis=0) / 9,
]
REDUCTIONS = [
    lambda x, axis: x.max(axis),
    lambda x, axis: x.min(axis),
    lambda x, axis: x.mean(axis),
    lambda x, axis: pt.logsumexp(x, axis),
    lambda x, axis: x.var(axis),
    lambda x, axis: x.sum(axis) * (x > 1).any(axis) + (x < 2).all(axis),
    lambda x, axis: x.sum(axis) + x.argmax(axis),
]
TERMS = len(REDUCTIONS)


@pytest.mark.parametrize("seed", range(2))
def test_density_and_gradient(seed):
    rng = np.random.default_rng(seed)
    with pm.Model() as model:
        for i, reduce in enumerate(REDUCTIONS):  # each has a variable of its own
            x, data = pm.Flat(f"x{i}", shape=SHAPE), rng.normal(size=SHAPE)
            x = ENTRYWISE[(seed * TERMS + i) % len(ENTRYWISE)](x, data)
            x = x + 0.1 * pt.log(pm.Flat(f"positive{i}", shape=SHAPE))
            pm.Potential(f"term{i}", pt.sin(reduce(x, [None, 0, 1][rng.integers(3)])))
    target, plain = Target(model, model.value_vars), {"mode": "FAST_COMPILE"}
    density, logp, dlogp = (
        target.bind({}),
        model.compile_logp(**plain),
        model.compile_dlogp(**plain),
    )
    assert density.address
    grad = np.empty((1, target.layout.size))
    for i in range(TERMS):
        point = {name: rng.normal(size=SHAPE) for name in target.layout.parts}
        point |= {name: np.exp(x) for name, x in point.items() if name.startswith("positive")}
        assert density(target.layout.flatten(point)[None], grad) == pytest.approx(
            logp(point), rel=1e-11
        )
        np.testing.assert_allclose(grad[0], dlogp(point), rtol=1e-8, atol=1e-11)
        point[f"positive{i}"][tuple(rng.integers(SHAPE))] = -1  # one NaN, which must not be lost
        with np.errstate(invalid="ignore"):
            assert np.isnan(logp(point))
        assert np.isnan(density(target.layout.flatten(point)[None], grad))
