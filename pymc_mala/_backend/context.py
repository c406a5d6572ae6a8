"""What the rules share while one graph is translated."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_mala._backend.memory import Loop


class UnsupportedError(Exception):
    """A graph that only PyTensor's own function can evaluate, because of ``op``."""

    op: object = None

    def __str__(self) -> str:
        return f"{self.op or 'its graph'} {self.args[0]}"


class ShapeChangedError(Exception):
    """An array's shape, at one position, is not the one for which the code was made."""


@dataclass
class Context:
    """``example`` is a position and the further arguments, at which an Op may be tried."""

    check_bounds: bool = True
    example: Sequence[np.ndarray] = ()
    objects: Sequence[object] = ()  # what the example's arguments that are no arrays refer to
    nodes: dict[Hashable, Any] = field(default_factory=dict)  # so that equal ones are made once
    loop: Loop | None = None
    # A gradient steers proposals and never decides on them. So it may be rearranged in ways that
    # change its rounding, or that give a number where it would have been NaN.
    in_gradient: bool = False


_current: ContextVar[Context] = ContextVar("context")
current = _current.get


@contextmanager
def translating(context: Context) -> Iterator[Context]:
    """Make ``current()`` return a context."""
    token = _current.set(context)
    try:
        yield context
    finally:
        _current.reset(token)
