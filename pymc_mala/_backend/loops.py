"""Loops whose steps are taken one after another, with what they carry from one to the next."""

import functools
import math
from collections.abc import Callable, Sequence

from pymc_mala._backend.context import current
from pymc_mala._backend.indexing import SHORT, Index, indices, is_unrolled, strides_for
from pymc_mala._backend.memory import Buffer, Loop, Storage, Write, filled, written
from pymc_mala._backend.tensors import Stored, Tensor, computed
from pymc_mala._backend.values import INDEX, Value, apply, cast, constant, leaf, precomputed
from pymc_mala._layout import Shape

_MOST_IN_REGISTERS = 64  # scalars of one state, counting each lag


class LoopBuilder:
    """A loop that is being built. What depends on ``counter`` or on a ``Delay`` is inside it.

    To ``record`` its steps, it needs a fixed ``count``, or else the ``most`` that there can be.
    """

    def __init__(self, count: Value, may_stop: bool = False, most: int = 0) -> None:
        self.loop = loop = Loop(count, current().loop)
        self.most: int = count.number or most
        # Only if every step is sure to be taken can work be done for all of them at once.
        is_fixed = not may_stop and (count.number or 0) > SHORT
        self.counter = loop.counter = leaf("counter", INDEX, loop, is_loop_carried=not is_fixed)

    def __enter__(self) -> "LoopBuilder":
        current().loop = self.loop
        return self

    def __exit__(self, *_: object) -> None:
        current().loop = self.loop.loop

    def stop_after(self, condition: Value) -> None:
        """Make a step the last if a condition holds in it."""
        self.loop.until, self.loop.feeds = condition, (condition,)

    def _kept(self, storage: Storage, before: list[Write], during: list[Write]) -> Buffer:
        start = filled(storage, before, loop=self.loop.loop)
        writes = [Write(x.index, precomputed(x.value), x.axes) for x in during]
        buffer = Buffer(storage, [written(storage, writes, self.loop, start)], self.loop.loop)
        buffer.may_fail |= self.loop.may_fail
        return buffer

    def record(self, x: Tensor, before: Tensor | None = None, backward: bool = False) -> Stored:
        """Return a tensor's value at each step, as rows that follow those of ``before``."""
        first = 0 if before is None else before.shape[0]
        shape = (first + self.most, *x.shape)
        strides = _row_strides(shape)
        place = shape[0] - 1 - self.counter if backward else self.counter + first
        earlier = [] if before is None else before.writes(strides, 0, x.dtype)
        storage = Storage(x.dtype, math.prod(shape))
        buffer = self._kept(storage, earlier, x.writes(strides[1:], place * strides[0]))
        return Stored(buffer, shape, strides)

    def last(self, x: Tensor, otherwise: Tensor | None = None) -> Stored:
        """Return a tensor's value in the last step, or ``otherwise`` if there is none."""
        strides = strides_for(x.shape)
        before = [] if otherwise is None else otherwise.writes(strides, 0, x.dtype)
        buffer = self._kept(Storage(x.dtype, x.size), before, x.writes(strides))
        return Stored(buffer, x.shape, strides)


def _row_strides(shape: Shape) -> Shape:
    """Rows that are written by a loop are contiguous. Otherwise each element's history is."""
    if is_unrolled(shape[1:]):
        return strides_for(shape)
    return math.prod(shape[1:]), *strides_for(shape[1:])


