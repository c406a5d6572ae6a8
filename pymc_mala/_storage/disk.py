"""Files that are replaced whole, and that outlast a power cut, alike on each operating system."""

import contextlib
import errno
import os
import sys
import time
import uuid
from pathlib import Path

if sys.platform == "darwin":
    import fcntl

PARTIAL = ".partial"  # ends the name of a file that is still being written

# What a file system answers if it has no way to sync something, or will not open a folder.
_CANNOT_SYNC = errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EROFS, errno.EACCES, errno.EPERM
# Windows refuses to replace a file for as long as anything reads it. These are pauses, in seconds.
_PAUSES = (0.001, 0.01, 0.1, 1.0) if sys.platform == "win32" else ()


def replace_file(path: Path, data: bytes | memoryview) -> None:
    """Write a file. After a power cut it has all of its old bytes, or all of the new."""
    if not path.parent.is_dir():
        path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(uuid.uuid4().hex + PARTIAL)
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            _sync(file.fileno())
        for pause in _PAUSES:
            with contextlib.suppress(PermissionError):
                return os.replace(partial, path)
            time.sleep(pause)
        os.replace(partial, path)
    except BaseException:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise


class Folder:
    """A tree of files, whose changes reach the disk in any order until ``sync`` returns."""

    def __init__(self, root: Path) -> None:
        self._root = root.absolute()
        self._unsynced = set(self._root.parents)  # any of them may be new

    def write(self, key: str, data: bytes | memoryview) -> None:
        replace_file(self._root / key, data)
        self.changed(key)

    def changed(self, key: str) -> None:
        """Note that a file or a folder was made or removed."""
        self._unsynced.update([self._root / parent for parent in Path(key).parents])

    def sync(self) -> None:
        """Return when all the changes so far are on the disk."""
        folders = sorted(self._unsynced, reverse=True)
        for folder in folders:
            try:
                descriptor = os.open(folder, os.O_RDONLY)
            except (PermissionError, FileNotFoundError):  # Windows opens no folder
                continue
            try:
                _sync(descriptor)
                if sys.platform == "darwin" and folder == self._root:
                    with contextlib.suppress(OSError):  # its fsync stops at the drive's own cache
                        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            finally:
                os.close(descriptor)
        self._unsynced.difference_update(folders)


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
