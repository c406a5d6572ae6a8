"""Follow some latent variables through a model's graph, for as long as it is linear in them.

A ``cumsum`` or a linear ``scan`` of them is a recursion, whose values become nodes of their own.
"""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import Shape as ShapeOp
from pytensor.tensor.shape import Shape_i

from pymc_mala._compat.pytensor import GATHER_OPS, indices_of, is_sparse_product
from pymc_mala._graph.evaluation import UnreadableError, inner_graph, rearranged, substitute
from pymc_mala._graph.linearity import Linearity, Operation, linearity
from pymc_mala._graph.selection import numbered, select
from pymc_mala._layout import Shape
from pymc_mala._reparam.elements import pick
from pymc_mala._reparam.model_graph import ModelGraph
from pymc_mala._reparam.recursions.sparse_linear import NONE, SparseLinear, Summand, total

# A sum or a product of matrices is followed if each entry has up to this many terms.
_MOST_TERMS = 16


class Equation(NamedTuple):
    """Each of some nodes is its drift, plus a linear function of others, plus any innovation."""

    nodes: np.ndarray
    summands: tuple[Summand, ...]
    drift: TensorVariable | None = None  # a scalar or a vector


class Reader:
    """It knows the ``linears`` of tensors, and the ``equations`` and ``times`` of nodes."""

    def __init__(self, graph: ModelGraph) -> None:
        self._graph = graph
        self.linears: dict[Variable, SparseLinear] = {}
        self.equations: list[Equation] = []
        self.times = np.zeros(0, np.int64)  # along its series, or NONE for a node that is in none
        self.upstream: set[TensorVariable] = set()  # placeholders that scale another's nodes
        self._latent: set[Variable] = set()  # tensors that depend on nodes, in any way
        self._zeros: dict[Variable, Variable] = {}
        self._seen: set[Variable] = set()

    def new_nodes(self, shape: Shape, time_axis: int | None) -> np.ndarray:
        """Return an array of new nodes."""
        times = NONE if time_axis is None else np.indices(shape, sparse=True)[time_axis]
        start = len(self.times)
        self.times = np.r_[self.times, np.broadcast_to(times, shape).ravel()]
        return start + numbered(shape)

    def define(self, tensor: Variable, linear: SparseLinear) -> None:
        """Say that a tensor holds nodes."""
        self.linears[tensor] = linear
        self._zeros[tensor] = pt.zeros(linear.shape, tensor.type.dtype)
        self._latent.add(tensor)
        self._seen.add(tensor)

    def offset(self, tensor: Variable) -> TensorVariable:
        """Return a tensor as it is when every node is 0."""
        return substitute([tensor], self._zeros)[0]

    def is_latent(self, tensor: Variable) -> bool:
        """Read a tensor, and return whether it depends on any node."""
        for node in toposort([tensor], blockers=self._seen):
            self._seen.update(node.outputs)
            if isinstance(node.op, ShapeOp | Shape_i) or self._latent.isdisjoint(node.inputs):
                continue
            self._latent.update(node.outputs)
            with contextlib.suppress(UnreadableError):
                if (linear := self._through(node)) is not None and 0 not in linear.shape:
                    self.linears[node.outputs[0]] = linear
        return tensor in self._latent

    def is_exact(self, tensor: Variable) -> bool:
        """Return whether a tensor that was read is linear in the nodes, on any data."""
        return tensor in self.linears and self.linears[tensor].is_exact

    def add_equation(
        self, nodes: np.ndarray, lags: list[SparseLinear], tensor: TensorVariable
    ) -> bool:
        """Let nodes be the sum of some lags and a tensor. Return whether that is exact."""
        if self.is_latent(tensor):
            if tensor not in self.linears:
                raise UnreadableError(f"{tensor} is not linear")
            linear = total([*lags, self.linears[tensor].broadcast(nodes.shape)])
        else:
            linear = total([*lags, SparseLinear(nodes.shape, ())], has_offset=True)
        drift = None
        if linear.has_offset:
            drift = pick(self._shaped(self.offset(tensor)), nodes.shape, np.arange(nodes.size))
        self.equations.append(Equation(nodes.ravel(), linear.summands, drift))
        return linear.is_exact

    def times_tensor(
        self, linear: SparseLinear, factor: Variable, positions: np.ndarray | None = None
    ) -> SparseLinear:
        """Multiply by a tensor that depends on no node. Data stay symbolic, as they may change."""
        if positions is None:
            linear = linear.broadcast(np.broadcast_shapes(linear.shape, self.shape(factor)))
            positions = numbered(self.shape(factor))
        if self._is_constant(factor):
            return linear.times(np.asarray(self._value(factor), float), positions)
        return linear.times(self._shaped(self.offset(factor)).astype("float64"), positions)

    def shape(self, tensor: Variable) -> Shape:
        """Return a tensor's shape, for today's data."""
        linear = self.linears.get(tensor)
        return self._graph.shape(self.offset(tensor)) if linear is None else linear.shape

    def _value(self, tensor: Variable) -> np.ndarray:
        return self._graph.evaluate(self.offset(tensor))

    def _shaped(self, tensor: TensorVariable) -> TensorVariable:
        return pt.specify_shape(tensor, self._graph.shape(tensor)) if tensor.ndim else tensor

    def _is_constant(self, tensor: Variable) -> bool:
        has_data = any(isinstance(x, SharedVariable) for x in graph_inputs([tensor]))
        return not (has_data or self._graph.sources(self.offset(tensor)))

    def _through(self, node: Apply) -> SparseLinear | None:
        latent = [x for x in node.inputs if x in self._latent]
        read = [x for x in latent if x in self.linears]
        if isinstance(node.op, Scan):
            self._scan(node)
            return None
        if not (read and getattr(node.outputs[0].type, "dtype", "").startswith("float")):
            return None
        how = linearity(node, lambda x: x in self._latent or self._graph.sources(x))
        if how.operation is Operation.ADD:
            return self._sum(how, is_exact=read == latent)
        if how.operation is Operation.JOIN:
            return self._joined(node, how.operands) if read == latent else None
        if len(latent) > 1:
            others = [x for x in latent if x not in read]
            self.upstream.update(*map(self._graph.sources, others))
            return None
        return self._of_one(node, how, *read) if read[0] in how.operands else None

    def _of_one(self, node: Apply, how: Linearity, tensor: Variable) -> SparseLinear | None:
        """Follow a node of which only one input depends on nodes."""
        linear, others = self.linears[tensor], [x for x in how.operands if x is not tensor]
        match how.operation:
            case Operation.SELECT:
                linear = linear.at(select(node, numbered(linear.shape), self._value))
                is_gather = isinstance(node.op, tuple(GATHER_OPS))
                by_data = is_gather and not all(map(self._is_constant, node.inputs[1:]))
                return linear._replace(is_exact=linear.is_exact and not by_data)
            case Operation.MULTIPLY:
                factors = [*others, *how.factors, *[1 / x for x in how.divisors]]
                return functools.reduce(self.times_tensor, factors, linear)
            case Operation.MATRIX_PRODUCT if not is_sparse_product(node.op):  # too large to number
                return self._product(linear, others[0], on_right=tensor is how.operands[0])
            case Operation.SUM:
                axes = tuple(range(tensor.ndim) if node.op.axis is None else node.op.axis)
                is_short = math.prod(linear.shape[k] for k in axes) <= _MOST_TERMS
                return linear.summed(axes) if is_short else None
            case Operation.RUNNING_SUM if (node.op.axis, tensor.ndim) != (None, 2):
                self._running_sum(node, node.op.axis or 0)
        return None

    def _sum(self, how: Linearity, is_exact: bool) -> SparseLinear:
        """An addend that is not linear, such as the series' own mean, is left out."""
        shape = np.broadcast_shapes(*map(self.shape, how.operands))
        linears = [
            (self.linears[x] if sign > 0 else self.linears[x].negated()).broadcast(shape)
            for x, sign in zip(how.operands, how.signs, strict=True)
            if x in self.linears
        ]
        return total(linears, len(linears) < len(how.operands), is_exact)

    def _joined(self, node: Apply, parts: Sequence[Variable]) -> SparseLinear:
        """Follow arrays that are joined, or of which one is set or added into another."""
        start, shapes, linears = node.inputs.index(parts[0]), [*map(self.shape, parts)], []
        fixed = [x if x in parts else self._value(x) for x in node.inputs]
        for i in (i for i, x in enumerate(parts) if x in self.linears):
            labels = [(numbered(shape) + 1) * (i == j) for j, shape in enumerate(shapes)]
            fixed[start : start + len(parts)] = labels
            positions = rearranged(node, fixed, len(parts), start) - 1
            linears.append(self.linears[parts[i]].at(np.minimum(positions, labels[i].size - 1)))
        by_slices = all(isinstance(x, slice) for x in indices_of(node) or ())
        return total(linears, len(linears) < len(parts), by_slices)

    def _product(
        self, linear: SparseLinear, matrix: Variable, on_right: bool
    ) -> SparseLinear | None:
        """Follow a product with a matrix that is small, or that has few nonzeros in each sum."""
        own, other = numbered(linear.shape), numbered(self.shape(matrix))
        if min(own.ndim, other.ndim) < 2:
            return None
        used = self._value(matrix) != 0 if self._is_constant(matrix) else other >= 0
        axis, stride = (-2, 1) if on_right else (-1, own.shape[-1])
        first = own[..., :1] if on_right else own[..., :1, :]
        if not 0 < (count := used.sum(axis=axis).max()) <= _MOST_TERMS:
            return None
        order, terms = np.argsort(~used, axis=axis, kind="stable"), []
        for k in (order.take([rank], axis) for rank in range(count)):
            positions = np.take_along_axis(other, k, axis)
            terms.append(self.times_tensor(linear.at(first + k * stride), matrix, positions))
        return total(terms)

    def _running_sum(self, node: Apply, axis: int) -> None:
        nodes = self.new_nodes(shape := self.linears[node.inputs[0]].shape, axis)
        before = np.where(np.indices(shape)[axis] > 0, np.roll(numbered(shape), 1, axis), NONE)
        is_exact = self.add_equation(nodes, [SparseLinear.of(nodes).at(before)], node.inputs[0])
        self.define(node.outputs[0], SparseLinear.of(nodes)._replace(is_exact=is_exact))

    def _scan(self, node: Apply) -> None:
        """Read all its steps at once, with a placeholder for the history of each output."""
        op, info, (inner, results) = node.op, node.op.info, inner_graph(node.op)
        if info.as_while or info.n_mit_mot or info.n_untraced_sit_sot:
            return
        steps = int(self._value(node.inputs[0]))
        given = [x[:steps] for x in op.outer_seqs(node.inputs)]
        starts = [*op.outer_mitsot(node.inputs), *op.outer_sitsot(node.inputs)]
        histories = []
        all_taps = info.mit_sot_in_slices + info.sit_sot_in_slices
        for start, taps in zip(starts, all_taps, strict=True):
            history, lag = pt.tensor(dtype=start.dtype, shape=self.shape(start)), -min(taps)
            self.define(history, SparseLinear.of(self.new_nodes(history.type.shape, 0)))
            given += [history[lag + tap : lag + tap + steps] for tap in taps]
            histories.append((history, lag))
        given += op.outer_non_seqs(node.inputs)
        results = vectorize_graph(results, dict(zip(inner, given, strict=True)))
        is_exact = True
        for start, (history, lag), result in zip(starts, histories, results, strict=False):
            nodes = self.linears[history].summands[0].nodes.reshape(history.type.shape)
            is_exact &= self.add_equation(nodes[:lag], [], start[:lag])
            is_exact &= self.add_equation(nodes[lag : lag + steps], [], result)
        for output, (history, _) in zip(node.outputs, histories, strict=False):
            self.define(output, self.linears[history]._replace(is_exact=is_exact))
