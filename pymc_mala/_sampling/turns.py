"""Let threads take turns on a few cores, so that they finish together."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Shorter turns lose more in moving between cores than they gain in balance.
_TURN_SECONDS = 0.2


class Turns:
    """A semaphore whose places go to the threads that are furthest behind."""

    def __init__(self, places: int) -> None:
        self._free = places
        self._lock = threading.Lock()
        self._waiting: dict[threading.Event, int] = {}

    def _queue(self, progress: int | None, released: int) -> None:
        """Give up ``released`` places and, unless ``progress`` is None, wait for one."""
        ready = threading.Event()
        with self._lock:
            self._free += released
            if progress is not None:
                self._waiting[ready] = progress
            if self._free and self._waiting:
                last = min(self._waiting, key=self._waiting.__getitem__)
                del self._waiting[last]
                self._free -= 1
                last.set()
        if progress is not None:
            ready.wait()

    @contextmanager
    def turn(self) -> Iterator[Callable[[int], None]]:
        """Hold a place. Tell the function given out of progress, and it may wait for a new turn."""
        self._queue(0, released=0)
        since = time.perf_counter()

        def give_way(progress: int) -> None:
            nonlocal since
            if time.perf_counter() - since > _TURN_SECONDS:
                self._queue(progress, released=1)
                since = time.perf_counter()

        try:
            yield give_way
        finally:
            self._queue(None, released=1)
