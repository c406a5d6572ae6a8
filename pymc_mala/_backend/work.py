"""A count of a program's work, about in cycles, which is the same on every machine."""

import math
from collections.abc import Iterable

from pymc_mala._backend.indexing import SHORT
from pymc_mala._backend.memory import Call, Loop, Node, Write
from pymc_mala._backend.values import COSTS, Value

# Building and compiling a density takes about this much for each node of its program.
COMPILE_WORK = 1.5e6
_UNKNOWN_STEPS = 8  # a guess, for a loop that decides for itself
_FREE = {"constant", "axis", "counter", "carry"}


def work_of(nodes: Iterable[Node]) -> float:
    """Return the work of one run of a program that has these nodes."""
    return sum(_once(node) * _steps(node.loop) for node in nodes)


def _once(node: Node) -> float:
    if isinstance(node, Call):
        return node.work
    if not isinstance(node, Value | Write) or getattr(node, "op", "") in _FREE:
        return 0.0
    vectors = math.prod(axis.length for axis in node.axes) / SHORT if node.axes else 1
    return vectors * COSTS.get(getattr(node, "op", ""), 1) / 2  # two instructions a cycle


def _steps(loop: Loop | None) -> int:
    if loop is None:
        return 1
    count = loop.count.number or _UNKNOWN_STEPS
    return (count if loop.until is None else min(count, _UNKNOWN_STEPS)) * _steps(loop.loop)
