"""A folder, or a store of zarr 2 or zarr 3, as bytes by key.

PyMC 5's own ``ZarrTrace`` needs zarr 2, and xarray now reads only with zarr 3, so users have both.
"""

import os
import shutil
from collections.abc import Callable, MutableMapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

from pymc_mala._storage.disk import Folder

try:
    import zarr
except ImportError as error:
    raise ImportError('`store` needs zarr: pip install "pymc-mala[zarr]".') from error

if TYPE_CHECKING:
    from zarr.abc.store import Store
    from zarr.storage import StorePath

_LEGACY = zarr.__version__.startswith("2.")
# The writes that wait at once. A disk syncs them together, and a network overlaps them.
_THREADS = 8
# The attributes in which a store keeps another that it wraps.
_WRAPPED = "_store", "_mutable_mapping", "store"
# The kinds of store that cannot hold a run, and why.
_REFUSED = {
    "ZipStore": "cannot replace what it has written",
    "N5Store": "has another format",
    "N5FSStore": "has another format",
    "ConsolidatedMetadataStore": "holds only metadata",
}

# A store of zarr 2 is a mapping.
StoreLocation: TypeAlias = "str | os.PathLike[str] | Store | StorePath | MutableMapping[str, bytes]"
_Item = TypeVar("_Item")


def open_files(location: StoreLocation) -> "StoreFiles":
    """Return the keys of a path or a Zarr store. Nothing is written."""
    if isinstance(location, str | os.PathLike):
        if "://" in os.fspath(location):
            raise ValueError(
                f"`store` is the URL {location!r}. Pass a Zarr store for it, such as "
                "`zarr.storage.FsspecStore.from_url(url)`."
            )
        return _FolderFiles(Path(location).expanduser().resolve(), read_only=False)
    store: Any = location
    prefix = ""
    if not _LEGACY and isinstance(store, zarr.storage.StorePath):
        store, prefix = store.store, store.path
    elif not _LEGACY and isinstance(store, dict):
        store = zarr.storage.MemoryStore(store)
    kind = MutableMapping if _LEGACY else zarr.abc.store.Store
    if not isinstance(store, kind) or isinstance(store, zarr.Group):
        raise TypeError(f"`store` must be a path or a Zarr store, not {location!r:.80}.")
    layers = _layers(store)
    for name in _REFUSED.keys() & {kind.__name__ for x in layers for kind in type(x).__mro__}:
        raise ValueError(f"`store` cannot be a {name}, which {_REFUSED[name]}.")
    root = next(filter(None, map(_local_folder, layers)), None)
    folder = root and (root / prefix).resolve()
    read_only = any(getattr(x, "read_only", 0) or getattr(x, "mode", "") == "r" for x in layers)
    plain = zarr.storage.DirectoryStore if _LEGACY else zarr.storage.LocalStore
    is_plain = type(store) is plain and not getattr(store, "normalize_keys", False)
    if folder and (
        is_plain or hasattr(store, "fs")
    ):  # zarr syncs nothing, and fsspec is not atomic
        return _FolderFiles(folder, read_only)
    if _LEGACY:
        return _Zarr2Files(store, folder, read_only)
    return _Zarr3Files(zarr.storage.StorePath(store, prefix), folder, read_only)


def _layers(store: object) -> list[Any]:
    """Return a store, and those that it wraps."""
    inner = [getattr(store, name) for name in _WRAPPED if hasattr(store, name)]
    return [store, *(_layers(inner[0]) if inner else ())]


def _local_folder(store: Any) -> Path | None:
    """Return the folder of a store on the local disk, be it zarr's, fsspec's or obstore's."""
    if hasattr(store, "fs"):
        return Path(store.path) if "file" in np.atleast_1d(store.fs.protocol) else None
    if type(store).__module__.startswith("obstore") and type(store).__name__ == "LocalStore":
        return Path(store.prefix or "/")
    if _LEGACY:
        return Path(store.path) if isinstance(store, zarr.storage.DirectoryStore) else None
    return Path(store.root) if isinstance(store, zarr.storage.LocalStore) else None


