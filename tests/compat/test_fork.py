"""A fork waits for other threads' compilers, whose locks the child could never get."""

import gc
import multiprocessing
import threading
import time

import pymc as pm
import pytest

from pymc_mala._compat import threads
from tests.harness import run_fast

HOLDERS = {
    "ours": threads.compiling,
    "numba": lambda: threads._COMPILERS_LOCKS[0],
    "llvmlite": lambda: threads._COMPILERS_LOCKS[1],
}


def sample_in_child():
    assert gc.isenabled()
    with pm.Model():
        pm.Gamma("x", 3.21, 1)
        run_fast(None, 10, tune=10, chains=1)


@pytest.mark.filterwarnings("ignore:.*multi-threaded")
@pytest.mark.parametrize("name", HOLDERS)
def test_a_fork_while_another_thread_compiles(name):
    inside = threading.Event()

    def compile_slowly():
        with HOLDERS[name]():
            inside.set()
            time.sleep(0.3)

    threading.Thread(target=compile_slowly).start()
    assert inside.wait(60)
    child = multiprocessing.get_context("fork").Process(target=sample_in_child, daemon=True)
    child.start()
    child.join(120)
    child.kill()
    assert child.exitcode == 0
