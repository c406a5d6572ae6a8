"""Elementary and special functions of float64 values.

Along an axis, the common ones are written out as arithmetic, so that they vectorise. Otherwise they
are the C library's or SciPy's.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from pymc_mala._backend.context import current
from pymc_mala._backend.values import INDEX, Operand, Value, apply, cast, interned, node, select
from pymc_mala._compat.scipy import special_function

# log 2 in two parts. The first has so few bits that its multiples are exact.
_LOG2_HIGH, _LOG2_LOW = float.fromhex("0x1.62e42feep-1"), float.fromhex("0x1.a39ef35793c76p-33")
_ROUNDER = 1.5 * 2**52  # adding this leaves the nearest whole number in the lowest bits
_SMALLEST_NORMAL, _LARGEST_EXPONENT = 2.0**-1022, math.log(np.finfo(float).max)
# Stirling's series is exact to rounding from here on, with the Bernoulli numbers B₂ to B₁₆.
_STIRLING_FROM = 8
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)


@dataclass(frozen=True)
class Function:
    """A function of the C library, or else of ``scipy.special``."""

    name: str
    in_scipy: bool = False
    along_axis: Callable[..., Value] | None = None

    def __call__(self, *args: Value) -> Value:
        if self.along_axis is not None and any(x.axes for x in args):
            return self.along_axis(*args)
        if self.in_scipy:
            special_function(self.name, len(args))  # raises if SciPy has none
        return interned(LibraryCall, ("call", self), args)

    def unless(self, rare: Value, usual: Value, *args: Value) -> Value:
        """Return ``usual``, except that the library is called where ``rare`` holds."""
        return interned(LibraryCall, ("rarely", self), (rare, usual, *args))


class LibraryCall(Value):
    """A "call" of a ``function``, or one that is "rarely" made, as ``Function.unless`` says."""

    def __init__(self, op: str, function: Function, *args: Value) -> None:
        super().__init__(op, "float64", *args)
        self.function = function

    def with_args(self, *args: Value) -> Value:
        return self.function(*args) if self.op == "call" else self.function.unless(*args)


class Logarithm(NamedTuple):
    """What a value is the logarithm of. If that ``is_moderate``, it is near 1 or else NaN."""

    argument: Value
    is_moderate: bool = False


def _noted(value: Value, logarithm: Logarithm) -> Value:
    current().logarithms[value] = logarithm
    return value


def _vectorised(name: str, in_scipy: bool = False) -> Callable[[Callable[..., Value]], Function]:
    return functools.partial(Function, name, in_scipy)


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Sum from the constant term up. Estrin's scheme waits for fewer products than Horner's."""
    terms = [x.like(each) for each in coefficients]
    while len(terms) > 1:
        pairs = [terms[i] + terms[i + 1] * x for i in range(0, len(terms) - 1, 2)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _economised(taylor: Sequence[float], low: float, high: float, terms: int) -> list[float]:
    """Shorten a series for use between two limits, by dropping its last Chebyshev terms."""
    whole = np.polynomial.Polynomial(taylor)
    dropped = whole.convert(domain=[low, high], kind=np.polynomial.Chebyshev)
    dropped.coef[:terms] = 0
    return (whole - dropped.convert(kind=np.polynomial.Polynomial)).coef[:terms].tolist()


# (exp(r) − 1 − r) / r² for |r| ≤ log(2) / 2, and (2 artanh(s) − 2s) / s³ in s², for |s| ≤ 3 − 2√2.
_EXP_SERIES = _economised([1 / math.factorial(k) for k in range(2, 16)], -0.35, 0.35, 10)
_ARTANH_SERIES = _economised([2 / k for k in range(3, 29, 2)], 0, 0.03, 7)


def _bits(x: Value) -> Value:
    return node("bitcast", "uint64", (x,))


def _float(bits: Value) -> Value:
    return node("bitcast", "float64", (bits,))


def _shift(op: str, bits: Value, places: int) -> Value:
    return apply(op, bits, bits.like(places))


def binary_exponent(x: Value) -> Value:
    """Return the whole number n for which 2ⁿ ≤ x < 2ⁿ⁺¹, if x is positive and normal."""
    return cast(_shift("shr", _bits(x), 52), "int64") - 1023


def power_of_two(n: Value) -> Value:
    """Return 2ⁿ, for a whole number of at most 1022 in size."""
    return _float(_shift("shl", cast(n + 1023, "uint64"), 52))


def _reduced(x: Value) -> tuple[Value, Value, Value]:
    """Return exp(r) − 1 and two factors of 2ⁿ, where x = n log 2 + r. Each is a normal number."""
    is_negative = x.op == "neg" and x.args[0].op == "abs"
    x = select(x < -750.0, -750.0, x)
    x = x if is_negative else select(x > 710.0, 710.0, x)
    rounded = x * (1 / math.log(2)) + _ROUNDER
    n = rounded - _ROUNDER
    r = (x - n * _LOG2_HIGH) - n * _LOG2_LOW
    growth = r + r * r * _polynomial(r, _EXP_SERIES)
    biased = _bits(rounded) + 2 * 1023
    half = _shift("shr", biased, 1)
    return growth, _float(_shift("shl", half, 52)), _float(_shift("shl", biased - half, 52))


@_vectorised("exp")
def exp(x: Value) -> Value:
    """Return eˣ."""
    growth, first, second = _reduced(x)
    return (growth * first + first) * second


@_vectorised("expm1")
def expm1(x: Value) -> Value:
    """Return eˣ − 1."""
    growth, first, second = _reduced(x)
    power = first * second
    return select(x > 40.0, exp(x), select(x.equals(0), x, growth * power + (power - 1)))


def _log_of_normal(x: Value, correction: Operand = 0.0, exponent: Operand = 0.0) -> Value:
    """With x = 2ⁿ (1 + f) and s = f / (2 + f), log x is n log 2 + 2 artanh s."""
    root_half = int(np.float64(math.sqrt(0.5)).view(INDEX))
    moved = _bits(x) + ((1023 << 52) - root_half)
    n = _float(_shift("shr", moved, 52) | (1075 << 52)) - (2.0**52 + 1023) + exponent
    f = _float((moved & (2**52 - 1)) + root_half) - 1
    s = f / (2 + f)
    series = _polynomial(s * s, _ARTANH_SERIES)
    return n * _LOG2_HIGH + (f - (s * (f - s * s * series) - (n * _LOG2_LOW + correction)))


def _with_edges(x: Value, logarithm: Value) -> Value:
    edge = select(x.equals(0), -math.inf, select(x < 0, math.nan, x))
    return select((x > 0) & (x < math.inf), logarithm, edge)


@_vectorised("log")
def log(x: Value) -> Value:
    """Return the natural logarithm."""
    tiny = x < _SMALLEST_NORMAL
    usual = _log_of_normal(select(tiny, x * 2.0**54, x), 0.0, select(tiny, -54, 0))
    return _noted(_with_edges(x, usual), Logarithm(x))


@_vectorised("log1p")
def log1p(x: Value) -> Value:
    """Return log(1 + x)."""
    total = 1 + x
    usual = _log_of_normal(total, (x - (total - 1)) / total)
    return _noted(_with_edges(total, usual), Logarithm(total))


def _log1p_of_fraction(x: Value) -> Value:
    """Return log(1 + x) for x in [0, 1] or NaN. Above √2 − 1 it is log 2 + log((1 + x) / 2)."""
    if not x.axes:
        return _LOG1P_OF_FRACTION(x)
    high = x > math.sqrt(2) - 1
    f = select(high, 0.5 * x - 0.5, x)
    s = f / (2 + f)
    series = _polynomial(s * s, _ARTANH_SERIES)
    result = select(high, math.log(2), 0) + (f - s * (f - s * s * series))
    return _noted(result, Logarithm(1 + x, is_moderate=True))


_LOG1P_OF_FRACTION = Function("log1p", along_axis=_log1p_of_fraction)


def sigmoid(x: Value) -> Value:
    """Return 1 / (1 + e⁻ˣ). It shares its work with that of −x, and with ``softplus``."""
    decay = exp(-abs(x))
    lesser = select(abs(x) > _LARGEST_EXPONENT, 0, decay)  # as in PyTensor, where e⁻ˣ overflows
    return select(x >= 0, 1, lesser) * (1 / (1 + decay))


def softplus(x: Value) -> Value:
    """Return log(1 + eˣ)."""
    return select(x < 0, 0, x) + _log1p_of_fraction(exp(-abs(x)))


def log1mexp(x: Value) -> Value:
    """Return log(1 − eˣ)."""
    return select(x < -math.log(2), log1p(-exp(x)), log(-expm1(x)))


@_vectorised("tanh")
def tanh(x: Value) -> Value:
    """Return the hyperbolic tangent."""
    decay = expm1(-2 * abs(x))
    return apply("copysign", decay / (2 + decay), x)


@_vectorised("pow")
def _general_power(x: Value, y: Value) -> Value:
    usual = (x > 0) & (x < math.inf) & (abs(y) < math.inf)
    vanishes = x.equals(0) & (y > 0) & y.differs(apply("floor", y))  # as data often do
    return _general_power.unless(~(usual | vanishes), exp(y * log(x)), x, y)


def power(x: Value, y: Value) -> Value:
    """Return xʸ. It is exact for the exponents that are written most."""
    if y.number in range(-8, 9):
        result, count = x.like(1), abs(int(y.number))
        for bit in f"{count:b}":
            result = result * result * x if bit == "1" else result * result
        return result if y.number >= 0 else 1 / result
    if y.number in (0.5, -0.5):  # as PyTensor's rewrites and NumPy have it
        return apply("sqrt", x) if y.number > 0 else 1 / apply("sqrt", x)
    return _general_power(x, y)


def _raised(x: Value) -> tuple[Value, Value, Value, Value]:
    """Return whether x is small, z = x + 8 if so, and x (x + 1) … (x + 7) with its derivative."""
    small, u = x < _STIRLING_FROM, x * (x + 7)
    first, second = u * (u + 6), (u + 10) * (u + 12)
    slope = (2 * x + 7) * ((2 * u + 6) * second + first * (2 * u + 22))
    return small, select(small, x + _STIRLING_FROM, x), first * second, slope


def _is_ordinary(x: Value) -> Value:
    return (x > 1e-300) & (x < 1e300)


@_vectorised("lgamma")
def gammaln(x: Value) -> Value:
    """Return log |Γ(x)|."""
    small, z, product, _ = _raised(x)
    terms = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)]
    r, log_z = 1 / z, _log_of_normal(z)
    leading, series = (z - 0.5) * (log_z - 1), r * _polynomial(r * r, terms)
    stirling = leading + (series + math.log(math.tau / math.e) / 2)
    usual = stirling - _log_of_normal(select(small, product, 1))
    return gammaln.unless(~_is_ordinary(x), select(x.equals(1) | x.equals(2), 0, usual), x)


