"""Differences of special functions, as graphs that keep their digits at a huge concentration."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2
# From here on, five terms of Stirling's series are right to 1e-16.
_STIRLING_FROM, _STIRLING = 15.0, (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
# Below this, three terms of a power series are better than a difference, which keeps 12 digits.
_SERIES_BELOW = 1e-4
# Beyond this, log(1 + r exp w) is a straight line, and exp w would soon overflow.
_LINEAR_FROM = 600.0


def stirling_error(a: TensorVariable) -> TensorVariable:
    """Return log Γ(a) − (a − ½) log a + a − ½ log 2π."""
    is_large = a > _STIRLING_FROM
    small, inverse = pt.where(is_large, 1.0, a), 1 / pt.where(is_large, a, _STIRLING_FROM)
    series = _STIRLING[-1]
    for term in _STIRLING[-2::-1]:
        series = np.float64(term) + series * inverse**2
    direct = pt.gammaln(small) - (small - 0.5) * pt.log(small) + small - LOG_ROOT_TWO_PI
    return pt.where(is_large, series * inverse, direct)


def poisson_cumulant(w: TensorVariable) -> TensorVariable:
    """Return exp w − 1 − w."""
    return pt.where(abs(w) < _SERIES_BELOW, w**2 * (12 + w * (4 + w)) / 24, pt.expm1(w) - w)


def bernoulli_cumulant(w: TensorVariable, r: TensorVariable) -> TensorVariable:
    """Return log(1 − r + r exp w) − r w, for r ≤ ½."""
    variance, bent = r * (1 - r), pt.minimum(w, _LINEAR_FROM)
    series = variance * w**2 * (12 + w * (4 - 8 * r + w * (1 - 6 * variance))) / 24
    direct = pt.log1p(r * pt.expm1(bent)) - r * bent + (1 - r) * pt.maximum(w - _LINEAR_FROM, 0)
    return pt.where(abs(w) < _SERIES_BELOW, series, direct)


def log_gamma_moments(a: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """Return about the mean and the variance of the log of a Gamma(a, a) variable.

    These are ψ(a) − log a and ψ′(a). For a large a they are Laplace's approximation, 0 and 1/a. For
    a small one they follow the long left tail.
    """
    return -(a + 1) / (a * (2 * a + 1)), (a + 1) / a / a
