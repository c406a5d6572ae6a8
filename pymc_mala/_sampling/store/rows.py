"""One chain's draws of one variable, as they are added to a store."""

import numpy as np

from pymc_mala._sampling.store.arrays import StoredArray, checksum


class RowWriter:
    """Gathers draws until they fill their chunks, so that few chunks are written twice.

    Only rows past the last save are ever changed, so a kill cannot harm what was saved.
    """

    def __init__(self, array: StoredArray, chain: int, rows: int, crc: int) -> None:
        self._array, self._chain, self._height = array, chain, array.spec.chunks[1]
        self.written, self.crc = rows, crc  # the checksum is of the written rows
        self.waiting: list[np.ndarray] = []
        self.last: list[np.ndarray] = []  # rows that no state counts, so that are never written

    def due(self, flush: bool) -> int:
        """Return how many rows wait to be written: all, or those that complete a chunk."""
        end = self.written + sum(map(len, self.waiting))
        return max(0, end - (0 if flush else end % self._height) - self.written)

    def write(self, flush: bool) -> None:
        """Write those rows. Any that fail to be written go on waiting."""
        while count := self.due(flush):
            self._write(min(count, self._height - self.written % self._height))

    def _write(self, count: int) -> None:
        parts, rest, left = [], list(self.waiting), count
        while left:
            if len(rows := rest.pop(0)) > left:
                rest.insert(0, rows[left:])
            parts.append(rows[:left])
            left -= len(parts[-1])
        rows = parts[0] if len(parts) == 1 else np.concatenate(parts)
        rows = rows.astype(self._array.spec.dtype, copy=False)
        self._array.write((self._chain, self.written), rows[None])
        self.written, self.crc, self.waiting = self.written + count, checksum(rows, self.crc), rest

    def verify(self) -> None:
        """Read the written rows back, and raise if they have changed."""
        spec, found = self._array.spec, 0
        for start in range(0, self.written, self._height):
            shape = 1, min(self._height, self.written - start), *spec.shape[2:]
            found = checksum(self._array.read((self._chain, start), shape), found)
        if found != self.crc:
            raise ValueError(f"values of {spec.path} have changed")
