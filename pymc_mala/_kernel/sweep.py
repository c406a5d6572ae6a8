"""One sweep over the discrete variables, inside the compiled loop.

A variable's *terms* are the entries of the log density that depend on it, and one call gives them
all. Its *sites* are its elements, or its rows if its distribution is over vectors. Sites of one
*colour* share no term, so they all try a value in one call, and each is judged by its own terms.
"""

import ctypes
from typing import NamedTuple

import numpy as np
from numpy.random import BitGenerator
from numpy.typing import NDArray

from pymc_mala._compat.numba import ByAddress, call_density, compiled, jit_in_order
from pymc_mala._kernel import updates
from pymc_mala._kernel.records import Integers, Matrix, Vector, record
from pymc_mala._kernel.updates import Site

# What a sweep is for. The last two may begin at impossible values, and GREEDY takes every move that
# is no worse.
SAMPLE, TUNE, REPAIR, GREEDY = range(4)
# The rows of the values: what the compiled functions read, and what was last accepted.
TRIAL, ACCEPTED = range(2)
# What a sweep returns in place of its number of moves: Python raised, or a term was +∞.
RAISED, INFINITE = -1, -2
# The bound of a support that has none. Draws are kept as floats, which hold no larger integer.
UNBOUNDED = 2**53

# A term that is −∞ or NaN counts as this, so that an impossible start can improve.
_IMPOSSIBLE = -1e100
# A weight this far below the others is never drawn from a 53-bit uniform.
_NEGLIGIBLE = -40.0
# Scales are tuned to this acceptance, which is near the best for a random walk in few dimensions.
_TARGET_ACCEPT, _GAIN, _SCALE_RANGE = 0.35, 0.15, (0.05, 1e12)


@record
class CallTarget(ctypes.Structure):
    """A compiled function of the position."""

    address: int  # of the C function, or 0
    fallback: int  # of a call into Python, for when there is none or it raised
    table: int


@record
class SweptVariable(ctypes.Structure):
    """A discrete variable, and how it is updated."""

    terms: CallTarget
    first_colour: int
    end_colour: int
    update: int  # its position in ``UPDATES``
    proposals: int  # for each site in a sweep
    has_scale: bool


class Arrays(NamedTuple):
    """All that a sweep reads and writes."""

    to_model: NDArray[np.void]  # the ``CallTarget`` of the change of variables, if there is one
    variables: NDArray[np.void]
    colours: Integers  # where each colour's sites start
    sites: NDArray[np.void]  # colour by colour
    site_terms: Integers  # the terms of each site, end to end
    values: Integers  # the TRIAL and ACCEPTED rows, which are equal between sweeps
    scales: Vector  # of each site's Metropolis moves, at its place
    moves: Integers  # how often each site has moved, likewise
    terms: Matrix  # room for one variable's terms, in the same two rows
    position: Vector  # room for what ``to_model`` gives


_INTEGERS, _FLOATS = np.zeros(0, np.int64), np.zeros(0)
NO_VARIABLES = Arrays(
    to_model=np.zeros(0, CallTarget),
    variables=np.zeros(0, SweptVariable),
    colours=_INTEGERS,
    sites=np.zeros(0, Site),
    site_terms=_INTEGERS,
    values=_INTEGERS.reshape(2, 0),
    scales=_FLOATS,
    moves=_INTEGERS,
    terms=_FLOATS.reshape(2, 0),
    position=_FLOATS,
)


@jit_in_order
def _evaluate(function: CallTarget, position: np.int64, out: Vector) -> bool:
    """Fill ``out``, and return whether that worked. Such a function's scalar is 0."""
    address, table = function.address, function.table
    if address and call_density(address, position, out.ctypes.data, table) == 0:
        return True
    return call_density(function.fallback, position, out.ctypes.data, table) == 1


