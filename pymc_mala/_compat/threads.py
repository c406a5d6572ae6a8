"""One thread at a time in what was not written for several: PyTensor, and users' Python Ops."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

_lock = threading.RLock()


def exclusive() -> "threading.RLock":
    """Return the lock to hold while a graph is compiled, or is evaluated through Python.

    It is one for the whole process, since models may share an Op, and Ops may share state.
    """
    return _lock


def _renew_lock() -> None:
    global _lock  # a forked process lacks the thread that may hold the old one
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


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
