"""The recursions of some latent variables, and the sums of their values that the data see."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import Shape, Shape_i

from pymc_mala._graph.evaluation import UnreadableError
from pymc_mala._graph.selection import numbered
from pymc_mala._reparam.elements import finite_or, pick
from pymc_mala._reparam.model_graph import ModelGraph
from pymc_mala._reparam.priors import Autoregression, Elementwise
from pymc_mala._reparam.recursions import filter as passes
from pymc_mala._reparam.recursions.ordering import Entries, ordered
from pymc_mala._reparam.recursions.reader import Reader
from pymc_mala._reparam.recursions.sparse_linear import NONE, SparseLinear, Summand

_ZERO, _ONE = 0, 1  # their places in the numbers


class UpstreamError(Exception):
    """Some members set the coefficients of the others, so cannot be mapped with them."""

    def __init__(self, placeholders: frozenset[TensorVariable]) -> None:
        self.placeholders = placeholders


class Innovations(NamedTuple):
    """Some of the elements of z, and the prior of their u."""

    elements: np.ndarray
    prior: Elementwise | TensorVariable  # or the distribution of a series' first values


class System:
    """Its ``spec`` for the filter refers to ``numbers``, which depend on none of its members."""

    def __init__(
        self, graph: ModelGraph, members: dict[TensorVariable, Elementwise | Autoregression]
    ) -> None:
        self._graph, self._reader = graph, Reader(graph)
        self._own = frozenset(graph.placeholders[x] for x in members)
        self.numbers, self._count = [pt.constant([0.0, 1.0], dtype="float64")], 2
        self.innovations: list[Innovations] = []
        self.shifts: list[TensorVariable] = []  # what is added to the observed sums, in their order
        self._exact_until = 0  # the equations so far that a member's value may depend on
        self._size, self._rows = 0, list[tuple[np.ndarray, int, np.ndarray | int]]()
        for variable, prior in members.items():
            self._add_member(graph.placeholders[variable], prior)
        seen, self.variety = self._observations([x for x in graph.terms if x not in members])
        if upstream := self._own & self._reader.upstream:
            raise UpstreamError(upstream)
        parts = []
        for i, (nodes, summands, drift) in enumerate(self._reader.equations):
            steers = i >= self._exact_until
            parts.append(self._entries([(nodes, each) for each in summands], steers))
            if drift is not None:
                self._rows.append((nodes, passes.DRIFT, self._add(drift, len(nodes), steers)))
        edges = Entries(*map(np.concatenate, zip(*parts, strict=True)))
        self.drifts = [x.drift for x in self._reader.equations if x.drift is not None]
        steps = np.tile([0, NONE, 0, _ZERO, _ONE, _ZERO, _ZERO, 0, 0], (len(self._reader.times), 1))
        for nodes, column, values in self._rows:
            steps[nodes, column] = values
        self.links = len(edges.rows) + len(seen.rows)
        edges = _with_innovations_merged(steps, edges, seen)
        self.spec, self.slots = _spec(steps, edges, seen, self._reader.times, self._count)
        own = steps[steps[:, passes.ELEMENT] != NONE]
        self.scales = own[np.argsort(own[:, passes.ELEMENT]), passes.SCALE]  # places in the numbers

    def _add(self, values: TensorVariable, count: int, steers: bool = False) -> np.ndarray:
        """Add a scalar or a vector to the numbers, and return the place of each of so many."""
        size = count if values.ndim else 1
        if steers:
            values = finite_or(self._graph.on_todays_data(values), 0.0)
        self.numbers.append(pt.specify_shape(pt.atleast_1d(values), size).astype("float64"))
        self._count += size
        return self._count - size + np.arange(count) % size

    def _refuse_members_in(self, *tensors: TensorVariable) -> None:
        if upstream := self._own & frozenset().union(*map(self._graph.sources, tensors)):
            raise UpstreamError(upstream)

    def _add_member(self, placeholder: TensorVariable, prior: Elementwise | Autoregression) -> None:
        reader, shape = self._reader, placeholder.type.shape
        nodes = reader.new_nodes(shape, None if isinstance(prior, Elementwise) else len(shape) - 1)
        elements, self._size = self._size + numbered(shape), self._size + nodes.size
        self._rows.append((nodes, passes.ELEMENT, elements))
        if isinstance(prior, Elementwise):
            self._add_innovations(nodes, elements, prior)
        else:
            order, own = len(prior.coefficients), numbered(shape)
            self._refuse_members_in(*prior.coefficients)
            earlier = [
                SparseLinear.of(nodes).at(own[..., order - k : -k]) for k in range(1, order + 1)
            ]
            lags = [*map(reader.times_tensor, earlier, prior.coefficients)]
            location = prior.innovation.location
            if reader.is_latent(location) and not reader.is_exact(location):
                self._refuse_members_in(location)
            reader.add_equation(nodes[..., order:], lags, location)
            self._exact_until = len(reader.equations)
            later = prior.innovation._replace(location=pt.constant(0.0))
            self._add_innovations(nodes[..., :order], elements[..., :order], prior.first)
            self._add_innovations(nodes[..., order:], elements[..., order:], later)
            self._rows.append((nodes, passes.IS_LEVEL, 1))
        reader.define(placeholder, SparseLinear.of(nodes))

    def _add_innovations(
        self, nodes: np.ndarray, elements: np.ndarray, prior: Elementwise | TensorVariable
    ) -> None:
        """The filter takes first values of any other distribution as standard, and u as them."""
        if isinstance(prior, Elementwise):
            self._refuse_members_in(*prior.parameters())
            offset, every = self._reader.offset, np.arange(nodes.size)
            prior = prior.apply(lambda x: pick(offset(x), nodes.shape, every))
            for column, values in (passes.LOCATION, prior.location), (passes.SCALE, prior.scale):
                self._rows.append((nodes.ravel(), column, self._add(values, nodes.size)))
        else:
            self._refuse_members_in(prior)
            self._rows.append((nodes, passes.SCALE, _ONE))
        self.innovations.append(Innovations(elements, prior))

    def _entries(self, summands: Sequence[tuple[np.ndarray, Summand]], steers: bool) -> Entries:
        """Return the entries of summands with their rows. One that ``steers`` is not relied on."""
        parts = [Entries(*np.zeros((3, 0), np.int64))]
        for rows, summand in summands:
            if (used := np.flatnonzero(summand.nodes != NONE)).size:
                summand = summand.at(used)
                numbers = self._add(summand.coefficients(), len(used), steers)
                parts.append(Entries(rows[used], summand.nodes, numbers))
        return Entries(*map(np.concatenate, zip(*parts, strict=True)))

    def _predictors(self, others: list[TensorVariable]) -> list[TensorVariable]:
        """Return the linear tensors that other terms read, or that meet something not linear."""
        others = sorted(others, key=lambda x: x not in self._graph.model.observed_RVs)
        roots = [x for other in others for x in self._graph.terms[other].parameters]
        linears, found = self._reader.linears, []
        for root in filter(self._reader.is_latent, roots):
            nodes = [x for x in toposort([root]) if not isinstance(x.op, Shape | Shape_i)]
            ends = [x for node in nodes if node.outputs[0] not in linears for x in node.inputs]
            found += [root, *ends]
        return [x for x in dict.fromkeys(found) if x in linears and linears[x].summands]

    def _observations(self, others: list[TensorVariable]) -> tuple[Entries, int]:
        """Return one row for each set of series' nodes that the data see, and the kinds of row.

        Rows that share those nodes are of two kinds if they differ in any other way.
        """
        reader, predictors = self._reader, self._predictors(others)
        linears = [reader.linears[x] for x in predictors]
        width = max((len(linear.summands) for linear in linears), default=0)
        sizes = [len(linear.summands[0].nodes) for linear in linears]
        starts, terms = np.cumsum([0, *sizes]), np.full((sum(sizes), 2, width), float(NONE))
        for start, size, linear in zip(starts, sizes, linears, strict=False):
            for k, each in enumerate(linear.summands):
                values = [np.ravel(self._graph.evaluate(x))[own] for x, own in each.factors]
                weights = np.prod([each.weights, *values], axis=0)
                terms[start : start + size, :, k] = np.c_[each.nodes, weights]
        nodes = terms[:, 0].astype(np.int64)
        keys = np.where(np.r_[reader.times, NONE][nodes] == NONE, NONE, nodes)
        if not (in_series := (keys != NONE).any(axis=1)).any():
            raise UnreadableError("no data see a series")
        variety = len(np.unique(terms[in_series].reshape(in_series.sum(), -1), axis=0))
        # The data may also see a series' first values, as the variable that starts it.
        read = [each.nodes for x in reader.equations for each in x.summands]
        starts_one = ~in_series[:, None] & np.isin(nodes, np.concatenate(read))
        keys = np.sort(np.where(starts_one, nodes, keys), axis=1)
        rows = np.flatnonzero((keys != NONE).any(axis=1))
        rows, summands = np.sort(rows[np.unique(keys[rows], axis=0, return_index=True)[1]]), []
        for start, size, linear, tensor in zip(starts, sizes, linears, predictors, strict=False):
            if (own := np.flatnonzero((start <= rows) & (rows < start + size))).size:
                summands += [(own, each.at(rows[own] - start)) for each in linear.summands]
                shift = self._graph.on_todays_data(reader.offset(tensor))
                if linear.has_offset and self._graph.sources(shift):
                    shift = pick(
                        pt.specify_shape(shift, linear.shape), linear.shape, rows[own] - start
                    )
                else:
                    shift = pt.as_tensor(0.0)
                self.shifts.append(pt.broadcast_to(shift.astype("float64"), own.shape))
        return self._entries(summands, steers=True), variety


def autoregression(size: int, order: int) -> np.ndarray:
    """Return the spec of one series with no drift, each of whose values is observed.

    Its numbers are 0, 1, the scales of the first values and of the innovations, and the weights.
    """
    nodes, (times, lags) = np.arange(size), np.mgrid[order:size, :order].reshape(2, -1)
    steps = np.tile([0, NONE, 1, _ZERO, _ONE, _ZERO, _ZERO, 0, 0], (size, 1))
    steps[:, passes.ELEMENT], steps[:, passes.SCALE] = nodes, 2 + (nodes >= order)
    edges, seen = Entries(times, times - lags - 1, 4 + lags), np.full(size, _ONE)
    return _spec(steps, edges, Entries(nodes, nodes, seen), nodes, 4 + order)[0]


def _with_innovations_merged(steps: np.ndarray, edges: Entries, seen: Entries) -> Entries:
    """Make an element that only one recursion reads the innovation of that node, in one step."""
    is_element = steps[:, passes.ELEMENT] != NONE
    uses = np.bincount(np.r_[edges.nodes, seen.nodes], minlength=len(steps))
    is_raw = is_element & (steps[:, passes.IS_LEVEL] == 0) & (uses == 1)
    merged = np.flatnonzero(is_raw[edges.nodes] & ~is_element[edges.rows])
    merged = merged[np.unique(edges.rows[merged], return_index=True)[1]]
    rows, nodes, gains = edges.where(merged)
    for column in passes.ELEMENT, passes.LOCATION, passes.SCALE:
        steps[rows, column] = steps[nodes, column]
    steps[rows, passes.GAIN], steps[nodes, passes.ELEMENT] = gains, NONE
    return edges.where(np.delete(np.arange(len(edges.rows)), merged))


def _spec(
    steps: np.ndarray, edges: Entries, seen: Entries, times: np.ndarray, numbers: int
) -> tuple[np.ndarray, int]:
    """Return the filter's spec, and the size of its state."""
    order = ordered(edges, seen, times, steps[:, passes.ELEMENT] != NONE)
    count, by_step = len(order.nodes), np.argsort(order.observed_after, kind="stable")
    edges = edges.where(order.steps[edges.rows] != NONE)
    edges = edges.where(np.argsort(order.steps[edges.rows], kind="stable"))
    ranks = np.argsort(by_step)[seen.rows]
    seen = seen.where(np.argsort(ranks, kind="stable"))
    steps = steps[order.nodes]
    steps[:, passes.SLOT] = order.slots[order.nodes]
    steps[:, passes.END_EDGE] = np.bincount(order.steps[edges.rows], minlength=count).cumsum()
    steps[:, passes.END_SEEN] = np.bincount(order.observed_after, minlength=count).cumsum()
    tables = [
        np.r_[np.zeros_like(steps[:1]), steps],
        np.c_[order.slots[edges.nodes], edges.numbers],
        np.r_[[[0, 0]], np.c_[np.bincount(ranks).cumsum(), by_step]],
        np.c_[order.slots[seen.nodes], seen.numbers],
    ]
    starts = passes.HEAD + np.cumsum([x.size for x in tables[:3]])
    head = [passes.FROM_Z, count, order.size, numbers, len(by_step), *starts]
    return np.concatenate([head, *tables], axis=None, dtype=np.int64), order.size
