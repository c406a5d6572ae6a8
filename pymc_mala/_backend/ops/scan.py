"""``scan``, as a loop. Its gradient is a ``scan`` too.

An output with taps has an array, of which step t reads and writes rows at fixed offsets from t. A
row that is read was either written a fixed number of steps before, or never.
"""

import itertools
from collections.abc import Sequence

from pytensor.graph.basic import Apply

from pymc_mala._backend.context import UnsupportedError
from pymc_mala._backend.indexing import Index, strides_for
from pymc_mala._backend.loops import Delay, LoopBuilder
from pymc_mala._backend.ops.shape import joined, sliced
from pymc_mala._backend.rules import Opaque, rule
from pymc_mala._backend.tensors import Tensor, assembled, full, view
from pymc_mala._backend.translate import translate
from pymc_mala._backend.values import Value, constant


class _Tapped:
    """An array that step t reads at t plus each of ``reads``, and then writes at ``writes``."""

    def __init__(
        self, builder: LoopBuilder, array: Tensor, reads: Sequence[int], writes: Sequence[int]
    ) -> None:
        first = min(0, *reads)
        reads, self.writes = [k - first for k in reads], [k - first for k in writes]
        self._builder, self._array, self._count = builder, array, builder.loop.count.number
        if array.shape[0] < self._count + max(*reads, *self.writes):
            raise UnsupportedError("keeps only some of its steps")
        self.values: list[Tensor] = []
        self._delays: list[tuple[Delay, int]] = []
        for offset in reads:
            if later := [k for k in self.writes if k > offset]:
                delay = Delay(builder, sliced(array, 0, offset, min(later) - offset))
                self._delays.append((delay, self.writes.index(min(later))))
                self.values.append(delay.value)
            else:
                self.values.append(array.row(builder.counter + offset))

    def feed(self, results: Sequence[Tensor]) -> None:
        self._results = [x.astype(self._array.dtype) for x in results]
        if any(x.shape != self._array.shape[1:] for x in results):
            raise ValueError("A step of a scan changes the shape of its state.")
        for delay, which in self._delays:
            delay.feed(self._results[which])

    def history(self) -> Tensor:
        """Return the array of an output that is written once a step, after its first rows."""
        array, [lag], [result] = self._array, self.writes, self._results
        rows: Tensor = self._builder.record(result, sliced(array, 0, 0, lag))
        return _padded(_with_last(rows, self._builder.last(result)), array.shape[0])

    def overwritten(self) -> Tensor:
        """Return the array. Of the steps that write a row, the last has the least offset."""
        array, strides = self._array, strides_for(self._array.shape)
        rounds = []
        for k in sorted(self.writes, reverse=True):
            rows = self._builder.record(self._results[self.writes.index(k)])
            rounds.append(rows.writes(strides, k * strides[0]))
        return assembled(array.shape, array.dtype, array.writes(strides), *rounds)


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


@rule("Scan", folds=False)
def _scan(node: Apply, n_steps: Tensor, *inputs: Tensor) -> list[Tensor]:
    info, rest = node.op.info, iter(inputs)
    if info.as_while:
        raise UnsupportedError("may stop early, which gives a shape that depends on the parameters")
    [count], histories = n_steps.whole_numbers(), info.mit_sot_in_slices + info.sit_sot_in_slices
    sizes = info.n_seqs, info.n_mit_mot + len(histories), info.n_untraced_sit_sot, info.n_nit_sot
    sequences, arrays, states, lengths = (list(itertools.islice(rest, n)) for n in sizes)
    if count < 0 or any(x.shape[0] < count for x in sequences):
        raise ValueError(f"A scan cannot take {count} steps of its sequences.")
    if count == 0:
        kinds = node.outputs[len(arrays) : len(arrays) + len(lengths)]
        return [*arrays, *[full((0,) * x.type.ndim, 0, x.type.dtype) for x in kinds], *states]
    if any(isinstance(x, Opaque) for x in states):
        raise UnsupportedError("has a state that is no dense array")
    taps = [*zip(info.mit_mot_in_slices, info.mit_mot_out_slices, strict=True)]
    taps += [(x, [0]) for x in histories]
    with LoopBuilder(constant(count)) as builder:
        tapped = [_Tapped(builder, x, *each) for x, each in zip(arrays, taps, strict=True)]
        delays = [Delay(builder, x.reshape((1, *x.shape))) for x in states]
        given = [x.row(builder.counter) for x in sequences]
        given += [value for x in tapped for value in x.values]
        given += [*[x.value for x in delays], *rest]
        inner = dict(zip(node.op.inner_inputs, given, strict=True))
        results = iter(translate(node.op.inner_outputs, inner))
        for x in tapped:
            x.feed(list(itertools.islice(results, len(x.writes))))
        recorded, finals = list(itertools.islice(results, len(lengths))), list(results)
        for delay, final in zip(delays, finals, strict=True):
            delay.feed(final)
        outputs = [
            x.overwritten() if i < info.n_mit_mot else x.history() for i, x in enumerate(tapped)
        ]
        for result, length in zip(recorded, lengths, strict=True):
            rows = _with_last(builder.record(result), builder.last(result))
            outputs.append(_padded(rows, length.whole_numbers()[0]))
        return [*outputs, *[builder.last(x) for x in finals]]
