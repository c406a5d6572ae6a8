"""One thread at a time in what was not written for several: PyTensor, and users' Python Ops."""

import gc
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

from pymc_mala._compat.lookup import private

_lock, _compile_lock = threading.RLock(), threading.RLock()
# The locks of numba and of llvmlite, which they take in this order.
_COMPILERS_LOCKS = [
    private(f"{owner}._lock")
    for owner in ("numba.core.compiler_lock.global_compiler_lock", "llvmlite.binding.ffi.lib._lock")
]
# A fork gives up waiting for a compiler after this many seconds, since that may be waiting for it.
_PATIENCE = 120
_forking = threading.local()


def exclusive() -> "threading.RLock":
    """Return the lock to hold while a graph is compiled, or is evaluated through Python.

    It is one for the whole process, since models may share an Op, and Ops may share state.
    """
    return _lock


@contextmanager
def compiling() -> Iterator[None]:
    """Hold the lock for graphs, and put off collecting garbage: graphs are millions of objects."""
    with exclusive(), _compile_lock:
        collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if collecting:
                gc.enable()


def _before_fork() -> None:
    """Let other threads finish compiling. A child would get their locks, and not the threads."""
    locks = filter(None, [_compile_lock, *_COMPILERS_LOCKS])
    _forking.held = [lock for lock in locks if lock.acquire(timeout=_PATIENCE)]


def _after_fork() -> None:
    while _forking.held:
        _forking.held.pop().release()


def _in_child() -> None:
    global _lock, _compile_lock
    _after_fork()
    _lock, _compile_lock = threading.RLock(), threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_child)


@contextmanager
def own_warnings(
    action: Literal["error", "ignore"], category: type[Warning], message: str = ""
) -> Iterator[None]:
    """Filter this thread's warnings. ``catch_warnings`` would act on every thread's."""
    threads = {threading.get_ident()}

    class InThisThread(type):
        def __subclasscheck__(cls, other: type) -> bool:
            return threading.get_ident() in threads and issubclass(other, category)

    own: Any = InThisThread("OwnWarning", (Warning,), {})
    warnings.filterwarnings(action, message, own)
    try:
        yield
    finally:
        threads.clear()  # so it is inert, should another thread's ``catch_warnings`` bring it back
        warnings.filters[:] = [each for each in warnings.filters if each[2] is not own]  # type: ignore[index]
