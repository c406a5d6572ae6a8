"""The text of one LLVM function as it is written, and what that function expects to find."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np

from pymc_mala._backend import instructions
from pymc_mala._backend.functions import Function
from pymc_mala._backend.instructions import type_of
from pymc_mala._backend.memory import Routine, Storage
from pymc_mala._compat.scipy import special_function

# The function is ``double entry(double *position, void *out, int64 *table)``. An argument is one of
# the first two, or has its address in the table, which starts with a status and the work array.
POSITION, OUT, STATUS, WORK, FIRST_ARGUMENT = -2, -1, 0, 1, 2
# The status is 0, or this if a routine failed, or else counts on from it through ``errors``.
ROUTINE_FAILED = 1
CACHE_LINE = 64


@dataclass(eq=False)
class Scope:
    """The body of a loop or of the function, with the names of what it has computed so far."""

    lanes: int = 0  # how many positions it takes at once, if it is an innermost loop
    lines: list[str] = field(default_factory=list)
    names: dict[Hashable, str] = field(default_factory=dict)


class Module:
    """``entries`` follow the arguments in the table. The work array has ``work_size`` bytes."""

    def __init__(self, arguments: int) -> None:
        self.body = Scope()
        self.entries: list[np.ndarray | Routine] = []
        self.errors: list[Exception] = []
        self.work_size, self._first_entry = 0, FIRST_ARGUMENT + arguments
        self._declarations: dict[str, None] = {}
        self._numbers = itertools.count()
        self._work = self._pointer_in(WORK)

    def new_name(self) -> str:
        """Return a name for a value or a label."""
        return f"%v{next(self._numbers)}"

    def add(self, scope: Scope, instruction: str) -> str:
        """Append an instruction, and return the name of its result."""
        scope.lines.append(f"{(name := self.new_name())} = {instruction}")
        return name

    def once(self, scope: Scope, instruction: str) -> str:
        """Append an instruction that reads no memory, unless the scope has it."""
        if instruction not in scope.names:
            scope.names[instruction] = self.add(scope, instruction)
        return scope.names[instruction]

    def operation(self, scope: Scope, op: str, dtype: str, lanes: int, *operands: str) -> str:
        """Append an operation on scalars or vectors of one type."""
        kind, templates = type_of(dtype, lanes), instructions.TEMPLATES[dtype[0]]
        if op not in templates:
            intrinsic = instructions.INTRINSICS[dtype[0]][op]
            name = f"@llvm.{intrinsic}.{instructions.suffix(dtype, lanes)}"
            self._declarations[f"declare {kind} {name}({', '.join([kind] * len(operands))})"] = None
            arguments = ", ".join(f"{kind} {x}" for x in operands)
            return self.add(scope, f"call {kind} {name}({arguments})")
        result, test = self.new_name(), type_of("bool", lanes)
        scope.lines.append(templates[op].format(*operands, r=result, t=kind, b=test))
        return result

    def select(self, scope: Scope, lanes: int, test: str, kind: str, yes: str, no: str) -> str:
        """Append a choice, by a test that has so many lanes."""
        return self.add(scope, f"select {type_of('bool', lanes)} {test}, {kind} {yes}, {kind} {no}")

    def lanes_of(self, scope: Scope, vector: str, kind: str, lanes: Sequence[int]) -> str:
        """Append a vector of some of another's lanes, or a scalar for one."""
        if len(lanes) == 1:
            return self.add(scope, f"extractelement {kind} {vector}, i32 {lanes[0]}")
        order = f"{type_of('int32', len(lanes))} {instructions.vector(lanes, 'int32')}"
        return self.add(scope, f"shufflevector {kind} {vector}, {kind} poison, {order}")

    def library_call(self, function: Function, lanes: int, operands: list[str]) -> str:
        """Return the instruction that calls a function, on each lane if there are several."""
        count, kind = len(operands), type_of("float64", lanes)
        arguments = ", ".join(f"{kind} {x}" for x in operands)
        if lanes:
            name = f"@{function.name}.{lanes}"
            parameters = ", ".join(f"{kind} %x{j}" for j in range(count))
            lines = [f"define internal {kind} {name}({parameters}) nounwind {{"]
            for k in range(lanes):
                lines += [f"%x{j}.{k} = extractelement {kind} %x{j}, i32 {k}" for j in range(count)]
                call = self.library_call(function, 0, [f"%x{j}.{k}" for j in range(count)])
                earlier = f"%r{k - 1}" if k else "poison"
                lines.append(f"%y{k} = {call}")
                lines.append(f"%r{k} = insertelement {kind} {earlier}, double %y{k}, i32 {k}")
            self._declarations["\n".join([*lines, f"ret {kind} %r{lanes - 1}", "}"])] = None
            return f"call {kind} {name}({arguments})"
        if function.in_scipy:
            address = special_function(function.name, count)
            return f"call double inttoptr (i64 {address} to ptr)({arguments}, i32 0)"
        parameters = ", ".join(["double"] * count)
        self._declarations[f"declare double @{function.name}({parameters}) nounwind"] = None
        return f"call double @{function.name}({arguments})"

    def _pointer_in(self, slot: int) -> str:
        place = self.add(self.body, f"getelementptr i64, ptr %table, i64 {slot}")
        return self.add(self.body, f"load ptr, ptr {place}")

    def _entry(self, entry: np.ndarray | Routine) -> str:
        self.entries.append(entry)
        return self._pointer_in(self._first_entry + len(self.entries) - 1)

    def pointer(self, target: Storage | Routine) -> str:
        """Return where a storage or a routine starts."""
        if target not in self.body.names:
            if isinstance(target, Routine):
                name = self._entry(target)
            elif target.data is not None:
                name = self._entry(target.data)
            elif target.argument is None:
                size = target.size * np.dtype(target.dtype).itemsize
                alignment = CACHE_LINE if size >= CACHE_LINE else 8
                start = -(-self.work_size // alignment) * alignment
                name = self.add(self.body, f"getelementptr i8, ptr {self._work}, i64 {start}")
                self.work_size = start + size
            else:
                own = {POSITION: "%position", OUT: "%out"}.get(target.argument)
                name = own or self._pointer_in(FIRST_ARGUMENT + target.argument)
            self.body.names[target] = name
        return self.body.names[target]

    def report(self, scope: Scope, failed: str, error: Exception | None) -> None:
        """Set the status if something failed, unless it is set already."""
        if error is not None and error not in self.errors:
            self.errors.append(error)
        code = ROUTINE_FAILED + (0 if error is None else 1 + self.errors.index(error))
        old = self.add(scope, "load i64, ptr %table")
        own = self.add(scope, f"select i1 {failed}, i64 {code}, i64 0")
        is_first = self.add(scope, f"icmp eq i64 {old}, 0")
        new = self.add(scope, f"select i1 {is_first}, i64 {own}, i64 {old}")
        scope.lines.append(f"store i64 {new}, ptr %table")

    def text(self, result: str) -> str:
        """Return the module, with a function that returns this value."""
        header = "define double @entry(ptr %position, ptr %out, ptr %table) nounwind {"
        lines = [*self._declarations, header, *self.body.lines, f"ret double {result}", "}"]
        return "\n".join([*lines, '!0 = !{!"branch_weights", i32 1, i32 1000}'])
