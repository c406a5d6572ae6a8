"""Compile on two cores. numba takes one function at a time, so the second needs its own process."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Callable, Iterator

from pymc_mala._compat.numba import when_compiling

_PATIENCE = 5  # seconds, which is about what the other process can save us
# It leaves this package's ``__init__`` out, since PyMC takes as long to import as the rest does.
# It collects no garbage, even as it exits, since the first process may be waiting.
_PROGRAM = """
import gc, importlib.util, os, pkgutil, sys
gc.disable()
sys.path = {path!a}
sys.modules["pymc_mala"] = importlib.util.module_from_spec(importlib.util.find_spec("pymc_mala"))
for name in {names!a}:
    pkgutil.resolve_name(name)()
os._exit(0)
"""


def cpus() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def meanwhile(*loads: Callable[[], None]) -> Iterator[None]:
    """If numba has to compile within the block, let another process put more in its disk cache.

    That process calls the ``loads``, and so does this one after the block. So if the other fails,
    or is late, that only costs time.
    """
    started: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        # In a frozen or embedded application, the executable is not Python.
        is_python = os.path.basename(sys.executable or "").lower().startswith("python")
        if is_python and not getattr(sys, "frozen", False) and cpus() > 1:
            names = [f"{load.__module__}:{load.__name__}" for load in loads]
            code = _PROGRAM.format(path=[str(each) for each in sys.path], names=names)
            command, null = [sys.executable, "-c", code], subprocess.DEVNULL
            with contextlib.suppress(OSError):
                started.append(subprocess.Popen(command, stdin=null, stdout=null, stderr=null))

    try:
        with when_compiling(start):
            yield
        for process in started:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(_PATIENCE)
    finally:
        for process in started:
            process.kill()
            process.wait()
    for load in loads:
        load()
