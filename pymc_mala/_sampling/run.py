"""Take every chain to a number of draws, in segments, and add their draws to a trace."""

import os
import signal
import threading
from collections.abc import Iterator
from concurrent import futures
from contextlib import contextmanager
from types import FrameType

from pymc_mala._compat.arviz import InferenceData
from pymc_mala._sampling.progress import REFRESH_SECONDS, ProgressBar
from pymc_mala._sampling.runners import ExecutorRunner, ThreadRunner
from pymc_mala._sampling.segment import Checkpoint, Segment, SegmentDraws
from pymc_mala._sampling.trace import Trace


class Run:
    """The chains of one call. A chain that raises stops there, and the others go on."""

    def __init__(
        self, runner: ThreadRunner | ExecutorRunner, trace: Trace, bar: ProgressBar
    ) -> None:
        self._runner, self.trace, self.bar = runner, trace, bar
        self._running: dict[futures.Future[SegmentDraws | None], int] = {}
        self._until = 0
        self.errors: dict[int, BaseException] = {}
        self.interrupted = False

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        """Stop the chains. After Ctrl-C, keep what they return, and let the caller go on."""
        for future in self._running:
            future.cancel()
        self._runner.stop()
        self.interrupted = kind is not None and issubclass(kind, KeyboardInterrupt)
        if self.interrupted:
            with _ctrl_c_held_back():
                self._collect()
                self.trace.save(now=True)
            self.errors.clear()  # Ctrl-C reaches worker processes too, and is no failure of theirs
        return self.interrupted

    def advance(self, draws: int) -> None:
        """Return when every chain has this many draws after warm-up, or has raised."""
        self._until = self.trace.setups[0].tune + draws
        self.trace.require(self._until)
        with _ctrl_c_held_back():
            for index, checkpoint in enumerate(self.trace.checkpoints):
                self._submit(index, checkpoint, with_model=True)
        while True:
            with _ctrl_c_held_back():
                self._collect()
                self.trace.save(now=not self._running)
            done = [max(n, self._runner.done.get(i, 0)) for i, n in enumerate(self._done())]
            self.bar.show(done, self._until)
            if not self._running:
                return
            # This needs its timeout: it never sees a future that a closing executor cancelled.
            futures.wait(self._running, REFRESH_SECONDS, futures.FIRST_COMPLETED)

    def result(self) -> InferenceData | None:
        """Return the chains that did not raise, or None if they have stored nothing."""
        done = {i: min(n, self._until) for i, n in enumerate(self._done()) if i not in self.errors}
        return self.trace.result(done)

    def _done(self) -> list[int]:
        return [checkpoint.done for checkpoint in self.trace.checkpoints]

    def _submit(self, index: int, checkpoint: Checkpoint, with_model: bool) -> None:
        if checkpoint.done < self._until and not self.interrupted:
            segment = Segment(self.trace.setups[index], checkpoint, self._until, self.trace.limits)
            try:
                self._running[self._runner.submit(index, segment, with_model)] = index
            except Exception as error:  # the executor has shut down, or is broken
                self.errors[index] = error

    def _collect(self) -> None:
        finished = {}
        for future in [future for future in self._running if future.done()]:
            index = self._running.pop(future)
            error = futures.CancelledError() if future.cancelled() else future.exception()
            if error is not None:
                self.errors[index] = error
            elif (added := future.result()) is None:
                self._submit(index, self.trace.checkpoints[index], with_model=True)
            else:
                # The next one runs while this one is written.
                self._submit(index, added.checkpoint, with_model=False)
                finished[index] = added
        while finished:
            self.trace.add(*finished.popitem())


@contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """Put off the first Ctrl-C to the end of the block, so that no segment is dropped halfway."""
    handler, process = signal.getsignal(signal.SIGINT), os.getpid()
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    held: list[tuple[int, FrameType | None]] = []

    def hold(number: int, frame: FrameType | None) -> None:
        if held or os.getpid() != process:  # a pool's worker may be forked with this handler
            held.clear()
            handler(number, frame)
        else:
            held.append((number, frame))

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if held:
        handler(*held[0])
