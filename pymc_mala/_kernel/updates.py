"""The kinds of update for a site of a discrete variable.

To add one, write its functions and list it in ``UPDATES``. ``tests/discrete/test_updates.py`` then
tests that it leaves a distribution invariant.
"""

import ctypes
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from numpy.random import BitGenerator

from pymc_mala._compat.numba import jit_in_order, standard_uniform
from pymc_mala._kernel.records import Integers, record

# Enumeration takes a call for each value, so past this many, Metropolis moves are cheaper.
_MOST_ENUMERATED = 12
# The Metropolis moves for each element in a sweep. About one of them is accepted.
_MOVES = 3
# This share of Metropolis moves is long: anywhere in a bounded support, or else this much further.
_LONG_SHARE, _LONG = 0.1, 10.0
# A support that is wider than this counts as unbounded.
_WIDEST = 2**24


@record
class Site(ctypes.Structure):
    """What one update changes: an element, or a row if the distribution is over vectors."""

    place: int  # of its first element, in the values
    width: int  # its elements
    lower: int
    upper: int
    first_term: int  # in the list of each site's terms
    end_term: int
    origin: int  # its first element when its update began
    weight: float  # of all values tried in this update, over that of the one that it holds


Propose = Callable[[Site, int, Integers, float, BitGenerator], None]
Accept = Callable[[Site, float, BitGenerator], bool]


class Update(NamedTuple):
    """A kind of update. It makes a fixed number of proposals, and accepts or rejects each."""

    name: str
    # Both take a site's number of elements, and the number of values that each can have.
    suits: Callable[[int, int], bool]
    proposals: Callable[[int, int], int]
    # From (site, the proposal's number, values, scale, generator), change the site's values.
    propose: Propose
    # From (site, the change in the log density, generator), decide.
    accept: Accept
    has_scale: bool  # which warm-up tunes for each site


@jit_in_order
def _next_value(site: Site, turn: int, values: Integers, _: float, __: BitGenerator) -> None:
    """Propose each other value in turn."""
    count, value = site.upper - site.lower + 1, site.origin + turn + 1
    if turn + 1 < count:
        values[site.place] = value - count if value > site.upper else value


@jit_in_order
def _by_share_of_weight(site: Site, change: float, generator: BitGenerator) -> bool:
    """Keep a value with its share of all the weight so far, which gives a draw from them all."""
    odds_against = site.weight * math.exp(-change)
    accepted = standard_uniform(generator) * (1 + odds_against) < 1
    site.weight = 1 + odds_against if accepted else site.weight * (1 + 1 / odds_against)
    return accepted


@jit_in_order
def _jump(scale: float, generator: BitGenerator) -> int:
    """Return a whole number that is not 0, and is as likely as its negative."""
    uniform = 2 * standard_uniform(generator)
    size = 1 + int(-scale * math.log1p(-(uniform % 1)))
    return size if uniform < 1 else -size


@jit_in_order
def _move_element(site: Site, _: int, values: Integers, scale: float, rng: BitGenerator) -> None:
    """Propose a symmetric jump, or now and then any value of a bounded support."""
    count, long = site.upper - site.lower + 1, standard_uniform(rng) < _LONG_SHARE
    value = values[site.place] + _jump(scale * _LONG if long else scale, rng)
    if long and count <= _WIDEST:
        value = site.lower + int(standard_uniform(rng) * count)
    if site.lower <= value <= site.upper:
        values[site.place] = value


@jit_in_order
def _move_in_row(site: Site, _: int, values: Integers, scale: float, rng: BitGenerator) -> None:
    """Propose a jump of one element. Half keep the row's total, as a multinomial needs."""
    step = _jump(scale * _LONG if standard_uniform(rng) < _LONG_SHARE else scale, rng)
    place = site.place + int(standard_uniform(rng) * site.width)
    partner = site.place + int(standard_uniform(rng) * site.width)
    partner = partner if standard_uniform(rng) < 0.5 else place
    value, other = values[place] + step, values[partner] - (0 if partner == place else step)
    if site.lower <= min(value, other) and max(value, other) <= site.upper:
        values[partner], values[place] = other, value


@jit_in_order
def _metropolis(_: Site, change: float, generator: BitGenerator) -> bool:
    return change >= 0 or standard_uniform(generator) < math.exp(change)


# A variable gets the first that suits it.
UPDATES = (
    Update(
        "Gibbs",
        suits=lambda width, count: width == 1 and count <= _MOST_ENUMERATED,
        proposals=lambda _, count: count - 1,
        propose=_next_value,
        accept=_by_share_of_weight,
        has_scale=False,
    ),
    Update(
        "Metropolis",
        suits=lambda width, _: width == 1,
        proposals=lambda *_: _MOVES,
        propose=_move_element,
        accept=_metropolis,
        has_scale=True,
    ),
    Update(
        "Metropolis within a row",
        suits=lambda width, _: width > 1,
        proposals=lambda width, _: _MOVES * width,
        propose=_move_in_row,
        accept=_metropolis,
        has_scale=True,
    ),
)


def update_for(width: int, count: int) -> Update:
    """Return the update for sites of ``width`` elements, which each have ``count`` values."""
    return next(update for update in UPDATES if update.suits(width, count))


def _by_position(updates: Sequence[Update]) -> tuple[Callable[..., None], Callable[..., bool]]:
    """Return ``propose`` and ``accept`` for compiled code, with an update's position in front."""
    own_propose, own_accept = updates[0].propose, updates[0].accept
    if len(updates) == 1:
        return (
            jit_in_order(lambda _, s, turn, v, scale, g: own_propose(s, turn, v, scale, g)),
            jit_in_order(lambda _, s, change, g: own_accept(s, change, g)),
        )
    later_propose, later_accept = _by_position(updates[1:])

    def propose(k: int, s: Site, turn: int, v: Integers, scale: float, g: BitGenerator) -> None:
        if k == 0:
            own_propose(s, turn, v, scale, g)
        else:
            later_propose(k - 1, s, turn, v, scale, g)

    def accept(k: int, s: Site, change: float, g: BitGenerator) -> bool:
        return own_accept(s, change, g) if k == 0 else later_accept(k - 1, s, change, g)

    return jit_in_order(propose), jit_in_order(accept)


propose, accept = _by_position(UPDATES)