class Delay:
    """``value`` is what was fed as many steps ago as ``first`` has rows, and is those at first."""

    def __init__(self, builder: LoopBuilder, first: Tensor) -> None:
        self._loop = loop = builder.loop
        self._lag, shape = first.shape[0], first.shape[1:]
        self._chains: dict[Index, list[Value]] = {}
        self._ring: Buffer | None = None
        if is_unrolled(shape) and first.size <= _MOST_IN_REGISTERS:
            for index in indices(shape):
                self._chains[index] = [leaf("carry", first.dtype, loop) for _ in range(self._lag)]
                for lag, carry in enumerate(self._chains[index]):
                    carry.needs = (first.at((constant(lag), *index)),)
            self.value = computed(shape, first.dtype, lambda index: self._chains[index][0])
        else:  # with a spare row, so that no step writes what it reads
            self._strides = math.prod(shape), *strides_for(shape)
            storage = Storage(first.dtype, first.size + self._strides[0])
            start = filled(storage, first.writes(self._strides), loop=loop.loop)
            self._ring = Buffer(storage, [start], loop)
            self.value = Stored(self._ring, shape, self._strides[1:], self._row(0))

    def _row(self, later: int) -> Value:
        return apply("rem", self._loop.counter + later, constant(self._lag + 1)) * self._strides[0]

    def feed(self, x: Tensor) -> None:
        """Give it this step's value."""
        if x.shape != self.value.shape:
            raise ValueError(f"A state of shape {self.value.shape} is given one of {x.shape}.")
        self._loop.may_fail |= any(x.at(index).may_fail for index in x.cover())
        for index, chain in self._chains.items():
            new = precomputed(cast(x.at(index), self.value.dtype))
            for carry, following in zip(chain, [*chain[1:], new], strict=True):
                carry.feeds = (following,)
        if self._ring is not None:
            writes = x.writes(self._strides[1:], self._row(self._lag), self.value.dtype)
            self._ring.feeds = (written(self._ring.storage, writes, self._loop, self._ring),)


def for_each(
    batch: Shape, function: Callable[..., Sequence[Tensor]], *inputs: Tensor
) -> list[Tensor]:
    """Apply a function to the rows of tensors, in turn, along their leading axes."""
    if not batch:
        return list(function(*inputs))
    if batch[0] == 1:
        results = for_each(batch[1:], function, *[x.row(constant(0)) for x in inputs])
        return [x.reshape((1, *x.shape)) for x in results]
    if batch[0] == 0:
        raise NotImplementedError("has an empty batch")
    with LoopBuilder(constant(batch[0])) as builder:
        results = for_each(batch[1:], function, *[x.row(builder.counter) for x in inputs])
        return [builder.record(x) for x in results]


def iterated(count: Value, step: Callable[..., Sequence[Tensor]], *first: Tensor) -> list[Tensor]:
    """Return some states after ``count`` steps, of which step t gives ``step(t, *states)``."""
    with LoopBuilder(count, may_stop=True) as builder:
        delays = [Delay(builder, x.reshape((1, *x.shape))) for x in first]
        results = step(builder.counter, *[delay.value for delay in delays])
        for delay, result in zip(delays, results, strict=True):
            delay.feed(result)
        return [builder.last(*pair) for pair in zip(results, first, strict=True)]


def recurrence(
    function: Callable[..., Value],
    start: Value,
    *inputs: Tensor,
    backward: bool = False,
    lagged: bool = False,
) -> Tensor:
    """Return x[t] = function(x[t − 1], *inputs[t]) along the first axis, or x[t − 1] if lagged."""
    shape, dtype = inputs[0].shape, start.dtype
    if shape[0] <= SHORT or 0 in shape:

        @functools.cache
        def before(index: Index) -> Value:
            t = index[0] + (1 if backward else -1)
            return after((t, *index[1:])) if t.number in range(shape[0]) else start

        def after(index: Index) -> Value:
            return function(before(index), *[x.at(index) for x in inputs])

        return computed(shape, dtype, before if lagged else after, [0])
    with LoopBuilder(constant(shape[0])) as builder:
        t = shape[0] - 1 - builder.counter if backward else builder.counter
        delay = Delay(builder, computed((1, *shape[1:]), dtype, lambda _: start))

        def element(index: Index) -> Value:
            return function(delay.value.at(index), *[x.at((t, *index)) for x in inputs])

        delay.feed(state := computed(shape[1:], dtype, element))
        return builder.record(delay.value if lagged else state, backward=backward)
