"""Where segments of chains run: on this process's threads, or on the user's executor."""

import functools
import hashlib
import pickle
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager
from typing import Protocol

import cloudpickle

from pymc_mala._sampling.segment import CompiledModel, Segment, SegmentDraws, run_segment

# Seconds. Shorter slices lose more in moving between cores than they gain in balance.
_TIME_SLICE = 0.2
# The compiled models that a worker keeps for later chains.
_KEPT_MODELS = 4


class DaskClient(Protocol):
    """What is used of a ``dask.distributed.Client``."""

    def get_executor(self, *, pure: bool) -> futures.Executor: ...


def as_executor(executor: futures.Executor | DaskClient | None) -> futures.Executor | None:
    """Return a ``concurrent.futures`` executor, also for a Dask client."""
    if executor is None or isinstance(executor, futures.Executor):
        return executor
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    raise TypeError(
        "`executor` must be a concurrent.futures.Executor or a dask.distributed.Client, "
        f"not {executor!r}."
    )


class _PrioritySemaphore:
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
    def acquired(self) -> Iterator[Callable[[int], None]]:
        """Hold a place. Call the function that is yielded with the progress, to share it."""
        self._queue(0, released=0)
        since = time.perf_counter()

        def give_way(progress: int) -> None:
            nonlocal since
            if time.perf_counter() - since > _TIME_SLICE:
                self._queue(progress, released=1)
                since = time.perf_counter()

        try:
            yield give_way
        finally:
            self._queue(None, released=1)


class ThreadRunner:
    """Runs segments in this process, where they report their progress and can be stopped."""

    def __init__(self, compiled: CompiledModel, threads: int) -> None:
        self.done: dict[int, int] = {}
        self.so_far: dict[int, SegmentDraws] = {}  # of the segments that are running
        self._compiled, self._cores, self._stop = (
            compiled,
            _PrioritySemaphore(threads),
            threading.Event(),
        )
        # Chains tune to unequal lengths. With two that share each core, no core idles for long.
        started = 2 * threads if threads > 1 else 1
        self._pool = futures.ThreadPoolExecutor(started, thread_name_prefix="pymc_mala")

    def submit(
        self, index: int, segment: Segment, with_model: bool
    ) -> futures.Future[SegmentDraws | None]:
        return self._pool.submit(self._run, index, segment)

    def _run(self, index: int, segment: Segment) -> SegmentDraws | None:
        with self._cores.acquired() as give_way:

            def keep_going(draws: int) -> bool:
                self.done[index] = draws
                give_way(draws)
                return not self._stop.is_set()

            if self._stop.is_set():
                return None
            report = functools.partial(self.so_far.__setitem__, index)
            return run_segment(self._compiled, segment, keep_going, report)

    def stop(self) -> None:
        """Have every segment return the draws that it has, and wait for that."""
        self._stop.set()
        self._pool.shutdown()


class ExecutorRunner:
    """Runs each segment as a task that carries its chain's state out and back, so needs no disk."""

    def __init__(self, compiled: CompiledModel, executor: futures.Executor) -> None:
        self.done: dict[int, int] = {}
        self.so_far: dict[int, SegmentDraws] = {}
        self._compiled, self._executor = compiled, executor
        self._pickled: bytes | None = None
        if not isinstance(executor, futures.ThreadPoolExecutor):
            try:
                self._pickled = cloudpickle.dumps(compiled)
            except Exception as error:
                raise TypeError(
                    f"The model cannot be pickled for the executor ({error}). "
                    "Leave `executor` out to run it on threads."
                ) from error
            self._key = hashlib.sha256(self._pickled).digest()

    def submit(
        self, index: int, segment: Segment, with_model: bool
    ) -> futures.Future[SegmentDraws | None]:
        """Without the model, the result is None if the worker turns out not to have it."""
        if self._pickled is None:
            return self._executor.submit(run_segment, self._compiled, segment)
        pickled = self._pickled if with_model else None
        # In a partial, Dask does not search the state for its own keys.
        return self._executor.submit(functools.partial(_run_in_worker, self._key, pickled, segment))

    def stop(self) -> None:
        """Segments that have started run on in their workers."""


_models: dict[bytes, CompiledModel] = {}
_models_lock = threading.Lock()


def _run_in_worker(key: bytes, pickled: bytes | None, segment: Segment) -> SegmentDraws | None:
    """Run a segment in a worker, which compiles each model only once.

    Return None if the model was not sent, and this worker does not have it.
    """
    with _models_lock:
        if key not in _models:
            if pickled is None:
                return None
            if len(_models) == _KEPT_MODELS:
                del _models[next(iter(_models))]
            _models[key] = pickle.loads(pickled)
        model = _models[key]
    draws = run_segment(model, segment)
    if draws.error is not None:  # its traceback is not pickled
        draws.error.add_note("".join(traceback.format_tb(draws.error.__traceback__)))
    return draws
