"""Tensors of fixed shape. Each says how to get the scalar at an index.

Nothing is stored until it is read in another order than it is made.
"""

import functools
import math
from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np

from pymc_mala._backend.context import SHAPE_VARIES, UnsupportedError, current
from pymc_mala._backend.indexing import (
    SHORT,
    Index,
    axes_in,
    c_strides,
    indices,
    is_unrolled,
    offset_of,
    own_axes,
    strides_for,
)
from pymc_mala._backend.memory import Buffer, Storage, Write, filled
from pymc_mala._backend.values import (
    INDEX,
    Load,
    Value,
    cast,
    constant,
    holding,
    load,
    select,
    terms_of,
)
from pymc_mala._layout import Shape

_DEEPEST_VIEW = 24  # views of views are evaluated at this depth, which bounds recursion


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

    def whole_numbers(self) -> Shape:
        """Return the elements of a tensor that gives a shape, which must not vary."""
        if isinstance(self, Known):
            return tuple(map(int, self.data.flat))
        numbers = [cast(self.at(i), INDEX).number for i in indices(self.shape, range(self.ndim))]
        if None in numbers:
            raise UnsupportedError(SHAPE_VARIES)
        return tuple(numbers)

    def broadcast_to(self, shape: Shape) -> "Tensor":
        """Repeat it as NumPy would."""
        if self.shape == shape:
            return self
        if isinstance(self, Known):
            return Known(np.broadcast_to(self.data, shape), self.literal)
        if np.broadcast_shapes(self.shape, shape) != shape:
            raise ValueError(f"A shape of {self.shape} cannot be broadcast to {shape}.")

        def find(index: Index) -> Value:
            own = zip(self.shape, index[len(shape) - self.ndim :], strict=True)
            return self.at(tuple(constant(0) if n == 1 else i for n, i in own))

        return view(shape, find, self)

    def transpose(self, order: Sequence[int]) -> "Tensor":
        """Return it with its axes in another order."""
        if isinstance(self, Known):
            return Known(self.data.transpose(order), self.literal)
        shape, back = tuple(self.shape[k] for k in order), np.argsort(order).tolist()
        return view(shape, lambda index: self.at(tuple(index[k] for k in back)), self)

    @property
    def mT(self) -> "Tensor":
        """It with its last two axes swapped."""
        return self.transpose([*range(self.ndim - 2), self.ndim - 1, self.ndim - 2])

    def reshape(self, shape: Shape) -> "Tensor":
        """Return the same elements, in C order, with another shape."""
        if math.prod(shape) != self.size:
            raise ValueError(f"A shape of {self.shape} cannot be changed to {shape}.")
        if isinstance(self, Known):
            return Known(self.data.reshape(shape), self.literal)
        if [n for n in shape if n != 1] == [n for n in self.shape if n != 1]:

            def find(index: Index) -> Value:
                rest = (i for i, n in zip(index, shape, strict=True) if n != 1)
                return self.at(tuple(constant(0) if n == 1 else next(rest) for n in self.shape))

            return self if shape == self.shape else view(shape, find, self)
        if is_unrolled(self.shape) or self.size == 0:
            values = map(self.at, indices(self.shape))
            return computed(shape, self.dtype, lambda _: next(values), range(len(shape)))
        flat = self.contiguous()
        return Stored(flat.buffer, shape, c_strides(shape), flat.offset)

    def ravel(self) -> "Tensor":
        """Return its elements as a vector, in C order."""
        return self.reshape((self.size,))

    def row(self, place: Value) -> "Tensor":
        """Return the part at a place along its first axis."""
        if isinstance(self, Known) and place.number is not None:
            return Known(self.data[place.number, ...], self.literal)
        return view(self.shape[1:], lambda index: self.at((place, *index)), self)

    def astype(self, dtype: str) -> "Tensor":
        """Return it in another type."""
        if self.dtype == dtype:
            return self
        if isinstance(self, Known):
            data = compact(self.data).astype(dtype)
            return Known(np.broadcast_to(data, self.shape), self.literal)
        return computed(self.shape, dtype, lambda index: cast(self.at(index), dtype))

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
        if found is None:
            return self.copy(strides)
        each = zip(self.shape, found.strides, strides, strict=True)
        return found if all(n == 1 or a == b for n, a, b in each) else self.copy(strides)

    def _in_place(self) -> "Stored | None":
        """Return where its elements already lie, if that is at even strides in one buffer."""
        if self.size == 0:
            return None
        buffers, starts, strides = set(), {}, [0] * self.ndim
        for index in self.cover():
            value = self.at(index)
            if not isinstance(value, Load):
                return None
            buffers.add(value.buffer)
            starts[index] = value.index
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
            if self.dtype[0] in "iu" and (strides := _even_strides(part)) is not None:
                return cast(offset_of(varying, strides, int(first)), self.dtype)
        return self.stored().at(index)

    def stored(self) -> Stored:
        if self._stored is None:
            data = compact(self.data)
            # A square matrix and its transpose share a layout, like any other.
            order = sorted(range(self.ndim), key=lambda k: (data.shape[k], -data.strides[k]))
            turned = data.transpose(order)
            key = data.ctypes.data, turned.shape, turned.strides, data.dtype
            if key not in (buffers := current().data_buffers):
                # The original is kept, so that its address stays its own.
                buffers[key] = holding(np.require(turned, requirements=["C", "A"])), data
            strides = np.where(np.equal(data.shape, 1), 0, strides_for(data.shape, order))
            self._stored = Stored(buffers[key][0], self.shape, tuple(map(int, strides)))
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


def _even_strides(data: np.ndarray) -> Shape | None:
    """Return the stride along each axis, if whole numbers go up or down evenly."""
    first, origin = int(data.flat[0]), (0,) * data.ndim
    strides = tuple(
        int(data[(*origin[:k], 1, *origin[k + 1 :])]) - first if n > 1 else 0
        for k, n in enumerate(data.shape)
    )
    last = first + sum(stride * (n - 1) for stride, n in zip(strides, data.shape, strict=True))
    if last != int(data.flat[-1]) or max(abs(first), *map(abs, strides)) > 2**31:
        return None
    grid: Sequence[np.ndarray] = np.indices(data.shape, sparse=True)
    expected = sum(stride * x for stride, x in zip(strides, grid, strict=True)) + first
    return strides if (data == expected).all() else None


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
        self._find, self.depth = functools.cache(find), depth

    def at(self, index: Index) -> Value:
        return self._find(index)


def computed(
    shape: Shape, dtype: str, element: Callable[[Index], Value], unrolled: Collection[int] = ()
) -> Tensor:
    """Return a tensor whose elements cost something to compute."""
    cells = {index: element(index) for index in indices(shape, unrolled)}
    if any(value.op != "constant" for value in cells.values()):
        return Computed(shape, dtype, cells, unrolled)
    sizes = [n if x is None else 1 for n, x in zip(shape, own_axes(shape, unrolled), strict=True)]
    data = np.array([value.number for value in cells.values()], dtype).reshape(sizes)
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


def assembled(shape: Shape, dtype: str, *rounds: Sequence[Write]) -> Stored:
    """Return a tensor in new memory, after rounds of writes at ``strides_for`` its shape."""
    return Stored(filled(Storage(dtype, math.prod(shape)), *rounds), shape, strides_for(shape))
