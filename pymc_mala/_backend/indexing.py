"""The indices that cover a shape, and where they lie in memory.

A short axis is unrolled: there is a scalar for each position. A long axis is a loop, and one scalar
stands for all its positions.
"""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from typing import TypeAlias

from pymc_mala._backend.values import Axis, Value, affine, axis, constant
from pymc_mala._layout import Shape

Index: TypeAlias = tuple[Value, ...]

SHORT = 4  # the longest axis that is unrolled. A longer one fills a vector register.
_MOST_CELLS = 32  # if short axes would unroll into more scalars than this, they are loops too


def own_axes(shape: Shape, unrolled: Collection[int] = ()) -> list[Axis | None]:
    """Return the loop for each long axis of a shape, and None for each other one."""
    cells = math.prod(n for k, n in enumerate(shape) if n <= SHORT and k not in unrolled)
    longest = SHORT if cells <= _MOST_CELLS else 1
    return [
        None if n <= longest or k in unrolled else axis(n, shape[:k].count(n))
        for k, n in enumerate(shape)
    ]


def is_unrolled(shape: Shape) -> bool:
    """Return whether a shape has a scalar for each element."""
    return all(loop is None for loop in own_axes(shape))


def indices(shape: Shape, unrolled: Collection[int] = ()) -> Iterator[Index]:
    """Yield indices that together cover a shape."""
    loops = own_axes(shape, unrolled)
    choices = [
        [*map(constant, range(n))] if x is None else [x] for n, x in zip(shape, loops, strict=True)
    ]
    return itertools.product(*choices)


def axes_in(index: Sequence[Value]) -> set[Axis]:
    """Return the loops that an index runs through."""
    return {each for x in index for each in x.axes}


def strides_for(shape: Shape, order: Sequence[int] | None = None) -> Shape:
    """Lay axes out from the outermost. By default the longest is innermost, as it is in loops."""
    strides, size = [0] * len(shape), 1
    for k in reversed(sorted(range(len(shape)), key=shape.__getitem__) if order is None else order):
        strides[k], size = size, size * shape[k]
    return tuple(strides)


def c_strides(shape: Shape) -> Shape:
    """Return NumPy's usual strides, in elements."""
    return strides_for(shape, range(len(shape)))


def offset_of(index: Sequence[Value], strides: Shape, start: int = 0) -> Value:
    """Return where an element lies."""
    return affine(zip(index, strides, strict=True), start)
