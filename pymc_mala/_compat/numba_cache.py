"""numba's disk cache, keyed by all the source that a function can reach, and never in the way.

numba's own notices a change only in a function's own file, and refuses to work at all where neither
the package's folder nor the home folder can be written. This one then lies beside PyTensor's.

numba also keeps an index apart from the code, so a failed write can pair a new index with old code.
Here an entry is one file, which starts with a digest of its bytes and of what they were made from.
"""

import contextlib
import hashlib
import pickle
from pathlib import Path
from types import FunctionType
from typing import TYPE_CHECKING

import llvmlite
import numba
import numpy as np

from pymc_mala._compat.lookup import first_missing, private
from pymc_mala._compat.sources import source_digest
from pymc_mala._storage.disk import replace_file

if TYPE_CHECKING:
    from numba.core.codegen import CPUCodegen
    from numba.core.dispatcher import Dispatcher

_FunctionCache = private("numba.core.caching.FunctionCache")
_CacheImpl = private("numba.core.caching.CompileResultCacheImpl")
_USUAL_PLACES = [
    private(f"numba.core.caching.{name}CacheLocator") for name in ("UserProvided", "InTree")
]
_dumps = private("numba.core.serialize.dumps")
_MISSING = first_missing(_FunctionCache, _CacheImpl, _dumps, *_USUAL_PLACES)
_DIGEST_BYTES = hashlib.sha256().digest_size


def _beside_pytensors() -> Path:
    import pytensor  # which the process on the second core otherwise does without

    return Path(pytensor.config.base_compiledir, "pymc_mala")


class _Locator:
    def __init__(self, function: FunctionType, file: str) -> None:
        usual = (place.from_function(function, file) for place in _USUAL_PLACES)
        writable = next(filter(None, usual), None)
        self._path = Path(writable.get_cache_path()) if writable else _beside_pytensors()
        self._stamp = source_digest(function.__module__)

    @classmethod
    def from_function(cls, function: FunctionType, file: str) -> "_Locator":
        return cls(function, file)

    def ensure_cache_path(self) -> None:
        self._path.mkdir(parents=True, exist_ok=True)

    def get_cache_path(self) -> str:
        return str(self._path)

    def get_source_stamp(self) -> str:
        return self._stamp

    def get_disambiguator(self) -> str:
        return "0"


class _CacheFiles:
    """A function's files: one for each signature and kind of CPU."""

    def __init__(self, stem: Path, source: str) -> None:
        self._stem = stem
        self._origin = source, numba.__version__, llvmlite.__version__, np.__version__

    def _path(self, key: object) -> Path:
        return Path(f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc")

    def _digest(self, key: object, code: bytes) -> bytes:
        return hashlib.sha256(repr((self._origin, key)).encode() + code).digest()

    def load(self, key: object) -> object:
        data = self._path(key).read_bytes()
        digest, code = data[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
        return pickle.loads(code) if digest == self._digest(key, code) else None

    def save(self, key: object, entry: object) -> None:
        code = _dumps(entry)
        replace_file(self._path(key), self._digest(key, code) + code)

    def flush(self) -> None:
        for path in self._stem.parent.glob(f"{self._stem.name}.*.nbc"):
            path.unlink(missing_ok=True)


if _MISSING is None:

    class _Impl(_CacheImpl):  # type: ignore[misc, valid-type]
        _locator_classes = (_Locator,)

    class _Cache(_FunctionCache):  # type: ignore[misc, valid-type]
        _impl_class = _Impl

        def __init__(self, function: FunctionType) -> None:
            super().__init__(function)
            stem = Path(self.cache_path, self._impl.filename_base)
            self._cache_file = _CacheFiles(stem, source_digest(function.__module__))

        def _index_key(self, signature: object, codegen: "CPUCodegen") -> tuple[object, object]:
            return signature, codegen.magic_tuple()  # the name and the source decide the rest

        def load_overload(self, *args: object) -> object:
            # numba's own first loads all that it needs for compiling, in a quarter of a second.
            with contextlib.suppress(OSError):
                return self._load_overload(*args)
            return None

        def save_overload(self, *args: object) -> None:
            with contextlib.suppress(OSError):
                super().save_overload(*args)


def cached(dispatcher: "Dispatcher") -> "Dispatcher":
    """Give a function from ``numba.njit`` the disk cache, under its qualified name."""
    if _MISSING is None:
        with contextlib.suppress(RuntimeError):  # the user's own locators found no place for it
            dispatcher._cache = _Cache(dispatcher.py_func)
    return dispatcher


def warn_if_uncached() -> None:
    """Say so if every process has to compile afresh."""
    if _MISSING is not None:
        _MISSING.warn("The sampler is compiled again in every process.")
