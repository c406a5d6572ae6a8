"""A `scan` with `until`, and its gradient, against PyTensor's own."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.scan import until

from pymc_mala._compat.distributions import stabilised
from tests.backend.compare import Inputs, in_python
from tests.harness import compiled, program_of


def scan(*args, **kwargs):
    return pytensor.scan(*args, **kwargs, return_updates=False)


def roots(a, n_steps=40):
    def improve(x, a):
        new = x - (x**3 + x - a) / (3 * x**2 + 1)
        return new, until(abs(new - x).max() < 1e-6)

    return scan(improve, outputs_info=[pt.ones_like(a)], non_sequences=[a], n_steps=n_steps)


def spending(a):
    """A sequence that has a gradient, and an output that is not fed back."""

    def spend(cost, total, a):
        return [total + cost * a[0], pt.sin(total) * a[1]], until(total > 2)

    costs = pt.exp(pt.tanh(a[2]) * np.linspace(-1, 0, 60))
    total, seen = scan(spend, [costs], [a[3] / 9, None], [a])
    return [total[-1], seen.sum(), seen[-1]]


def two_lags(a):
    def grow(older, old, a):
        return older * a[0] + old + 0.3, until(old > 9)

    path = scan(grow, None, [{"initial": a[1:3], "taps": [-2, -1]}], [a], n_steps=99)
    return [path[-1], path[0], path[1:].sum()]


def summaries(a):
    path = roots(a)
    return [path.shape[0], path.mean(axis=0), (path**2).sum(axis=1).max(), path[::-1][1:, 0].sum()]


def for_each_element(a):
    return [scan(lambda x: roots(x)[-1], [a])]


def at_its_limit(a):
    return [roots(a, n_steps=2)[-1]]


def last(a):
    return [roots(a)[-1]]


SLOW = spending, two_lags, summaries, for_each_element, at_its_limit


@pytest.mark.parametrize(
    ("build", "size"),
    [(last, 4), (last, 7), *[pytest.param(x, 5, marks=pytest.mark.slow) for x in SLOW]],
)
def test_values_and_gradients_are_pytensors_for_any_number_of_steps(build, size):
    inputs, values = Inputs(), np.linspace(0.1, 0.5, size)
    with in_python():
        outputs = build(a := inputs.add(values))
        floats = [x for x in outputs if x.dtype == "float64"]
        cost = sum(pt.sin(x * weight).sum() for weight, x in enumerate(floats, 1))
        gradients = [pytensor.grad(x, a) for x in (cost, stabilised(cost))]
        expected = pytensor.function([a], [*outputs, *gradients])
        bound = inputs.bound(outputs, gradients)
        for position in values, 4 * values, 30 * values:
            for own, other in zip(bound.arrays(position, []), expected(position), strict=True):
                np.testing.assert_allclose(own, other, rtol=1e-9, atol=1e-11)


def test_a_density_of_every_step_is_compiled():
    with pm.Model() as model:
        steps = roots(pm.Normal("a"))
        pm.Potential("fit", pm.logp(pm.Normal.dist(0, pm.HalfNormal("scale")), steps).sum())
    with in_python():
        assert program_of(compiled(model)) is not None


def test_a_use_of_the_steps_that_has_no_rule_is_left_to_pytensor(caplog):
    with pm.Model() as model:
        pm.Potential("fit", pt.sort(roots(pm.Normal("a")))[0])
    caplog.set_level("INFO")
    with in_python():
        assert program_of(compiled(model)) is None
    assert "gives a shape that depends on the parameters" in caplog.text
