"""One chain's change of variables: between its z and the model's position, and how it is learnt."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_mala._backend.function import BoundFunction, FlatFunction

if TYPE_CHECKING:
    from pymc_mala._reparam.block import Block, Shown

# Rows are described in batches of about this many numbers, 4 MB.
_BATCH_VALUES = 2**19


class Part(NamedTuple):
    """Where a block lies in the flat vectors."""

    kind: type["Block"]
    name: str  # of its random variable
    level: int  # its map depends only on those of lower levels
    places: np.ndarray  # in the position
    parameters: slice
    shapes: list[tuple[int, ...]]  # of c, b and any further parameters
    shown: dict[str, tuple[slice, tuple[int, ...]]]  # in the description

    def views(self, parameters: np.ndarray) -> list[np.ndarray]:
        """Return the block's parameters."""
        each = np.split(parameters[self.parameters], np.cumsum([*map(math.prod, self.shapes)])[:-1])
        return [x.reshape(shape) for x, shape in zip(each, self.shapes, strict=True)]


class BoundMap:
    """The map under one chain's c and b, its data and its view of other steps' variables.

    A *context* is those variables as one flat vector. Where rows come with ``contexts``, there is
    one for each of as many equal groups of rows.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        in_use: np.ndarray,
        density: BoundFunction,
        describe: FlatFunction,
        size: int,
    ) -> None:
        self.parts, self._density, self._size = parts, density, size
        self._width = max(where.stop for part in parts for where, _ in part.shown.values())
        self.describe = BoundFunction(describe, density.others, self._width)
        self.parameters, self._in_use = in_use.copy(), in_use
        self.is_latent = np.zeros(size, dtype=bool)
        for part in parts:
            self.is_latent[part.places] = part.kind.is_latent
        self._context = density.others[: -sum(len(part.shapes) for part in parts)]

    def adopt(self, parameters: np.ndarray) -> None:
        """Use these c and b from now on."""
        self.parameters = parameters
        self._in_use[:] = parameters

    def context(self) -> np.ndarray:
        """Return the present context."""
        return np.concatenate([np.zeros(0), *[x.ravel() for x in self._context]])

    def _enter(self, context: np.ndarray) -> None:
        start = 0
        for x in self._context:
            x[...] = context[start : (start := start + x.size)].reshape(x.shape)

    def _each_context(self, contexts: np.ndarray | None, rows: int) -> Iterator[slice]:
        """Yield the rows of each context, while it is in force."""
        if contexts is None:
            yield slice(None)
            return
        present, group = self.context(), rows // len(contexts)
        try:
            for i, context in enumerate(contexts):
                self._enter(context)
                yield slice(i * group, (i + 1) * group)
        finally:
            self._enter(present)

    def _described(self, z: np.ndarray, contexts: np.ndarray | None = None) -> np.ndarray:
        out = np.empty((len(z), self._width))
        for rows in self._each_context(contexts, len(z)):
            self.describe(z[rows], out[rows])
        return out

    def to_model(self, rows: np.ndarray, logp: np.ndarray) -> None:
        """Turn rows that start with z, and their log densities, into the model's own."""
        batch = max(1, _BATCH_VALUES // self._width)
        for start in range(0, len(rows), batch):
            where = slice(start, start + batch)
            described = self._described(np.ascontiguousarray(rows[where, : self._size]))
            rows[where, : self._size] = described[:, : self._size]
            logp[where] -= described[:, self._size]
            for part in self.parts:
                terms = part.kind.log_scales(_shown(part, described)).reshape(len(described), -1)
                logp[where] -= terms.sum(axis=1) * (part.places.size // terms.shape[1])

    def from_model(
        self, position: np.ndarray, z: np.ndarray, free: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the z of a position, but keep the given z in the coordinates marked ``free``."""
        if free is None and np.array_equal(self._described(z[None])[0, : self._size], position):
            return z  # which is more precise than the position
        free = np.zeros(self._size, dtype=bool) if free is None else free
        z, level = np.where(free, z, position)[None], -1
        for part in (part for part in self.parts if not free[part.places].all()):
            if part.level > level:
                level, described = part.level, self._described(np.nan_to_num(z))
            shown = _shown(part, described)
            with np.errstate(all="ignore"):
                u = part.kind.residuals(position[None, part.places], shown)
                z[:, part.places] = part.kind.standardise(
                    u, shown, self.parameters[part.parameters]
                )
        return z[0]

    def translate(
        self, z: np.ndarray, parameters: np.ndarray, contexts: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the same points' z under other c and b."""
        new, by_row = np.array(z, order="C"), contexts is None or len(contexts) == len(z)
        batch = max(1, _BATCH_VALUES // self._width) if by_row else len(z)
        for start in range(0, len(z), batch):
            rows = slice(start, start + batch)
            described = self._described(new[rows], None if contexts is None else contexts[rows])
            new[rows] = self._translated(new[rows], described, parameters)
        return new

    def _translated(
        self, z: np.ndarray, described: np.ndarray, parameters: np.ndarray
    ) -> np.ndarray:
        z = z.copy()
        for part in self.parts:
            own = parameters[part.parameters]
            if not np.array_equal(own, self.parameters[part.parameters]):
                shown = _shown(part, described)
                with np.errstate(all="ignore"):
                    z[:, part.places] = part.kind.standardise(shown["u"], shown, own)
        return z

    def learn(
        self, z: np.ndarray, grad: np.ndarray, contexts: np.ndarray | None, settled: bool
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return new c and b from rows of z and their gradients, and the rows' z under them."""
        z = np.ascontiguousarray(z)
        described, parameters = self._described(z, contexts), self.parameters.copy()
        for part in (part for part in self.parts if settled or part.kind.is_latent):
            with np.errstate(all="ignore"):
                own = parameters[part.parameters]
                try:
                    learnt = part.kind.learn(_shown(part, described), grad[:, part.places], own)
                except np.linalg.LinAlgError:
                    continue
            if np.isfinite(learnt).all():
                own[:] = learnt
        if np.array_equal(parameters, self.parameters):
            return None
        return parameters, self._translated(z, described, parameters)

    def gradients(
        self, z: np.ndarray, parameters: np.ndarray, contexts: np.ndarray | None
    ) -> np.ndarray:
        """Return the gradient at each row of z, under other c and b."""
        grad, present = np.empty_like(z), self.parameters
        self.adopt(parameters)
        try:
            for rows in self._each_context(contexts, len(z)):
                self._density(z[rows], grad[rows])
        finally:
            self.adopt(present)
        return grad


def _shown(part: Part, described: np.ndarray) -> "Shown":
    return {
        name: described[:, where].reshape(-1, *shape) for name, (where, shape) in part.shown.items()
    }
