"""Follow a latent variable into the model, to find the effect that the data see.

    effect = shifts + scale · mix(drift + inner · variable)

``mix`` is nothing, a running sum that may forget, or a small matrix. Any finite map is exact, so
what is read here decides only the speed, and may be approximate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Join

from pymc_mala._compat.pytensor import is_sparse_product
from pymc_mala._graph.evaluation import UnreadableError, inner_graph, rearranged, substitute
from pymc_mala._graph.linearity import Operation, linearity
from pymc_mala._graph.selection import scalar_op, select
from pymc_mala._reparam.elements import mean_per_element, per_element
from pymc_mala._reparam.model_graph import ModelGraph

# The most correlated effects in a group. The cost of their map grows with the cube of this.
LARGEST_GROUP = 12
# Forks can multiply the paths from a variable, so only this many nodes are followed.
_MOST_NODES = 400
# Each addend in the model, and its value by element.
_Shifts = tuple[tuple[TensorVariable, TensorVariable], ...]


class Mix(NamedTuple):
    """A running sum along each of the ``rows``, or ``matrix`` applied to each row."""

    rows: np.ndarray
    matrix: TensorVariable | None
    inner: TensorVariable | None
    drift: TensorVariable | None
    persistence: TensorVariable | None = None  # the share of its last value that a sum keeps


class Effect(NamedTuple):
    """The path so far. Its tensors are scalars, or vectors over the variable's elements."""

    tensor: TensorVariable  # where the path has got to
    owners: np.ndarray | None  # None once the elements are mixed beyond telling
    covered: np.ndarray  # the elements that take this path
    scale: TensorVariable | None = None
    shifts: _Shifts = ()
    mix: Mix | None = None
    varies: bool = False  # whether the effect's prior depends on other variables
    aligned: bool = True  # whether what is added from here on adds to the effect as it stands
    added: bool = False
    head: TensorVariable | None = None  # what was joined in front of the elements

    def uses(self) -> list[TensorVariable | None]:
        """Return the expressions that it is computed from, apart from its shifts."""
        return [self.scale, *(self.mix[1:] if self.mix else ())]


