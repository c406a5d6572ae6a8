"""Arithmetic without calls or branches, so that the loops that use it vectorise."""

import math

import numpy as np

from pymc_mala._compat.numba import bits_to_float, float_to_bits, jit_inline

# Adding this rounds to an integer, which is left in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
# Taylor coefficients, highest first, cut where the next term is below 1e-17 on the reduced range.
_ATANH_SERIES = tuple(2 / k for k in range(21, 1, -2))


@jit_inline
def polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Evaluate an even number of coefficients, highest first."""
    # Odd and even terms apart: two short chains of dependent operations run side by side.
    odd, even = coefficients[0], coefficients[1]
    for k in range(2, len(coefficients), 2):
        odd = odd * (x * x) + coefficients[k]
        even = even * (x * x) + coefficients[k + 1]
    return odd * x + even


@jit_inline
def _split(x: float) -> tuple[float, float]:
    """Return n and f with x = 2ⁿ (1 + f) and √½ ≤ 1 + f < √2, for a normal number x."""
    bits = float_to_bits(x)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    n = bits_to_float(exponent + _ROUNDER_BITS) - _ROUNDER
    return n, bits_to_float(bits - (exponent << 52)) - 1.0


@jit_inline
def log_of_normal_number(x: float) -> float:
    """Return log x in fewer steps, to a few units in the last place, for 2⁻¹⁰²² ≤ x < ∞."""
    n, f = _split(x)
    s = f / (2.0 + f)
    return n * math.log(2) + s * (2.0 + s * s * polynomial(_ATANH_SERIES, s * s))
