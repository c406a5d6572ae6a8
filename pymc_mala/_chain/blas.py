"""One BLAS thread for a while: its rounding, and so the draws, can depend on the thread count."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users = 0
_restore: Callable[[], None]


@functools.cache
def controller() -> ThreadpoolController:
    """Find the loaded BLAS libraries, which takes milliseconds."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread until the last of any overlapping users leaves."""
    global _users, _restore
    with _lock:
        if _users == 0:
            _restore = controller().limit(limits=1).restore_original_limits
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _restore()
