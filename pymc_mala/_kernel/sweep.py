"""One sweep over the discrete variables, inside the compiled loop.

A variable's *terms* are the entries of the log density that depend on it, and one call gives them
all. Its *units* are its elements, or its rows if its distribution is over vectors. Units of one
*colour* share no term, so they all try a value in one call, and each is judged by its own terms.

A small support is enumerated, for an exact Gibbs draw. Any other gets symmetric Metropolis moves.
"""

import ctypes
import math
from typing import Any, TypeAlias

import numpy as np
from numpy.random import BitGenerator
from numpy.typing import NDArray

from pymc_mala._compat.numba import call_density, jit_in_order, standard_uniform
from pymc_mala._kernel.records import Matrix, Vector, record

# What a sweep is for. The last two may begin at impossible values, and GREEDY takes every move that
# is no worse.
SAMPLE, TUNE, REPAIR, GREEDY = range(4)
# The rows of the values: what the compiled functions read, and what was last accepted.
TRIAL, ACCEPTED = range(2)
# What a sweep returns in place of its number of moves: Python raised, or a term was +∞.
RAISED, INFINITE = -1, -2

# A term that is −∞ or NaN counts as this, so that an impossible start can improve.
_IMPOSSIBLE = -1e100
# A weight this far below the others is never drawn from a 53-bit uniform.
_NEGLIGIBLE = -40.0
_TARGET_ACCEPT, _GAIN, _SCALE_RANGE = 0.35, 0.15, (0.05, 1e12)
# This share of Metropolis moves is long: anywhere in a bounded support, or else this much further.
_LONG_SHARE, _LONG = 0.1, 10.0
_WIDEST = 2**24  # a support that is wider than this counts as unbounded
UNBOUNDED = 2**53  # draws are kept as floats


@record
class Block(ctypes.Structure):
    """A compiled function, and the variable that it judges."""

    address: int  # of the C function, or 0
    fallback: int  # of a call into Python, for when there is none or it raised
    table: int
    first_colour: int
    end_colour: int
    width: int  # the elements in a unit
    tries: int  # for each unit in a sweep
    enumerates: bool


@record
class Unit(ctypes.Structure):
    """An element or a row. They are stored colour by colour."""

    place: int  # in the values
    lower: int
    upper: int
    first_term: int  # in the list of each unit's terms
    end_term: int
    origin: int  # its value when its turn began
    weight: float  # of all values so far in this turn, over that of the one that it holds


BLOCK: np.dtype[Any] = np.dtype(Block)
UNIT: np.dtype[Any] = np.dtype(Unit)

_Integers: TypeAlias = NDArray[np.int64]
# The blocks, where each colour's units start, the units and each one's terms. The first block maps
# the chain's position to the model's, if it has a fallback. Then come the values, each one's scale
# and count of moves, and room for the terms (as the values' rows) and for the model's position.
Arrays: TypeAlias = tuple[
    Any, _Integers, Any, _Integers, _Integers, Vector, _Integers, Matrix, Vector
]


def no_arrays() -> Arrays:
    """Return the arrays of a chain with no discrete variable."""
    integers, floats = np.zeros(0, np.int64), np.zeros(0)
    values, terms = np.zeros((2, 0), np.int64), np.zeros((2, 0))
    blocks, units = np.zeros(0, BLOCK), np.zeros(0, UNIT)
    return blocks, integers, units, integers, values, floats, integers, terms, floats


@jit_in_order
def _evaluate(block: Block, position: Any, out: Vector) -> bool:
    """Fill ``out``, and return whether that worked. Such a function's scalar is 0."""
    if block.address and call_density(block.address, position, out.ctypes.data, block.table) == 0:
        return True
    return call_density(block.fallback, position, out.ctypes.data, block.table) == 1


@jit_in_order
def _gain(unit: Unit, owned: _Integers, terms: Matrix) -> float:
    """Return how much the unit's trial value adds to the log density."""
    total, infinite = 0.0, False
    for i in range(unit.first_term, unit.end_term):
        new, old = terms[TRIAL, owned[i]], terms[ACCEPTED, owned[i]]
        infinite |= new == np.inf
        new = new if new > _IMPOSSIBLE and new < np.inf else _IMPOSSIBLE * (new != np.inf)
        total += new - (old if old > _IMPOSSIBLE and old < np.inf else _IMPOSSIBLE)
    return np.inf if infinite and total > _IMPOSSIBLE / 2 else total


@jit_in_order
def _jump(scale: float, generator: BitGenerator) -> int:
    """Return a whole number that is not 0, and is as likely as its negative."""
    uniform = 2 * standard_uniform(generator)
    size = 1 + int(-scale * math.log1p(-(uniform % 1)))
    return size if uniform < 1 else -size


