"""One chain's draws of one variable, as they are added to a store."""

import numpy as np

from pymc_mala._sampling.store.groups import ArraySpec, StoredGroups, checksum


class RowWriter:
    """Gathers draws until they fill their chunks, so that few chunks are written twice.

    Only rows past the last save are ever changed, so a kill cannot harm what was saved.
    """

    def __init__(
        self, groups: StoredGroups, spec: ArraySpec, chain: int, rows: int, crc: int
    ) -> None:
        self._groups, self._spec, self._chain = groups, spec, slice(chain, chain + 1)
        self._written, self._waiting = rows, list[np.ndarray]()
        self._height = spec.chunks[1]
        self.crc = crc  # of the written rows

    def add(self, rows: np.ndarray) -> None:
        """Take rows, and write those that complete a chunk."""
        if not len(rows):
            return
        self._waiting.append(rows)
        end = self._written + sum(map(len, self._waiting))
        while (count := self._height - self._written % self._height) <= end - self._written:
            self._write(count)

    def flush(self) -> None:
        """Write all the rows that wait."""
        if self._waiting:
            self._write(sum(map(len, self._waiting)))

    def _write(self, count: int) -> None:
        parts, left = [], count
        while left:
            rows = self._waiting.pop(0)
            parts.append(rows[:left])
            if len(rows) > left:
                self._waiting.insert(0, rows[left:])
            left -= len(parts[-1])
        rows = parts[0] if len(parts) == 1 else np.concatenate(parts)
        rows = rows.astype(self._spec.dtype, copy=False)
        if rows.size:
            where = self._chain, slice(self._written, self._written + count)
            self._groups.array(self._spec)[where] = rows[None]
        self._written, self.crc = self._written + count, checksum(rows, self.crc)

    def verify(self) -> None:
        """Read the written rows back, and raise if they have changed."""
        starts = range(0, self._written, self._height)
        parts = [(self._chain, slice(at, min(at + self._height, self._written))) for at in starts]
        self._groups.check(self._spec, parts, self.crc)
