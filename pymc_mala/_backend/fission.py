"""Decide how an innermost loop runs: the width of its vectors, and its stages.

A loop with a long chain of operations is split into stages, which take turns on a tile of it.
A CPU overlaps successive passes through a loop only if the loop is short. Otherwise it spends most
of an exponential waiting for one product after another.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from pymc_mala._backend.indexing import SHORT
from pymc_mala._backend.memory import Node, Storage
from pymc_mala._backend.schedule import Nest
from pymc_mala._backend.values import Value

# From this length on, a loop takes two vectors at a time: one is worked on while the other waits.
_WIDE_FROM = 128
_LARGEST_WIDE_LOOP = 400  # scalars, beyond which there is enough to overlap within one vector
# Positions, a power of 2. What passes between stages then stays in the nearest cache.
TILE = 256
_SHORTEST = 64  # the shortest loop that is split
_STAGE_CYCLES = 35
_LATENCIES = {"add": 3, "sub": 3, "mul": 2, "div": 13, "sqrt": 20, "load": 6}  # others take 1
_WORTH_PASSING = 6  # what costs less is computed again


@dataclass
class SplitLoop:
    """It ``gives`` float64 values to later stages, and ``takes`` those of earlier ones."""

    gives: dict[Value, Storage] = field(default_factory=dict)
    takes: dict[Value, Storage] = field(default_factory=dict)


class VectorLoop(NamedTuple):
    """An innermost loop, which takes ``lanes`` positions at a time. Its last stage writes.

    If those do not divide the length, the loop is first run for one vector, of which only the
    ``odd`` positions count, and then from the position after those. So there is one copy of its
    body, and nothing beyond an array is read. Storing an element twice does no harm.
    """

    length: int
    lanes: int
    odd: int
    stages: list[SplitLoop]
    is_tiled: bool  # whether it is run more than once: for the odd positions, or by stages


def vector_loop(nest: Nest, uses: Mapping[Node, int]) -> VectorLoop:
    """Return how a nest's innermost loop runs."""
    length = nest.axes[-1].length
    is_wide = length >= _WIDE_FROM and nest.size <= _LARGEST_WIDE_LOOP
    lanes = 2 * SHORT if is_wide else SHORT if length >= SHORT else 2
    odd, stages = length % lanes, _stages(nest, uses, lanes)
    return VectorLoop(length, lanes, odd, stages, is_tiled=odd > 0 or len(stages) > 1)


def _stages(nest: Nest, uses: Mapping[Node, int], lanes: int) -> list[SplitLoop]:
    axis = nest.axes[-1]
    if axis.length < _SHORTEST:
        return [SplitLoop()]

    def operands(value: Value) -> list[Value]:
        return [] if value in nest.reuses else [x for x in value.args if axis in x.axes]

    results = [*[x for write in nest.writes for x in (write.index, write.value)], *nest.saves]
    ready_at: dict[Value, int] = {}
    stack = list(results)
    while stack:
        if missing := [x for x in operands(stack[-1]) if x not in ready_at]:
            stack += missing
        else:
            top = stack.pop()
            earlier = max((ready_at[x] for x in operands(top)), default=0)
            ready_at[top] = earlier + _LATENCIES.get(top.op, 1)
    cycles = max(ready_at.values()) + 1
    stages = [SplitLoop() for _ in range(max(1, round(cycles / _STAGE_CYCLES)))]
    for stage in reversed(stages):
        stack, seen = list(results if stage is stages[-1] else stage.gives), set()
        while stack:
            if (value := stack.pop()) in seen or axis not in value.axes or value in nest.reuses:
                continue
            seen.add(value)
            owner = stages[ready_at[value] * len(stages) // cycles]
            is_fused = value.op == "mul" and uses[value] == 1
            is_worth_passing = value.dtype == "float64" and value.cost >= _WORTH_PASSING
            if owner is stage or is_fused or not is_worth_passing:
                stack += operands(value)
            else:
                stage.takes[value] = owner.gives.setdefault(value, Storage("float64", TILE + lanes))
    return [stage for stage in stages if stage.gives or stage is stages[-1]]
