"""Hand chains to threads or to an executor, show their progress, and collect what they return."""

import functools
import threading
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any, NamedTuple

import cloudpickle
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from pymc_mala._sampling.job import Compiled, Result, Task, run_chain, run_pickled_chain
from pymc_mala._sampling.turns import Turns

_REFRESH_SECONDS = 0.1


class Collected(NamedTuple):
    """What became of the chains, by index. After Ctrl-C, some are short or in neither dict."""

    results: dict[int, Result]
    errors: dict[int, BaseException]
    interrupted: bool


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


def run_on_threads(
    compiled: Compiled, tasks: Sequence[Task], threads: int, progressbar: bool
) -> Collected:
    """Run the chains in this process. After Ctrl-C each returns the draws that it has."""
    begin, stop = threading.Event(), threading.Event()
    done = [0] * len(tasks)
    cores = Turns(threads)

    def run(index: int) -> Result:
        begin.wait()  # until every future is in hand, so that Ctrl-C can lose none with draws
        with cores.turn() as give_way:

            def keep_going(draws: int) -> bool:
                done[index] = draws
                give_way(draws)
                return not stop.is_set()

            return run_chain(compiled, tasks[index], keep_going)

    # Chains tune to unequal lengths. With two for each core taking turns, no core idles for long.
    started = 2 * threads if threads > 1 else 1
    with futures.ThreadPoolExecutor(started, thread_name_prefix="pymc_mala") as pool:
        try:
            pending, interrupted = _submit_and_wait(
                lambda index: pool.submit(run, index), tasks, done, progressbar, begin.set
            )
        finally:
            stop.set()
            begin.set()
    return _collect(pending, interrupted)


def run_on_executor(
    compiled: Compiled, tasks: Sequence[Task], executor: futures.Executor, progressbar: bool
) -> Collected:
    """Run the chains on the user's executor. After Ctrl-C only finished chains are returned."""
    if isinstance(executor, futures.ThreadPoolExecutor):
        run: Callable[[Task], Result] = functools.partial(run_chain, compiled)
    else:
        try:
            run = functools.partial(run_pickled_chain, cloudpickle.dumps(compiled))
        except Exception as error:
            raise TypeError(
                f"The model cannot be pickled for the executor ({error}). "
                "Leave `executor` out to run it on threads."
            ) from error
    pending, interrupted = _submit_and_wait(
        lambda index: executor.submit(run, tasks[index]), tasks, [0] * len(tasks), progressbar
    )
    return _collect(pending, interrupted)


def _submit_and_wait(
    submit: Callable[[int], futures.Future[Result]],
    tasks: Sequence[Task],
    done: list[int],
    progressbar: bool,
    submitted: Callable[[], None] = lambda: None,
) -> tuple[list[futures.Future[Result]], bool]:
    """Return the chains' futures, and whether Ctrl-C ended the wait for them."""
    total = tasks[0].tune + tasks[0].draws
    columns = "{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    progress = Progress(*columns, auto_refresh=False, disable=not progressbar)
    bar = progress.add_task(f"Sampling {len(tasks)} chains", total=total * len(tasks))
    pending: list[futures.Future[Result]] = []
    try:
        if progressbar:
            progress.start()
        pending.extend(map(submit, range(len(tasks))))
        submitted()
        while True:
            futures.wait(pending, timeout=_REFRESH_SECONDS)
            # wait() never counts a future that its executor cancelled on shutting down.
            running = [future for future in pending if not future.done()]
            counts = [done[i] if future in running else total for i, future in enumerate(pending)]
            progress.update(bar, completed=sum(counts), refresh=True)
            if not running:
                return pending, False
    except KeyboardInterrupt:
        for future in pending:
            future.cancel()
        return pending, True
    finally:
        if progressbar:
            progress.stop()


def _collect(pending: Sequence[futures.Future[Result]], interrupted: bool) -> Collected:
    results, errors = {}, {}
    for index, future in enumerate(pending):
        if not future.done() or (future.cancelled() and interrupted):
            continue
        error = futures.CancelledError() if future.cancelled() else future.exception()
        if error is None:
            results[index] = future.result()
        elif not interrupted:  # Ctrl-C reaches worker processes too, and is no failure of theirs
            errors[index] = error
    return Collected(results, errors, interrupted)
