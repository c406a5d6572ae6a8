"""A count of a program's work, about in cycles, which is the same on every machine."""

import math
from collections.abc import Iterable

from pymc_mala._backend.indexing import SHORT
from pymc_mala._backend.memory import Call, Loop, Node, Write
from pymc_mala._backend.values import COSTS, Value

# Building and compiling a density takes about this much for each node of its program.
COMPILE_WORK = 1.5e6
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
    return 1 if loop is None else (loop.count.number or 1) * _steps(loop.loop)
