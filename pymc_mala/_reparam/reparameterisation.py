"""One chain's change of variables, which owns the parameters of its blocks."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_mala._backend.function import BoundDensity, FlatFunction
from pymc_mala._chain.protocols import Gradient, SavedMap
from pymc_mala._layout import Shape

if TYPE_CHECKING:  # it names many of PyTensor's Ops
    from pymc_mala._reparam.block import Block, Quantities

# The maps that a model may be given: pairs of the name of a kind and that of a variable.
Selection = frozenset[tuple[str, str]]

# Quantities are computed in batches of about this many numbers, 4 MB.
_BATCH_VALUES = 2**19


class Placement(NamedTuple):
    """Where a block lies in the flat vectors."""

    block: "Block"
    level: int  # its map depends only on those of lower levels
    places: np.ndarray  # in the position
    parameters: slice
    columns: dict[str, tuple[slice, Shape]]  # in a row of quantities

    def views(self, parameters: np.ndarray) -> list[np.ndarray]:
        """Return the block's parameters."""
        shapes = self.block.parameter_shapes()
        each = np.split(parameters[self.parameters], np.cumsum([*map(math.prod, shapes)])[:-1])
        return [x.reshape(shape) for x, shape in zip(each, shapes, strict=True)]

    def quantities(self, evaluated: np.ndarray) -> "Quantities":
        """Return the block's columns of some rows of quantities."""
        columns = self.columns.items()
        return {name: evaluated[:, where].reshape(-1, *shape) for name, (where, shape) in columns}


