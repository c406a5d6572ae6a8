"""Tensors of fixed shape. Each says how to get the scalar at an index.

A short axis is unrolled: there is a scalar for each position. A long axis is a loop, and one scalar
stands for all its positions. Nothing is stored until it is read in another order than it is made.
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from pymc_mala._backend.context import UnsupportedError, current
from pymc_mala._backend.memory import Buffer, Storage, Write, filled
from pymc_mala._backend.values import (
    INDEX,
    Value,
    affine,
    axis,
    cast,
    constant,
    holding,
    load,
    select,
    terms_of,
)
from pymc_mala._layout import Shape

Index: TypeAlias = tuple[Value, ...]

SHORT = 4  # the longest axis that is unrolled. A longer one fills a vector register.
_MOST_CELLS = 32  # if short axes would unroll into more scalars than this, they are loops too
_DEEPEST_VIEW = 24  # views of views are evaluated at this depth, which bounds recursion


def own_axes(shape: Shape, unrolled: Collection[int] = ()) -> list[Value | None]:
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


def axes_in(index: Sequence[Value]) -> set[Value]:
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


class Tensor:
    """``at`` takes an index that is in range."""

    depth = 0

    def __init__(self, shape: Sequence[int], dtype: str) -> None:
        self.shape, self.dtype = tuple(map(int, shape)), dtype
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self._stored: Stored | None = None

    def at(self, index: Index) -> Value:
        """Return an element."""
        raise NotImplementedError

    def item(self) -> Value:
        """Return the only element."""
        return self.at((constant(0),) * self.ndim)

    def cover(self) -> Iterator[Index]:
        """Yield the indices at which all of it is cheapest to read."""
        return indices(self.shape)

    def writes(self, strides: Shape, start: "Value | int" = 0, dtype: str = "") -> list[Write]:
        """Return the writes that copy it."""
        return [
            Write(offset_of(i, strides) + start, cast(self.at(i), dtype or self.dtype), axes_in(i))
            for i in self.cover()
        ]

    def copy(self, strides: Shape, dtype: str = "") -> "Stored":
        """Return it in new memory."""
        storage = Storage(dtype or self.dtype, self.size)
        return Stored(filled(storage, self.writes(strides, 0, dtype)), self.shape, strides)

    def stored(self) -> "Stored":
        """Return it in memory, with any strides."""
        if self._stored is None:
            self._stored = self._in_place() or self.copy(strides_for(self.shape))
        return self._stored

    def contiguous(self) -> "Stored":
        """Return it in memory, in C order."""
        strides, found = c_strides(self.shape), self._stored or self._in_place()
        if found and all(
            n == 1 or a == b for n, a, b in zip(self.shape, found.strides, strides, strict=True)
        ):
            return found
        return self.copy(strides)

    def _in_place(self) -> "Stored | None":
        """Return where its elements already lie, if that is at even strides in one buffer."""
        if self.size == 0:
            return None
        buffers, starts, strides = set(), {}, [0] * self.ndim
        for index in self.cover():
            value = self.at(index)
            if value.op != "load":
                return None
            buffers.add(value.detail)
            starts[index] = value.args[0]
        first, start = next(iter(starts.items()))
        for k, x in enumerate(first):
            if x.axes:
                strides[k] = terms_of(start)[0].get(x, 0)
            elif self.shape[k] > 1:
                strides[k] = (starts[(*first[:k], x + 1, *first[k + 1 :])] - start).number or 0
        offset = start - offset_of(first, tuple(strides))
        if len(buffers) > 1 or offset.axes:
            return None
        for index, each in starts.items():
            if (each - offset - offset_of(index, tuple(strides))).number != 0:
                return None
        return Stored(buffers.pop(), self.shape, tuple(strides), offset)


class Stored(Tensor):
    """Elements at even strides in a buffer."""

    def __init__(
        self, buffer: Buffer, shape: Shape, strides: Shape, offset: Value | None = None
    ) -> None:
        super().__init__(shape, buffer.storage.dtype)
        self.buffer, self.strides, self._stored = buffer, strides, self
        self.offset = constant(0) if offset is None else offset

    def at(self, index: Index) -> Value:
        return load(self.buffer, offset_of(index, self.strides) + self.offset)


class Known(Tensor):
    """What depends only on data. Floats that are not ``literal`` stay out of the code."""

    def __init__(self, data: np.ndarray, literal: bool = True) -> None:
        super().__init__(data.shape, data.dtype.name)
        self.data, self.literal = data, literal
        self._elements: dict[Index, Value] = {}

    def at(self, index: Index) -> Value:
        if index not in self._elements:
            self._elements[index] = self._element(index)
        return self._elements[index]

    def _element(self, index: Index) -> Value:
        part = self.data[tuple(slice(None) if x.number is None else x.number for x in index)]
        varying, part = [x for x in index if x.number is None], compact(part)
        if part.size and (self.literal or self.dtype[0] != "f"):
            first = part.flat[0]
            if part.size == 1 or (part.flat[-1] == first and _is_uniform(part)):
                return constant(first, self.dtype)
            if self.dtype[0] in "iu" and (steps := _even_steps(part)) is not None:
                return cast(offset_of(varying, steps, int(first)), self.dtype)
        return self.stored().at(index)

    def stored(self) -> Stored:
        if self._stored is None:
            data = compact(self.data)
            # A square matrix and its transpose share a layout, like any other.
            order = sorted(range(self.ndim), key=lambda k: (data.shape[k], -data.strides[k]))
            turned = data.transpose(order)
            nodes, key = (
                current().nodes,
                (data.ctypes.data, turned.shape, turned.strides, data.dtype),
            )
            if key not in nodes:  # the original is kept, so that its address stays its own
                nodes[key] = holding(np.require(turned, requirements=["C", "A"])), data
            strides = np.where(np.equal(data.shape, 1), 0, strides_for(data.shape, order))
            self._stored = Stored(nodes[key][0], self.shape, tuple(map(int, strides)))
        return self._stored

    def contiguous(self) -> Stored:
        buffer = holding(np.require(self.data, requirements=["C", "A"]))
        return Stored(buffer, self.shape, c_strides(self.shape))


def compact(data: np.ndarray) -> np.ndarray:
    """Return an array without the repeats that broadcasting gave it."""
    data = np.asarray(data)
    if 0 in data.strides:
        return data[tuple(slice(None) if stride else slice(1) for stride in data.strides)]
    return data


def _is_uniform(data: np.ndarray) -> bool:
    bits = data.view(f"u{data.itemsize}")  # which tell 0.0 from −0.0
    return bool((bits == bits.flat[0]).all())


def _even_steps(data: np.ndarray) -> Shape | None:
    """Return the step along each axis, if whole numbers go up or down evenly."""
    first, origin = int(data.flat[0]), (0,) * data.ndim
    steps = tuple(
        int(data[(*origin[:k], 1, *origin[k + 1 :])]) - first if n > 1 else 0
        for k, n in enumerate(data.shape)
    )
    last = first + sum(step * (n - 1) for step, n in zip(steps, data.shape, strict=True))
    if last != int(data.flat[-1]) or max(abs(first), *map(abs, steps)) > 2**31:
        return None
    grid: Sequence[np.ndarray] = np.indices(data.shape, sparse=True)
    expected = sum(step * x for step, x in zip(steps, grid, strict=True)) + first
    return steps if (data == expected).all() else None


class Computed(Tensor):
    """Scalars over its own axes. ``unrolled`` axes are treated as short, whatever their length."""

    def __init__(
        self, shape: Shape, dtype: str, cells: dict[Index, Value], unrolled: Collection[int]
    ) -> None:
        super().__init__(shape, dtype)
        self.cells, self.unrolled = cells, unrolled

    def cover(self) -> Iterator[Index]:
        return iter(self.cells)

    def at(self, index: Index) -> Value:
        if index in self.cells:
            return self.cells[index]
        loops = own_axes(self.shape, self.unrolled)
        if all(x is loop for x, loop in zip(index, loops, strict=True) if loop is not None):
            chosen = [k for k, x in enumerate(index) if loops[k] is None and x.number is None]
            if axes_in(index) and math.prod(self.shape[k] for k in chosen) <= SHORT:
                return self._chosen(index, chosen[0])
        return self.stored().at(index)

    def _chosen(self, index: Index, k: int) -> Value:
        """Choose among the scalars of a short axis, which is quicker than to look one up."""
        *others, result = (
            self.at((*index[:k], constant(i), *index[k + 1 :])) for i in range(self.shape[k])
        )
        for i, value in enumerate(others):
            result = select(index[k].equals(i), value, result)
        return result


class View(Tensor):
    """Elements of other tensors, found when they are asked for."""

    def __init__(
        self, shape: Shape, dtype: str, find: Callable[[Index], Value], depth: int
    ) -> None:
        super().__init__(shape, dtype)
        self._find, self.depth = find, depth
        self._elements: dict[Index, Value] = {}

    def at(self, index: Index) -> Value:
        if index not in self._elements:
            self._elements[index] = self._find(index)
        return self._elements[index]


def computed(
    shape: Shape, dtype: str, element: Callable[[Index], Value], unrolled: Collection[int] = ()
) -> Tensor:
    """Return a tensor whose elements cost something to compute."""
    cells = {index: element(index) for index in indices(shape, unrolled)}
    if any(value.op != "constant" for value in cells.values()):
        return Computed(shape, dtype, cells, unrolled)
    sizes = [n if x is None else 1 for n, x in zip(shape, own_axes(shape, unrolled), strict=True)]
    data = np.array([value.detail for value in cells.values()], dtype).reshape(sizes)
    return Known(np.broadcast_to(data, shape))


def view(shape: Shape, find: Callable[[Index], Value], *sources: Tensor) -> Tensor:
    """Return a tensor whose elements are those of others. It has the first one's type."""
    depth, dtype = 1 + max(x.depth for x in sources), sources[0].dtype
    if depth > _DEEPEST_VIEW or 0 in shape:
        return computed(shape, dtype, find)
    return View(shape, dtype, find, depth)


