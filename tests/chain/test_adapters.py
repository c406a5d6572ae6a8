"""Each of warm-up's adapters, on made-up draws."""

import numpy as np
import pytest

from pymc_mala._chain import damping, preconditioning
from pymc_mala._chain.funnel import FUNNEL, NO_FUNNEL, Funnel
from pymc_mala._chain.schedule import Mixing
from pymc_mala._chain.settings import Settings
from pymc_mala._chain.step_size import StepSize
from pymc_mala._chain.window import Window
from pymc_mala._kernel.factor import Factor
from pymc_mala._kernel.records import Counts
from tests.harness import random_covariance

SIZE, ROWS = 3, 400
SETTINGS = Settings(None, "auto", None, 0.95, 1024, None, retries=None)
MIXING, IDENTITY = Mixing(2.0, SIZE, True, False), Factor.diagonal(np.ones(SIZE))


def read(x, g, logp=0.0):
    rows = np.column_stack([x, g, np.broadcast_to(logp, ROWS)])
    counts = Counts(transitions=ROWS, recorded=ROWS, acceptance=0.95 * ROWS, gradients=ROWS)
    return Window(rows, 1, 0).read(counts, 2.0)


def normal_rows(correlation=0.0):
    x = np.random.default_rng(0).normal(size=(ROWS, SIZE))
    for i in range(1, ROWS):
        x[i] = correlation * x[i - 1] + np.sqrt(1 - correlation**2) * x[i]
    return x


def test_the_preconditioner_of_a_gaussian_is_its_covariance():
    covariance, x = random_covariance(SIZE, np.random.default_rng(1)), normal_rows()
    seen = read(x, -x @ np.linalg.inv(covariance))
    factor = preconditioning.update(IDENTITY, SETTINGS, seen, MIXING, False, 100)
    np.testing.assert_allclose(factor.matrix(), covariance, rtol=1e-8)
    given = SETTINGS._replace(preconditioner=IDENTITY)
    assert preconditioning.update(IDENTITY, given, seen, MIXING, False, 100) is IDENTITY


def test_it_shrinks_only_if_a_given_step_size_moves_nothing():
    seen = read(*np.ones((2, ROWS, SIZE)))
    for step_size, variance in (None, 1), (0.5, 0.01):
        settings = SETTINGS._replace(step_size=step_size)
        factor = preconditioning.update(IDENTITY, settings, seen, MIXING, False, 100)
        np.testing.assert_allclose(factor.variances(), variance)


def test_a_slow_chain_gets_less_damping_and_longer_draws():
    quick, slow = (read(x, -x).summary for x in (normal_rows(), normal_rows(0.95)))
    assert damping.update(slow, 0.5, SIZE) < 0.6 * damping.update(quick, 0.5, SIZE)
    steps = [Mixing(x.times.max(), SIZE, True, False).steps_per_draw() for x in (quick, slow)]
    assert steps[0] <= 2 < 10 < steps[1]


def test_only_a_posterior_that_is_not_normal_has_a_nonlinear_gradient():
    x, precision = normal_rows(), random_covariance(SIZE, np.random.default_rng(1))
    assert read(x, -x @ precision).summary.nonlinearity == pytest.approx(0, abs=1e-9)
    assert read(x, -x * [1, 1, 0]).summary.nonlinearity == 0  # flat, between hard edges
    bent = np.column_stack([x[:, :2], np.sign(x[:, 2])])
    bases = [np.linalg.qr(each - each.mean(axis=0))[0] for each in (x, bent)]
    correlations = np.linalg.svd(bases[0].T @ bases[1], compute_uv=False)
    assert read(x, -bent).summary.nonlinearity == pytest.approx(1 - np.mean(correlations**2))


def test_a_falling_chain_gets_more_damping():
    falling = read(x := normal_rows(), -x, np.arange(ROWS)).summary
    assert damping.update(falling, 0.5, SIZE) > damping.INITIAL


@pytest.mark.parametrize(
    ("spread", "slowness", "status"), [(0, 20, NO_FUNNEL), (2, 20, FUNNEL), (2, 2, NO_FUNNEL)]
)
def test_a_funnel_is_slow_and_has_gradients_of_many_sizes(spread, slowness, status):
    x = normal_rows()
    seen = read(x, -x * np.exp(spread * x[::-1, :1]))
    assert Funnel().next_status(seen.counts, seen.g, IDENTITY, slowness, 400) == status


def test_retries_become_rare_as_they_become_costly():
    def interval(gradients):
        counts = Counts(transitions=1000, gradients=gradients)
        return Funnel().update(NO_FUNNEL, counts, SETTINGS).retry_interval

    assert interval(1000) == 1 < interval(1500) < interval(9000) == 32


def test_the_step_size_forgets_as_much_as_the_preconditioner_changed():
    step, initial = StepSize(0.01, 100.0), StepSize.initial(SETTINGS, SIZE)
    small, large, huge = (step.after_new_preconditioner(initial, x, True) for x in (0.01, 1, 10))
    assert small.value == large.value == 0.01
    assert small.sign_changes > large.sign_changes > huge.sign_changes
    assert huge == initial
    assert step.after_funnel(False, True, 300.0).sign_changes == 300
