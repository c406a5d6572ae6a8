"""Hand-written densities and gradients."""

import numpy as np
import pytest
from scipy import stats

from pymc_mala import MALA, as_model
from pymc_mala._steps import sampler
from tests import classics
from tests.harness import assert_distribution, run, run_fast, skip_checks

pytestmark = pytest.mark.slow

TEXTBOOK = {"preconditioner": "identity", "steps_per_draw": 1}


def normal(x):
    return -np.sum(x**2) / 2, -x


def normal_fit(theta):
    mu, sigma = theta
    if sigma <= 0:
        return -np.inf, np.zeros(2)
    z, n = (classics.DATA - mu) / sigma, len(classics.DATA)
    return -n * np.log(sigma) - z @ z / 2, np.array([z.sum(), z @ z - n]) / sigma


def pair(x):
    grad = -np.linalg.solve(classics.PAIR_COVARIANCE, x)
    return x @ grad / 2, grad


def wavy(x):
    if not 0 < x[0] < 1:
        return -np.inf, None
    grad = -x
    grad[0] = 17 / np.tan(8.5 * x[0]) + 1
    return 2 * np.log(abs(np.sin(8.5 * x[0]))) + x[0] - x[1:] @ x[1:] / 2, grad


@pytest.mark.parametrize("lower", [None, [None, 0]])
def test_normal_fit(lower):
    with as_model(normal_fit, [3, 3], lower=lower):
        x = run(MALA(step_size=None if lower else 0.08, **TEXTBOOK), 2000, tune=2000).posterior["x"]
    classics.assert_normal_fit(x[..., 0], x[..., 1])


@pytest.mark.parametrize("bounds", [{}, {"lower": -100, "upper": 100}])
def test_correlated_pair(bounds):
    with as_model(pair, [5, 50], **bounds):
        fixed = {
            "step_size": 0.2**0.5,
            "preconditioner": classics.PAIR_COVARIANCE,
            "steps_per_draw": 1,
        }
        step = MALA() if bounds else MALA(**fixed)
        classics.assert_pair(run(step, chains=4, tune=500 if bounds else 0).posterior["x"])


@pytest.mark.parametrize("bounded", [False, True])
def test_five_thousand_dimensions(bounded):
    rest = [None] * 4999
    bounds = {"lower": [0, *rest], "upper": [1, *rest]} if bounded else {}
    with as_model(wavy, np.r_[0.4, np.zeros(4999)], **bounds):
        # On the logit scale x₁ is about six times as wide.
        matrix = np.r_[36 if bounded else 1, np.ones(4999)]
        idata = run_fast(
            MALA(step_size=0.16, preconditioner=matrix, steps_per_draw=20), 2000, tune=0, chains=1
        )
    acceptance = None if bounded else idata.sample_stats["acceptance_rate"]
    classics.assert_wavy(idata.posterior["x"][..., 0], acceptance)


def test_every_kind_of_bound_at_one_call_a_gradient(method, monkeypatch):
    monkeypatch.setattr(sampler, "descend", lambda _, start: start)  # it makes calls of its own
    skip_checks(monkeypatch)
    calls = []

    def counted(x):
        calls.append(None)
        return normal(x)

    lower, upper = np.array([[0, -np.inf], [-1, -np.inf]]), np.array([[np.inf, 0.5], [2, np.inf]])
    model = as_model(counted, [[1, 0], [0, 1000]], lower=lower, upper=upper, name="theta")
    step = method(model=model, multistart=False)
    calls.clear()
    idata = run_fast(step, chains=2, discard_tuned_samples=False)
    assert (
        len(calls)
        == idata.sample_stats["n_gradients"].sum()
        + idata.warmup_sample_stats["n_gradients"].sum()
        + 2
    )
    for index in np.ndindex(2, 2):
        draws = idata.posterior["theta"].to_numpy()[(..., *index)]
        assert_distribution(draws, stats.truncnorm(lower[index], upper[index]))


def test_scalar_function_that_changes_its_argument():
    def density(x):
        x -= 3
        return normal(x)

    assert_distribution(run_fast(MALA(model=as_model(density, 0.0))).posterior["x"], stats.norm(3))


def one_wrong_entry(x):
    grad = -x
    grad[123] += 5
    return normal(x)[0], grad


@pytest.mark.parametrize(
    ("function", "initial", "options", "message"),
    [
        (lambda x: (normal(x)[0], x), [1, 2], {}, "wrong sign"),
        (lambda x: (normal(x)[0], x), [0, 0], {}, "wrong sign.*near `initial`"),
        (lambda x: (normal(x)[0], -x * [1, 2]), [1, 2], {}, r"does not match.*coordinate \[1\]"),
        (one_wrong_entry, np.ones(1000), {}, "does not match"),
        (lambda x: (normal(x)[0], -x[:, None]), [1, 2], {}, r"wrong shape: \(2, 1\)"),
        (lambda x: (-(x**2) / 2, -x), [1, 2], {}, "must be a scalar"),
        (lambda x: normal(x)[0], [1, 2], {}, r"must return \(log density, gradient\)"),
        (lambda x: (-np.inf, x), [1, 2], {}, "log density at `initial`"),
        (lambda x: (0.0, x * np.nan), [1, 2], {}, "gradient at `initial`"),
        ("normal", [1], {}, "must be a function"),
        (normal, [np.nan], {}, "`initial`"),
        (normal, [1, 2], {"upper": 2}, "entry 1 is 2"),
        (normal, [1, 2], {"lower": [0, 0, 0]}, r"`lower` has shape \(3,\)"),
        (normal, [1, 2], {"lower": np.nan}, "`lower` must not hold NaN"),
    ],
)
def test_refusals(function, initial, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        as_model(function, initial, **options)


def narrow_cauchy(x):
    z = (x - 1e6) / 1e-3
    return -np.log1p(z @ z), -2e3 * z / (1 + z @ z)


@pytest.mark.parametrize(
    ("function", "initial"),
    [
        (narrow_cauchy, [1e6 + 1e-3]),
        (lambda x: (normal(x / 1e-6)[0], -x / 1e-12), [1e-6, 0.0]),
        (lambda x: (normal(x / 1e6)[0], -x / 1e12), [1.0, 1e6]),
        (lambda x: (np.float32(normal(x)[0]), -x), [0.3, 1.0, 0.0]),
        (lambda x: (normal(x)[0] + 1e8, -x), [0.3, 1.0]),
        (lambda x: (-abs(x).sum(), -np.sign(x)), [0.0, 1.0]),
    ],
)
def test_right_gradients_are_accepted(function, initial):
    np.testing.assert_array_equal(as_model(function, initial).initial_point()["x"], initial)