def scalar(value: Value) -> Tensor:
    """Return a tensor with no axes."""
    return computed((), value.dtype, lambda _: value)


def full(shape: Shape, number: float, dtype: str) -> Known:
    """Return a tensor of one number."""
    return Known(np.broadcast_to(np.array(number, dtype), shape))


def broadcast(x: Tensor, shape: Shape) -> Tensor:
    """Repeat a tensor as NumPy would."""
    if x.shape == shape:
        return x
    if isinstance(x, Known):
        return Known(np.broadcast_to(x.data, shape), x.literal)
    if np.broadcast_shapes(x.shape, shape) != shape:
        raise ValueError(f"A shape of {x.shape} cannot be broadcast to {shape}.")
    zero, extra = constant(0), len(shape) - x.ndim

    def find(index: Index) -> Value:
        return x.at(
            tuple(zero if n == 1 else i for n, i in zip(x.shape, index[extra:], strict=True))
        )

    return view(shape, find, x)


def transposed(x: Tensor, order: Sequence[int]) -> Tensor:
    """Return a tensor with its axes in another order."""
    if isinstance(x, Known):
        return Known(x.data.transpose(order), x.literal)
    back = np.argsort(order).tolist()
    return view(tuple(x.shape[k] for k in order), lambda i: x.at(tuple(i[k] for k in back)), x)


