"""Run one segment of a chain, from its start or from a checkpoint, in any thread or process.

A chain in memory is usually one segment. With a store or ``min_ess`` it is many, and where they
end has no effect on the draws.
"""

import math
import pickle
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_mala._chain.blas import one_blas_thread
from pymc_mala._chain.chain import Chain
from pymc_mala._kernel.records import DRAW
from pymc_mala._layout import Layout, Point
from pymc_mala._model.outputs import Outputs
from pymc_mala._steps.sampler import Sampler

# Draws are made and converted in batches of about this many numbers, 4 MB.
_BATCH_VALUES = 2**19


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
    keeps_state: bool = True


class Segment(NamedTuple):
    """A stretch of one chain that is yet to be run."""

    setup: ChainSetup
    start: Checkpoint
    until: int  # draws, with warm-up
    limits: SegmentLimits


class SegmentDraws(NamedTuple):
    """The rows that a chain stored, and where it then stood."""

    values: Point
    stats: Point
    checkpoint: Checkpoint


def run_segment(
    compiled: CompiledModel, segment: Segment, keep_going: Callable[[int], bool] = lambda _: True
) -> SegmentDraws:
    """Run a segment. ``keep_going`` is told the chain's draws so far, and stops it with False."""
    (sampler, outputs), (setup, (done, state), until, limits) = compiled, segment
    size, first_stored = sampler.target.layout.size, 0 if setup.keep_warmup else setup.tune
    first = max(done, first_stored)  # the first draw that this segment stores
    width = sum(row.size for row in outputs.allocate(setup.layout, 1).values()) + len(setup.stats)
    until = int(min(until, first + max(1, limits.values / width)))
    values = outputs.allocate(setup.layout, until - first)
    write = outputs.writer(setup.layout, values, setup.output_seed, first)
    stats = {name: np.empty(until - first, dtype) for name, dtype in setup.stats.items()}
    rows = max(1, min(until - done, _BATCH_VALUES // (size + setup.layout.size + len(setup.stats))))
    batch, records = np.empty((rows, size)), np.empty(rows, DRAW)

    with one_blas_thread():
        if state is None:
            rng = pickle.loads(setup.generator)
            chain, density = sampler.start(
                {}, setup.position, setup.jitter_mask, rng, setup.tune > 0
            )
        else:
            chain, density = sampler.resume(state)
        warmup_stats = _WarmupStatsByDraw(chain, stats)
        deadline, going = time.monotonic() + limits.seconds, True

        def attend(count: int) -> bool:
            nonlocal going
            warmup_stats.update(done + count - first)
            going = keep_going(done + count) and time.monotonic() < deadline
            return going

        while going and done < until:
            if done == setup.tune and chain.tuning:
                chain.stop_tuning(density)
            count = min(rows, (setup.tune if chain.tuning else until) - done, until - done)
            count = chain.advance(
                density, batch[:count], records[:count], attend, done < first_stored
            )
            if done >= first_stored and count:
                write(batch[:count], done - first)
                for name in stats.keys() & set(DRAW.names or ()):
                    stats[name][done - first : done - first + count] = records[name][:count]
            done += count

    warmup_stats.fill()
    values, stats = ({k: v[: max(0, done - first)] for k, v in d.items()} for d in (values, stats))
    checkpoint = Checkpoint(done, chain.save() if limits.keeps_state else None)
    return SegmentDraws(values, stats, checkpoint)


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
