"""Run one segment of a chain, from its start or from a checkpoint, in any thread or process.

A chain in memory is usually one segment. With a store, an executor or ``min_ess`` it may be many,
and where they end has no effect on the draws.
"""

import math
import pickle
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pymc_mala._chain.blas import one_blas_thread
from pymc_mala._chain.chain import Chain
from pymc_mala._chain.saved import save
from pymc_mala._kernel.records import DRAW
from pymc_mala._layout import Layout, Point
from pymc_mala._model.outputs import Outputs
from pymc_mala._steps.sampler import Sampler

# Draws are made and converted in batches of about this many numbers, 4 MB.
_BATCH_VALUES = 2**19
# A batch also ends after this many seconds, so that a chain that hangs takes little with it.
_BATCH_SECONDS = 1.0


class CompiledModel(NamedTuple):
    """A step's sampler, with the function that computes the stored variables."""

    sampler: Sampler
    outputs: Outputs


class ChainSetup(NamedTuple):
    """All else that a chain needs. Running leaves it as it is, so a rerun gives the same draws."""

    layout: Layout  # of the computed outputs
    stats: dict[str, np.dtype]
    tune: int
    keep_warmup: bool
    position: np.ndarray
    jitter_mask: np.ndarray
    generator: bytes  # pickled
    output_seed: int  # for random Deterministics


class Checkpoint(NamedTuple):
    """How far a chain has got, and what it needs to go on."""

    done: int = 0  # draws, with warm-up
    state: dict[str, Any] | None = None  # None if the chain is yet to start or will not go on


class SegmentLimits(NamedTuple):
    """What ends a segment early."""

    seconds: float = math.inf
    values: float = math.inf  # the numbers in its stored rows
    keeps_state: bool = True  # even if it is not ended early
    cuts_warmup: bool = True  # whether ``seconds`` applies there


class Segment(NamedTuple):
    """A stretch of one chain that is yet to be run."""

    setup: ChainSetup
    start: Checkpoint
    until: int  # draws, with warm-up
    limits: SegmentLimits
    out: tuple[Point, Point] | None = None  # for its values and statistics; by default, new arrays


class SegmentDraws(NamedTuple):
    """The rows that a chain stored, and where it then stood."""

    values: Point
    stats: Point
    checkpoint: Checkpoint
    error: BaseException | None = None  # what ended it, and then it has no state


def run_segment(
    compiled: CompiledModel,
    segment: Segment,
    keep_going: Callable[[int], bool] = lambda _: True,
    report: Callable[[SegmentDraws], None] = lambda _: None,
) -> SegmentDraws:
    """Run a segment. An error after its first stored draw is returned with the draws before it.

    ``keep_going`` is told the chain's draws so far, and stops it with False. ``report`` is given
    the rows so far after each batch.
    """
    sampler, (setup, start, _, limits, _) = compiled.sampler, segment
    rows = _Rows(compiled, segment)
    with one_blas_thread():
        if start.state is None:
            rng = pickle.loads(setup.generator)
            chain = sampler.start({}, setup.position, setup.jitter_mask, rng, setup.tune > 0)
        else:
            chain = sampler.resume(start.state)
        warmup_stats = _WarmupStatsByDraw(chain, rows.stats)
        began = batch_began = time.monotonic()
        going, made = True, 0

        def attend(count: int) -> bool:
            nonlocal going, made
            made, now = count, time.monotonic()
            warmup_stats.update(rows.done + count - rows.first)
            is_late = now - began >= limits.seconds and (limits.cuts_warmup or not chain.is_tuning)
            going = keep_going(rows.done + count) and not is_late
            return going and now - batch_began < _BATCH_SECONDS

        try:
            while going and rows.done < rows.until:
                if rows.done == setup.tune and chain.is_tuning:
                    chain.stop_tuning()
                count = min(setup.tune if chain.is_tuning else rows.until, rows.until) - rows.done
                batch = rows.batch[:count], rows.records[:count]
                made = chain.advance(*batch, attend, rows.done < rows.first)
                rows.store(0, made)
                made, batch_began = 0, time.monotonic()
                warmup_stats.fill()
                report(rows.so_far())
        except BaseException as error:  # Ctrl-C reaches a worker process too
            with suppress(Exception):  # if a stored variable raised, it does so again at that draw
                for row in range(made):
                    rows.store(row, row + 1)
            if rows.done <= rows.first:
                raise
            warmup_stats.fill()
            return rows.so_far()._replace(error=error)
    return rows.so_far(save(chain) if limits.keeps_state or rows.done < segment.until else None)


class _Rows:
    """The rows that a segment stores, and the batch of draws that they are computed from."""

    def __init__(self, compiled: CompiledModel, segment: Segment) -> None:
        (sampler, outputs), (setup, (self.done, _), until, limits, out) = compiled, segment
        self.first = max(self.done, 0 if setup.keep_warmup else setup.tune)  # that is stored
        width = sum(x.size for x in outputs.allocate(setup.layout, 1).values()) + len(setup.stats)
        self.until = int(min(until, self.first + max(1, limits.values / width)))
        count, size = self.until - self.first, sampler.target.layout.size
        self.values: Point
        self.stats: Point
        self.values, self.stats = out or (
            outputs.allocate(setup.layout, count),
            {name: np.empty(count, dtype) for name, dtype in setup.stats.items()},
        )
        self._write = outputs.writer(setup.layout, self.values, setup.output_seed, self.first)
        most = _BATCH_VALUES // (size + setup.layout.size + len(setup.stats))
        length = max(1, min(self.until - self.done, most))
        self.batch, self.records = np.empty((length, size)), np.empty(length, DRAW)

    def store(self, start: int, stop: int) -> None:
        """Take these draws of the batch as the chain's next."""
        row, count = self.done - self.first, stop - start
        if row >= 0 and count:
            self._write(self.batch[start:stop], row)
            for name in self.stats.keys() & set(DRAW.names or ()):
                self.stats[name][row : row + count] = self.records[name][start:stop]
        self.done += count

    def so_far(self, state: dict[str, Any] | None = None) -> SegmentDraws:
        count = max(0, self.done - self.first)
        values = {name: rows[:count] for name, rows in self.values.items()}
        stats = {name: rows[:count] for name, rows in self.stats.items()}
        return SegmentDraws(values, stats, Checkpoint(self.done, state))


class _WarmupStatsByDraw:
    """Fills in the statistics that change only between warm-up windows, and not in the kernel."""

    def __init__(self, chain: Chain, stats: Point) -> None:
        self._chain, self._stats = chain, stats
        self._current: dict[str, object] = {}
        self._start = self._end = 0  # the rows that have these values

    def update(self, rows: int) -> None:
        if rows > self._end:
            if self._chain.warmup_stats != self._current:
                self.fill()
                self._current = dict(self._chain.warmup_stats)
            self._end = rows

    def fill(self) -> None:
        for name in self._current.keys() & self._stats.keys():
            self._stats[name][self._start : self._end] = self._current[name]
        self._start = self._end
