"""Tensors whose number of rows is known only when the program runs.

A ``scan`` with ``until`` gives them. Only the rules in ``ops/ragged.py`` take them.
"""

import functools
from collections.abc import Callable

from pymc_mala._backend.context import SHAPE_VARIES, ShapeChangedError, UnsupportedError, current
from pymc_mala._backend.indexing import Index
from pymc_mala._backend.loops import LoopBuilder
from pymc_mala._backend.tensors import Tensor
from pymc_mala._backend.values import Value, apply, constant, failing

UNBOUNDED = 2**40


class Ragged(Tensor):
    """It has ``length`` rows, and its shape says how many there can be.

    A row is computed when it is asked for. Any place is safe, but only one in range has meaning.
    """

    def __init__(self, length: Value, most: int, row: Callable[[Value], Tensor]) -> None:
        self.length, self._row = length, functools.cache(lambda place, loop: row(place))
        first = self.row(constant(0))
        super().__init__((most, *first.shape), first.dtype)

    def row(self, place: Value) -> Tensor:
        return self._row(place, current().loop)

    def at(self, index: Index) -> Value:
        raise UnsupportedError(SHAPE_VARIES)

    def astype(self, dtype: str) -> Tensor:
        if dtype == self.dtype:
            return self
        return Ragged(self.length, self.shape[0], lambda place: self.row(place).astype(dtype))


def clipped(x: Value, low: Value, high: Value) -> Value:
    """Return the nearest whole number in a range."""
    return apply("max", apply("min", x, high), low)


def as_ragged(x: Tensor, length: Value | None = None) -> Ragged:
    """Return a tensor's first rows, or by default all of them."""
    if isinstance(x, Ragged):
        return x
    if not x.shape[0]:
        raise UnsupportedError(SHAPE_VARIES)
    last = constant(x.shape[0] - 1)
    own = last + 1 if length is None else length
    return Ragged(own, x.shape[0], lambda place: x.row(clipped(place, constant(0), last)))


def requiring(value: Value, holds: Value) -> Value:
    """Return a value whose use leaves a position to PyTensor, unless a condition holds there."""
    return failing(value, ~holds, ShapeChangedError(f"a scan with until {SHAPE_VARIES}"))


def settled(x: Ragged, count: int | None = None) -> Tensor:
    """Return an ordinary tensor, if the number of rows is given or proves to be fixed."""
    count = x.length.number if count is None else count
    if count is None:
        return x
    if not count:
        raise UnsupportedError(SHAPE_VARIES)
    with LoopBuilder(requiring(constant(count), x.length.equals(count)), most=count) as builder:
        return builder.record(x.row(builder.counter))
