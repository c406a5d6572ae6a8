"""zarr 2 and zarr 3 behind one interface, and their arrays as lazy xarray variables.

PyMC 5's own ``ZarrTrace`` needs zarr 2, and xarray now reads only with zarr 3, so users have both.
"""

import asyncio
import json
import os
from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from pymc_mala._compat.disk import Folder

try:
    import zarr
except ImportError as error:
    raise ImportError('`store` needs zarr: pip install "pymc-mala[zarr]".') from error

if TYPE_CHECKING:
    from zarr.abc.store import Store
    from zarr.core.buffer import Buffer
    from zarr.storage import DirectoryStore, LocalStore, StorePath

_LEGACY = zarr.__version__.startswith("2.")

# A store of zarr 2 is a mapping.
StoreLocation: TypeAlias = "str | os.PathLike[str] | Store | StorePath | MutableMapping[str, bytes]"


def open_files(location: StoreLocation) -> "StoreFiles":
    """Return the keys of a path or a Zarr store. Nothing is written."""
    if isinstance(location, str | os.PathLike):
        if "://" in os.fspath(location):
            raise ValueError(
                f"`store` is the URL {location!r}. Pass a Zarr store for it, such as "
                "`zarr.storage.FsspecStore.from_url(url)`."
            )
        location = Path(location).expanduser().resolve()
        if location.exists() and not location.is_dir():
            raise ValueError(f"`store` must be a folder, and {location} is a file.")
    if isinstance(location, zarr.storage.ZipStore):
        raise ValueError("`store` cannot be a ZipStore, which cannot replace what it has written.")
    return _Zarr2Files(location) if _LEGACY else _Zarr3Files(location)


class StoreFiles:
    """A Zarr store's bytes by key. Writing a key replaces it whole, or not at all."""

    folder: Path | None  # where it lies, if on a local disk
    name: str  # for messages
    expands_patterns = False  # whether it reads a key such as ``x[0]`` as a pattern of keys
    _disk: Folder | None = None  # what writes the files, in place of zarr, which syncs none

    def sync(self, *keys: str) -> None:
        """Return when all that was written is on the disk, and these keys too, whoever wrote them.

        Any other kind of store is trusted to keep a write once that has returned.
        """
        if self._disk is not None:
            for key in keys:
                self._disk.changed(key)
            self._disk.sync()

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

    def array(
        self, path: str, metadata: Mapping[str, object], writable: bool = False
    ) -> zarr.Array:
        """Return the array at ``path`` as ``metadata`` describes it, whatever the store says."""
        raise NotImplementedError


def _refuse(location: StoreLocation) -> TypeError:
    return TypeError(f"`store` must be a path or a Zarr store, not {location!r:.80}.")


def _local_folder(store: "Store", attribute: str) -> Path | None:
    """Return the folder of a store on the local disk, be it zarr's own kind or fsspec's."""
    filesystem = getattr(store, "fs", None)
    if filesystem is None:
        return Path(getattr(store, attribute)) if hasattr(store, attribute) else None
    return Path(store.path) if "file" in np.atleast_1d(filesystem.protocol) else None


class _Zarr2Files(StoreFiles):
    def __init__(self, location: StoreLocation) -> None:
        if not isinstance(location, Path | MutableMapping) or isinstance(location, zarr.Group):
            raise _refuse(location)
        self.folder = location if isinstance(location, Path) else _local_folder(location, "path")
        if isinstance(location, Path) or (self.folder and hasattr(location, "fs")):
            location = zarr.storage.DirectoryStore(str(self.folder))  # fsspec's is not atomic
        self._store, self.name = location, str(self.folder or type(location).__name__)
        self._writer, self.expands_patterns = location, hasattr(location, "fs")
        if self.folder and type(location) is zarr.storage.DirectoryStore:
            self._disk = Folder(self.folder)
            self._writer = _synced_2(location, self._disk)

    def get(self, key: str) -> bytes | None:
        data = self._store.get(key)
        return None if data is None else bytes(data)

    def put(self, key: str, data: bytes) -> None:
        self._writer[key] = data

    def delete(self, key: str) -> None:
        if key in self._store:
            del self._store[key]
        else:
            zarr.storage.rmdir(self._store, key)
        self.sync(key)

    def names(self, under: str = "") -> list[str]:
        return list(zarr.storage.listdir(self._store, under))

    def array(
        self, path: str, metadata: Mapping[str, object], writable: bool = False
    ) -> zarr.Array:
        described = {f"{path}/.zarray": json.dumps(metadata).encode()}
        chunks = self._writer if writable else self._store
        return zarr.Array(described, path=path, chunk_store=chunks, write_empty_chunks=True)


