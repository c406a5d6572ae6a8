"""A sum of squares ‖A q‖² over many rows, reduced once to one over about as many rows as columns.

Orthogonal steps turn A into a triangle R with ‖R q‖ = ‖A q‖, so nothing is squared and collinear
columns are harmless. Group effects would fill R needlessly. So *local* columns, which fall into
small groups that share no row, go first, by modified Gram–Schmidt in all groups at once. What is
left of the *shared* columns then goes through a Householder QR.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from scipy import sparse
from scipy.sparse.csgraph import connected_components

# The most local columns in a group, and the numbers in the rows that QR takes at a time.
_LARGEST_GROUP, _BLOCK_VALUES = 8, 2**17
_MISMATCH = "The model's data changed the size of a variable. Rebuild the step."


class Reduced(NamedTuple):
    """R, by columns. Its first rows are those of the local columns."""

    local_places: np.ndarray  # in q, for each column of a group and each of those rows
    local: np.ndarray
    shared_places: np.ndarray
    shared: np.ndarray
    size: np.ndarray  # of q


class Columns:
    """The columns of A, from dense and sparse matrices that lie side by side."""

    def __init__(self, matrices: Sequence[Any]) -> None:
        self._matrices = matrices
        self._local: list[int] = []
        self._groups = np.zeros(0, dtype=int)  # of each local column
        widths = [matrix.shape[1] for matrix in matrices]
        for i in np.argsort(np.negative(widths), kind="stable"):
            if sparse.issparse(matrices[i]) and widths[i] > _LARGEST_GROUP:
                groups = _groups(self._joined([*self._local, i]))
                if groups is not None:
                    self._local, self._groups = [*self._local, i], groups
        self._shared = [i for i in range(len(matrices)) if i not in self._local]
        self._places = np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1])
        self.shared_count = sum(widths[i] for i in self._shared)
        self._depth = int(np.bincount(self._groups).max(initial=0))

    def _joined(self, which: Sequence[int]) -> Any:
        return sparse.hstack([self._matrices[i] for i in which], format="csr")

    def reduced_size(self) -> int:
        """Return how many numbers R has."""
        local_rows = self._depth * (int(self._groups.max(initial=-1)) + 1)
        return self._depth * local_rows + self.shared_count * (local_rows + self.shared_count)

    def reduced(self) -> Reduced:
        """Return R."""
        depth, parts = self._depth, [self._matrices[i] for i in self._shared]
        rows, count = self._matrices[0].shape[0], int(self._groups.max(initial=-1)) + 1
        dense = np.zeros((rows, depth + self.shared_count), order="F")
        start, places = depth, np.zeros((depth, count), dtype=int)
        for part in parts:
            dense[:, start : (start := start + part.shape[1])] = (
                part.toarray() if sparse.issparse(part) else part
            )
        top = np.zeros((dense.shape[1], depth, count))
        if self._local:
            order = np.argsort(self._groups, kind="stable")
            slots = np.empty_like(order)
            ranked = self._groups[order]
            slots[order] = np.arange(order.size) - np.searchsorted(ranked, ranked)
            places[slots, self._groups] = np.concatenate([self._places[i] for i in self._local])
            entries, owners = self._joined(self._local).tocoo(), np.zeros(rows, dtype=int)
            dense[entries.row, slots[entries.col]] = entries.data
            owners[entries.row] = self._groups[entries.col]
            _project_out(dense, owners, top)
        top = top.reshape(len(top), -1)
        shared = np.hstack([top[depth:], _triangle(dense[:, depth:]).T])
        own = np.concatenate([self._places[i] for i in self._shared])
        size = np.array(sum(map(len, self._places)))
        return Reduced(
            np.tile(places, depth), top[:depth].copy(), own, np.ascontiguousarray(shared), size
        )


def _groups(matrix: Any) -> np.ndarray | None:
    """Number the columns' groups, so that no row has entries in two. Give None if one is large."""
    counts = np.diff(matrix.indptr)
    if counts.max(initial=0) > _LARGEST_GROUP:
        return None
    firsts = np.repeat(matrix.indices[matrix.indptr[:-1][counts > 0]], counts[counts > 0])
    links = sparse.coo_array(
        (np.ones(firsts.size), (firsts, matrix.indices)), [matrix.shape[1]] * 2
    )
    groups = connected_components(links, directed=False)[1]
    return groups if np.bincount(groups).max() <= _LARGEST_GROUP else None


def _project_out(dense: np.ndarray, owners: np.ndarray, top: np.ndarray) -> None:
    """Take the first columns out of the later ones within each group, and fill those rows of R."""
    _, depth, count = top.shape
    for j in range(depth):
        top[j, j] = norms = np.sqrt(np.bincount(owners, dense[:, j] ** 2, count))
        unit = dense[:, j] / np.where(norms > 0, norms, 1)[owners]
        for i in range(j + 1, dense.shape[1]):
            for _ in range(2):  # the second pass takes what the first one's long sum rounded off
                along = np.bincount(owners, unit * dense[:, i], count)
                dense[:, i] -= unit * along[owners]
                top[i, j] += along


def _triangle(dense: np.ndarray) -> np.ndarray:
    """Factor blocks that fit the cache, and then their triangles."""
    step = max(8 * dense.shape[1], _BLOCK_VALUES // dense.shape[1])
    blocks = [np.linalg.qr(dense[i : i + step], mode="r") for i in range(0, len(dense) or 1, step)]
    return np.asarray(blocks[0]) if len(blocks) == 1 else _triangle(np.vstack(blocks))


def sum_of_squares(q: Variable, *reduced: Variable) -> Variable:
    """Return ‖R q‖², given the arrays of a ``Reduced``."""
    local_places, local, shared_places, shared, size = reduced
    q = CheckAndRaise(ValueError, _MISMATCH)(q, pt.eq(q.size, size))
    own, count = q[shared_places], local.shape[1]
    top = own @ shared[:, :count] + (local * q[local_places]).sum(axis=0)
    return pt.sqr(top).sum() + pt.sqr(own @ shared[:, count:]).sum()
