"""A tensor as a sparse linear function of *nodes*, which are the single values of some series."""

import math
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_mala._graph.selection import numbered
from pymc_mala._layout import Shape
from pymc_mala._reparam.elements import take

NONE = -1  # in place of a node, or of a position


class Summand(NamedTuple):
    """For each of a tensor's entries, one node times a number and times entries of some tensors."""

    nodes: np.ndarray
    weights: np.ndarray
    factors: tuple[tuple[TensorVariable, np.ndarray], ...] = ()

    def at(self, positions: np.ndarray) -> "Summand":
        """Return the entries at these flat positions."""
        nodes = np.where(positions == NONE, NONE, self.nodes[positions])
        factors = tuple((tensor, own[positions]) for tensor, own in self.factors)
        return Summand(nodes, self.weights[positions], factors)

    def coefficients(self) -> TensorVariable:
        """Return what multiplies each node, as a scalar if they are all alike."""
        weights = self.weights if np.ptp(self.weights) else self.weights[0]
        factors = [take(tensor, own) for tensor, own in self.factors]
        return pt.mul(pt.constant(weights, dtype="float64"), *factors, 1.0)


class SparseLinear(NamedTuple):
    """The sum of the summands, plus the tensor's own value when every node is 0: its *offset*."""

    shape: Shape
    summands: tuple[Summand, ...]
    has_offset: bool = False
    is_exact: bool = True  # or else it is only near, or true only of today's data

    @classmethod
    def of(cls, nodes: np.ndarray) -> "SparseLinear":
        """Return the identity on an array of nodes."""
        return cls(nodes.shape, (Summand(nodes.ravel(), np.ones(nodes.size)),))

    def at(self, positions: np.ndarray) -> "SparseLinear":
        """Return the entries at these flat positions."""
        summands = (each.at(positions.ravel()) for each in self.summands)
        kept = tuple(each for each in summands if (each.nodes != NONE).any())
        return self._replace(shape=positions.shape, summands=kept)

    def broadcast(self, shape: Shape) -> "SparseLinear":
        if shape == self.shape:
            return self
        return self.at(np.broadcast_to(numbered(self.shape), shape))

    def times(self, factor: np.ndarray | TensorVariable, positions: np.ndarray) -> "SparseLinear":
        """Multiply each entry by that of an array, or of a tensor, at the given flat position."""
        flat = np.broadcast_to(positions, self.shape).ravel()

        def scaled(each: Summand) -> Summand:
            if not isinstance(factor, np.ndarray):
                return each._replace(factors=(*each.factors, (factor, flat)))
            weights = each.weights * factor.ravel()[flat]
            return each._replace(nodes=np.where(weights == 0, NONE, each.nodes), weights=weights)

        return self._replace(summands=tuple(map(scaled, self.summands)))

    def negated(self) -> "SparseLinear":
        return self.times(np.array(-1.0), np.array(0))

    def summed(self, axes: tuple[int, ...]) -> "SparseLinear":
        """Return the sum along some axes."""
        positions = np.moveaxis(numbered(self.shape), axes, range(len(axes)))
        rest = positions.shape[len(axes) :]
        parts = positions.reshape(math.prod(positions.shape[: len(axes)]), *rest)
        return total([self.at(np.asarray(each)) for each in parts])


def total(
    linears: list[SparseLinear], has_offset: bool = False, is_exact: bool = True
) -> SparseLinear:
    """Return the sum of linear functions of one shape."""
    return SparseLinear(
        linears[0].shape,
        tuple(each for linear in linears for each in linear.summands),
        has_offset or any(linear.has_offset for linear in linears),
        is_exact and all(linear.is_exact for linear in linears),
    )
