"""What the rules share while one graph is translated."""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeVar, TypeVarTuple

import numpy as np

from pymc_mala._backend.memory import Buffer, Loop

if TYPE_CHECKING:
    from pymc_mala._backend.functions import Logarithm
    from pymc_mala._backend.tensors import Known, Tensor
    from pymc_mala._backend.values import Axis, Value

_Arguments = TypeVarTuple("_Arguments")
_Result = TypeVar("_Result")
SHAPE_VARIES = "gives a shape that depends on the parameters"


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
    loop: Loop | None = None
    # A gradient steers proposals and never decides on them. So it may be rearranged in ways that
    # change its rounding, or that give a number where it would have been NaN.
    in_gradient: bool = False
    # What is made so far, by its description, so that equal things are one object.
    values: dict[Hashable, "Value"] = field(default_factory=dict)
    errors: dict[tuple[type, str], Exception] = field(default_factory=dict)
    small_data: dict[Hashable, "Known"] = field(default_factory=dict)
    data_buffers: dict[Hashable, tuple[Buffer, np.ndarray]] = field(default_factory=dict)
    op_outputs: dict[Hashable, list["Tensor"]] = field(default_factory=dict)
    # What some results were made from, for the rewriting of a log density.
    logarithms: dict["Value", "Logarithm"] = field(default_factory=dict)
    sums: dict[Buffer, tuple["Value", frozenset["Axis"]]] = field(default_factory=dict)
    caches: dict[Callable, Callable] = field(default_factory=dict)  # of ``cached`` functions


_current: ContextVar[Context] = ContextVar("context")
current = _current.get


def cached(function: Callable[[*_Arguments], _Result]) -> Callable[[*_Arguments], _Result]:
    """Do as ``functools.cache`` does, with a cache for each context."""

    def call(*arguments: *_Arguments) -> _Result:
        if function not in (caches := current().caches):
            caches[function] = functools.cache(function)
        return caches[function](*arguments)

    return call


@contextmanager
def translating(context: Context) -> Iterator[Context]:
    """Make ``current()`` return a context."""
    token = _current.set(context)
    try:
        yield context
    finally:
        _current.reset(token)
