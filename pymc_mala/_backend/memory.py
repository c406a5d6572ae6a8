"""The nodes of a program that are not scalars: buffers, what fills them, and sequential loops.

A program is a graph. Nothing in it is ordered except by what each node needs, and what no result
needs is never emitted.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from pymc_mala._backend.values import Axis, Value


class Node:
    """``needs`` come before it. ``feeds`` give it its value in the next step of its ``loop``."""

    __slots__ = ("feeds", "loop", "may_fail", "needs")

    def __init__(self, needs: Sequence["Node"], loop: "Loop | None") -> None:
        self.needs, self.loop = needs, loop
        self.feeds: Sequence[Node] = ()
        self.may_fail: bool = any(x.may_fail for x in needs)


class Loop(Node):
    """A sequence of steps: ``count`` of them, or fewer if ``until`` comes true."""

    __slots__ = ("count", "counter", "depth", "until")
    counter: "Value"

    def __init__(self, count: "Value", parent: "Loop | None") -> None:
        super().__init__((count,), parent)
        self.count, self.depth = count, depth(parent) + 1
        self.until: Value | None = None


def depth(loop: Loop | None) -> int:
    """Return how many loops are open inside this one, itself included."""
    return 0 if loop is None else loop.depth


def deepest(nodes: Iterable[Node]) -> Loop | None:
    """Return the innermost loop in which any of some nodes changes."""
    found = None
    for node in nodes:
        if node.loop is not None and (found is None or node.loop.depth > found.depth):
            found = node.loop
    return found


@dataclass(eq=False, slots=True)
class Storage:
    """Room for ``size`` elements: in the work array, unless it is ``data`` or an ``argument``."""

    dtype: str
    size: int
    data: np.ndarray | None = None
    argument: int | None = None


class Buffer(Node):
    """What a storage holds once the writes that it needs are done."""

    __slots__ = ("storage",)

    def __init__(
        self, storage: Storage, needs: Sequence[Node] = (), loop: Loop | None = None
    ) -> None:
        super().__init__(needs, loop)
        self.storage = storage


class Write(Node):
    """``storage[index] = value`` for each position along ``axes``, of which the last is innermost.

    With ``combine``, the name of an operation, the value is combined with what is there. If it
    ``starts``, there is nothing there yet, and only the innermost axis is combined.
    """

    __slots__ = ("axes", "combine", "index", "starts", "storage", "value")
    storage: Storage

    def __init__(
        self,
        index: "Value",
        value: "Value",
        axes: Iterable["Axis"] = (),
        combine: str | None = None,
        starts: bool = False,
    ) -> None:
        super().__init__((index, value), deepest((index, value)))
        self.index, self.value, self.combine, self.starts = index, value, combine, starts
        self.axes = tuple(sorted({*axes, *index.axes, *value.axes}, key=lambda x: x.rank))


class Routine:
    """A C function of pointers. ``checked`` is the same for Python to call, and can raise."""

    address: int  # or 0 if only Python can call it
    reports = False  # whether it returns 1 for success

    def __init__(self, address: int) -> None:
        self.address = self.checked = address


class Call(Node):
    """A call of a routine, with a pointer into each of some buffers. ``work`` is in cycles."""

    __slots__ = ("pointers", "routine", "work")

    def __init__(
        self, routine: Routine, pointers: Sequence[tuple[Buffer, "Value"]], work: float
    ) -> None:
        needs = [x for pointer in pointers for x in pointer]
        super().__init__(needs, deepest(needs))
        self.routine, self.pointers, self.work = routine, pointers, work
        self.may_fail |= routine.reports


def written(
    storage: Storage, writes: Sequence[Write], loop: Loop | None, after: Buffer | None = None
) -> Buffer:
    """Return a storage after some writes, which are made in ``loop`` and in any order."""
    earlier = () if after is None else (after,)
    for write in writes:
        write.storage, write.loop, write.needs = storage, loop, (*write.needs, *earlier)
    return Buffer(storage, (*writes, *earlier), loop)


def filled(storage: Storage, *rounds: Sequence[Write], loop: Loop | None = None) -> Buffer:
    """Return a storage after rounds of writes. They are made again in each step of ``loop``."""
    loop = max(loop, deepest(write for each in rounds for write in each), key=depth)
    buffer = None
    for writes in rounds:
        buffer = written(storage, writes, loop, buffer)
    return buffer or Buffer(storage, (), loop)
