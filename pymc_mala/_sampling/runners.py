"""Where legs run: on this process's threads, or on the user's executor."""

import functools
import threading
from concurrent import futures
from typing import Any

import cloudpickle

from pymc_mala._sampling.job import Compiled, Leg, Order, model_key, run_leg, run_leg_in_worker
from pymc_mala._sampling.turns import Turns


def as_executor(executor: Any) -> futures.Executor | None:
    """Return a ``concurrent.futures`` executor, also for a Dask client."""
    if executor is None or isinstance(executor, futures.Executor):
        return executor
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    raise TypeError(
        "`executor` must be a concurrent.futures.Executor or a dask.distributed.Client, "
        f"not {executor!r}."
    )


class OnThreads:
    """Runs legs in this process, where they report their progress and can be stopped."""

    def __init__(self, compiled: Compiled, threads: int) -> None:
        self.done: dict[int, int] = {}
        self._compiled, self._cores, self._stop = compiled, Turns(threads), threading.Event()
        # Chains tune to unequal lengths. With two a core taking turns, no core idles for long.
        started = 2 * threads if threads > 1 else 1
        self._pool = futures.ThreadPoolExecutor(started, thread_name_prefix="pymc_mala")

    def submit(self, index: int, order: Order, with_model: bool) -> futures.Future[Leg | None]:
        return self._pool.submit(self._run, index, order)

    def _run(self, index: int, order: Order) -> Leg | None:
        with self._cores.turn() as give_way:

            def keep_going(draws: int) -> bool:
                self.done[index] = draws
                give_way(draws)
                return not self._stop.is_set()

            return None if self._stop.is_set() else run_leg(self._compiled, order, keep_going)

    def stop(self) -> None:
        """Have every leg return the draws that it has, and wait for that."""
        self._stop.set()
        self._pool.shutdown()


class OnExecutor:
    """Runs each leg as a task that carries its chain's state out and back, so needs no disk."""

    def __init__(self, compiled: Compiled, executor: futures.Executor) -> None:
        self.done: dict[int, int] = {}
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
            self._key = model_key(self._pickled)

    def submit(self, index: int, order: Order, with_model: bool) -> futures.Future[Leg | None]:
        """Without the model, the result is None if the worker turns out not to have it."""
        if self._pickled is None:
            return self._executor.submit(run_leg, self._compiled, order)
        pickled = self._pickled if with_model else None
        # In a partial, Dask does not search the state for its own keys.
        return self._executor.submit(
            functools.partial(run_leg_in_worker, self._key, pickled, order)
        )

    def stop(self) -> None:
        """Legs that have started run on in their workers."""
