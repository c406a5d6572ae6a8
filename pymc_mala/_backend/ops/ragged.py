"""What a model, and PyTensor's gradient of it, do with the steps of a ``scan`` that may stop."""

import functools
from collections.abc import Sequence

from pytensor.graph.basic import Apply

from pymc_mala._backend.context import SHAPE_VARIES, UnsupportedError
from pymc_mala._backend.loops import iterated
from pymc_mala._backend.ops.reduce import each, either
from pymc_mala._backend.ops.scalar import ASSOCIATIVE
from pymc_mala._backend.ops.shape import axis_and_rest
from pymc_mala._backend.ops.subtensor import Entry, entries_of, gathered, updated
from pymc_mala._backend.ragged import UNBOUNDED, Ragged, as_ragged, clipped, requiring, settled
from pymc_mala._backend.reductions import identity, in_type
from pymc_mala._backend.rules import Opaque, dtype_of, names_of, ragged_rule
from pymc_mala._backend.tensors import Tensor, computed, full
from pymc_mala._backend.translate import applied
from pymc_mala._backend.values import INDEX, Value, apply, cast, constant, select


def _on_one_row(node: Apply, inputs: Sequence[Tensor], place: Value) -> Tensor:
    """Apply a node to a row of each input, as if that were the only one."""
    rows = [x.row(place).reshape((1, *x.shape[1:])) if isinstance(x, Ragged) else x for x in inputs]
    return applied(node, rows)[0]


@ragged_rule("Elemwise", "DimShuffle", "ViewOp", "DeepCopyOp")
def _row_by_row(node: Apply, *inputs: Tensor) -> Tensor:
    if len(node.outputs) > 1 or [*getattr(node.op, "new_order", [0])][:1] != [0]:
        raise UnsupportedError(SHAPE_VARIES)
    given = [as_ragged(x) if x.shape[0] != 1 else x for x in inputs]
    ragged = [x for x in given if isinstance(x, Ragged)]
    length = functools.reduce(
        lambda a, x: requiring(a, a.equals(x.length)), ragged, ragged[0].length
    )
    most = min(x.shape[0] for x in ragged)
    result = Ragged(length, most, lambda place: _on_one_row(node, given, place).row(constant(0)))
    return settled(result, next((x.length.number for x in ragged if x.length.number), None))


@ragged_rule("CheckAndRaise", "CheckParameterValue")
def _checked(node: Apply, *inputs: Tensor) -> Tensor:
    x = as_ragged(inputs[0])
    return Ragged(x.length, x.shape[0], lambda i: _on_one_row(node, inputs, i).row(constant(0)))


@ragged_rule("CAReduce")
def _reduce(node: Apply, x: Ragged) -> Tensor:
    if node.op.axis is not None and 0 not in [k % x.ndim for k in node.op.axis]:
        return _row_by_row(node, x)
    name, dtype = next(iter(names_of(node.op.scalar_op)), ""), dtype_of(node)
    if name not in ASSOCIATIVE:
        raise UnsupportedError(SHAPE_VARIES)
    op = in_type(ASSOCIATIVE[name], dtype)

    def step(place: Value, total: Tensor) -> list[Tensor]:
        return [each(functools.partial(apply, op), dtype, total, _on_one_row(node, [x], place))]

    first = full(_on_one_row(node, [x], constant(0)).shape, identity(op, dtype).number, dtype)
    return iterated(x.length, step, first)[0]


@ragged_rule("Shape", "Shape_i")
def _shape(node: Apply, x: Ragged) -> Tensor:
    lengths = [x.length, *map(constant, x.shape[1:])]
    whole = computed((x.ndim,), INDEX, lambda i: lengths[i[0].number], [0])
    return whole.row(constant(node.op.i)) if hasattr(node.op, "i") else whole


@ragged_rule("SpecifyShape")
def _specify_shape(node: Apply, x: Ragged, first: Tensor, *others: Tensor) -> Tensor:
    for found, wanted in zip(x.shape[1:], others, strict=True):
        if not isinstance(wanted, Opaque) and (found,) != wanted.whole_numbers():
            raise UnsupportedError(SHAPE_VARIES)
    return x if isinstance(first, Opaque) else settled(x, *first.whole_numbers())


