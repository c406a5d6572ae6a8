"""Open a store: refuse what is not a run of ours, take the lock, and read the run's record."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pymc_mala._compat.zarr import StoreLocation, open_files
from pymc_mala._sampling.store import npz
from pymc_mala._sampling.store.lock import PRIVATE_FOLDER, Lock
from pymc_mala._storage import migrations

FORMAT = 2
FORMAT_ATTRIBUTE = "pymc_mala_store_format"
RUN_KEY = f"{PRIVATE_FOLDER}/run.npz"
# While this key exists, the store is being made in a folder that was empty, and has no draws.
CREATING_KEY = f"{PRIVATE_FOLDER}/creating"


class Store:
    """A store that is locked until ``close``. Its ``record`` is empty if it holds no run yet."""

    def __init__(self, location: StoreLocation) -> None:
        self.files = open_files(location)
        self._check_kind()
        self.lock = Lock(self.files)
        try:
            self.record = self._read_record()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.lock.release()

    @property
    def settings(self) -> dict[str, Any]:
        """The settings of the stored run. A new store has none."""
        return self.record["identity"]["settings"] if self.record else {}

    def refusal(self, reason: str, advice: str = "Use another `store`.") -> ValueError:
        return ValueError(f"The store {self.files.name} {reason}. {advice} It was not changed.")

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Report whatever cannot be understood as damage."""
        try:
            yield
        except (OSError, MemoryError):
            raise
        except Exception as error:
            detail = str(error).rstrip(".") if type(error) is ValueError else repr(error)
            advice = "Restore it from a copy, or use another `store`."
            raise self.refusal(f"is damaged: {detail}", advice) from error

    def _format(self) -> int | None:
        with suppress(ValueError, AttributeError):
            return json.loads(self.files.get(".zattrs") or b"{}").get(FORMAT_ATTRIBUTE)
        return None

    def refuse_newer(self, what: str, number: object, known: int) -> None:
        if isinstance(number, int) and number > known:
            reason = f"is newer than this release: it has {what} {number}, and {known} is the last"
            raise self.refusal(f"{reason} that is known here", "Upgrade pymc-mala.")

    def _check_kind(self) -> None:
        """Refuse what is not ours before taking the lock, which adds a file."""
        number, names = self._format(), self.names()
        self.refuse_newer("format", number, FORMAT)
        if names and PRIVATE_FOLDER not in names:
            if number is not None:
                raise self.refusal(f"is damaged: {PRIVATE_FOLDER} is missing")
            raise self.refusal(f"holds something else, such as {min(names)!r}, and is not empty")

    def names(self) -> set[str]:
        return set(self.files.names()) - {".DS_Store"}

    def read(self, key: str) -> dict[str, Any]:
        data = self.files.get(key)
        if data is None:
            raise ValueError(f"{key} is missing")
        try:
            return npz.decode(data)
        except Exception as error:
            raise ValueError(f"{key} cannot be read") from error

    def _read_record(self) -> dict[str, Any]:
        if self.files.get(CREATING_KEY) is not None:
            return {}
        if not any(name.endswith(".npz") for name in self.files.names(PRIVATE_FOLDER)):
            if not (names := self.names() - {PRIVATE_FOLDER}):
                return {}
            if self._format() is None:
                raise self.refusal(f"holds something else, such as {min(names)!r}")
        with self.reading():
            if (number := self._format()) is None or number not in range(1, FORMAT + 1):
                raise ValueError(".zattrs has no format number")
            return migrations.store_record(self.read(RUN_KEY), number)