class StoreFiles:
    """A Zarr store's bytes by key. Writing a key replaces it whole, or not at all."""

    expands_patterns = False  # whether it reads a key such as ``x[0]`` as a pattern of keys
    _is_thread_safe = True

    def __init__(self, name: str, folder: Path | None, read_only: bool) -> None:
        if folder is not None and folder.exists():
            if not folder.is_dir():
                raise ValueError(f"`store` must be a folder, and {folder} is a file.")
            read_only = read_only or not os.access(folder, os.W_OK)
        self.folder = folder  # where it lies, if on a local disk
        self.name, self.read_only = str(folder or name), read_only

    def each(self, function: Callable[[_Item], None], items: Sequence[_Item]) -> None:
        """Call a function that waits for the store on every item, several at a time."""
        if len(items) < 2 or not self._is_thread_safe:
            for item in items:
                function(item)
            return
        with ThreadPoolExecutor(_THREADS, thread_name_prefix="pymc_mala_store") as pool:
            list(pool.map(function, items))

    def sync(self, *keys: str) -> None:
        """Return when all that was written is on the disk, and these keys too, whoever wrote them.

        Any store but a plain folder is trusted to keep a write once that has returned.
        """

    def get(self, key: str) -> bytes | None:
        """Return a key's bytes, or None if there is no such key."""
        raise NotImplementedError

    def put(self, key: str, data: bytes) -> None:
        raise NotImplementedError

    def delete(self, key: str) -> None:
        """Delete a key, or all the keys under it."""
        raise NotImplementedError

    def names(self, under: str = "") -> list[str]:
        """Return the names that are directly under a key."""
        raise NotImplementedError


class _FolderFiles(StoreFiles):
    def __init__(self, folder: Path, read_only: bool) -> None:
        super().__init__("", folder, read_only)
        self._root, self._disk = folder, Folder(folder)

    def sync(self, *keys: str) -> None:
        for key in keys:
            self._disk.changed(key)
        self._disk.sync()

    def get(self, key: str) -> bytes | None:
        with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return (self._root / key).read_bytes()
        return None

    def put(self, key: str, data: bytes) -> None:
        self._disk.write(key, data)

    def delete(self, key: str) -> None:
        if (path := self._root / key).is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
        self.sync(key)

    def names(self, under: str = "") -> list[str]:
        return os.listdir(self._root / under) if (self._root / under).is_dir() else []


class _Zarr2Files(StoreFiles):
    _is_thread_safe = False  # it may be any mapping

    def __init__(self, store: Any, folder: Path | None, read_only: bool) -> None:
        super().__init__(type(store).__name__, folder, read_only)
        self._store, self.expands_patterns = store, any(hasattr(x, "fs") for x in _layers(store))

    def get(self, key: str) -> bytes | None:
        data = self._store.get(key)
        return None if data is None else bytes(data)

    def put(self, key: str, data: bytes) -> None:
        try:
            self._store[key] = data
        except KeyError as error:  # what zarr makes of a full disk, if it needs a new folder
            raise error.__cause__ or error from None

    def delete(self, key: str) -> None:
        if key in self._store:
            del self._store[key]
        else:
            zarr.storage.rmdir(self._store, key)

    def names(self, under: str = "") -> list[str]:
        return list(zarr.storage.listdir(self._store, under))


class _Zarr3Files(StoreFiles):
    def __init__(self, root: "StorePath", folder: Path | None, read_only: bool) -> None:
        super().__init__(type(root.store).__name__, folder, read_only)
        self._root = root

    def get(self, key: str) -> bytes | None:
        buffer = zarr.core.sync.sync((self._root / key).get())
        return None if buffer is None else buffer.to_bytes()

    def put(self, key: str, data: bytes) -> None:
        buffer = zarr.core.buffer.default_buffer_prototype().buffer.from_bytes(data)
        zarr.core.sync.sync((self._root / key).set(buffer))

    def delete(self, key: str) -> None:
        path = self._root / key
        is_folder = key.rpartition("/")[2] in self.names(key.rpartition("/")[0]) and self.names(key)
        zarr.core.sync.sync(path.delete_dir() if is_folder else path.delete())

    def names(self, under: str = "") -> list[str]:
        async def listing() -> list[str]:  # ObjectStore needs the event loop from the start
            return [name async for name in self._root.store.list_dir((self._root / under).path)]

        return zarr.core.sync.sync(listing())
