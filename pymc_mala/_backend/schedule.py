"""Put a program's writes in order, so that those over the same axes share loops."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from pymc_mala._backend.memory import Call, Loop, Node, Storage, Write, depth
from pymc_mala._backend.values import WORTH_STORING, Axis, Value

_Axes: TypeAlias = tuple[Axis, ...]
# A loop takes no further independent work once it has this many scalars: its sums would not fit in
# registers, and LLVM's time grows faster than the size of a loop.
_FULL_LOOP = 150


@dataclass(eq=False)
class Nest:
    """Writes that share loops. It ``saves`` values that later nests would compute again."""

    axes: _Axes
    writes: list[Write]
    saves: dict[Value, Storage] = field(default_factory=dict)
    reuses: dict[Value, Storage] = field(default_factory=dict)
    size: int = 0  # the scalars that it computes


Task: TypeAlias = Nest | Call | Loop


class Schedule:
    """The ``tasks`` and ``carries`` of each sequential loop. None stands for the whole program."""

    def __init__(self, results: Sequence[Node]) -> None:
        self._needs: dict[Node, list[Node]] = {}
        self.carries: dict[Loop | None, list[Value]] = defaultdict(list)
        members: dict[Loop | None, list[Node]] = defaultdict(list)
        self.nodes = nodes = _reachable(results)
        for node in nodes:
            self._needs[node] = []
            members[node.loop].append(node)
            if isinstance(node, Value) and node.op == "carry":
                self.carries[node.loop].append(node)
        self.uses = Counter([*results, *[x for node in nodes for x in (*node.needs, *node.feeds)]])
        for node in nodes:
            for other in node.needs:
                self._link(node, other)
            # What a loop feeds back may come from outside it.
            inside = node if isinstance(node, Loop) else node.loop
            for other in node.feeds:
                if inside is not None and depth(other.loop) < inside.depth:
                    self._link(inside, other)
        self.tasks: dict[Loop | None, list[Task]] = defaultdict(list)
        for loop, own in members.items():
            self.tasks[loop] = _with_saved_values(self._ordered(own))

    def _link(self, node: Node, needed: Node) -> None:
        """Record a need between the two nodes, or the loops round them, that lie side by side."""
        while node.loop is not needed.loop:
            if depth(node.loop) >= depth(needed.loop):
                node = node.loop  # type: ignore[assignment]
            else:
                needed = needed.loop  # type: ignore[assignment]
        if node is not needed:
            self._needs[node].append(needed)

    def _ordered(self, nodes: list[Node]) -> list[Task]:
        """A write's pass is the number of loops over its axes that must come before it."""
        passes = self._passes(nodes)
        left, queue = Counter(passes.values()), _Queue(nodes, self._needs)
        groups: dict[tuple[_Axes, int], list[Write]] = {}
        tasks: list[Task] = []
        while queue.ready or groups:
            if queue.ready:
                node = queue.ready.pop()
                if isinstance(node, Write) and node.axes:
                    groups.setdefault(passes[node], []).append(node)
                    continue
                done: Sequence[Node] = [node]
                if isinstance(node, Write | Call | Loop):
                    tasks.append(Nest((), [node]) if isinstance(node, Write) else node)
            else:
                # Best is a pass that is complete. Failing that, split the shortest.
                key = min(groups, key=lambda k: (len(groups[k]) < left[k], k[0][-1].rank))
                done = writes = groups.pop(key)
                left[key] -= len(writes)
                tasks += [Nest(key[0], each) for each in _packed(writes)]
            queue.finish(done)
        return tasks

    def _passes(self, nodes: list[Node]) -> dict[Node, tuple[_Axes, int]]:
        passes: dict[Node, tuple[_Axes, int]] = {}
        before: dict[Node, dict[_Axes, int]] = {}
        queue = _Queue(nodes, self._needs)
        while queue.ready:
            node, counts = queue.ready.pop(), dict[_Axes, int]()
            for other in map(before.__getitem__, self._needs[node]):
                if not counts:
                    counts = other
                elif other is not counts:
                    more = {axes: n for axes, n in other.items() if n > counts.get(axes, 0)}
                    counts = counts | more if more else counts
            if isinstance(node, Write) and node.axes:
                passes[node] = node.axes, counts.get(node.axes, 0)
                counts = counts | {node.axes: passes[node][1] + 1}
            before[node] = counts
            queue.finish([node])
        return passes


class _Queue:
    """A node is ``ready`` once all that it needs are finished."""

    def __init__(self, nodes: list[Node], needs: dict[Node, list[Node]]) -> None:
        self._waiting = {node: len(needs[node]) for node in nodes}
        self.ready = [node for node in nodes if not needs[node]]
        self._users: dict[Node, list[Node]] = defaultdict(list)
        for node in nodes:
            for other in needs[node]:
                self._users[other].append(node)

    def finish(self, nodes: Sequence[Node]) -> None:
        for user in (user for node in nodes for user in self._users[node]):
            self._waiting[user] -= 1
            if not self._waiting[user]:
                self.ready.append(user)


def _reachable(results: Iterable[Node]) -> list[Node]:
    found: dict[Node, None] = {}
    stack = list(results)
    while stack:
        if (node := stack.pop()) not in found:
            found[node] = None
            stack += [*node.needs, *node.feeds, *([] if node.loop is None else [node.loop])]
    return list(found)


def _packed(writes: list[Write]) -> list[list[Write]]:
    """Split writes among loops of a moderate size. Those that share work stay together."""
    if len(writes) == 1:
        return [writes]
    owners: dict[Value, int] = {}
    leaders, sizes = list(range(len(writes))), [1] * len(writes)

    def leader(i: int) -> int:
        while leaders[i] != i:
            leaders[i] = i = leaders[leaders[i]]
        return i

    for i, write in enumerate(writes):
        stack = [write.value]
        while stack:
            value = stack.pop()
            if value in owners:
                leaders[leader(owners[value])] = leader(i)
            elif value.axes and value.op not in ("axis", "affine"):
                owners[value], sizes[i] = i, sizes[i] + 1
                stack += value.args
    together: dict[int, list[int]] = defaultdict(list)
    for i in range(len(writes)):
        together[leader(i)].append(i)
    loops: list[list[Write]] = []
    size = _FULL_LOOP
    for members in together.values():
        own = sum(sizes[i] for i in members)
        if size + own > _FULL_LOOP:
            loops, size = [*loops, []], 0
        loops[-1] += [writes[i] for i in members]
        size += own
    return loops


def _with_saved_values(tasks: list[Task]) -> list[Task]:
    """Have each costly value computed by the first nest that needs it, and saved for the others."""
    first: dict[Value, Nest] = {}
    for nest in (task for task in tasks if isinstance(task, Nest) and task.axes):
        stack, seen = [x for write in nest.writes for x in (write.index, write.value)], set()
        while stack:
            value = stack.pop()
            if not value.axes or value in seen:
                continue
            seen.add(value)
            if value.cost >= WORTH_STORING and len(value.axes) == len(nest.axes):
                owner = first.setdefault(value, nest)
                if owner is not nest:
                    size = math.prod(x.length for x in nest.axes)
                    nest.reuses[value] = owner.saves.setdefault(value, Storage(value.dtype, size))
                    continue
            stack += value.args
        nest.size = len(seen)
    return tasks
