"""``scan``, as a loop. Its gradient is a ``scan`` too.

An output with taps has an array, of which step t reads and writes rows at fixed offsets from t. A
row that is read was either written a fixed number of steps before, or never.

With ``until``, the outputs are ragged, and so is all that the gradient's loop reads and writes.
"""

import itertools
from collections.abc import Sequence

from pytensor.graph.basic import Apply

from pymc_mala._backend.context import SHAPE_VARIES, UnsupportedError, current
from pymc_mala._backend.indexing import Index, strides_for
from pymc_mala._backend.loops import Delay, LoopBuilder
from pymc_mala._backend.ops.reduce import either
from pymc_mala._backend.ops.shape import joined, sliced
from pymc_mala._backend.ragged import UNBOUNDED, Ragged, as_ragged, requiring
from pymc_mala._backend.rules import Opaque, ragged_rule, rule
from pymc_mala._backend.tensors import Tensor, assembled, full, scalar, view
from pymc_mala._backend.translate import translate
from pymc_mala._backend.values import INDEX, Value, apply, cast, constant

_MOST_RECORDED = 2**27  # numbers that room is kept for, in case a loop takes all its steps


class _Tapped:
    """An array that step t reads at t plus each of ``reads``, and then writes at ``writes``."""

    def __init__(
        self, builder: LoopBuilder, array: Tensor, reads: Sequence[int], writes: Sequence[int]
    ) -> None:
        first = min(0, *reads)
        reads, self.writes = [k - first for k in reads], [k - first for k in writes]
        self._builder, self._array, reach = builder, array, max(*reads, *self.writes)
        if not isinstance(array, Ragged) and array.shape[0] < builder.most + reach:
            raise UnsupportedError("keeps only some of its steps")
        self.values: list[Tensor] = []
        self._delays: list[tuple[Delay, int]] = []
        for offset in reads:
            if later := [k for k in self.writes if k > offset]:
                delay = Delay(builder, self._rows(offset, min(later)))
                self._delays.append((delay, self.writes.index(min(later))))
                self.values.append(delay.value)
            else:
                self.values.append(array.row(builder.counter + offset))

    def _rows(self, start: int, stop: int) -> Tensor:
        if not isinstance(array := self._array, Ragged):
            return sliced(array, 0, start, stop - start)
        shape = 1, *array.shape[1:]
        return joined([array.row(constant(i)).reshape(shape) for i in range(start, stop)], 0)

    def feed(self, results: Sequence[Tensor]) -> None:
        self._results = [x.astype(self._array.dtype) for x in results]
        if any(x.shape != self._array.shape[1:] for x in results):
            raise ValueError("A step of a scan changes the shape of its state.")
        for delay, which in self._delays:
            delay.feed(self._results[which])

    def history(self, taken: Value) -> Tensor:
        """Return the array of an output that is written once a step, after its first rows."""
        array, [lag], [result] = self._array, self.writes, self._results
        rows: Tensor = self._builder.record(result, self._rows(0, lag))
        if taken.number is None:
            return as_ragged(rows, taken + lag)
        return _padded(_with_last(rows, self._builder.last(result)), array.shape[0])

    def overwritten(self, taken: Value) -> Tensor:
        """Return the array. Of the steps that write a row, the last has the least offset."""
        array, strides = self._array, strides_for(self._array.shape)
        offsets = sorted(self.writes, reverse=True)
        written = [self._builder.record(self._results[self.writes.index(k)]) for k in offsets]
        if not isinstance(array, Ragged):
            rounds = [
                x.writes(strides, k * strides[0]) for k, x in zip(offsets, written, strict=True)
            ]
            return assembled(array.shape, array.dtype, array.writes(strides), *rounds)

        def row(place: Value) -> Tensor:
            found = array.row(place)
            for k, x in zip(offsets, written, strict=True):
                found = either(
                    (place >= k) & (place < taken + k), as_ragged(x).row(place - k), found
                )
            return found

        return Ragged(array.length, array.shape[0], row)


def _with_last(rows: Tensor, last: Tensor) -> Tensor:
    """Read the last row from where it alone is kept, since often no other is needed."""

    def find(index: Index) -> Value:
        return last.at(index[1:]) if index[0].number == rows.shape[0] - 1 else rows.at(index)

    return view(rows.shape, find, rows)


