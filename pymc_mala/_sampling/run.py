"""Take every chain to a number of draws, leg by leg, and hand what comes back to a keeper."""

import os
import signal
import threading
from collections.abc import Iterator, Mapping, Sequence
from concurrent import futures
from contextlib import contextmanager
from typing import Any, Protocol

from pymc_mala._sampling.job import Leg, Limits, Mark, Order, Task
from pymc_mala._sampling.progress import Bar
from pymc_mala._sampling.runners import OnExecutor, OnThreads

_REFRESH_SECONDS = 0.1


class Keeper(Protocol):
    """Where a run's draws go: memory, or a store."""

    marks: list[Mark]
    limits: Limits
    checks: dict[str, Any]  # what was measured of the first so many draws

    def expect(self, done: int) -> None:
        """Raise if the chains cannot be taken to this many draws, with warm-up counted."""

    def add(self, index: int, leg: Leg) -> None:
        """Take a chain's next leg."""

    def save(self, now: bool) -> None:
        """Make what was added last: now, or if it is time to."""

    def posterior(self, names: Sequence[str], draws: int) -> dict[str, Any]:
        """Return arrays of the first draws of every chain."""

    def result(self, done: Mapping[int, int]) -> Any:
        """Return these chains up to these draws, with warm-up counted, or None if none is kept."""


class Run:
    """The chains of one call. A chain that raises stops there, and the others go on."""

    def __init__(
        self, runner: OnThreads | OnExecutor, tasks: Sequence[Task], keeper: Keeper, bar: Bar
    ) -> None:
        self._runner, self._tasks, self.keeper, self.bar = runner, tasks, keeper, bar
        self._running: dict[futures.Future[Leg | None], int] = {}
        self._until = 0
        self.errors: dict[int, BaseException] = {}
        self.interrupted = False

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: Any) -> bool:
        """Stop the chains. After Ctrl-C, keep what they return, and let the caller go on."""
        for future in self._running:
            future.cancel()
        self._runner.stop()
        self.interrupted = kind is not None and issubclass(kind, KeyboardInterrupt)
        if self.interrupted:
            with _ctrl_c_held_back():
                self._collect()
                self.keeper.save(now=True)
            self.errors.clear()  # Ctrl-C reaches worker processes too, and is no failure of theirs
        return self.interrupted

    def advance(self, draws: int) -> None:
        """Return when every chain has this many draws after warm-up, or has raised."""
        self._until = self._tasks[0].tune + draws
        self.keeper.expect(self._until)
        with _ctrl_c_held_back():
            for index, mark in enumerate(self.keeper.marks):
                self._submit(index, mark, with_model=True)
        while True:
            with _ctrl_c_held_back():
                self._collect()
                self.keeper.save(now=not self._running)
            marks = enumerate(self.keeper.marks)
            self.bar.show([max(m.done, self._runner.done.get(i, 0)) for i, m in marks], self._until)
            if not self._running:
                return
            # This needs its timeout: it never sees a future that a closing executor cancelled.
            futures.wait(self._running, _REFRESH_SECONDS, futures.FIRST_COMPLETED)

    def result(self) -> Any:
        """Return the chains that did not raise, or None if they have stored nothing."""
        marks = enumerate(self.keeper.marks)
        done = {i: min(mark.done, self._until) for i, mark in marks if i not in self.errors}
        return self.keeper.result(done)

    def _submit(self, index: int, mark: Mark, with_model: bool) -> None:
        if mark.done < self._until and not self.interrupted:
            order = Order(self._tasks[index], mark, self._until, self.keeper.limits)
            try:
                self._running[self._runner.submit(index, order, with_model)] = index
            except Exception as error:  # the executor has shut down, or is broken
                self.errors[index] = error

    def _collect(self) -> None:
        legs = {}
        for future in [future for future in self._running if future.done()]:
            index = self._running.pop(future)
            error = futures.CancelledError() if future.cancelled() else future.exception()
            if error is not None:
                self.errors[index] = error
            elif (leg := future.result()) is None:
                self._submit(index, self.keeper.marks[index], with_model=True)
            else:
                self._submit(index, leg.mark, with_model=False)  # it runs while this one is written
                legs[index] = leg
        while legs:
            self.keeper.add(*legs.popitem())


@contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """Put off the first Ctrl-C to the end of the block, so that no leg is dropped halfway."""
    handler, process = signal.getsignal(signal.SIGINT), os.getpid()
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    held: list[Any] = []

    def hold(*arguments: Any) -> None:
        if held or os.getpid() != process:  # a pool's worker may be forked with this handler
            held.clear()
            handler(*arguments)
        else:
            held.extend(arguments)

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if held:
        handler(*held)
