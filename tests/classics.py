"""The classic experiments' data and right answers."""

import numpy as np
from scipy import special

from tests.harness import assert_mean, assert_moments

DATA = np.random.default_rng(0).normal(2, 2, 1000)
PAIR_COVARIANCE = np.array([[1.0, 0.8], [0.8, 1.0]])
FIRST_MEAN, FIRST_SD = 0.618216, 0.290400


def assert_normal_fit(mu, sigma):
    """Under flat priors, σ² is inverse gamma with shape n/2 − 1, and μ is normal given σ."""
    n = len(DATA)
    shape, scale = n / 2 - 1, n * DATA.var() / 2
    square = scale / (shape - 1)
    mean = np.sqrt(scale) * np.exp(special.gammaln(shape - 0.5) - special.gammaln(shape))
    assert_moments(mu, DATA.mean(), np.sqrt(square / n))
    assert_moments(sigma, mean, np.sqrt(square - mean**2))


def assert_pair(x):
    """Check draws from after the fall from (5, 50)."""
    x = np.asarray(x)[:, 200:]
    assert_moments(x, 0, 1, least_ess=30)
    assert_mean(x[..., 0] * x[..., 1], 0.8, least_ess=30)


def assert_wavy(first, acceptance):
    """The published rejection rate is 0.619, the mean of six runs with an SD of about 0.008."""
    assert_moments(first, FIRST_MEAN, FIRST_SD, least_ess=50)
    if acceptance is not None:
        assert_mean(1 - np.asarray(acceptance), 0.619, truth_error=0.008 / np.sqrt(6))
