"""Keep a run's draws in memory."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_mala._layout import Point
from pymc_mala._sampling.job import Leg, Limits, Mark, Task
from pymc_mala._sampling.results import Converter


class Memory:
    """The keeper of a run that has no store."""

    def __init__(self, tasks: Sequence[Task], converter: Converter, goes_on: bool) -> None:
        self.marks = [Mark()] * len(tasks)
        self.limits = Limits(keeps_state=goes_on)
        self.checks: dict[str, Any] = {}
        self._rows: dict[int, tuple[Point, Point]] = {}
        self._task, self._converter, self._began = tasks[0], converter, time.perf_counter()

    def expect(self, done: int) -> None:
        """Chains that began in this call can always go on."""

    def add(self, index: int, leg: Leg) -> None:
        values, stats = leg.values, leg.stats
        if index in self._rows:
            values, stats = (
                {name: np.concatenate([before[name], rows[name]]) for name in rows}
                for before, rows in zip(self._rows[index], (values, stats), strict=True)
            )
        self._rows[index], self.marks[index] = (values, stats), leg.mark

    def save(self, now: bool) -> None:
        """There is nowhere to save to."""

    def posterior(self, names: Sequence[str], draws: int) -> dict[str, Any]:
        start = self._task.tune if self._task.keep_warmup else 0
        chains = [self._rows[index][0] for index in sorted(self._rows)]
        return {name: np.stack([c[name][start : start + draws] for c in chains]) for name in names}

    def result(self, done: Mapping[int, int]) -> Any:
        rows = {i: self._rows[i] for i in done if i in self._rows and len(self._rows[i][1]["lp"])}
        if not rows:
            return None
        return self._converter.convert(rows, self._task.tune, time.perf_counter() - self._began)
