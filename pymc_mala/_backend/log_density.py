"""Sums of logarithms in a log density, taken as the logarithm of a product.

That leaves one logarithm for a whole loop. Each term is then right to about 1e-16, but no longer to
that share of itself, which suits a log density and nothing else.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from pymc_mala._backend.context import current
from pymc_mala._backend.functions import Logarithm, log
from pymc_mala._backend.reductions import LOG_OF_PRODUCT, along
from pymc_mala._backend.values import Load, Value, apply, select

# A factor within these limits, times a running product in [1, 2), is a normal number.
_LEAST, _MOST = 2.0**-1000, 2.0**1000
_DEEPEST = 40  # a longer chain of terms is left as it is
_HEAVIEST = 100  # a larger weight would magnify the rounding of a factor near 1


class _Split(NamedTuple):
    """rest + weight · log(factor), where the weight is a number."""

    rest: Value
    weight: float = 0.0
    factor: Value | None = None


def with_fewer_logarithms(total: Value) -> Value:
    """Return a log density, with the sums that are added into it rewritten."""
    new: dict[Value, Value] = {}
    stack, splits = [total], dict[Value, _Split]()
    while stack:
        top = stack[-1]
        terms = _terms(top)
        if missing := [x for x in terms if x not in new]:
            stack += missing
        elif stack.pop() not in new:
            args = [new[x] if x in terms else x for x in top.args]
            rebuild = select if top.op == "select" else functools.partial(apply, top.op)
            new[top] = rebuild(*args) if terms else _sum_with_product(top, splits)
    return new[total]


def _terms(x: Value) -> tuple[Value, ...]:
    if x.op in ("add", "sub", "neg"):
        return x.args
    return x.args[1:] if x.op == "select" else ()


def _sum_with_product(total: Value, splits: dict[Value, _Split]) -> Value:
    sums = current().sums
    if not (isinstance(total, Load) and total.buffer in sums and total.dtype == "float64"):
        return total

    def split_of(x: Value, depth: int) -> _Split:
        if x not in splits and x.axes and depth:
            splits[x] = _split(x, lambda operand: split_of(operand, depth - 1))
        return splits.setdefault(x, _Split(x))

    value, axes = sums[total.buffer]
    split = split_of(value, _DEEPEST)
    if split.factor is None or split.factor.axes != axes or abs(split.weight) > _HEAVIEST:
        return total
    return along("add", split.rest, axes) + along(LOG_OF_PRODUCT, split.factor, axes) * split.weight


def _split(x: Value, split_of: Callable[[Value], _Split]) -> _Split:
    if (found := current().logarithms.get(x)) is not None:
        return _guarded(found)
    if x.op == "neg" or (x.op == "mul" and 0 < abs(x.args[1].number or 0) < math.inf):
        scale, own = -1 if x.op == "neg" else x.args[1].number, split_of(x.args[0])
        if own.factor is not None:
            return _Split(own.rest * scale, own.weight * scale, own.factor)
    if x.op not in ("add", "sub", "select"):
        return _Split(x)
    first, second = (split_of(each) for each in x.args[-2:])
    if x.op == "select":
        weight = first.weight or second.weight
        if not weight or second.weight not in (0, weight):
            return _Split(x)
        factors = [1 if each.factor is None else each.factor for each in (first, second)]
        rest = select(x.args[0], first.rest, second.rest)
        return _Split(rest, weight, select(x.args[0], *factors))
    if first.factor is not None:
        return first._replace(rest=apply(x.op, first.rest, x.args[1]))
    weight = second.weight if x.op == "add" else -second.weight
    return _Split(apply(x.op, x.args[0], second.rest), weight, second.factor)


def _guarded(found: Logarithm) -> _Split:
    """Leave what is out of range, or NaN, to the logarithm itself."""
    x = found.argument
    if found.is_moderate:
        return _Split(x.like(0), 1, x)
    is_usual = (x > _LEAST) & (x < _MOST)
    edge = select(x.equals(0), -math.inf, 0)  # which is common, in a branch not taken
    return _Split(log.unless(~is_usual & x.differs(0), edge, x), 1, select(is_usual, x, 1))