@ragged_rule("Alloc")
def _alloc(node: Apply, x: Tensor, count: Tensor, *lengths: Tensor) -> Tensor:
    shape = tuple(n.whole_numbers()[0] for n in lengths)
    if x.ndim > len(shape) and x.shape[0] != 1:
        raise UnsupportedError(SHAPE_VARIES)
    row = (x.row(constant(0)) if x.ndim > len(shape) else x).broadcast_to(shape)
    return Ragged(cast(count.item(), INDEX), UNBOUNDED, lambda _: row)


@ragged_rule("Join")
def _join(node: Apply, *inputs: Tensor) -> Tensor:
    axis, parts = axis_and_rest(node, inputs, 0)
    if axis % parts[0].ndim or len({x.shape[1:] for x in parts}) > 1:
        raise UnsupportedError(SHAPE_VARIES)

    def both(a: Ragged, b: Ragged) -> Ragged:
        def row(place: Value) -> Tensor:
            return either(place < a.length, a.row(place), b.row(place - a.length))

        return Ragged(a.length + b.length, a.shape[0] + b.shape[0], row)

    return settled(functools.reduce(both, [as_ragged(x.astype(dtype_of(node))) for x in parts]))


def _stretch(entry: Entry, length: Value) -> tuple[Value, int, Value]:
    """Return the first place, the step and the count of what an index or a slice selects."""

    def from_start(x: Tensor) -> Value:
        place = cast(x.item(), INDEX)
        return select(place < 0, place + length, place)

    if isinstance(entry, Tensor) and not entry.ndim:
        place = from_start(entry)
        return requiring(place, (place >= 0) & (place < length)), 1, constant(1)
    if not isinstance(entry, slice):
        raise UnsupportedError(SHAPE_VARIES)
    [step] = (1,) if entry.step is None else entry.step.whole_numbers()
    if abs(step) != 1:
        raise UnsupportedError(SHAPE_VARIES)
    low, high = (constant(0), length) if step > 0 else (constant(-1), length - 1)
    start, stop = (
        end if x is None else clipped(from_start(x), low, high)
        for x, end in zip((entry.start, entry.stop), (low, high)[::step], strict=True)
    )
    count, is_open = (stop - start) * step, entry.start is None or entry.stop is None
    return start, step, count if is_open else apply("max", count, constant(0))


@ragged_rule("Subtensor")
def _subtensor(node: Apply, *inputs: Tensor) -> Tensor:
    x, (first, *rest) = as_ragged(inputs[0]), entries_of(node, inputs)
    start, step, count = _stretch(first, x.length)
    if not isinstance(first, slice):
        return gathered(x.row(start), rest)
    return Ragged(count, x.shape[0], lambda place: gathered(x.row(start + place * step), rest))


@ragged_rule("IncSubtensor")
def _inc_subtensor(node: Apply, *inputs: Tensor) -> Tensor:
    x, (first, *rest) = as_ragged(inputs[0]), entries_of(node, inputs)
    y, (start, step, count) = inputs[1].astype(x.dtype), _stretch(first, x.length)
    has_rows = y.ndim == x.ndim - sum(isinstance(entry, Tensor) for entry in (first, *rest))
    has_rows &= isinstance(first, slice)
    if has_rows and (isinstance(y, Ragged) or y.shape[0] != 1):
        y = as_ragged(y)
        count = requiring(count, count.equals(y.length))
    elif isinstance(y, Ragged):
        raise UnsupportedError(SHAPE_VARIES)

    def row(place: Value) -> Tensor:
        old, own = x.row(place), (place - start) * step
        given = y.row(own) if isinstance(y, Ragged) else y
        new = updated(old, rest, given, adds=not node.op.set_instead_of_inc)
        return either((own >= 0) & (own < count), new, old)

    return settled(Ragged(x.length, x.shape[0], row))
