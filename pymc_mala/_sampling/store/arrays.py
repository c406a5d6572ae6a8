"""One array of a store: how it is described, and its chunks as bytes.

Chunks are coded here, and not by zarr, which makes up the values of one that is missing, and
takes a millisecond over each.
"""

import itertools
import math
import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numcodecs
import numpy as np

from pymc_mala._compat.zarr import StoreFiles

_CODEC = numcodecs.LZ4(acceleration=1)

# A chunk's index along each axis.
Place = tuple[int, ...]


class ArraySpec(NamedTuple):
    """An array. Along ``draw``, its shape here is 0."""

    group: str
    name: str
    key: str  # in its group
    dims: list[str]
    dtype: str
    shape: list[int]
    chunks: list[int]
    checksum: int  # of an array that does not grow

    @property
    def path(self) -> str:
        return f"{self.group}/{self.key}"

    @property
    def holds_draws(self) -> bool:
        return self.dims[:2] == ["chain", "draw"]

    @property
    def grows(self) -> bool:
        return self.holds_draws or self.dims == ["draw"]

    def chunk_key(self, place: Place) -> str:
        return f"{self.path}/{'.'.join(map(str, place)) or 0}"

    def parts(self, start: Sequence[int], shape: Sequence[int]) -> Iterator["Part"]:
        """Cut a block of this shape, which begins at ``start`` on the first axes, into chunks."""
        axes = [
            list(_spans(first, first + length, side))
            for first, length, side in itertools.zip_longest(start, shape, self.chunks, fillvalue=0)
        ]
        for spans in itertools.product(*axes):
            yield Part(*zip(*spans, strict=True)) if spans else Part((), (), ())

    def metadata(self, draws: int) -> dict[str, object]:
        """Return its ``.zarray``. A store's own is never trusted, since a codec can run code."""
        if np.dtype(self.dtype).hasobject:
            raise ValueError(f"{self.path} holds Python objects")
        shape = list(self.shape)
        if self.grows:
            shape[self.dims.index("draw")] = draws
        return {
            "zarr_format": 2,
            "shape": shape,
            "chunks": list(self.chunks),
            "dtype": self.dtype,
            "compressor": {"id": "lz4", "acceleration": 1},
            "fill_value": None,  # xarray would mask any other, and so turn integers into floats
            "order": "C",
            "filters": None,
            "dimension_separator": ".",
        }


class Part(NamedTuple):
    """What a block of an array shares with one chunk."""

    place: Place
    in_chunk: tuple[slice, ...]
    in_block: tuple[slice, ...]


def _spans(start: int, stop: int, side: int) -> Iterator[tuple[int, slice, slice]]:
    """Yield the fields of each ``Part``, along one axis."""
    for number in range(start // side, math.ceil(stop / side)):
        edge = number * side
        first, last = max(start, edge), min(stop, edge + side)
        yield number, slice(first - edge, last - edge), slice(first - start, last - start)


def checksum(values: np.ndarray, so_far: int = 0) -> int:
    """Return the CRC-32 of an array's bytes in C order, after those that gave ``so_far``."""
    return zlib.crc32(_bytes(values).data, so_far)


def _bytes(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values).reshape(-1).view(np.uint8)


class StoredArray:
    """Reads and writes blocks of an array, whatever length the store shows to readers."""

    def __init__(self, files: StoreFiles, spec: ArraySpec) -> None:
        self.files, self.spec = files, spec
        # For each chunk: the part of it that was read or written here, and its checksum.
        self.seen: dict[Place, tuple[tuple[slice, ...], int]] = {}

    def chunk(self, place: Place) -> np.ndarray:
        """Return a chunk. Raise if it is missing, or if what was seen of it has changed."""
        spec, key = self.spec, self.spec.chunk_key(place)
        if (data := self.files.get(key)) is None:
            raise ValueError(f"{key} is missing")
        size = math.prod(spec.chunks) * np.dtype(spec.dtype).itemsize
        try:
            decoded = _CODEC.decode(data, np.empty(size, np.uint8))
        except (RuntimeError, ValueError) as error:
            raise ValueError(f"{key} cannot be decoded ({error})") from error
        chunk = np.frombuffer(decoded, spec.dtype).reshape(spec.chunks)
        if (seen := self.seen.get(place)) and checksum(chunk[seen[0]]) != seen[1]:
            raise ValueError(f"values of {key} have changed")
        return chunk

    def read(self, start: Sequence[int], shape: Sequence[int]) -> np.ndarray:
        block = np.empty(shape, self.spec.dtype)

        def fill(part: Part) -> None:
            chunk = self.chunk(part.place)
            block[part.in_block] = chunk[part.in_chunk]
            self._see(part, chunk)

        self.files.each(fill, list(self.spec.parts(start, shape)))
        return block

    def write(self, start: Sequence[int], block: np.ndarray) -> None:
        """Write a block. What lies before it in its chunks is kept, and what lies after is not."""
        for part in self.spec.parts(start, block.shape):
            if any(side.start for side in part.in_chunk):
                chunk = self.chunk(part.place)
            else:
                chunk = np.zeros(self.spec.chunks, self.spec.dtype)
            chunk[part.in_chunk] = block[part.in_block]
            self.files.put(self.spec.chunk_key(part.place), _CODEC.encode(_bytes(chunk)))
            self._see(part, chunk)

    def _see(self, part: Part, chunk: np.ndarray) -> None:
        known = tuple(slice(side.stop) for side in part.in_chunk)
        self.seen[part.place] = known, checksum(chunk[known])
