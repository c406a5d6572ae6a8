"""Standard normal variates for the kernel, in loops that vectorise.

A chain's generator gives one number at a time, so a long vector takes a single key from it. The key
seeds SplitMix64 (Steele, Lea and Flood, 2014), whose outputs do not depend on one another, and the
Box-Muller transform turns each pair of outputs into a pair of variates.
"""

import math

import numpy as np

from pymc_mala._compat.numba import (
    ByAddress,
    bits_to_float,
    compiled,
    float_to_bits,
    jit_in_order,
    jit_inline,
    random_bits,
    standard_normal,
)
from pymc_mala._kernel.elementary import log_of_normal_number, polynomial

# Variates are made in whole groups, which fill two vector registers, and in chunks that stay in the
# nearest cache. Fewer than one group are drawn faster by NumPy's ziggurat.
_GROUP, _CHUNK = 16, 1024

# SplitMix64's increment, and the multipliers of its mixing function.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_FRACTION_MASK, _BITS_OF_ONE = 2**52 - 1, 1023 << 52
# Taylor coefficients, highest first, cut where the next term is below 1e-17 at π/4.
_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, 0, -1))
_COSINE_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, 0, -1))


@jit_in_order
def room_for(size: int) -> int:
    """Return the length of an array in which ``draw`` can make ``size`` variates."""
    return (size + _GROUP - 1) // _GROUP * _GROUP


@compiled
def draw(generator: np.random.BitGenerator, out: np.ndarray, size: int) -> int:
    """Start ``out`` with ``size`` variates, and return that. All the room for them is spent."""
    if size < _GROUP:
        for i in range(size):
            out[i] = standard_normal(generator)
        return size
    key, end = random_bits(generator), room_for(size)
    for start in range(0, end, _CHUNK):
        chunk = out[start : min(end, start + _CHUNK)]
        split_mix(key + np.uint64(start) * _INCREMENT, chunk)
        box_muller(chunk[: chunk.size // 2], chunk[chunk.size // 2 :])
    return size


# The loop calls it by address, so that another core can compile it meanwhile.
by_address = ByAddress(draw, "the sampler's noise", np.random.SFC64(0), np.zeros(0), 0)
draw_at = by_address.call


def load() -> None:
    """Compile ``draw``, or read it from disk."""
    by_address.address  # noqa: B018


@jit_in_order
def split_mix(seed: np.uint64, out: np.ndarray) -> None:
    """Set the bits of ``out`` to the first outputs of SplitMix64."""
    for i in range(out.size):
        bits = seed + np.uint64(i + 1) * _INCREMENT
        bits = (bits ^ (bits >> np.uint64(30))) * _MULTIPLIERS[0]
        bits = (bits ^ (bits >> np.uint64(27))) * _MULTIPLIERS[1]
        out[i] = bits_to_float(np.int64(bits ^ (bits >> np.uint64(31))))


@jit_inline
def _uniform(bits: int) -> float:
    """Return the middle of one of 2⁵² equal parts of (0, 1), chosen by the highest bits."""
    return bits_to_float((bits >> 12) & _FRACTION_MASK | _BITS_OF_ONE) - (1 - 2.0**-53)


@jit_in_order
def box_muller(first: np.ndarray, second: np.ndarray) -> None:
    """Replace random bits by the two coordinates of normally distributed points."""
    for i in range(first.size):  # the squared radius
        first[i] = -2 * log_of_normal_number(_uniform(float_to_bits(first[i])))
    for i in range(first.size):
        # An angle within a quarter of the circle. The two lowest bits choose the quarter.
        bits = float_to_bits(second[i])
        angle = (_uniform(bits) - 0.5) * (math.pi / 2)
        square = angle * angle
        sine = angle + angle * square * polynomial(_SINE_SERIES, square)
        cosine = 1 + square * polynomial(_COSINE_SERIES, square)
        radius = -math.sqrt(first[i]) if bits & 1 else math.sqrt(first[i])
        first[i] = radius * (sine if bits & 2 else cosine)
        second[i] = radius * (cosine if bits & 2 else sine)
