"""Split a loop with a long chain of operations into stages, which take turns on a tile of it.

A CPU overlaps successive passes through a loop only if the loop is short. Otherwise it spends most
of an exponential waiting for one product after another.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from pymc_mala._backend.memory import Node, Storage
from pymc_mala._backend.schedule import Nest
from pymc_mala._backend.values import Value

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


def stages_of(nest: Nest, uses: Mapping[Node, int], lanes: int) -> list[SplitLoop]:
    """Return the stages of a nest's innermost loop. The last makes its writes."""
    axis = nest.axes[-1]
    if axis.detail[0] < _SHORTEST:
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
            if (
                owner is stage
                or is_fused
                or value.dtype != "float64"
                or value.cost < _WORTH_PASSING
            ):
                stack += operands(value)
            else:
                stage.takes[value] = owner.gives.setdefault(value, Storage("float64", TILE + lanes))
    return [stage for stage in stages if stage.gives or stage is stages[-1]]
