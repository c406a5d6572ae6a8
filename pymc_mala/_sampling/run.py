"""Take every chain to a number of draws, in segments, and add their draws to a trace."""

import math
from concurrent import futures
from contextlib import suppress

from pymc_mala._compat.arviz import InferenceData
from pymc_mala._sampling.interrupts import PATIENCE, CtrlC
from pymc_mala._sampling.progress import REFRESH_SECONDS, ProgressBar
from pymc_mala._sampling.runners import ExecutorRunner, ThreadRunner
from pymc_mala._sampling.segment import SegmentDraws
from pymc_mala._sampling.trace import Trace


class Run:
    """The chains of one call. A chain that raises stops there, and the others go on."""

    def __init__(
        self, runner: ThreadRunner | ExecutorRunner, trace: Trace, bar: ProgressBar, ctrl_c: CtrlC
    ) -> None:
        self._runner, self.trace, self.bar, self.ctrl_c = runner, trace, bar, ctrl_c
        self._running: dict[futures.Future[SegmentDraws | None], int] = {}
        self._until, self._stopped = 0, False
        self.errors: dict[int, BaseException] = {}
        self.interrupted = False

    def __enter__(self) -> "Run":
        self.ctrl_c.hold()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        """Stop the chains, and keep what they have drawn. After Ctrl-C, let the caller go on."""
        self._stopped = True
        self.interrupted = kind is not None and issubclass(kind, KeyboardInterrupt)
        for future in self._running:
            future.cancel()
        with suppress(KeyboardInterrupt), self.ctrl_c.after(PATIENCE):
            self._runner.stop()
        so_far = self._runner.so_far.copy()
        self._collect()
        for index in so_far.keys() & self._running.values():  # the user would wait no longer
            self.trace.add(index, so_far[index])
        if kind is not None and self._until:
            with suppress(KeyboardInterrupt), self.ctrl_c.after(PATIENCE):
                self.trace.save(now=True)
        return self.interrupted

    def advance(self, draws: int) -> None:
        """Return when every chain has this many draws after warm-up, or has raised."""
        with self.ctrl_c.after(math.inf):
            self.trace.require(until := self.trace.setups[0].tune + draws)
            self._until = until
            for index in range(len(self.trace.setups)):
                self._submit(index, with_model=True)
        while True:
            with self.ctrl_c.after(math.inf):
                self._collect()
                with self.ctrl_c.after(PATIENCE):  # the next segments run while these are written
                    self.trace.save(now=not self._running)
            done = [max(n, self._runner.done.get(i, 0)) for i, n in enumerate(self.trace.done)]
            self.bar.show(done, self._until)
            if not self._running:
                return
            # This needs its timeout: it never sees a future that a closing executor cancelled.
            futures.wait(self._running, REFRESH_SECONDS, futures.FIRST_COMPLETED)

    def result(self) -> InferenceData | None:
        """Return the chains that did not raise, or else all. Return None if none has a draw."""
        done = {index: min(n, self._until) for index, n in enumerate(self.trace.done)}
        sound = {index: n for index, n in done.items() if index not in self.errors}
        found = self.trace.result(sound, not self._running)
        return self.trace.result(done, not self._running) if found is None else found

    def _submit(self, index: int, with_model: bool) -> None:
        if self.trace.done[index] < self._until and not self._stopped:
            segment = self.trace.segment(index, self._until)
            try:
                self._running[self._runner.submit(index, segment, with_model)] = index
            except Exception as error:  # the executor has shut down, or is broken
                self.errors[index] = error

    def _collect(self) -> None:
        for future in [future for future in self._running if future.done()]:
            index = self._running.pop(future)
            self._runner.so_far.pop(index, None)
            error = futures.CancelledError() if future.cancelled() else future.exception()
            added = future.result() if error is None else None
            if added is not None:
                self.trace.add(index, added)
                error = added.error
            if error is None:
                self._submit(index, with_model=added is None)
            elif not self._stopped:  # Ctrl-C reaches workers too, and is no failure of theirs
                self.errors[index] = error
