"""One writer to a store at a time, and a dead one does not count."""

import contextlib
import json
import os
import socket
import sys
import threading
import time
import uuid
from typing import TypedDict

import filelock

from pymc_mala._compat.zarr import StoreFiles

# The folder in a store that holds all that is not an ArviZ group.
PRIVATE_FOLDER = ".pymc_mala"
_LEASE = f"{PRIVATE_FOLDER}/lease.json"
# Every save renews a lease. One that is this old was left by a process that died elsewhere.
_LEASE_SECONDS = 60.0

_mutex = threading.Lock()
_held: set["Lock"] = set()


class _Lease(TypedDict):
    host: str
    pid: int
    time: float
    token: str


class Lock:
    """The operating system's lock on a file in a folder, or else a lease that is kept in the store.

    The system frees its lock when the process dies, however that happens.
    """

    def __init__(self, files: StoreFiles) -> None:
        self._files = files
        self._file: int | None = None
        self._token = uuid.uuid4().hex
        with _mutex:
            if not self._lock_file() and not files.read_only:
                if (lease := self._read_lease()) and _is_live(lease):
                    raise self._busy(f"process {lease['pid']} on {lease['host']}")
                try:
                    self._write_lease()
                except PermissionError:
                    files.read_only = True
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
            with contextlib.suppress(OSError):  # closing frees it too, but Windows may take a while
                filelock.unlock_descriptor(self._file)
            os.close(self._file)
            return
        with contextlib.suppress(
            Exception
        ):  # a network has many errors, and the lease lapses by itself
            if self._holds_lease():
                self._files.delete(_LEASE)

    def _busy(self, writer: str) -> ValueError:
        return ValueError(
            f"The store {self._files.name} is locked: {writer} is writing to it. Wait for that run "
            "or stop it. `xarray.open_datatree` can read the store meanwhile."
        )

    def _lock_file(self) -> bool:
        """Return False where there is no folder, or its file system has no locks."""
        if self._files.folder is None:
            return False
        path = self._files.folder / PRIVATE_FOLDER / "lock"
        read_only = self._files.read_only or (path.exists() and not os.access(path, os.W_OK))
        if read_only and not path.exists():
            return False
        path.parent.mkdir(parents=True, exist_ok=True)
        # The file is opened here, since a FileLock cannot take one that may only be read.
        file = os.open(path, os.O_RDONLY if read_only else os.O_RDWR | os.O_CREAT, 0o666)
        try:
            is_ours = filelock.lock_descriptor(file, blocking=False)
        except OSError:
            os.close(file)
            return False
        if not is_ours:
            os.close(file)
            raise self._busy("another live process or thread")
        self._file = file
        return True

    def _read_lease(self) -> _Lease | None:
        with contextlib.suppress(ValueError):
            return json.loads(self._files.get(_LEASE) or b"null")
        return None

    def _holds_lease(self) -> bool:
        lease = self._read_lease()
        return lease is not None and lease.get("token") == self._token

    def _write_lease(self) -> None:
        lease = _Lease(
            host=socket.gethostname(), pid=os.getpid(), time=time.time(), token=self._token
        )
        self._files.put(_LEASE, json.dumps(lease).encode())


def _is_live(lease: _Lease) -> bool:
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