def _synced_2(store: "DirectoryStore", disk: Folder) -> "DirectoryStore":
    class Synced(zarr.storage.DirectoryStore):
        def __setitem__(self, key: str, value: bytes) -> None:
            disk.write(key.lower() if store.normalize_keys else key, value)

    return Synced(store.path, store.normalize_keys)


class _Zarr3Files(StoreFiles):
    def __init__(self, location: StoreLocation) -> None:
        store, prefix = location, ""
        if isinstance(location, zarr.storage.StorePath):
            store, prefix = location.store, location.path
        elif isinstance(location, Path):
            store = zarr.storage.LocalStore(location)
        elif isinstance(location, dict):
            store = zarr.storage.MemoryStore(location)
        if not isinstance(store, zarr.abc.store.Store):
            raise _refuse(location)
        root = _local_folder(store, "root")
        if root and hasattr(store, "fs"):  # fsspec's writes are not atomic
            store = zarr.storage.LocalStore(root, read_only=store.read_only)
        self._root = zarr.storage.StorePath(store, prefix)
        self.folder = root and root / prefix
        self.name, self._writer = str(self.folder or type(store).__name__), self._root
        if self.folder and type(store) is zarr.storage.LocalStore and not store.read_only:
            self._disk = Folder(self.folder)
            self._writer = zarr.storage.StorePath(_synced_3(self.folder, self._disk))

    def get(self, key: str) -> bytes | None:
        buffer = zarr.core.sync.sync((self._root / key).get())
        return None if buffer is None else buffer.to_bytes()

    def put(self, key: str, data: bytes) -> None:
        buffer = zarr.core.buffer.default_buffer_prototype().buffer.from_bytes(data)
        zarr.core.sync.sync((self._writer / key).set(buffer))

    def delete(self, key: str) -> None:
        path = self._root / key
        zarr.core.sync.sync(path.delete() if self.get(key) is not None else path.delete_dir())
        self.sync(key)

    def names(self, under: str = "") -> list[str]:
        listing = self._root.store.list_dir((self._root / under).path)
        return list(zarr.core.sync.collect_aiterator(listing))

    def array(
        self, path: str, metadata: Mapping[str, object], writable: bool = False
    ) -> zarr.Array:
        options = {"write_empty_chunks": True, "order": "C"}
        root = self._writer if writable else self._root
        return zarr.Array(zarr.AsyncArray(dict(metadata), root / path, options))


def _synced_3(folder: Path, disk: Folder) -> "LocalStore":
    class Synced(zarr.storage.LocalStore):
        async def set(self, key: str, value: "Buffer") -> None:
            await asyncio.to_thread(disk.write, key, value.to_bytes())

    return Synced(folder)


@contextmanager
def plain_os_errors() -> Iterator[None]:
    """Raise a full disk's own error. zarr 2 makes a KeyError of it if it needs a new folder."""
    try:
        yield
    except KeyError as error:
        if isinstance(error.__cause__, OSError):
            raise error.__cause__ from None
        raise


class _LazyArray(BackendArray):
    def __init__(self, array: zarr.Array) -> None:
        self._array, self.shape, self.dtype = array, array.shape, array.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        return np.asarray(self._array.oindex[key])


def lazy_variable(dims: Sequence[str], array: zarr.Array) -> xr.Variable:
    """Return a variable that reads what is asked of it. Assigning to it changes only a copy."""
    data = indexing.CopyOnWriteArray(indexing.LazilyIndexedArray(_LazyArray(array)))
    return xr.Variable(dims, indexing.MemoryCachedArray(data))
