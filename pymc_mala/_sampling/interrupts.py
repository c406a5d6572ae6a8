"""Ctrl-C, put off to the places where it costs no draws."""

import math
import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# Presses within this many seconds count as one. A later one says that something hangs.
PATIENCE = 2.0


class CtrlC:
    """Stands in for the handler of SIGINT. It puts nothing off until ``hold`` is called."""

    def __init__(self) -> None:
        self._handler, self._process = signal.getsignal(signal.SIGINT), os.getpid()
        is_main = threading.current_thread() is threading.main_thread()
        self._is_used = is_main and callable(self._handler)
        self._delay = 0.0
        self._held_at: float | None = None
        self._raised_at = -math.inf

    def __enter__(self) -> "CtrlC":
        if self._is_used:
            signal.signal(signal.SIGINT, self._pressed)
        return self

    def __exit__(self, *_: object) -> None:
        if self._is_used:
            signal.signal(signal.SIGINT, self._handler)

    def hold(self) -> None:
        """From now on, let Ctrl-C through only in the blocks that ask for it."""
        self._delay = math.inf

    @contextmanager
    def after(self, delay: float) -> Iterator[None]:
        """In this block, let a press through only if it comes this long after the first."""
        before = self._delay
        try:
            self._set(delay)
            yield
        finally:
            self._delay = before
        self._set(before)

    def _set(self, delay: float) -> None:
        self._delay = delay
        if not delay and self._held_at is not None:
            self._pressed(signal.SIGINT, None)

    def _pressed(self, number: int, frame: FrameType | None) -> None:
        now, raised_at = time.monotonic(), self._raised_at
        if os.getpid() == self._process:  # a pool's worker may be forked with this handler
            if now - raised_at < PATIENCE:
                return
            if self._held_at is None:
                self._held_at = now
            first = raised_at if math.isfinite(raised_at) else self._held_at
            if now - first < self._delay:
                return
        self._held_at, self._raised_at = None, now
        if callable(self._handler):
            self._handler(number, frame)
        self._raised_at = raised_at  # the user's handler did not raise
