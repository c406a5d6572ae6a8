"""Put a system's nodes in an order in which few must be remembered at once.

Those few are the state. Each is kept in a *slot*, from the step that makes it to the last that
reads it. The filter's work for each step is the square of the number of slots.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_mala._reparam.recursions.sparse_linear import NONE


class Entries(NamedTuple):
    """A sparse matrix over nodes. Its values are given by their places in the system's numbers."""

    rows: np.ndarray
    nodes: np.ndarray
    numbers: np.ndarray

    def where(self, kept: np.ndarray) -> "Entries":
        return Entries(*[x[kept] for x in self])

    def by_row(self, count: int) -> list[list[int]]:
        """Return the nodes of each row."""
        found: list[list[int]] = [[] for _ in range(count)]
        for row, node in zip(self.rows.tolist(), self.nodes.tolist(), strict=True):
            found[row].append(node)
        return found


class Ordering(NamedTuple):
    """The nodes that are needed, in the order of their steps."""

    nodes: np.ndarray
    steps: np.ndarray  # of each node, or NONE
    slots: np.ndarray  # of each node
    observed_after: np.ndarray  # the step that completes each observation
    size: int  # of the state


def ordered(edges: Entries, seen: Entries, times: np.ndarray, wanted: np.ndarray) -> Ordering:
    """Order the nodes that the observations in ``seen`` need, and the ``wanted`` ones too."""
    count, observations = len(times), int(seen.rows.max()) + 1
    read, observed = (x.where(times[x.nodes] != NONE) for x in (edges, seen))  # within series
    pairs = np.r_[read.rows, count + observed.rows], np.r_[read.nodes, observed.nodes]
    size = count + observations
    _, groups = connected_components(
        sparse.coo_array((np.ones(len(pairs[0])), pairs), (size, size))
    )
    when = np.r_[times + times.max() + 1, np.zeros(observations, np.int64)]  # observations first
    np.maximum.at(when, count + seen.rows, times[seen.nodes])
    # Series that share nothing follow one another, and what is in no series comes when it is read.
    groups[:count][times == NONE] = size
    targets = np.r_[np.flatnonzero(wanted), count + np.arange(observations)]
    targets = targets[np.lexsort((when[targets], groups[targets]))]
    needs = edges.by_row(count) + seen.by_row(observations)
    nodes = np.array(_depth_first(needs, targets.tolist()))
    nodes = nodes[nodes < count]
    steps, after = np.full(count, NONE), np.zeros(observations, np.int64)
    steps[nodes] = np.arange(len(nodes))
    np.maximum.at(after, seen.rows, steps[seen.nodes])
    free_from = steps + 1  # a step may overwrite a node that it reads
    np.maximum.at(free_from, edges.nodes, steps[edges.rows])
    np.maximum.at(free_from, seen.nodes, after[seen.rows] + 1)
    slots = np.zeros(count, np.int64)
    slots[nodes] = _allocated(free_from[nodes].tolist())
    return Ordering(nodes, steps, slots, after, int(slots.max()) + 1)


def _depth_first(needs: list[list[int]], targets: list[int]) -> list[int]:
    """Return the targets in turn, each after all that it needs."""
    order, entered, pending = [], [False] * len(needs), targets[::-1]
    while pending:
        if (item := pending.pop()) < 0:
            order.append(~item)
        elif not entered[item]:
            entered[item] = True
            pending += [~item, *needs[item][::-1]]
    return order


def _allocated(free_from: list[int]) -> list[int]:
    """Return a slot for each step, given the step from which it may be used again."""
    slots, free, size = [], list[int](), 0
    released: dict[int, list[int]] = {}
    for step, end in enumerate(free_from):
        free += released.pop(step, ())
        if not free:
            free, size = [size], size + 1
        slots.append(free.pop())
        released.setdefault(end, []).append(slots[-1])
    return slots
