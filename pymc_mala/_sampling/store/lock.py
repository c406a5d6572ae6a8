"""One writer to a store at a time, and a dead one does not count."""

import contextlib
import json
import os
import socket
import sys
import threading
import time
import uuid
from typing import Any

from pymc_mala._compat.zarr import Shelf

if sys.platform != "win32":
    import fcntl

# The folder in a store that holds all that is not an ArviZ group.
OWN = ".pymc_mala"
_LEASE = f"{OWN}/lease.json"
# Every save renews a lease. One that is this old was left by a process that died elsewhere.
_LEASE_SECONDS = 60.0

_mutex = threading.Lock()
_held: set["Lock"] = set()


class Lock:
    """The operating system's lock on a file in a folder, or else a lease that is kept in the store.

    The system frees its lock when the process dies, however that happens.
    """

    def __init__(self, shelf: Shelf) -> None:
        self._shelf = shelf
        self._file: int | None = None
        self._token = uuid.uuid4().hex
        with _mutex:
            if not self._lock_file():
                if (lease := self._read_lease()) and _is_live(lease):
                    raise self._busy(f"process {lease['pid']} on {lease['host']}")
                self._write_lease()
            _held.add(self)

    def renew(self) -> None:
        """Call this before writing. It raises if another process has taken the store over."""
        if self._file is None:
            if not self._holds_lease():
                raise self._busy("another process")
            self._write_lease()

    def release(self) -> None:
        _held.discard(self)
        if self._file is not None:
            os.close(self._file)
            return
        with contextlib.suppress(OSError):  # then the lease lapses by itself
            if self._holds_lease():
                self._shelf.delete(_LEASE)

    def _busy(self, writer: str) -> ValueError:
        return ValueError(
            f"The store {self._shelf.name} is locked: {writer} is writing to it. Wait for that run "
            "or stop it. `xarray.open_datatree` can read the store meanwhile."
        )

    def _lock_file(self) -> bool:
        """Return False where there is no folder, or its file system has no locks."""
        if self._shelf.folder is None or sys.platform == "win32":
            return False
        path = self._shelf.folder / OWN / "lock"
        path.parent.mkdir(parents=True, exist_ok=True)
        read_only = path.exists() and not os.access(path, os.W_OK)
        file = os.open(path, os.O_RDONLY if read_only else os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(file)
            if isinstance(error, BlockingIOError):
                raise self._busy("another live process or thread") from None
            return False
        self._file = file
        return True

    def _read_lease(self) -> dict[str, Any]:
        with contextlib.suppress(ValueError):
            return json.loads(self._shelf.get(_LEASE) or b"{}")
        return {}

    def _holds_lease(self) -> bool:
        return self._read_lease().get("token") == self._token

    def _write_lease(self) -> None:
        lease = {"host": socket.gethostname(), "pid": os.getpid(), "time": time.time()}
        self._shelf.put(_LEASE, json.dumps(lease | {"token": self._token}).encode())


def _is_live(lease: dict[str, Any]) -> bool:
    if lease["host"] == socket.gethostname():
        if lease["pid"] == os.getpid():
            return any(lock._token == lease["token"] for lock in tuple(_held))
        if sys.platform != "win32":
            try:
                os.kill(lease["pid"], 0)  # no signal is sent
            except ProcessLookupError:
                return False
            except PermissionError:
                pass
    return time.time() - lease["time"] < _LEASE_SECONDS


def _forget_in_child() -> None:
    """A pool's forked worker can outlive a killed parent, and must not keep its locks."""
    global _mutex
    _mutex = threading.Lock()
    while _held:
        lock = _held.pop()
        if lock._file is not None:
            os.close(lock._file)


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_forget_in_child)
