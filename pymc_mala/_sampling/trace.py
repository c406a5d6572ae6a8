"""Where a run's draws go: the interface, and the trace that keeps them in memory."""

import time
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from pymc_mala._compat.arviz import InferenceData
from pymc_mala._layout import Point
from pymc_mala._sampling.measures import Convergence, Posterior
from pymc_mala._sampling.results import ResultBuilder
from pymc_mala._sampling.segment import ChainSetup, Checkpoint, SegmentDraws, SegmentLimits


class Trace(Protocol):
    """A run's draws so far, in memory or in a store."""

    setups: Sequence[ChainSetup]
    checkpoints: list[Checkpoint]
    limits: SegmentLimits
    checks: dict[int, Convergence]  # of the first so many draws

    def require(self, done: int) -> None:
        """Raise if the chains cannot be taken to this many draws, with warm-up counted."""

    def add(self, index: int, added: SegmentDraws) -> None:
        """Take a chain's next segment."""

    def save(self, now: bool) -> None:
        """Make what was added permanent: now, or if it is time to."""

    def posterior(self, names: Sequence[str], draws: int) -> Posterior:
        """Return arrays of the first draws of every chain."""

    def result(self, done: Mapping[int, int]) -> InferenceData | None:
        """Return these chains up to these draws, with warm-up counted, or None if none is kept."""


class MemoryTrace:
    """The trace of a run that has no store."""

    def __init__(self, setups: Sequence[ChainSetup], builder: ResultBuilder, goes_on: bool) -> None:
        self.checkpoints = [Checkpoint()] * len(setups)
        self.limits = SegmentLimits(keeps_state=goes_on)
        self.checks: dict[int, Convergence] = {}
        self._rows: dict[int, tuple[Point, Point]] = {}
        self.setups, self._builder, self._began = setups, builder, time.perf_counter()

    def require(self, done: int) -> None:
        """Chains that began in this call can always go on."""

    def add(self, index: int, added: SegmentDraws) -> None:
        values, stats = added.values, added.stats
        if index in self._rows:
            values, stats = (
                {name: np.concatenate([before[name], rows[name]]) for name in rows}
                for before, rows in zip(self._rows[index], (values, stats), strict=True)
            )
        self._rows[index], self.checkpoints[index] = (values, stats), added.checkpoint

    def save(self, now: bool) -> None:
        """There is nowhere to save to."""

    def posterior(self, names: Sequence[str], draws: int) -> Posterior:
        start = self.setups[0].tune if self.setups[0].keep_warmup else 0
        chains = [self._rows[index][0] for index in sorted(self._rows)]
        return {name: np.stack([c[name][start : start + draws] for c in chains]) for name in names}

    def result(self, done: Mapping[int, int]) -> InferenceData | None:
        rows = {i: self._rows[i] for i in done if i in self._rows and len(self._rows[i][1]["lp"])}
        if not rows:
            return None
        return self._builder.convert(rows, self.setups[0].tune, time.perf_counter() - self._began)
