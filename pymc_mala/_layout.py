"""Where each variable lies in the flat vector that a chain moves."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

# The value of each of a model's variables, by name, as in PyMC.
Point = dict[str, np.ndarray]
Shape = tuple[int, ...]


class Layout:
    """Named arrays laid end to end in one float64 vector, each in C order."""

    def __init__(self, names: Sequence[str], example: Mapping[str, np.ndarray]) -> None:
        self.parts: dict[str, tuple[slice, Shape, np.dtype]] = {}
        self.size = 0
        for name in names:
            value = np.asarray(example[name])
            end = self.size + math.prod(value.shape)
            self.parts[name] = (slice(self.size, end), value.shape, value.dtype)
            self.size = end

    def flatten(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the vector for a point."""
        vector = np.empty(self.size)
        for name, (where, shape, _) in self.parts.items():
            if np.shape(point[name]) != shape:
                raise ValueError(
                    f"{name!r} had shape {shape} when this step was built, and now has shape "
                    f"{np.shape(point[name])}. Rebuild the step."
                )
            vector[where] = np.ravel(point[name])
        return vector

    def unflatten(self, vectors: np.ndarray) -> Point:
        """Return new arrays in the variables' own dtypes, keeping any leading axes."""
        leading = vectors.shape[:-1]
        return {
            name: vectors[..., where].astype(dtype).reshape(leading + shape)
            for name, (where, shape, dtype) in self.parts.items()
        }

    def views(self, vector: np.ndarray) -> list[np.ndarray]:
        """Return each array as a view of a vector, in that vector's dtype."""
        return [vector[where].reshape(shape) for where, shape, _ in self.parts.values()]

    def names_where(self, mask: np.ndarray) -> list[str]:
        """Return the names of the arrays that have an entry in the mask."""
        return [name for name, (where, _, _) in self.parts.items() if mask[where].any()]
