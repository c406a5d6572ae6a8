"""A variable of a stored run, which is read as it is used, and is its own draws or an error."""

import itertools
from collections.abc import Sequence

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from pymc_mala._sampling.store.arrays import Place, StoredArray
from pymc_mala._sampling.store.rows import RowWriter


def lazy_draws(array: StoredArray, writers: dict[int, RowWriter], draws: int) -> xr.Variable:
    """Return the first draws of these chains. Assigning to them changes only a copy."""
    lazy = indexing.LazilyIndexedArray(_Draws(array, writers, draws))
    return xr.Variable(array.spec.dims, indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy)))


class _Draws(BackendArray):
    """The rows that were written, and then any that could not be."""

    def __init__(self, array: StoredArray, writers: dict[int, RowWriter], draws: int) -> None:
        self._array, self._chains = array, list(writers)
        self._written = [writer.written for writer in writers.values()]
        self._unwritten = [writer.waiting + writer.last for writer in writers.values()]
        self.shape, self.dtype = (
            (len(writers), draws, *array.spec.shape[2:]),
            np.dtype(array.spec.dtype),
        )

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER  # so every index is in increasing order
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice | np.ndarray, ...]) -> np.ndarray:
        picked = [np.arange(length)[index] for length, index in zip(self.shape, key, strict=True)]
        chains, draws, *others = indices = [np.atleast_1d(each) for each in picked]
        out = np.empty([len(each) for each in indices], self.dtype)
        for rows, chain in zip(out, chains, strict=True):
            count = np.searchsorted(draws, written := self._written[chain])
            self._fill(rows[:count], self._chains[chain], [draws[:count], *others])
            if count < len(draws):
                unwritten = np.concatenate(self._unwritten[chain])
                rows[count:] = unwritten[np.ix_(draws[count:] - written, *others)]
        return out.reshape([len(each) for each in picked if np.ndim(each)])

    def _fill(self, out: np.ndarray, chain: int, indices: Sequence[np.ndarray]) -> None:
        sides = self._array.spec.chunks[1:]

        def read(place: Place) -> None:
            values, where = self._array.chunk((chain, *place))[0], []
            for axis, (index, number, side) in enumerate(zip(indices, place, sides, strict=True)):
                where.append(slice(*np.searchsorted(index, [number * side, (number + 1) * side])))
                values = values.take(index[where[-1]] - number * side, axis)
            out[tuple(where)] = values

        numbers = [np.unique(x // side).tolist() for x, side in zip(indices, sides, strict=True)]
        try:
            self._array.files.each(read, list(itertools.product(*numbers)))
        except ValueError as error:
            raise ValueError(
                f"The store {self._array.files.name} no longer holds this result's draws: {error}. "
                "If it was moved, repeat the call with the new `store`. To keep a result apart "
                "from its store, run `idata = idata.load()` first."
            ) from None
