"""Prove which elements of some variables each entry of a graph's outputs can depend on.

A wrong claim of independence would be a quiet bias, so no claim rests on any variable's value, and
an Op without a rule here makes each entry of its outputs depend on every element.
"""

import contextlib
import math
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, Repeat
from pytensor.tensor.math import Argmax, Dot
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax
from scipy.sparse import csr_array, eye_array, vstack

from pymc_mala._compat.pytensor import indices_of, is_update
from pymc_mala._graph.evaluation import UnreadableError, evaluate, evaluate_surely, rearranged
from pymc_mala._graph.selection import numbered, pools, summing

_ENTRYWISE = Elemwise, ViewOp, CheckAndRaise, ScalarFromTensor, TensorFromScalar
_REARRANGE_FIRST = DimShuffle, Reshape, Alloc, Repeat, SpecifyShape
_ALONG_AXES = CAReduce, Argmax, CumOp, Softmax, LogSoftmax
# Past this many pairs of an entry and an element, for each of both, the proof is given up.
_MOST_PAIRS = 32

# A matrix of dependences, and the row of it that each entry of an output takes.
_Rows: TypeAlias = tuple[csr_array, np.ndarray]
_Index: TypeAlias = "Variable | np.ndarray | slice | int | None"


class Dependence:
    """For each tensor, a matrix with a row for each entry and a column for each site.

    ``examples`` give every free variable, and serve only to find shapes. A tensor that
    ``variables`` do not move has no matrix, and None stands for one that is full.
    """

    def __init__(
        self,
        outputs: Sequence[Variable],
        variables: Sequence[Variable],
        width: int,
        examples: dict[Variable, np.ndarray],
    ) -> None:
        sizes = [math.prod(x.type.shape) for x in variables]
        self._known, self._sites = dict(examples), sum(sizes) // width
        self._free, resized = moved_and_resized(examples, outputs)
        each = np.split(np.arange(sum(sizes)) // width, np.cumsum(sizes)[:-1])
        sites = eye_array(self._sites, format="csr")
        self.matrices = {x: sites[own] for x, own in zip(variables, each, strict=True)}
        for node in toposort(outputs):
            given = [self.matrices[x] for x in node.inputs if x in self.matrices]
            if given and node.outputs[0] in self._free:
                matrix = None
                steady = resized.isdisjoint(node.inputs) and _keeps_shapes(node, self._free)
                if steady and not any(each is None for each in given):
                    with contextlib.suppress(UnreadableError):
                        matrix = self._through(node)
                self.matrices.update(dict.fromkeys(node.outputs, matrix))

    def size(self, x: Variable) -> int:
        """Return a tensor's number of entries, for today's data."""
        return math.prod(self._shape(x))

    def _shape(self, x: Variable) -> tuple[int, ...]:
        static = getattr(x.type, "shape", ())
        return np.shape(evaluate(x, self._known)) if None in static else static

    def _through(self, node: Apply) -> csr_array | None:
        op, shape = node.op, self._shape(node.outputs[0])
        moved = [x for x in dict.fromkeys(node.inputs) if x in self.matrices]
        if (indices := indices_of(node)) is not None:
            parts = self._indexed(node, indices)
        elif isinstance(op, _ENTRYWISE):
            parts = [(self.matrices[x], self._numbered(x)) for x in moved]
        elif isinstance(op, _REARRANGE_FIRST):
            rest = [evaluate_surely(x, self._known) for x in node.inputs[1:]]
            rows = rearranged(node, [self._numbered(node.inputs[0]), *rest])
            parts = [(self.matrices[node.inputs[0]], rows)]
        elif isinstance(op, Join | MakeVector):
            parts = [self._joined(node)]
        elif isinstance(op, _ALONG_AXES):
            x = node.inputs[0]
            axes = range(x.ndim) if op.axis is None else np.atleast_1d(op.axis).astype(int)
            matrix, rows = self._pooled(x, axes)
            parts = [(matrix, rows.reshape(shape) if rows.size == math.prod(shape) else rows)]
        elif isinstance(op, Blockwise) and not isinstance(op.core_op, Dot):
            parts, batch = [], len(shape) - len(op.outputs_sig[0])
            for x in moved:
                matrix, rows = self._pooled(x, range(batch, x.ndim))
                core = (1,) * (len(shape) - batch)
                parts.append((matrix, rows.reshape(rows.shape[:batch] + core)))
        elif min(x.ndim for x in node.inputs) < 2:
            return None
        else:  # a product of matrices
            parts = [self._pooled(x, [-1 - i]) for i, x in enumerate(node.inputs) if x in moved]
        parts = [(matrix, np.broadcast_to(rows, shape).ravel()) for matrix, rows in parts]
        pairs = sum(np.diff(m.indptr)[r].sum() for m, r in parts)
        if pairs > _MOST_PAIRS * (math.prod(shape) + self._sites):
            return None
        total = sum(matrix[rows] for matrix, rows in parts)
        return csr_array(total).sign()

    def _numbered(self, x: Variable) -> np.ndarray:
        return numbered(self._shape(x))

    def _pooled(self, x: Variable, axes: Iterable[int]) -> _Rows:
        """Return what the entries along some axes depend on together, and each such row."""
        rows = pools(self._shape(x), axes)
        return summing(np.broadcast_to(rows, self._shape(x)), rows.size) @ self.matrices[x], rows

    def _joined(self, node: Apply) -> _Rows:
        arrays = [x for x in node.inputs if x.ndim or isinstance(node.op, MakeVector)]
        starts = np.cumsum([0, *map(self.size, arrays)])
        labels = [self._numbered(x) + start for x, start in zip(arrays, starts, strict=False)]
        axis = [evaluate(x, self._known) for x in node.inputs if x not in arrays]
        rows = rearranged(node, [*axis, *labels], len(labels), len(axis))
        empty = {x: csr_array((self.size(x), self._sites)) for x in arrays}
        return vstack([self.matrices.get(x, empty[x]) for x in arrays], format="csr"), rows

    def _indexed(self, node: Apply, indices: list[Variable]) -> list[_Rows]:
        """An index that any variable moves may select or update anything along its axis."""
        source, axis, free = node.inputs[0], 0, {}
        fixed: list[_Index] = []
        for index in indices:
            if hasattr(index, "owner") and index in self._free:
                free[len(fixed)] = axis, index
                fixed.append(np.zeros(self._shape(index), dtype=int))
            else:
                fixed.append(self._value(index))
            axis += index.ndim if getattr(index, "dtype", None) == "bool" else index is not None
        parts, axes = [], [axis for axis, _ in free.values()]
        for place, (axis, index) in free.items():
            if index in self.matrices:  # select, in the same way, from the numbers of its entries
                shape = list(self._shape(source))
                shape[axis] = self.size(index)
                numbers = np.arange(shape[axis]).reshape(-1, *[1] * (len(shape) - 1 - axis))
                changed = [*fixed[:place], self._numbered(index), *fixed[place + 1 :]]
                parts.append((self.matrices[index], np.broadcast_to(numbers, shape)[*changed]))
        pooled = pools(self._shape(source), axes)
        selected = np.broadcast_to(pooled, self._shape(source))[tuple(fixed)]
        if not is_update(node):
            own = [(self._pooled(source, axes)[0], selected)] if source in self.matrices else []
            return own + parts
        if (values := node.inputs[1]) in self.matrices:
            parts.append((self.matrices[values], self._numbered(values)))
        sent = [(self.matrices[source], self._numbered(source))] if source in self.matrices else []
        for matrix, rows in parts:
            places, rows = np.broadcast_arrays(selected, rows)
            sent.append((summing(places, pooled.size) @ matrix[rows.ravel()], pooled))
        return sent

    def _value(self, index: _Index) -> _Index:
        if isinstance(index, slice):
            return slice(*map(self._value, (index.start, index.stop, index.step)))
        return evaluate_surely(index, self._known) if hasattr(index, "owner") else index


def moved_and_resized(
    variables: Iterable[Variable], outputs: Sequence[Variable]
) -> tuple[set[Variable], set[Variable]]:
    """Return the tensors whose values some variables may change, and those whose shapes too."""
    moved, resized = set(variables), set[Variable]()
    for node in toposort(outputs):
        steady = resized.isdisjoint(node.inputs)
        if moved.isdisjoint(node.inputs) or (isinstance(node.op, Shape | Shape_i) and steady):
            continue
        moved.update(node.outputs)
        if not (steady and _keeps_shapes(node, moved)):
            resized.update(x for x in node.outputs if None in getattr(x.type, "shape", [None]))
    return moved, resized


def _keeps_shapes(node: Apply, free: set[Variable]) -> bool:
    """Return whether there is a rule for a node, whose shapes nothing in ``free`` decides."""
    if (indices := indices_of(node)) is not None:
        ends = [x for i in indices if isinstance(i, slice) for x in (i.start, i.stop, i.step)]
        masks = [i for i in indices if getattr(i, "dtype", None) == "bool"]
        return free.isdisjoint(ends + masks)
    if isinstance(node.op, _REARRANGE_FIRST):
        return free.isdisjoint(node.inputs[1:])
    if isinstance(node.op, Join):
        return free.isdisjoint(x for x in node.inputs if not x.ndim)
    if isinstance(node.op, Blockwise):
        given = {name for core in node.op.inputs_sig for name in core}
        return len(node.outputs) == 1 and given >= set(node.op.outputs_sig[0])
    return isinstance(node.op, (*_ENTRYWISE, *_ALONG_AXES, MakeVector, Dot))


def colours(matrix: csr_array) -> np.ndarray:
    """Number the sites, so that no entry depends on two with the same number."""
    counts, sites = np.diff(matrix.indptr), matrix.shape[1]
    if counts.max(initial=0) == sites:
        return np.arange(sites)
    shared = matrix[np.flatnonzero(counts > 1)]
    by_site, found = shared.T.tocsr(), np.zeros(sites, dtype=int)
    taken = [0] * shared.shape[0]  # the numbers among each entry's sites, as bits
    for site in np.flatnonzero(np.diff(by_site.indptr)):
        entries, used = by_site.indices[by_site.indptr[site] : by_site.indptr[site + 1]].tolist(), 0
        for entry in entries:
            used |= taken[entry]
        lowest = ~used & (used + 1)
        found[site] = lowest.bit_length() - 1
        for entry in entries:
            taken[entry] |= lowest
    return found
