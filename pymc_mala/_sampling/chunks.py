"""Cut an array of any shape into chunks of a bounded size."""

import itertools
from collections.abc import Iterator, Sequence


def chunk_shape(shape: Sequence[int], most: int) -> tuple[int, ...]:
    """Return the shape of a chunk with at most ``most`` entries, whole along the last axes."""
    sides = []
    for length in reversed(shape):
        sides.append(max(1, min(length, most)))
        most //= sides[-1]
    return tuple(reversed(sides))


def chunk_slices(shape: Sequence[int], most: int) -> Iterator[tuple[slice, ...]]:
    """Return the slices of chunks of that shape, which cover the array."""
    axes = [
        [slice(start, min(start + side, length)) for start in range(0, length, side)]
        for length, side in zip(shape, chunk_shape(shape, most), strict=True)
    ]
    return itertools.product(*axes)