@_vectorised("psi", in_scipy=True)
def digamma(x: Value) -> Value:
    """Return the derivative of log Γ."""
    small, z, product, slope = _raised(x)
    r, terms = 1 / z, [b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)]
    stirling = _log_of_normal(z) - r * (0.5 + r * _polynomial(r * r, terms))
    return digamma.unless(~_is_ordinary(x), stirling - select(small, slope / product, 0), x)


@functools.cache
def _erfcx_coefficients() -> list[float]:
    """Interpolate (1 + 2x) erfcx(x), which is smooth in t = (x − 4) / (x + 4) for all x ≥ 0.

    The form is that of Shepherd and Laframboise (1981, Mathematics of Computation 36, 249).
    """

    def scaled(t: Any) -> Any:
        x = 4 * (1 + t) / (1 - t)
        return (1 + 2 * x) * scipy.special.erfcx(x)

    chebyshev = np.polynomial.chebyshev
    return chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, 23)).tolist()


def _erfcx_of_size(x: Value) -> Value:
    size = abs(x)
    t = 1 - 8 / (size + 4)
    return select(x.equals(0), 1, 0.5 * _polynomial(t, _erfcx_coefficients()) / (0.5 + size))


@_vectorised("erfcx", in_scipy=True)
def erfcx(x: Value) -> Value:
    """Return exp(x²) erfc(x)."""
    return select(x < 0, 2 * exp(x * x) - _erfcx_of_size(x), _erfcx_of_size(x))


@_vectorised("erfc")
def erfc(x: Value) -> Value:
    """Return 1 − erf(x)."""
    tail = exp(-(x * x)) * _erfcx_of_size(x)
    return select(x < 0, 2 - tail, tail)