def _padded(rows: Tensor, length: int) -> Tensor:
    """Return the last of some rows, or all of them and then zeros."""
    if length <= rows.shape[0]:
        return sliced(rows, 0, rows.shape[0] - length, length)
    return joined([rows, full((length - rows.shape[0], *rows.shape[1:]), 0, rows.dtype)], 0)


def _most_steps_back(count: Value, stepped: Sequence[Tensor], others: Sequence[Tensor]) -> int:
    """Return the most steps of a loop that goes back over those of one that may stop."""
    most = min([x.shape[0] for x in stepped], default=UNBOUNDED)
    is_ours = current().in_gradient and count.number is None
    is_ours &= any(isinstance(x, Ragged) for x in stepped)
    if not is_ours or most >= UNBOUNDED or any(isinstance(x, Ragged) for x in others):
        raise UnsupportedError(SHAPE_VARIES)
    return most


@ragged_rule("Scan")
@rule("Scan", folds=False)
def _scan(node: Apply, n_steps: Tensor, *inputs: Tensor) -> list[Tensor]:
    info, rest = node.op.info, iter(inputs)
    count, histories = cast(n_steps.item(), INDEX), info.mit_sot_in_slices + info.sit_sot_in_slices
    sizes = info.n_seqs, info.n_mit_mot + len(histories), info.n_untraced_sit_sot, info.n_nit_sot
    sequences, arrays, states, lengths = (list(itertools.islice(rest, n)) for n in sizes)
    fixed, most = list(rest), count.number
    if most is None or any(isinstance(x, Ragged) for x in inputs):
        most = _most_steps_back(count, sequences + arrays, states + fixed)
        sequences, arrays = [*map(as_ragged, sequences)], [*map(as_ragged, arrays)]
        count = requiring(apply("min", count, constant(most)), count <= most)
    elif most < 0 or any(x.shape[0] < most for x in sequences):
        raise ValueError(f"A scan cannot take {most} steps of its sequences.")
    if most == 0:
        kinds = node.outputs[len(arrays) : len(arrays) + len(lengths)]
        return [*arrays, *[full((0,) * x.type.ndim, 0, x.type.dtype) for x in kinds], *states]
    if any(isinstance(x, Opaque) for x in states):
        raise UnsupportedError("has a state that is no dense array")
    if info.as_while and any(x.size > _MOST_RECORDED for x in arrays):
        raise UnsupportedError("would need too much memory for all of its `n_steps`")
    taps = [*zip(info.mit_mot_in_slices, info.mit_mot_out_slices, strict=True)]
    taps += [(x, [0]) for x in histories]
    with LoopBuilder(count, info.as_while, most) as builder:
        tapped = [_Tapped(builder, x, *each) for x, each in zip(arrays, taps, strict=True)]
        delays = [Delay(builder, x.reshape((1, *x.shape))) for x in states]
        given = [x.row(builder.counter) for x in sequences]
        given += [value for x in tapped for value in x.values]
        given += [*[x.value for x in delays], *fixed]
        inner = dict(zip(node.op.inner_inputs, given, strict=True))
        results = iter(translate(node.op.inner_outputs, inner))
        for x in tapped:
            x.feed(list(itertools.islice(results, len(x.writes))))
        recorded, finals = list(itertools.islice(results, len(lengths))), list(results)
        if any(isinstance(x, Ragged) for x in recorded + finals):
            raise UnsupportedError(SHAPE_VARIES)
        if info.as_while:
            builder.stop_after(cast(finals.pop().item(), "bool"))
        for delay, final in zip(delays, finals, strict=True):
            delay.feed(final)
        taken = builder.last(scalar(builder.counter + 1)).item() if info.as_while else count
        outputs = [
            x.overwritten(taken) if i < info.n_mit_mot else x.history(taken)
            for i, x in enumerate(tapped)
        ]
        for result, length in zip(recorded, lengths, strict=True):
            rows = builder.record(result)
            if taken.number is None:
                outputs.append(as_ragged(rows, taken))
            else:
                outputs.append(
                    _padded(_with_last(rows, builder.last(result)), *length.whole_numbers())
                )
        return [*outputs, *[builder.last(x) for x in finals]]
