"""``exp``, ``log`` and ``log1p`` as loops that the compiler vectorises.

numba calls the C library once an element, and that is most of the cost of a likelihood.
The functions here have no calls and no branches, and err by about one unit in the last place.
Their sums must stay in the order written, or the splittings below would be undone.
"""

import math

import numpy as np

from pymc_mala._compat.numba import bits_to_float, float_to_bits, jit_in_order, jit_inline

# log(2) in two parts. The first has 32 significant bits, so its product with an exponent is exact.
_LN2_HIGH = float.fromhex("0x1.62e42feep-1")
_LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
_INVERSE_LN2 = 1 / math.log(2)
# Adding this rounds to an integer, which is left in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_SMALLEST_NORMAL = 2.0**-1022
# Taylor coefficients, highest first, cut where the next term is below 1e-17 on the reduced range.
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, 1, -1))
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
def exp_of(x: float) -> float:
    """Return the exponential of one number, for a loop whose sums stay in order."""
    # exp(x) = 2ⁿ exp(r) with |r| ≤ log(2)/2. Past these limits the result is 0 or infinity.
    x = -750.0 if x < -750.0 else x  # written so that NaN passes through
    x = 710.0 if x > 710.0 else x
    rounded = x * _INVERSE_LN2 + _ROUNDER
    n = rounded - _ROUNDER
    r = (x - n * _LN2_HIGH) - n * _LN2_LOW
    series = 1.0 + (r + r * r * polynomial(_EXP_SERIES, r))
    # 2ⁿ in two factors, so that each is a normal number.
    exponent = float_to_bits(rounded) - _ROUNDER_BITS
    half = exponent >> 1
    return (
        series * bits_to_float((half + 1023) << 52) * bits_to_float((exponent - half + 1023) << 52)
    )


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


@jit_inline
def _log(x: float, correction: float) -> float:
    # log(1 + f) = 2 atanh(s) with s = f/(2 + f).
    subnormal = x < _SMALLEST_NORMAL
    n, f = _split(x * 2.0**54 if subnormal else x)
    n -= 54.0 if subnormal else 0.0
    s = f / (2.0 + f)
    series = polynomial(_ATANH_SERIES, s * s)
    result = n * _LN2_HIGH + (f - (s * (f - s * s * series) - (n * _LN2_LOW + correction)))
    result = result if x < np.inf else x
    result = -np.inf if x == 0.0 else result
    return np.nan if x < 0.0 else result


@jit_in_order
def exp(x: np.ndarray, out: np.ndarray) -> None:
    for i in range(x.size):
        out[i] = exp_of(x[i])


@jit_in_order
def log(x: np.ndarray, out: np.ndarray) -> None:
    for i in range(x.size):
        out[i] = _log(x[i], 0.0)


@jit_in_order
def log1p(x: np.ndarray, out: np.ndarray) -> None:
    for i in range(x.size):
        total = 1.0 + x[i]
        out[i] = _log(total, (x[i] - (total - 1.0)) / total)  # what rounding the sum lost