class Reparameterisation:
    """The map from z to the model's position, on one chain's data.

    ``others`` are the arrays of the variables that the chain's transitions hold fixed. As one flat
    vector they are a *condition*. Where rows come with ``conditions``, there is one for each of as
    many equal groups of rows. Compiled code reads ``inputs``: those, and then the parameters.
    """

    def __init__(
        self,
        placements: Sequence[Placement],
        quantities: FlatFunction,
        others: Sequence[np.ndarray],
        size: int,
    ) -> None:
        self.placements, self.others, self._size = placements, others, size
        self.parameters = np.zeros(placements[-1].parameters.stop)
        self.inputs = [*others, *[x for each in placements for x in each.views(self.parameters)]]
        self.width = max(where.stop for x in placements for where, _ in x.columns.values())
        self.quantities = BoundDensity(quantities, self.inputs, self.width)
        self.is_latent = np.zeros(size, dtype=bool)
        for each in placements:
            self.is_latent[each.places] = each.block.is_latent

    def saved_maps(self) -> dict[str, SavedMap]:
        """Return what the parameters belong to, by their order as text."""
        return {
            str(index): SavedMap(
                kind=each.block.kind,
                variable=each.block.variable.name,
                places=each.places.astype(np.int64),
                parameters=each.parameters.stop - each.parameters.start,
            )
            for index, each in enumerate(self.placements)
        }

    def condition(self) -> np.ndarray:
        """Return the present condition."""
        return np.concatenate([np.zeros(0), *[x.ravel() for x in self.others]])

    def _enter(self, condition: np.ndarray) -> None:
        start = 0
        for x in self.others:
            x[...] = condition[start : (start := start + x.size)].reshape(x.shape)

    def _fill(
        self, function: Gradient, z: np.ndarray, out: np.ndarray, conditions: np.ndarray | None
    ) -> np.ndarray:
        """Evaluate each row of z into ``out``, in its own condition, and return that."""
        if conditions is None:
            function(z, out)
            return out
        present, group = self.condition(), len(z) // len(conditions)
        try:
            for i, condition in enumerate(conditions):
                self._enter(condition)
                function(z[i * group : (i + 1) * group], out[i * group : (i + 1) * group])
        finally:
            self._enter(present)
        return out

    def _evaluate(self, z: np.ndarray, conditions: np.ndarray | None = None) -> np.ndarray:
        return self._fill(self.quantities, z, np.empty((len(z), self.width)), conditions)

    def latent_parameters(self) -> list[np.ndarray]:
        """Return where each latent variable's parameters lie."""
        found: dict[str, list[np.ndarray]] = {}
        for each in (x for x in self.placements if x.block.is_latent):
            found.setdefault(each.block.variable.name, []).append(np.r_[each.parameters])
        return [np.concatenate(own) for own in found.values()]

    def reshapes(self, parameters: np.ndarray) -> bool:
        """Return whether other parameters give a scale another shape."""
        scales = (x for x in self.placements if not (x.block.is_latent or x.block.links))
        return any((parameters != self.parameters)[x.parameters].any() for x in scales)

    def _batches(
        self, z: np.ndarray, conditions: np.ndarray | None
    ) -> Iterator[tuple[slice, np.ndarray | None]]:
        """Yield batches of rows that have few quantities, each with its conditions."""
        by_row = conditions is None or len(conditions) == len(z)
        batch = max(1, _BATCH_VALUES // self.width) if by_row else len(z)
        for start in range(0, len(z), batch):
            rows = slice(start, start + batch)
            yield rows, None if conditions is None else conditions[rows]

    def positions(self, z: np.ndarray, conditions: np.ndarray | None) -> np.ndarray:
        """Return the model's position at each row of z."""
        new = np.array(z, order="C")
        for rows, own in self._batches(z, conditions):
            new[rows] = self._evaluate(new[rows], own)[:, : self._size]
        return new

    def to_model(self, rows: np.ndarray, logp: np.ndarray) -> None:
        """Turn rows that start with z, and their log densities, into the model's own."""
        for where, _ in self._batches(rows, None):
            evaluated = self._evaluate(np.ascontiguousarray(rows[where, : self._size]))
            rows[where, : self._size] = evaluated[:, : self._size]
            logp[where] -= evaluated[:, self._size]
            for each in self.placements:
                terms = each.block.log_scales(each.quantities(evaluated))
                terms = terms.reshape(len(evaluated), -1)
                logp[where] -= terms.sum(axis=1) * (each.places.size // terms.shape[1])

    def from_model(
        self, position: np.ndarray, z: np.ndarray, free: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the z of a position, but keep the given z in the coordinates marked ``free``."""
        if free is None and np.array_equal(self._evaluate(z[None])[0, : self._size], position):
            return z  # which is more precise than the position
        free = np.zeros(self._size, dtype=bool) if free is None else free
        z, level = np.where(free, z, position)[None], -1
        for each in (each for each in self.placements if not free[each.places].all()):
            if each.level > level:
                level, evaluated = each.level, self._evaluate(np.nan_to_num(z))
            quantities = each.quantities(evaluated)
            with np.errstate(all="ignore"):
                u = each.block.to_u(position[None, each.places], quantities)
                z[:, each.places] = each.block.to_z(u, quantities, self.parameters[each.parameters])
        return z[0]

    def translate(
        self, z: np.ndarray, parameters: np.ndarray, conditions: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the same points' z under other parameters."""
        new = np.array(z, order="C")
        for rows, own in self._batches(z, conditions):
            new[rows] = self._translated(new[rows], self._evaluate(new[rows], own), parameters, own)
        return new

    @contextlib.contextmanager
    def _under(self, parameters: np.ndarray) -> Iterator[None]:
        present = self.parameters.copy()
        self.parameters[:] = parameters
        try:
            yield
        finally:
            self.parameters[:] = present

    def _translated(
        self,
        z: np.ndarray,
        evaluated: np.ndarray,
        parameters: np.ndarray,
        conditions: np.ndarray | None,
    ) -> np.ndarray:
        z, level = z.copy(), -1
        for each in self.placements:
            own, quantities = parameters[each.parameters], each.quantities(evaluated)
            u = quantities["u"]
            if each.block.links:  # its messages change with its children's parameters
                if each.level > level:
                    with self._under(parameters):
                        level, renewed = each.level, self._evaluate(np.nan_to_num(z), conditions)
                quantities = each.quantities(renewed)
            elif np.array_equal(own, self.parameters[each.parameters]):
                continue
            with np.errstate(all="ignore"):
                z[:, each.places] = each.block.to_z(u, quantities, own)
        return z

    def learn(
        self, z: np.ndarray, grad: np.ndarray, conditions: np.ndarray | None, settled: bool
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return new parameters from rows of z and their gradients, and the rows' z under them."""
        z = np.ascontiguousarray(z)
        evaluated, parameters = self._evaluate(z, conditions), self.parameters.copy()
        for each in (x for x in self.placements if settled or x.block.is_latent or x.block.links):
            own, quantities = parameters[each.parameters], each.quantities(evaluated)
            with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
                learnt = each.block.learn(quantities, grad[:, each.places], own)
                if np.isfinite(learnt).all():
                    own[:] = learnt
        if np.array_equal(parameters, self.parameters):
            return None
        return parameters, self._translated(z, evaluated, parameters, conditions)

    def gradients(
        self,
        density: Gradient,
        z: np.ndarray,
        parameters: np.ndarray,
        conditions: np.ndarray | None,
    ) -> np.ndarray:
        """Return a density's gradient at each row of z, under other parameters."""
        with self._under(parameters):
            return self._fill(density, z, np.empty_like(z), conditions)