@jit_in_order
def propose(
    block: Block, unit: Unit, turn: int, values: _Integers, scale: float, generator: BitGenerator
) -> None:
    """Set the unit's trial value, which never leaves its bounds."""
    trial, place, count = values[TRIAL], unit.place, unit.upper - unit.lower + 1
    if block.enumerates:  # each other value in turn
        if turn + 1 < count:
            value = unit.origin + turn + 1
            trial[place] = value - count if value > unit.upper else value
        return
    long = standard_uniform(generator) < _LONG_SHARE
    step, partner = _jump(scale * _LONG if long else scale, generator), place
    if block.width > 1:  # half the moves keep the row's total, as a multinomial needs
        place += int(standard_uniform(generator) * block.width)
        partner += int(standard_uniform(generator) * block.width)
        partner = partner if standard_uniform(generator) < 0.5 else place
    elif long and count <= _WIDEST:
        step = unit.lower + int(standard_uniform(generator) * count) - trial[place]
    value, other = trial[place] + step, trial[partner] - (0 if partner == place else step)
    if unit.lower <= min(value, other) and max(value, other) <= unit.upper:
        trial[partner], trial[place] = other, value


@jit_in_order
def _takes(block: Block, unit: Unit, gain: float, mode: int, generator: BitGenerator) -> bool:
    if mode == GREEDY:
        return gain >= 0
    if gain < _NEGLIGIBLE:
        return False
    if not block.enumerates:
        return gain >= 0 or standard_uniform(generator) < math.exp(gain)
    # The new value is kept with its share of all the weight so far. That is a draw from them all.
    odds_against = unit.weight * math.exp(-gain)
    takes = standard_uniform(generator) * (1 + odds_against) < 1
    unit.weight = 1 + odds_against if takes else unit.weight * (1 + 1 / odds_against)
    return takes


@jit_in_order
def _settle(
    block: Block, unit: Unit, arrays: Arrays, mode: int, generator: BitGenerator
) -> tuple[bool, bool]:
    """Accept or undo a unit's trial value. Return whether it moved, and whether a term was +∞."""
    _, _, _, owned, values, scales, _, terms, _ = arrays
    differs = takes = False
    for i in range(unit.place, unit.place + block.width):
        differs |= values[TRIAL, i] != values[ACCEPTED, i]
    gain = _gain(unit, owned, terms) if differs else -np.inf
    if gain < np.inf:
        takes = _takes(block, unit, gain, mode, generator)
    elif mode < REPAIR:
        unit.origin = values[TRIAL, unit.place]  # for the error's message
    source, target = (TRIAL, ACCEPTED) if takes else (ACCEPTED, TRIAL)
    for i in range(unit.place, unit.place + block.width):
        values[target, i] = values[source, i]
    for i in range(unit.first_term, unit.end_term if takes else 0):
        terms[ACCEPTED, owned[i]] = terms[TRIAL, owned[i]]
    if mode == TUNE and not block.enumerates:
        scale = scales[unit.place] * (1 + _GAIN * (takes - _TARGET_ACCEPT))
        scales[unit.place] = min(_SCALE_RANGE[1], max(_SCALE_RANGE[0], scale))
    return takes, gain == np.inf


@jit_in_order
def sweep(arrays: Arrays, z: Vector, mode: int, generator: BitGenerator) -> int:
    """Update every unit, given the chain's position. Return how many changed."""
    blocks, colours, units, _, values, scales, moves, terms, described = arrays
    position, changed = np.int64(z.ctypes.data), 0
    if blocks[0].fallback:
        if not _evaluate(blocks[0], position, described):
            return RAISED
        position = np.int64(described.ctypes.data)
    for b in range(1, len(blocks)):
        block = blocks[b]
        if not _evaluate(block, position, terms[ACCEPTED]):
            return RAISED
        for colour in range(block.first_colour, block.end_colour):
            first, end = colours[colour], colours[colour + 1]
            for i in range(first, end):
                units[i].origin, units[i].weight = values[ACCEPTED, units[i].place], 1.0
            for turn in range(block.tries):
                for i in range(first, end):
                    propose(block, units[i], turn, values, scales[units[i].place], generator)
                if not _evaluate(block, position, terms[TRIAL]):
                    return RAISED
                for i in range(first, end):
                    unit = units[i]
                    moved, infinite = _settle(block, unit, arrays, mode, generator)
                    if infinite and mode < REPAIR:
                        unit.weight = np.inf
                        return INFINITE
                    if block.width > 1:
                        unit.origin = -UNBOUNDED - 1 if moved else unit.origin
            for i in range(first, end):
                if units[i].origin != values[ACCEPTED, units[i].place]:
                    moves[units[i].place] += 1
                    changed += 1
    return changed
