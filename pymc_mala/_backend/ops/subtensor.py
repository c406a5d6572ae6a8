"""Indexing, and setting or adding to what an index selects."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from pytensor.graph.basic import Apply

from pymc_mala._backend import values
from pymc_mala._backend.context import SHAPE_VARIES, ShapeChangedError, UnsupportedError
from pymc_mala._backend.indexing import (
    SHORT,
    Index,
    axes_in,
    indices,
    offset_of,
    own_axes,
    strides_for,
)
from pymc_mala._backend.memory import Write
from pymc_mala._backend.ops.reduce import each
from pymc_mala._backend.ops.shape import sliced
from pymc_mala._backend.reductions import along, combined, in_type
from pymc_mala._backend.rules import Opaque, names_of, rule
from pymc_mala._backend.tensors import Known, Tensor, assembled, computed, full, view
from pymc_mala._backend.translate import is_known, performed
from pymc_mala._backend.values import (
    INDEX,
    Axis,
    Value,
    apply,
    cast,
    constant,
    failing,
    select,
    terms_of,
)
from pymc_mala._compat.pytensor import indices_of
from pymc_mala._layout import Shape

# A tensor of positions or a mask, a slice of tensors, or None for a new axis.
Entry: TypeAlias = Tensor | slice | None
_EVERY = slice(None)
# Sums into the same place wait for each other. Runs of one index go in turn to this many copies.
_COPIES = 4


def _in_range(positions: Tensor, length: int) -> Tensor:
    """Count positions from the start. One that is out of range fails, and reads the first."""
    error = IndexError(f"An index is out of bounds for an axis of size {length}.")
    if isinstance(positions, Known):
        data = positions.data
        low, high = (int(data.min()), int(data.max())) if data.size else (0, -1)
        if low < -length or high >= length:
            raise error
        data = data.astype(INDEX, copy=False)
        return Known(np.where(data < 0, data + length, data) if low < 0 else data)
    if length == 0 and positions.size:
        raise error

    def element(index: Index) -> Value:
        i = cast(positions.at(index), INDEX)
        i = select(i < 0, i + length, i)
        is_outside = (i < 0) | (i >= length)
        return failing(select(is_outside, 0, i), is_outside, error)

    return computed(positions.shape, INDEX, element)


def _stretch(entry: slice, length: int) -> tuple[Value, int, int]:
    """Return the start, the step and the length of a slice, which may move but not grow."""
    start, stop = (x if x is None else cast(x.item(), INDEX) for x in (entry.start, entry.stop))
    step = 1 if entry.step is None else entry.step.whole_numbers()[0]
    if all(x is None or x.number is not None for x in (start, stop)):
        bounds = [x if x is None else x.number for x in (start, stop)]
        chosen = range(length)[bounds[0] : bounds[1] : step]
        return constant(chosen.start), step, len(chosen)
    width = None if start is None or stop is None else (stop - start).number
    if start is None or width is None or step != 1 or not 0 <= width <= length:
        raise UnsupportedError(SHAPE_VARIES)
    is_cut = (start < 0) | (start > length - width)
    error = ShapeChangedError(f"a slice {SHAPE_VARIES}")
    return failing(select(is_cut, 0, start), is_cut, error), 1, width


class Selection:
    """What NumPy's rules select from a shape. ``place`` leads from the result's index to that."""

    def __init__(self, source: Shape, entries: Sequence[Entry]) -> None:
        self.arrays: dict[int, Tensor] = {}
        self._slices: dict[int, tuple[Value, int, int]] = {}  # start, step, the result's axis
        self._source, lengths, marks, k = source, [], [], 0  # type: ignore[var-annotated]
        entries = _without_masks(source, entries)
        entries += [_EVERY] * (len(source) - sum(x is not None for x in entries))
        for i, entry in enumerate(entries):
            if isinstance(entry, Tensor):
                self.arrays[k] = _in_range(entry, source[k])
                marks.append((i, len(lengths)))
            elif entry is None:
                lengths.append(1)
                continue
            else:
                start, step, length = _stretch(entry, source[k])
                self._slices[k] = start, step, len(lengths)
                lengths.append(length)
            k += 1
        together = bool(marks) and marks[-1][0] - marks[0][0] == len(marks) - 1
        self._first = marks[0][1] if together else 0
        self._common = np.broadcast_shapes(*[x.shape for x in self.arrays.values()])
        self.arrays = {k: x.broadcast_to(self._common) for k, x in self.arrays.items()}
        self.shape = (*lengths[: self._first], *self._common, *lengths[self._first :])

    def place(self, index: Index) -> Index:
        """Return the index of a selected element."""
        end = self._first + len(self._common)
        own, rest = index[self._first : end], (*index[: self._first], *index[end:])
        found = {k: x.at(own) for k, x in self.arrays.items()}
        found |= {k: rest[i] * step + start for k, (start, step, i) in self._slices.items()}
        return tuple(found[k] for k in range(len(self._source)))

    def is_one_row(self) -> bool:
        """Return whether it has one position along some axes, and all along the others."""
        whole = tuple(self._source[k] for k in self._slices)
        in_order = all(x.number == 0 and step == 1 for x, step, _ in self._slices.values())
        return bool(self.arrays) and self.shape == whole and in_order

    def may_repeat(self) -> bool:
        """Return whether it may select an element twice."""
        data = [x.data for x in self.arrays.values() if isinstance(x, Known)]
        if not self._common or len(data) < len(self.arrays):
            return bool(self._common)
        flat = np.ravel_multi_index(data, [self._source[k] for k in self.arrays])
        return np.unique(flat).size < flat.size


def _without_masks(source: Shape, entries: Sequence[Entry]) -> list[Entry]:
    found: list[Entry] = []
    for entry in entries:
        if isinstance(entry, Tensor) and entry.dtype == "bool":
            if not isinstance(entry, Known) or not entry.ndim:
                raise UnsupportedError(SHAPE_VARIES)
            k = sum(x is not None for x in found)
            if entry.shape != source[k : k + entry.ndim]:
                raise IndexError(f"A mask of shape {entry.shape} does not fit one of {source}.")
            found += map(Known, np.nonzero(entry.data))
        else:
            found.append(entry)
    return found


def entries_of(node: Apply, inputs: Sequence[Tensor]) -> list[Entry]:
    """Return what a node indexes its first input by."""
    tensors = dict(zip(node.inputs, inputs, strict=True))

    def entry(x: Any) -> Any:
        if isinstance(x, slice):
            return slice(entry(x.start), entry(x.stop), entry(x.step))
        if x is None or isinstance(x, int | np.integer | np.ndarray):
            return x if x is None else Known(np.array(x))
        x = x if isinstance(x, Tensor) else tensors[x]
        return entry(x.value) if isinstance(x, Opaque) else x

    return [entry(x) for x in indices_of(node) or []]


@rule("MakeSlice")
def _make_slice(node: Apply, *bounds: Tensor) -> Tensor:
    return Opaque(slice(*bounds))


def gathered(x: Tensor, entries: Sequence[Entry]) -> Tensor:
    """Return ``x[entries]``."""
    selection = Selection(x.shape, entries)

    def find(index: Index) -> Value:
        place = selection.place(index)
        value = x.at(place)
        # An index is checked even where all that it could select are the same.
        read = terms_of(value.args[0])[0].keys() if value.op == "load" else set()
        for checked in (term for i in place for term in terms_of(i)[0] if term.may_fail):
            if checked not in read:
                value = values.node("after", value.dtype, (value, checked))
        return value

    return view(selection.shape, find, x, *selection.arrays.values())


@rule("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
def _subtensor(node: Apply, *inputs: Tensor) -> Tensor:
    return gathered(inputs[0], entries_of(node, inputs))


@rule("AdvancedIncSubtensor", folds=False)
def _advanced_inc_subtensor(node: Apply, x: Tensor, y: Tensor, *index: Tensor) -> Tensor:
    if not all(map(is_known, (x, y, *index))):
        return _inc_subtensor(node, x, y, *index)
    # NumPy's ``add.at`` reads beyond the values if it has to broadcast them over such an index.
    if x.ndim == 1 and len(index) == 1 and index[0].ndim > 1 and y.ndim:
        y = y.broadcast_to(np.broadcast_shapes(y.shape, index[0].shape))
    return performed(node, [x, y, *index])[0]


@rule("IncSubtensor", "AdvancedIncSubtensor1")
def _inc_subtensor(node: Apply, *inputs: Tensor) -> Tensor:
    x, entries = inputs[0], entries_of(node, inputs)
    y, adds = inputs[1].astype(x.dtype), not node.op.set_instead_of_inc
    if not adds and _starts_empty_array(node, x, entries, y):  # as for a ``scan``, of any length
        last = constant(y.shape[0] - 1)
        return view(x.shape, lambda i: y.at((apply("min", i[0], last), *i[1:])), y)
    if adds and getattr(node.op, "ignore_duplicates", False):
        old, adds = gathered(x, entries), False
        more = y.broadcast_to(old.shape)
        y = computed(old.shape, x.dtype, lambda i: _new(old.at(i), more.at(i), adds=True))
    mask = entries[0] if len(entries) == 1 else None
    if isinstance(mask, Tensor) and mask.dtype == "bool" and mask.shape == x.shape and y.size == 1:
        return each(lambda old, hit: select(hit, _new(old, y.item(), adds), old), x.dtype, x, mask)
    return updated(x, entries, y, adds)


def _starts_empty_array(node: Apply, x: Tensor, entries: Sequence[Entry], y: Tensor) -> bool:
    """Return whether ``y`` becomes the first few rows of an array whose others may be anything."""
    made = node.inputs[0].owner
    if made is None or "AllocEmpty" not in names_of(made.op) or len(entries) != 1:
        return False
    if not isinstance(entries[0], slice) or y.shape[1:] != x.shape[1:] or y.ndim != x.ndim:
        return False
    start, step, length = _stretch(entries[0], x.shape[0])
    return (start.number, step) == (0, 1) and 0 < length == y.shape[0] <= SHORT


def _new(old: Value, given: Value, adds: bool) -> Value:
    return apply(in_type("add", old.dtype), old, given) if adds else given


def updated(x: Tensor, entries: Sequence[Entry], y: Tensor, adds: bool) -> Tensor:
    """Return a tensor with ``y`` added to ``x[entries]``, or in its place."""
    selection = Selection(x.shape, entries)
    y = y.reshape(y.shape[max(0, y.ndim - len(selection.shape)) :]).broadcast_to(selection.shape)
    if y.size == 0:
        return x
    if selection.is_one_row():
        return _with_row(x, selection, y, adds)
    cells = [(selection.place(i), y.at(i), axes_in(i)) for i in indices(y.shape)]
    loops = own_axes(x.shape)
    in_step = all(
        loop is None or i is loop for at, _, _ in cells for i, loop in zip(at, loops, strict=True)
    )
    chosen = [k for k, i in enumerate(cells[0][0]) if loops[k] is None and i.number is None]
    choices = np.prod([x.shape[k] for k in chosen])
    if in_step and choices <= SHORT and (adds or all(axes <= {*loops} for _, _, axes in cells)):
        return _pulled(x, cells, adds)
    if adds and (spread := _in_copies(x, entries, selection, y)) is not None:
        return spread
    strides = strides_for(x.shape)
    combine = in_type("add", x.dtype) if adds else None
    rounds = [[Write(offset_of(at, strides), value, axes, combine) for at, value, axes in cells]]
    if not adds and selection.may_repeat():  # the last one wins, so they go in NumPy's order
        places = computed(y.shape, INDEX, lambda i: offset_of(selection.place(i), strides)).ravel()
        flat = y.ravel()
        rounds = [[Write(places.at(i), flat.at(i), axes_in(i))] for i in indices(flat.shape)]
    return assembled(x.shape, x.dtype, x.writes(strides), *rounds)


def _with_row(x: Tensor, selection: Selection, y: Tensor, adds: bool) -> Tensor:
    """Choose between the old and the new as each is read, so that many such updates copy little."""

    def find(index: Index) -> Value:
        is_new = combined("and", [index[k].equals(i.item()) for k, i in selection.arrays.items()])
        if is_new.number is False:
            return x.at(index)
        given = y.at(tuple(i for k, i in enumerate(index) if k not in selection.arrays))
        if is_new.number and not adds:
            return given
        return select(is_new, _new(x.at(index), given, adds), x.at(index))

    if max(x.shape[k] for k in selection.arrays) <= SHORT:
        return computed(x.shape, x.dtype, find)
    return view(x.shape, find, x, y)


def _pulled(x: Tensor, cells: Sequence[tuple[Index, Value, set[Axis]]], adds: bool) -> Tensor:
    """Work out each element from the updates that may fall on it, with no memory between."""

    def element(index: Index) -> Value:
        result, own = x.at(index), axes_in(index)
        for at, value, axes in cells:
            hits = combined("and", [constant(True, "bool"), *map(Value.equals, at, index)])
            if hits.number is False:
                continue
            if adds:
                op = in_type("add", x.dtype)
                value = along(op, select(hits, value, 0), axes - own, [(a, a) for a in own])
                result = apply(op, result, value)
            else:
                result = select(hits, value, result)
        return result

    return computed(x.shape, x.dtype, element)


def _in_copies(
    x: Tensor, entries: Sequence[Entry], selection: Selection, y: Tensor
) -> Tensor | None:
    """Add by an index that has runs, as data sorted by group do."""
    if len(selection.arrays) != 1 or x.dtype == "bool" or None in entries:
        return None
    [(k, positions)] = selection.arrays.items()
    length = x.shape[k]
    if not isinstance(positions, Known) or positions.ndim != 1 or positions.size < _COPIES * length:
        return None
    if np.mean(positions.data[1:] == positions.data[:-1]) < 0.5:
        return None
    places = Known(positions.data + length * (np.arange(positions.size) % _COPIES))
    zeros = full((*x.shape[:k], _COPIES * length, *x.shape[k + 1 :]), 0, x.dtype)
    sums = updated(zeros, [*entries[:k], places, *entries[k + 1 :]], y, adds=True)
    parts = [x, *[sliced(sums, k, i * length, length) for i in range(_COPIES)]]
    return computed(x.shape, x.dtype, lambda i: combined("add", [part.at(i) for part in parts]))