@jit_in_order
def _change(site: Site, site_terms: Integers, terms: Matrix) -> float:
    """Return how much the site's trial value adds to the log density."""
    total, infinite = 0.0, False
    for i in range(site.first_term, site.end_term):
        new, old = terms[TRIAL, site_terms[i]], terms[ACCEPTED, site_terms[i]]
        infinite |= new == np.inf
        new = new if new > _IMPOSSIBLE and new < np.inf else _IMPOSSIBLE * (new != np.inf)
        total += new - (old if old > _IMPOSSIBLE and old < np.inf else _IMPOSSIBLE)
    return np.inf if infinite and total > _IMPOSSIBLE / 2 else total


@jit_in_order
def _decide(
    variable: SweptVariable, site: Site, arrays: Arrays, mode: int, generator: BitGenerator
) -> bool:
    """Accept or undo a site's trial value. Return False if it is an error, for a term of +∞."""
    values, terms, site_terms = arrays.values, arrays.terms, arrays.site_terms
    differs = accepted = False
    for i in range(site.place, site.place + site.width):
        differs |= values[TRIAL, i] != values[ACCEPTED, i]
    change = _change(site, site_terms, terms) if differs else -np.inf
    if change == np.inf:
        if mode < REPAIR:
            site.origin, site.weight = values[TRIAL, site.place], np.inf  # for the error's message
            return False
    elif mode == GREEDY:
        accepted = change >= 0
    elif change >= _NEGLIGIBLE:
        accepted = updates.accept(variable.update, site, change, generator)
    source, target = (TRIAL, ACCEPTED) if accepted else (ACCEPTED, TRIAL)
    for i in range(site.place, site.place + site.width):
        values[target, i] = values[source, i]
    for i in range(site.first_term, site.end_term if accepted else 0):
        terms[ACCEPTED, site_terms[i]] = terms[TRIAL, site_terms[i]]
    if accepted and site.width > 1:  # so it counts as moved, whichever element did
        site.origin = -UNBOUNDED - 1
    if mode == TUNE and variable.has_scale:
        scale = arrays.scales[site.place] * (1 + _GAIN * (accepted - _TARGET_ACCEPT))
        arrays.scales[site.place] = min(_SCALE_RANGE[1], max(_SCALE_RANGE[0], scale))
    return True


@compiled
def sweep_once(arrays: Arrays, z: Vector, mode: int, generator: BitGenerator) -> int:
    """Update every site, given the chain's position. Return how many changed."""
    sites, values, terms = arrays.sites, arrays.values, arrays.terms
    position, changed = np.int64(z.ctypes.data), 0
    if len(arrays.to_model):
        if not _evaluate(arrays.to_model[0], position, arrays.position):
            return RAISED
        position = np.int64(arrays.position.ctypes.data)
    for v in range(len(arrays.variables)):
        variable = arrays.variables[v]
        if not _evaluate(variable.terms, position, terms[ACCEPTED]):
            return RAISED
        for colour in range(variable.first_colour, variable.end_colour):
            first, end = arrays.colours[colour], arrays.colours[colour + 1]
            for i in range(first, end):
                sites[i].origin, sites[i].weight = values[ACCEPTED, sites[i].place], 1.0
            for turn in range(variable.proposals):
                for i in range(first, end):
                    site, scale = sites[i], arrays.scales[sites[i].place]
                    updates.propose(variable.update, site, turn, values[TRIAL], scale, generator)
                if not _evaluate(variable.terms, position, terms[TRIAL]):
                    return RAISED
                for i in range(first, end):
                    if not _decide(variable, sites[i], arrays, mode, generator):
                        return INFINITE
            for i in range(first, end):
                if sites[i].origin != values[ACCEPTED, sites[i].place]:
                    arrays.moves[sites[i].place] += 1
                    changed += 1
    return changed


# The loop calls the sweep by its address, so a model with no discrete variable never compiles it.
by_address = ByAddress(
    sweep_once, "the updates of discrete variables", NO_VARIABLES, _FLOATS, 0, np.random.SFC64(0)
)
call_at = by_address.call
