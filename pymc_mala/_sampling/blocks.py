"""Cut an array of any shape into blocks of a bounded size."""

import itertools
from collections.abc import Iterator, Sequence


def block_shape(shape: Sequence[int], most: int) -> tuple[int, ...]:
    """Return the shape of a block with at most ``most`` entries, whole along the last axes."""
    sides = []
    for length in reversed(shape):
        sides.append(max(1, min(length, most)))
        most //= sides[-1]
    return tuple(reversed(sides))


def blocks(shape: Sequence[int], most: int) -> Iterator[tuple[slice, ...]]:
    """Return the slices of blocks of that shape, which cover the array."""
    axes = [
        [slice(start, min(start + side, length)) for start in range(0, length, side)]
        for length, side in zip(shape, block_shape(shape, most), strict=True)
    ]
    return itertools.product(*axes)