def reshaped(x: Tensor, shape: Shape) -> Tensor:
    """Return the same elements, in C order, with another shape."""
    if math.prod(shape) != x.size:
        raise ValueError(f"A shape of {x.shape} cannot be changed to {shape}.")
    if isinstance(x, Known):
        return Known(x.data.reshape(shape), x.literal)
    if [n for n in shape if n != 1] == [n for n in x.shape if n != 1]:

        def find(index: Index) -> Value:
            rest = (i for i, n in zip(index, shape, strict=True) if n != 1)
            return x.at(tuple(constant(0) if n == 1 else next(rest) for n in x.shape))

        return x if shape == x.shape else view(shape, find, x)
    if is_unrolled(x.shape) or x.size == 0:
        values = (x.at(index) for index in indices(x.shape))
        return computed(shape, x.dtype, lambda _: next(values), range(len(shape)))
    flat = x.contiguous()
    return Stored(flat.buffer, shape, c_strides(shape), flat.offset)


def row(x: Tensor, *leading: Value) -> Tensor:
    """Return the part of a tensor at an index along its first axes."""
    if isinstance(x, Known) and all(i.number is not None for i in leading):
        return Known(x.data[(*[i.number for i in leading], ...)], x.literal)
    return view(x.shape[len(leading) :], lambda index: x.at((*leading, *index)), x)


def converted(x: Tensor, dtype: str) -> Tensor:
    """Return a tensor in another type."""
    if x.dtype == dtype:
        return x
    if isinstance(x, Known):
        return Known(np.broadcast_to(compact(x.data).astype(dtype), x.shape), x.literal)
    return computed(x.shape, dtype, lambda index: cast(x.at(index), dtype))


def whole_numbers(x: Tensor) -> Shape:
    """Return the elements of a tensor that gives a shape, which must not vary."""
    if isinstance(x, Known):
        return tuple(map(int, x.data.flat))
    numbers = [cast(x.at(index), INDEX).number for index in indices(x.shape, range(x.ndim))]
    if None in numbers:
        raise UnsupportedError("gives a shape that depends on the parameters")
    return tuple(numbers)
