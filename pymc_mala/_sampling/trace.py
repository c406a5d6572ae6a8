"""Where a run's draws go: the interface, and the trace that keeps them in memory."""

import gc
import math
import sys
import time
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from pymc_mala._compat.arviz import InferenceData
from pymc_mala._layout import Point
from pymc_mala._sampling.measures import Convergence, Posterior
from pymc_mala._sampling.results import Template, assemble
from pymc_mala._sampling.segment import (
    ChainSetup,
    Checkpoint,
    CompiledModel,
    Segment,
    SegmentDraws,
    SegmentLimits,
)

# Past warm-up, a task on an executor ends after this many seconds, so that little is lost with it.
_TASK_SECONDS = 3.0
# Its rows are copied, so it holds at most this share of its chain, or else 2 MB.
_TASK_SHARE, _TASK_VALUES = 1 / 16, 2**18


class Trace(Protocol):
    """A run's draws so far, in memory or in a store. Counts of draws include warm-up."""

    setups: Sequence[ChainSetup]
    done: list[int]  # the draws of each chain
    checks: dict[int, Convergence]  # of the first so many draws after warm-up

    def require(self, done: int) -> None:
        """Raise if the chains cannot be taken to this many draws."""

    def segment(self, index: int, until: int) -> Segment:
        """Return a chain's next segment."""

    def add(self, index: int, added: SegmentDraws) -> None:
        """Take what that segment drew."""

    def save(self, now: bool) -> None:
        """Make what was added permanent: now, or if it is time to."""

    def save_checks(self) -> None:
        """Keep what was measured of the draws, so that a finished run need not measure it again."""

    def posterior(self, names: Sequence[str], draws: int) -> Posterior:
        """Return arrays of the first draws after warm-up of every chain."""

    def result(self, done: Mapping[int, int], is_over: bool) -> InferenceData | None:
        """Return these chains up to these draws, or None if none is kept.

        ``is_over`` says that no segment is running.
        """


class MemoryTrace:
    """The trace of a run that has no store. Its arrays become the result's, with no copy."""

    def __init__(
        self,
        compiled: CompiledModel,
        setups: Sequence[ChainSetup],
        template: Template,
        goes_on: bool,
        on_threads: bool,
    ) -> None:
        setup, chains = setups[0], len(setups)
        self.setups, self.done = setups, [0] * chains
        self.checks: dict[int, Convergence] = {}
        self._template, self._goes_on, self._on_threads = template, goes_on, on_threads
        self._checkpoints, self._began = [Checkpoint()] * chains, time.perf_counter()
        self._first = 0 if setup.keep_warmup else setup.tune
        self._order = list(range(chains))  # the chains that the arrays hold
        values = compiled.outputs.allocate(setup.layout, 0).items()
        self._values = {name: np.empty((chains, *x.shape), x.dtype) for name, x in values}
        self._stats = {name: np.empty((chains, 0), dtype) for name, dtype in setup.stats.items()}

    def require(self, done: int) -> None:
        rows = done - self._first
        try:
            for arrays in self._values, self._stats:
                for name in arrays:
                    _lengthen(arrays, name, rows, self._goes_on)
        except MemoryError as error:
            error.add_note(
                f"There is no room for {rows:,} draws in each chain. Keep them on disk with "
                "`store`, or keep fewer variables with `var_names`."
            )
            raise

    def segment(self, index: int, until: int) -> Segment:
        setup, start = self.setups[index], self._checkpoints[index]
        limits = SegmentLimits(keeps_state=self._goes_on, cuts_warmup=False)
        if self._on_threads:
            return Segment(setup, start, until, limits, self._rows(index, until))
        size = sum(x[index].size for x in [*self._values.values(), *self._stats.values()])
        limits = limits._replace(
            seconds=_TASK_SECONDS, values=max(_TASK_VALUES, _TASK_SHARE * size)
        )
        return Segment(setup, start, until, limits)

    def _rows(self, index: int, until: int) -> tuple[Point, Point]:
        rows = slice(*(max(0, done - self._first) for done in (self.done[index], until)))
        values = {name: array[index, rows] for name, array in self._values.items()}
        return values, {name: array[index, rows] for name, array in self._stats.items()}

    def add(self, index: int, added: SegmentDraws) -> None:
        if not self._on_threads:
            places = self._rows(index, added.checkpoint.done)
            for own, given in zip(places, (added.values, added.stats), strict=True):
                for name, rows in own.items():
                    rows[...] = given[name]
        self._checkpoints[index], self.done[index] = added.checkpoint, added.checkpoint.done

    def save(self, now: bool) -> None:
        """There is nowhere to save to."""

    def save_checks(self) -> None:
        """Nor is there for these."""

    def posterior(self, names: Sequence[str], draws: int) -> Posterior:
        start = self.setups[0].tune - self._first
        return {name: self._values[name][:, start : start + draws] for name in names}

    def result(self, done: Mapping[int, int], is_over: bool) -> InferenceData | None:
        tune, seconds = self.setups[0].tune, time.perf_counter() - self._began

        def draws(group: str, chains: list[int], length: int) -> Point:
            start = 0 if group.startswith("warmup_") else tune - self._first
            arrays = self._values if group.endswith("posterior") else self._stats
            kept = self._gather(chains) if is_over else chains
            return {name: array[kept, start : start + length] for name, array in arrays.items()}

        return assemble(self._template, done, tune, seconds, draws)

    def _gather(self, chains: list[int]) -> slice:
        """Move these chains to the front, over the others, so that they need no copy."""
        for place, index in enumerate(chains):
            if self._order[place] != index:
                rows = slice(self.done[index] - self._first)
                for array in [*self._values.values(), *self._stats.values()]:
                    array[place, rows] = array[index, rows]
                self._order[place] = index
        return slice(len(chains))


def _lengthen(arrays: Point, name: str, rows: int, grows_again: bool) -> None:
    """Lengthen an array of (chain, draw, ...) where it lies, since a copy would double the peak."""
    chains, before, *rest = arrays[name].shape
    if not grows_again:  # unlike `resize`, this takes memory only as it is filled
        arrays[name] = np.empty((chains, rows, *rest), arrays[name].dtype)
        return
    if sys.getrefcount(arrays[name]) > 2:
        gc.collect()  # a result that was only looked at may linger, since a DataTree has cycles
    try:
        arrays[name].resize((chains, rows, *rest))
    except ValueError:  # a view of it is still alive
        arrays[name] = np.resize(arrays[name], (chains, rows, *rest))
    flat, width = arrays[name].reshape(-1), math.prod(rest)
    for index in reversed(range(1, chains)):
        old, new, size = index * before * width, index * rows * width, before * width
        flat[new : new + size] = flat[old : old + size]