class Tracer:
    """Finds the effects of one variable, along the paths that avoid the ``ignored`` nodes."""

    def __init__(
        self,
        graph: ModelGraph,
        placeholder: TensorVariable,
        size: int,
        may_mix: bool,
        ignored: Sequence[Apply] = (),
    ) -> None:
        self._graph, self._variable, self._size = graph, placeholder, size
        self._may_mix, self._ignored, self._followed = may_mix, set(ignored), 0

    def effects(self, effect: Effect) -> list[Effect]:
        """Follow a path as far as it is linear. Return each end whose prior varies."""
        while len(clients := self._clients(effect.tensor)) == 1:
            following = self._follow(effect, clients[0])
            if following is None:
                return [effect] if effect.varies else []
            effect = following
        branches = [each for client in clients if (each := self._follow(effect, client))]
        if not effect.varies:
            return [end for branch in branches for end in self.effects(branch)]
        ends = [self.effects(branch)[0] for branch in branches]
        if mixed := [end for end in ends if end.mix is not effect.mix]:
            return mixed[:1]
        if ends and np.sum([end.covered for end in ends], axis=0).max() == 1:
            # Slices of one array, such as intercepts and slopes, each gain their own shifts.
            further = tuple(
                (addend, value * end.covered.astype(float))
                for end in ends
                if end.scale is effect.scale
                for addend, value in end.shifts[len(effect.shifts) :]
            )
            effect = effect._replace(shifts=effect.shifts + further)
        return [effect]

    def _clients(self, tensor: TensorVariable) -> list[Apply | TensorVariable]:
        return [x for x in self._graph.clients[tensor] if x not in self._ignored]

    def _follow(self, effect: Effect, node: Apply | TensorVariable) -> Effect | None:
        self._followed += 1
        if not isinstance(node, Apply) or len(node.outputs) > 1 or self._followed > _MOST_NODES:
            return None
        try:
            following = self._through(effect, node)
        except UnreadableError:
            return None
        return following and following._replace(tensor=node.outputs[0])

    def _through(self, effect: Effect, node: Apply) -> Effect | None:
        if isinstance(node.op, Scan):
            return self._recursion(effect, node)
        sources, how = self._graph.sources, linearity(node, self._graph.sources)
        if effect.tensor not in how.operands:
            return None
        if how.operation is Operation.JOIN:
            return self._join(effect, node, how.operands)
        place = how.operands.index(effect.tensor)
        others = [x for i, x in enumerate(how.operands) if i != place]
        if any(self._variable in sources(x) for x in (*others, *how.divisors)):
            alone = all(sources(x) <= {self._variable} for x in others)
            is_centred = alone and place == 0 and -1 in how.signs  # as in z − mean(z)
            return effect._replace(aligned=False) if is_centred else None
        match how.operation:
            case Operation.SELECT:
                return self._select(effect, node)
            case Operation.ADD if how.signs[place] > 0:
                return self._add(effect, others, minus=-1 in how.signs)
            case Operation.RUNNING_SUM:
                return self._running_sum(effect, node.op.axis)
            case Operation.MULTIPLY if not effect.added:
                reciprocals = [1 / x for x in how.divisors]
                return self._multiply(effect, [*others, *how.factors, *reciprocals])
            case Operation.MATRIX_PRODUCT if not effect.added:
                # Stored runs have maps whose effect ends at a sparse product.
                ends = is_sparse_product(node.op) and (effect.varies or sources(others[0]))
                return None if ends else self._product(effect, others[0], on_left=place == 0)
            case Operation.SUM if not effect.added:
                return effect._replace(owners=None, aligned=False)
        return None

    def _select(self, effect: Effect, node: Apply) -> Effect | None:
        if effect.owners is None:
            return effect
        owners = select(node, self._owners(effect), self._graph.evaluate)
        covered = np.zeros(self._size, dtype=bool)
        covered[owners[owners >= 0]] = True
        head = effect.head if owners.shape == effect.owners.shape else None
        return effect._replace(owners=owners, covered=covered, head=head) if covered.any() else None

    def _owners(self, effect: Effect) -> np.ndarray:
        assert effect.owners is not None
        return np.broadcast_to(effect.owners, self._graph.shape(effect.tensor))

    def _by_element(
        self, expression: TensorVariable, owners: np.ndarray | None
    ) -> TensorVariable | None:
        owners = np.zeros((), dtype=np.int64) if owners is None else owners
        return per_element(self._graph, expression, owners, self._size)

    def _multiply(self, effect: Effect, factors: list[TensorVariable]) -> Effect:
        for factor in factors:
            value, varies = self._by_element(factor, effect.owners), self._graph.sources(factor)
            if value is None and factor.owner and isinstance(scalar_op(factor.owner), ps.Mul):
                effect = self._multiply(effect, factor.owner.inputs)
            elif value is None:  # a predictor, say
                effect = effect._replace(aligned=False)
            elif varies or np.any(self._graph.evaluate(value) != 1):
                scale = value if effect.scale is None else effect.scale * value
                effect = effect._replace(scale=scale, varies=effect.varies or bool(varies))
        return effect._replace(head=None)

    def _add(self, effect: Effect, others: list[TensorVariable], minus: bool) -> Effect | None:
        if not (effect.varies and effect.aligned):
            return None
        shifts = effect.shifts
        for addend in _addends(others):
            value = self._by_element(addend, effect.owners)
            if value is None and effect.owners is not None and self._graph.sources(addend):
                value = mean_per_element(self._graph, addend, effect.owners, self._size)
            if value is not None:
                shifts += ((addend, -value if minus else value),)
        return effect._replace(shifts=shifts, added=True, head=None)

    def _join(self, effect: Effect, node: Apply, parts: Sequence[TensorVariable]) -> Effect | None:
        """Follow elements that are joined after a head, such as a walk's first value."""
        has_head = isinstance(node.op, Join) and len(parts) == 2 and parts[1] is effect.tensor
        if effect.owners is None or not has_head:
            return None
        labels = [np.full(self._graph.shape(parts[0]), -1), self._owners(effect)]
        axis = [self._graph.evaluate(x) for x in node.inputs if not x.ndim]
        owners = rearranged(node, [*axis, *labels], count=2, start=len(axis))
        return effect._replace(owners=owners, head=parts[0])

    def _rows(self, effect: Effect, axis: int) -> np.ndarray | None:
        """Return the elements as rows along an axis, if none is there twice."""
        if effect.owners is None or effect.mix or not (self._may_mix and effect.aligned):
            return None
        if (owners := self._owners(effect)).size < 2:
            return None
        rows = np.moveaxis(owners, axis, -1)
        rows = rows.reshape(-1, rows.shape[-1])
        rows = rows[:, (rows >= 0).all(axis=0)]
        return rows if rows.size == len(np.unique(rows)) and rows.shape[1] > 1 else None

    def _running_sum(self, effect: Effect, axis: int | None) -> Effect | None:
        index = self._rows(effect, axis or 0)
        if index is None:
            return None
        drift = pt.add(*[value for _, value in effect.shifts], 0.0) if effect.shifts else None
        shifts: _Shifts = ()
        if effect.head is not None:
            total = effect.head.sum(axis=axis or 0, keepdims=True)
            if (start := self._by_element(total, effect.owners)) is not None:
                shifts = ((effect.head, start),)
        mix = Mix(index, None, effect.scale, drift)
        return effect._replace(
            mix=mix, scale=None, shifts=shifts, varies=True, added=False, head=None
        )

    def _recursion(self, effect: Effect, node: Apply) -> Effect | None:
        """Read a scan of ``drift + gain · shock + persistence · previous`` from a few values."""
        op, index = node.op, self._rows(effect, 0)
        shocks, starts = op.outer_seqs(node.inputs), op.outer_sitsot(node.inputs)
        is_simple = list(shocks) == [effect.tensor] and len(starts) == effect.tensor.ndim == 1
        if index is None or not is_simple:
            return None
        (shock, previous, *rest), [result] = inner_graph(op)
        fixed = dict(zip(rest, op.outer_non_seqs(node.inputs), strict=True))

        def at(now: float, before: float) -> TensorVariable:
            given = {
                x: pt.constant(v, dtype=x.dtype) for x, v in [(shock, now), (previous, before)]
            }
            return substitute([result], fixed | given)[0]

        drift, gain, persistence = at(0, 0), at(1, 0) - at(0, 0), at(0, 1) - at(0, 0)
        if not np.isclose(self._graph.evaluate(drift + 2 * gain - 3 * persistence - at(2, -3)), 0):
            return None
        drift += gain * pt.add(*[value for _, value in effect.shifts], 0.0)
        inner = gain if effect.scale is None else gain * effect.scale
        mix = Mix(index, None, inner, drift, persistence)
        first = starts[0].owner.inputs[1].squeeze()  # PyTensor sets it into an empty history
        owners, shifts = np.r_[-1, self._owners(effect)], ((first, first),)
        return Effect(None, owners, effect.covered, None, shifts, mix, varies=True)

    def _product(self, effect: Effect, matrix: TensorVariable, on_left: bool) -> Effect | None:
        mixed = effect._replace(owners=None, aligned=False)
        if not self._graph.sources(matrix):
            return mixed
        if effect.owners is None:
            return None
        shape, index = self._graph.shape(matrix), self._rows(effect, -1 if on_left else -2)
        size = shape[-1]
        square = np.prod(shape) == size**2 and shape[-2] == size <= LARGEST_GROUP
        if index is not None and square and len(index) > 1 and index.shape[1] == size:
            matrix = self._graph.with_fixed_shape(matrix).reshape((size, size))
            mix = Mix(index, matrix.T if on_left else matrix, effect.scale, None)
            return effect._replace(mix=mix, scale=None, varies=True)
        # A scale for each of the matrix's columns, as in (basis * scales) @ z.
        owners = np.swapaxes(self._owners(effect), -1, -2)
        if owners.shape[-1 if on_left else -2] != 1:
            return None
        scaled = self._multiply(effect._replace(owners=owners), [matrix])
        return scaled._replace(owners=None, aligned=False)


def _addends(expressions: list[TensorVariable]) -> list[TensorVariable]:
    """Return the terms of nested sums."""
    leaves, pending = [], expressions[::-1]
    while pending:
        x = pending.pop()
        if x.owner and isinstance(scalar_op(x.owner), ps.Add):
            pending += x.owner.inputs[::-1]
        else:
            leaves.append(x)
    return leaves
