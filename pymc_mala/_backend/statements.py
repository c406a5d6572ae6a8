"""Write out a schedule: its loops, its stores and its calls."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pymc_mala._backend import instructions
from pymc_mala._backend.expressions import Expressions
from pymc_mala._backend.fission import TILE, stages_of
from pymc_mala._backend.functions import log
from pymc_mala._backend.instructions import in_memory, literal, type_of
from pymc_mala._backend.memory import Call, Loop, Storage, Write
from pymc_mala._backend.module import BasicBlock, Module
from pymc_mala._backend.reductions import LOG_OF_PRODUCT, identity
from pymc_mala._backend.schedule import Nest, Schedule
from pymc_mala._backend.tensors import SHORT
from pymc_mala._backend.values import INDEX, Value, constant, flat_index

# From this length on, a loop takes two vectors at a time: one is worked on while the other waits.
_WIDE_FROM = 128
_LARGEST_WIDE_LOOP = 400  # scalars, beyond which there is enough to overlap within one vector


class _Carried(NamedTuple):
    """A value that goes round a loop."""

    name: str
    kind: str
    first: str
    following: str


def written_out(schedule: Schedule, result: Value, arguments: int) -> tuple[Module, str]:
    """Return the module that follows a schedule and returns a float64, with its text."""
    writer = _Writer(Module(arguments), schedule)
    writer.tasks(None)
    return writer.module, writer.module.text(writer.name(result))


class _Writer(Expressions):
    def __init__(self, module: Module, schedule: Schedule) -> None:
        super().__init__(module, schedule.uses)
        self._schedule = schedule

    def tasks(self, loop: Loop | None) -> None:
        block = self.blocks[loop]
        for task in self._schedule.tasks[loop]:
            if isinstance(task, Loop):
                self._steps(task, block)
            elif isinstance(task, Call):
                self._call(task, block)
            elif task.axes:
                self.axes, self.reuses = task.axes, task.reuses
                self._nest(task, 0, block)
                self.axes, self.reuses = (), {}
            else:
                [write] = task.writes
                self._store(
                    block, write.storage, write.index, self.name(write.value), write.combine
                )

    def _call(self, call: Call, block: BasicBlock) -> None:
        pointers = ", ".join(
            f"ptr {self.address(x.storage, offset)}" for x, offset in call.pointers
        )
        target = self.module.pointer(call.routine)
        if call.routine.reports:
            status = self.module.add(block, f"call i64 {target}(ptr %table, {pointers})")
            self.module.report(block, self.module.add(block, f"icmp ne i64 {status}, 1"), None)
        else:
            block.lines.append(f"call void {target}({pointers})")

    def _repeat(
        self, outer: BasicBlock, body: BasicBlock, carried: Sequence[_Carried], again: str
    ) -> None:
        """Append a loop that runs once, and then for as long as ``again`` holds."""
        before, start, end, after = (self.module.new_name() for _ in range(4))
        lines = outer.lines
        lines += [f"br label {before}", f"{before[1:]}:", f"br label {start}", f"{start[1:]}:"]
        lines += [
            f"{x.name} = phi {x.kind} [{x.first}, {before}], [{x.following}, {end}]"
            for x in carried
        ]
        lines += body.lines
        lines += [f"br label {end}", f"{end[1:]}:"]
        lines += [f"br i1 {again}, label {start}, label {after}", f"{after[1:]}:"]

    def _count(
        self, body: BasicBlock, name: str, first: str, step: int, end: str
    ) -> tuple[_Carried, str]:
        following = self.module.add(body, f"add nuw nsw i64 {name}, {step}")
        again = self.module.add(body, f"icmp slt i64 {following}, {end}")
        return _Carried(name, "i64", first, following), again

    def _steps(self, loop: Loop, outer: BasicBlock) -> None:
        module, count, carries = self.module, self.name(loop.count), self._schedule.carries[loop]
        firsts = [self.name(x.needs[0]) for x in carries]  # type: ignore[arg-type]
        self.blocks[loop] = body = BasicBlock()
        body.names |= {x: module.new_name() for x in (loop.step, *carries)}
        self.tasks(loop)
        carried = [
            _Carried(body.names[x], type_of(x.dtype), first, self.name(x.feeds[0]))  # type: ignore[arg-type]
            for x, first in zip(carries, firsts, strict=True)
        ]
        counter, again = self._count(body, body.names[loop.step], "0", 1, count)
        if loop.until is not None:
            again = module.add(body, f"select i1 {self.name(loop.until)}, i1 false, i1 {again}")
        del self.blocks[loop]
        start, after = module.new_name(), module.new_name()
        runs = module.add(outer, f"icmp sgt i64 {count}, 0")
        outer.lines += [f"br i1 {runs}, label {start}, label {after}", f"{start[1:]}:"]
        self._repeat(outer, body, [counter, *carried], again)
        outer.lines += [f"br label {after}", f"{after[1:]}:"]

    def _nest(self, nest: Nest, level: int, outer: BasicBlock) -> None:
        if level == len(nest.axes) - 1:
            self._innermost(nest, outer)
            return
        axis, position = nest.axes[level], self.module.new_name()
        self.blocks[axis] = body = BasicBlock(names={axis: position})
        self._nest(nest, level + 1, body)
        counter, again = self._count(body, position, "0", 1, str(axis.detail[0]))
        del self.blocks[axis]
        self._repeat(outer, body, [counter], again)

    def _innermost(self, nest: Nest, outer: BasicBlock) -> None:
        """Write the loop that takes several positions at a time.

        If those do not divide the length, the loop is first run for one vector, of which only the
        odd positions count, and then from the position after those. So there is one copy of its
        body, and nothing beyond an array is read. Storing an element twice does no harm.
        """
        module, axis = self.module, nest.axes[-1]
        length = axis.detail[0]
        lanes = 2 * SHORT if length >= _WIDE_FROM and nest.size <= _LARGEST_WIDE_LOOP else SHORT
        lanes = lanes if length >= SHORT else 2
        *earlier, last = stages_of(nest, self._schedule.uses, lanes)
        odd, tests, tile = length % lanes, type_of("bool", lanes), BasicBlock()
        start, end, counts = module.new_name() if odd or earlier else "0", str(length), ""
        if earlier:
            end = module.add(tile, f"add i64 {start}, {TILE}")
            end = module.operation(tile, "min", INDEX, 0, end, str(length))
        following = end
        if odd:
            is_first = module.add(tile, f"icmp eq i64 {start}, 0")
            following = module.add(tile, f"select i1 {is_first}, i64 {odd}, i64 {end}")
            end = module.add(tile, f"select i1 {is_first}, i64 {lanes}, i64 {end}")
            some, every = (
                instructions.vector([literal(k < n, "bool") for k in range(lanes)], "bool")
                for n in (odd, lanes)
            )
            counts = module.add(tile, f"select i1 {is_first}, {tests} {some}, {tests} {every}")
        for stage in *earlier, last:
            position, self.takes = module.new_name(), stage.takes
            self.blocks[axis] = body = BasicBlock(lanes, names={(axis, 0): position})
            for value, storage in stage.gives.items():
                given = f"{type_of(value.dtype, lanes)} {self.name(value)}"
                body.lines.append(f"store {given}, ptr {self.in_tile(body, storage)}, align 1")
            totals = self._writes(nest, body, counts) if stage is last else {}
            sums = [x for each in totals.values() for x in each]
            counter, again = self._count(body, position, start, lanes, end)
            inner = [x._replace(first=module.new_name()) if odd or earlier else x for x in sums]
            self._repeat(tile, body, [counter, *inner], again)
        del self.blocks[axis]
        self.takes = {}
        if odd or earlier:
            carried = [_Carried(start, "i64", "0", following)]
            for x, own in zip(sums, inner, strict=True):
                kept = f"select {tests} {counts}, {x.kind} {x.following}, {x.kind} {x.first}"
                carried.append(
                    _Carried(
                        own.first, x.kind, x.first, module.add(tile, kept) if odd else x.following
                    )
                )
            self._repeat(
                outer, tile, carried, module.add(tile, f"icmp slt i64 {following}, {length}")
            )
        else:
            outer.lines += tile.lines
        self.axes = nest.axes[:-1]
        for write, parts in totals.items():
            op = write.combine or ""
            if op == LOG_OF_PRODUCT:
                op, total = (
                    "add",
                    self._logarithm(outer, parts[0].following, parts[1].following, lanes),
                )
            else:
                total = self._across(outer, op, write.value.dtype, parts[0].following, lanes)
            self._store(outer, write.storage, write.index, total, None if write.starts else op)

    def _writes(self, nest: Nest, body: BasicBlock, counts: str) -> dict[Write, list[_Carried]]:
        """Make a nest's writes, and return the totals that stay in registers until its end."""
        totals, lanes = {}, body.lanes
        for write in nest.writes:
            if write.combine is not None and nest.axes[-1] not in write.index.axes:
                totals[write] = self._running_total(body, write.combine, write)
                continue
            value, kind = self.spread(write.value, lanes), type_of(write.value.dtype, lanes)
            if write.combine is not None and counts:
                neutral = self.spread(identity(write.combine, write.value.dtype), lanes)
                choice = f"{type_of('bool', lanes)} {counts}, {kind} {value}, {kind} {neutral}"
                value = self.module.add(body, f"select {choice}")
            self._store(body, write.storage, write.index, value, write.combine)
        for saved, storage in nest.saves.items():
            self._store(body, storage, flat_index(nest.axes)[0], self.name(saved), None)
        return totals

    def _running_total(self, body: BasicBlock, op: str, write: Write) -> list[_Carried]:
        """Combine a value with those before. A long product keeps its power of 2 apart."""
        module, lanes, total = self.module, body.lanes, self.module.new_name()
        dtype, how, operands = write.value.dtype, op, [write.value]
        kind, first = type_of(dtype, lanes), self.spread(identity(op, dtype), lanes)
        if op == "add" and self.is_lone_product(write.value, write):
            how, operands = "fmuladd", [*write.value.args]
        names = [self.spread(x, lanes) for x in operands]
        new = module.operation(
            body, "mul" if op == LOG_OF_PRODUCT else how, dtype, lanes, *names, total
        )
        if op != LOG_OF_PRODUCT:
            return [_Carried(total, kind, first, new)]

        def on_bits(op: str, name: str, number: int) -> str:
            return module.operation(
                body, op, INDEX, lanes, name, self.spread(constant(number), lanes)
            )

        whole, power = type_of(INDEX, lanes), module.new_name()
        bits = module.add(body, f"bitcast {kind} {new} to {whole}")
        fraction = on_bits("or", on_bits("and", bits, 2**52 - 1), 1023 << 52)
        more = module.operation(
            body, "add", INDEX, lanes, power, on_bits("add", on_bits("shr", bits, 52), -1023)
        )
        return [
            _Carried(total, kind, first, module.add(body, f"bitcast {whole} {fraction} to {kind}")),
            _Carried(power, whole, "zeroinitializer", more),
        ]

    def _logarithm(self, block: BasicBlock, fractions: str, powers: str, lanes: int) -> str:
        module = self.module
        product = self._across(block, "mul", "float64", fractions, lanes)
        power = module.add(
            block, f"sitofp i64 {self._across(block, 'add', INDEX, powers, lanes)} to double"
        )
        rest = module.operation(block, "mul", "float64", 0, power, literal(math.log(2), "float64"))
        return module.operation(
            block,
            "add",
            "float64",
            0,
            rest,
            module.add(block, module.library_call(log, 0, [product])),
        )

    def _across(self, block: BasicBlock, op: str, dtype: str, name: str, lanes: int) -> str:
        """Combine the lanes of a vector, in the same order on every CPU."""
        add = self.module.add
        while lanes > 1:
            kind, lanes = type_of(dtype, lanes), lanes // 2
            halves = [
                add(block, f"shufflevector {kind} {name}, {kind} poison, <{lanes} x i32> {order}")
                if lanes > 1
                else add(block, f"extractelement {kind} {name}, i32 {first}")
                for first in (0, lanes)
                for order in [instructions.vector([str(first + k) for k in range(lanes)], "int32")]
            ]
            name = self.module.operation(block, op, dtype, lanes * (lanes > 1), *halves)
        return name

    def _store(
        self, block: BasicBlock, storage: Storage, index: Value, name: str, combine: str | None
    ) -> None:
        """Store a scalar, or each lane of a vector in turn."""
        module, lanes, dtype = self.module, block.lanes, in_memory(storage.dtype)
        kind, stride = type_of(dtype, lanes), self.stride(index) if lanes else 1
        if storage.dtype == "bool":
            name = module.add(block, f"zext {type_of('bool', lanes)} {name} to {kind}")
        if stride == -1:
            parts = [(self.reversed(block, name, kind), lanes - 1)]
        elif stride == 1:
            parts = [(name, 0)]
        else:
            parts = [
                (module.add(block, f"extractelement {kind} {name}, i32 {k}"), k)
                for k in range(lanes)
            ]
            kind, lanes = type_of(dtype), 0
        for part, k in parts:
            place = self.address(storage, index, k)
            if combine is not None:
                old = module.add(block, f"load {kind}, ptr {place}, align 1")
                part = module.operation(block, combine, dtype, lanes, old, part)
            block.lines.append(f"store {kind} {part}, ptr {place}, align 1")
