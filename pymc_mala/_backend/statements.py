"""Write out a schedule: its loops, its stores and its calls."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pymc_mala._backend import instructions
from pymc_mala._backend.expressions import Expressions
from pymc_mala._backend.fission import TILE, VectorLoop, vector_loop
from pymc_mala._backend.functions import log
from pymc_mala._backend.instructions import in_memory, literal, type_of
from pymc_mala._backend.memory import Call, Loop, Storage, Write
from pymc_mala._backend.module import Module, Scope
from pymc_mala._backend.reductions import LOG_OF_PRODUCT, identity
from pymc_mala._backend.schedule import Nest, Schedule
from pymc_mala._backend.values import INDEX, Value, constant, flat_index


class _Carried(NamedTuple):
    """A value that goes round a loop."""

    name: str
    kind: str
    first: str
    following: str


class _Tile(NamedTuple):
    """The names of the positions that one run of an innermost loop takes."""

    start: str
    end: str
    following: str  # the start of the next
    mask: str = ""  # the lanes that count, if there are odd positions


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
        scope = self.scopes[loop]
        for task in self._schedule.tasks[loop]:
            if isinstance(task, Loop):
                self._steps(task, scope)
            elif isinstance(task, Call):
                self._call(task, scope)
            elif task.axes:
                self.axes, self.reuses = task.axes, task.reuses
                self._nest(task, 0, scope)
                self.axes, self.reuses = (), {}
            else:
                [write] = task.writes
                value = self.name(write.value)
                self._store(scope, write.storage, write.index, value, write.combine)

    def _call(self, call: Call, scope: Scope) -> None:
        pointers = ", ".join(f"ptr {self.address(x.storage, at)}" for x, at in call.pointers)
        target = self.module.pointer(call.routine)
        if call.routine.reports:
            status = self.module.add(scope, f"call i64 {target}(ptr %table, {pointers})")
            self.module.report(scope, self.module.add(scope, f"icmp ne i64 {status}, 1"), None)
        else:
            scope.lines.append(f"call void {target}({pointers})")

    def _repeat(self, outer: Scope, body: Scope, carried: Sequence[_Carried], again: str) -> None:
        """Append a loop that runs once, and then for as long as ``again`` holds."""
        before, start, end, after = (self.module.new_name() for _ in range(4))
        lines = outer.lines
        lines += [f"br label {before}", f"{before[1:]}:", f"br label {start}", f"{start[1:]}:"]
        for name, kind, first, following in carried:
            lines.append(f"{name} = phi {kind} [{first}, {before}], [{following}, {end}]")
        lines += body.lines
        lines += [f"br label {end}", f"{end[1:]}:"]
        lines += [f"br i1 {again}, label {start}, label {after}", f"{after[1:]}:"]

    def _count(
        self, body: Scope, name: str, first: str, step: int, end: str
    ) -> tuple[_Carried, str]:
        following = self.module.add(body, f"add nuw nsw i64 {name}, {step}")
        again = self.module.add(body, f"icmp slt i64 {following}, {end}")
        return _Carried(name, "i64", first, following), again

    def _steps(self, loop: Loop, outer: Scope) -> None:
        module, count, carries = self.module, self.name(loop.count), self._schedule.carries[loop]
        firsts = [self.name(x.needs[0]) for x in carries]  # type: ignore[arg-type]
        self.scopes[loop] = body = Scope()
        body.names |= {x: module.new_name() for x in (loop.counter, *carries)}
        self.tasks(loop)
        carried = [
            _Carried(body.names[x], type_of(x.dtype), first, self.name(x.feeds[0]))  # type: ignore[arg-type]
            for x, first in zip(carries, firsts, strict=True)
        ]
        counter, again = self._count(body, body.names[loop.counter], "0", 1, count)
        if loop.until is not None:
            again = module.add(body, f"select i1 {self.name(loop.until)}, i1 false, i1 {again}")
        del self.scopes[loop]
        start, after = module.new_name(), module.new_name()
        runs = module.add(outer, f"icmp sgt i64 {count}, 0")
        outer.lines += [f"br i1 {runs}, label {start}, label {after}", f"{start[1:]}:"]
        self._repeat(outer, body, [counter, *carried], again)
        outer.lines += [f"br label {after}", f"{after[1:]}:"]

    def _nest(self, nest: Nest, level: int, outer: Scope) -> None:
        if level == len(nest.axes) - 1:
            self._innermost(nest, vector_loop(nest, self._schedule.uses), outer)
            return
        axis, position = nest.axes[level], self.module.new_name()
        self.scopes[axis] = body = Scope(names={axis: position})
        self._nest(nest, level + 1, body)
        counter, again = self._count(body, position, "0", 1, str(axis.length))
        del self.scopes[axis]
        self._repeat(outer, body, [counter], again)

    def _innermost(self, nest: Nest, loop: VectorLoop, outer: Scope) -> None:
        module, axis, run = self.module, nest.axes[-1], Scope()
        tile = self._tile(loop, run)
        for stage in loop.stages:
            position, self.takes = module.new_name(), stage.takes
            self.scopes[axis] = body = Scope(loop.lanes, names={(axis, 0): position})
            for value, storage in stage.gives.items():
                given = f"{type_of(value.dtype, loop.lanes)} {self.name(value)}"
                body.lines.append(f"store {given}, ptr {self.in_tile(body, storage)}, align 1")
            totals = self._writes(nest, body, tile.mask) if stage is loop.stages[-1] else {}
            sums = [x for each in totals.values() for x in each]
            counter, again = self._count(body, position, tile.start, loop.lanes, tile.end)
            inner = [x._replace(first=module.new_name()) if loop.is_tiled else x for x in sums]
            self._repeat(run, body, [counter, *inner], again)
        del self.scopes[axis]
        self.axes, self.takes = nest.axes[:-1], {}
        if loop.is_tiled:
            carried = [_Carried(tile.start, "i64", "0", tile.following)]
            for (_, kind, first, new), own in zip(sums, inner, strict=True):
                if tile.mask:
                    new = module.select(run, loop.lanes, tile.mask, kind, new, first)
                carried.append(_Carried(own.first, kind, first, new))
            again = module.add(run, f"icmp slt i64 {tile.following}, {loop.length}")
            self._repeat(outer, run, carried, again)
        else:
            outer.lines += run.lines
        for write, parts in totals.items():
            self._store_total(outer, write, [x.following for x in parts], loop.lanes)

    def _tile(self, loop: VectorLoop, scope: Scope) -> _Tile:
        module, end, lanes = self.module, str(loop.length), loop.lanes
        start = module.new_name() if loop.is_tiled else "0"
        if len(loop.stages) > 1:
            full = module.add(scope, f"add i64 {start}, {TILE}")
            end = module.operation(scope, "min", INDEX, 0, full, end)
        if not loop.odd:
            return _Tile(start, end, end)
        is_first = module.add(scope, f"icmp eq i64 {start}, 0")
        following = module.select(scope, 0, is_first, "i64", str(loop.odd), end)
        end = module.select(scope, 0, is_first, "i64", str(lanes), end)
        some = instructions.vector([k < loop.odd for k in range(lanes)], "bool")
        every = instructions.vector([True] * lanes, "bool")
        mask = module.select(scope, 0, is_first, type_of("bool", lanes), some, every)
        return _Tile(start, end, following, mask)

    def _store_total(self, scope: Scope, write: Write, parts: list[str], lanes: int) -> None:
        op = write.combine or ""
        if op == LOG_OF_PRODUCT:
            op, total = "add", self._logarithm(scope, parts[0], parts[1], lanes)
        else:
            total = self._across(scope, op, write.value.dtype, parts[0], lanes)
        self._store(scope, write.storage, write.index, total, None if write.starts else op)

    def _writes(self, nest: Nest, body: Scope, mask: str) -> dict[Write, list[_Carried]]:
        """Make a nest's writes, and return the totals that stay in registers until its end."""
        totals, lanes = {}, body.lanes
        for write in nest.writes:
            if write.combine is not None and nest.axes[-1] not in write.index.axes:
                totals[write] = self._running_total(body, write.combine, write)
                continue
            value, kind = self.spread(write.value, lanes), type_of(write.value.dtype, lanes)
            if write.combine is not None and mask:
                neutral = self.spread(identity(write.combine, write.value.dtype), lanes)
                value = self.module.select(body, lanes, mask, kind, value, neutral)
            self._store(body, write.storage, write.index, value, write.combine)
        for saved, storage in nest.saves.items():
            self._store(body, storage, flat_index(nest.axes)[0], self.name(saved), None)
        return totals

    def _running_total(self, body: Scope, op: str, write: Write) -> list[_Carried]:
        """Combine a value with those before. A long product keeps its power of 2 apart."""
        module, lanes, total = self.module, body.lanes, self.module.new_name()
        dtype, operands = write.value.dtype, [write.value]
        how = "mul" if op == LOG_OF_PRODUCT else op
        kind, first = type_of(dtype, lanes), self.spread(identity(op, dtype), lanes)
        if op == "add" and self.is_lone_product(write.value, write):
            how, operands = "fmuladd", [*write.value.args]
        names = [self.spread(x, lanes) for x in operands]
        new = module.operation(body, how, dtype, lanes, *names, total)
        if op != LOG_OF_PRODUCT:
            return [_Carried(total, kind, first, new)]

        def on_bits(op: str, name: str, number: int) -> str:
            other = self.spread(constant(number), lanes)
            return module.operation(body, op, INDEX, lanes, name, other)

        whole, power = type_of(INDEX, lanes), module.new_name()
        bits = module.add(body, f"bitcast {kind} {new} to {whole}")
        fraction = on_bits("or", on_bits("and", bits, 2**52 - 1), 1023 << 52)
        exponent = on_bits("add", on_bits("shr", bits, 52), -1023)
        more = module.operation(body, "add", INDEX, lanes, power, exponent)
        new = module.add(body, f"bitcast {whole} {fraction} to {kind}")
        return [_Carried(total, kind, first, new), _Carried(power, whole, "zeroinitializer", more)]

    def _logarithm(self, scope: Scope, fractions: str, powers: str, lanes: int) -> str:
        module = self.module
        product = self._across(scope, "mul", "float64", fractions, lanes)
        power = self._across(scope, "add", INDEX, powers, lanes)
        power = module.add(scope, f"sitofp i64 {power} to double")
        rest = module.operation(scope, "mul", "float64", 0, power, literal(math.log(2), "float64"))
        logarithm = module.add(scope, module.library_call(log, 0, [product]))
        return module.operation(scope, "add", "float64", 0, rest, logarithm)

    def _across(self, scope: Scope, op: str, dtype: str, name: str, lanes: int) -> str:
        """Combine the lanes of a vector, in the same order on every CPU."""
        while lanes > 1:
            kind, lanes = type_of(dtype, lanes), lanes // 2
            low = self.module.lanes_of(scope, name, kind, range(lanes))
            high = self.module.lanes_of(scope, name, kind, range(lanes, 2 * lanes))
            name = self.module.operation(scope, op, dtype, lanes * (lanes > 1), low, high)
        return name

    def _store(
        self, scope: Scope, storage: Storage, index: Value, name: str, combine: str | None
    ) -> None:
        """Store a scalar, or each lane of a vector in turn."""
        module, lanes, dtype = self.module, scope.lanes, in_memory(storage.dtype)
        kind, stride = type_of(dtype, lanes), self.stride(index) if lanes else 1
        if storage.dtype == "bool":
            name = module.add(scope, f"zext {type_of('bool', lanes)} {name} to {kind}")
        if stride == -1:
            parts = [(module.lanes_of(scope, name, kind, range(lanes)[::-1]), lanes - 1)]
        elif stride == 1:
            parts = [(name, 0)]
        else:
            parts = [(module.lanes_of(scope, name, kind, [k]), k) for k in range(lanes)]
            kind, lanes = type_of(dtype), 0
        for part, k in parts:
            place = self.address(storage, index, k)
            if combine is not None:
                old = module.add(scope, f"load {kind}, ptr {place}, align 1")
                part = module.operation(scope, combine, dtype, lanes, old, part)
            scope.lines.append(f"store {kind} {part}, ptr {place}, align 1")
