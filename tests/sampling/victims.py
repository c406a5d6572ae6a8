"""Fork processes that write to a store and are killed. ``test_kill.py`` runs this and talks to it.

Forks share one import and one compilation. Each line of input is a request, as JSON.
"""

import itertools
import json
import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
from concurrent.futures import ProcessPoolExecutor

from pymc_mala import KineticMALA
from pymc_mala._sampling.store import trace
from tests.harness import run_fast
from tests.sampling.runs import CALL, build_model


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def killed(step, path, writes, delay):
    """Die some time after zarr is about to put a file in place for this many times."""
    count = itertools.count()

    def watch(event, arguments):
        if event == "os.rename" and str(arguments[1]).startswith(path) and next(count) == writes:
            threading.Timer(delay, die).start() if delay else die()

    sys.addaudithook(watch)
    run_fast(step, 300, store=path, cores=2, **CALL)


def stuck(step, path):
    """Report this process's number from inside a run on forked workers, and stay there."""

    def stay(*_):
        print(os.getpid(), flush=True)
        time.sleep(600)

    trace.StoredTrace.add = stay
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        run_fast(step, 300, store=path, executor=pool, **CALL)


def main():
    trace._SEGMENT_VALUES, trace._SEGMENT_SECONDS, trace._SAVE_SECONDS = 1500, 0.001, 0.0
    step = KineticMALA(model=build_model())
    run_fast(step, 5, **CALL)
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        if child := os.fork():
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
            continue
        try:
            {"killed": killed, "stuck": stuck}[name](step, *arguments)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)


if __name__ == "__main__":
    main()
