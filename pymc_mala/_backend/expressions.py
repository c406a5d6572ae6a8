"""Write out scalars, each in the outermost scope that can compute it.

In an innermost loop, one that depends on the loop's axis is a vector with a lane for each position.
"""

from collections.abc import Mapping

from pymc_mala._backend import instructions
from pymc_mala._backend.fission import TILE
from pymc_mala._backend.functions import LibraryCall
from pymc_mala._backend.instructions import in_memory, literal, type_of
from pymc_mala._backend.memory import Loop, Node, Storage, Write
from pymc_mala._backend.module import Module, Scope
from pymc_mala._backend.values import (
    INDEX,
    Affine,
    Axis,
    Fault,
    Load,
    Value,
    affine,
    flat_index,
    terms_of,
)


class Expressions:
    """``scopes`` has the open scope of each sequential loop, and of each axis, outermost first."""

    def __init__(self, module: Module, uses: Mapping[Node, int]) -> None:
        self.module, self._uses = module, uses
        self.scopes: dict[Loop | Value | None, Scope] = {None: module.body}
        self.axes: tuple[Axis, ...] = ()
        # Values that are read from memory: those of an earlier nest, and of an earlier stage.
        self.reuses: dict[Value, Storage] = {}
        self.takes: dict[Value, Storage] = {}

    def _is_read(self, value: Value) -> bool:
        return value in self.reuses or value in self.takes

    def in_tile(self, scope: Scope, storage: Storage) -> str:
        """Return a pointer to where a stage passes on this vector of a value."""
        place = self.module.once(scope, f"and i64 {scope.names[self.axes[-1], 0]}, {TILE - 1}")
        start = self.module.pointer(storage)
        return self.module.add(scope, f"getelementptr double, ptr {start}, i64 {place}")

    def scope_of(self, value: Value) -> Scope:
        """Return the scope that computes a value."""
        if value.axes:
            return self.scopes[next(x for x in reversed(self.axes) if x in value.axes)]
        return self.scopes[value.loop]

    def name(self, value: Value) -> str:
        """Return a value's name, after writing out whatever it needs."""
        stack = [value]
        while stack:
            top = stack[-1]
            scope = self.scope_of(top)
            if top not in scope.names:
                if top.op != "load" and not self._is_read(top):
                    missing = [x for x in self._operands(top) if x not in self.scope_of(x).names]
                    if missing:
                        stack += reversed(missing)
                        continue
                scope.names[top] = self._written(top, scope)
            stack.pop()
        return self.scope_of(value).names[value]

    def is_lone_product(self, value: Value, user: Value | Write) -> bool:
        """Return whether a product may go unrounded into the sum that alone uses it.

        LLVM would decide that loop by loop, and then x − max(x) need not be 0 at the maximum.
        """
        is_beside = value.axes == frozenset(user.axes) and value.loop is user.loop
        is_lone = self._uses[value] == 1 and value not in self.reuses
        return value.op == "mul" and value.is_float and is_beside and is_lone

    def _fused(self, value: Value) -> int | None:
        """Return which operand of a sum or difference is a product that is fused with it."""
        places = (1, 0) if value.op in ("add", "sub") else ()
        return next((i for i in places if self.is_lone_product(value.args[i], value)), None)

    def _operands(self, value: Value) -> tuple[Value, ...]:
        i = self._fused(value)
        return value.args if i is None else (*value.args[i].args, value.args[1 - i])

    def spread(self, value: Value, lanes: int) -> str:
        """Return a value's name, as a vector if there are lanes."""
        scope = self.scope_of(value)
        name = scope.names.get(value) or self.name(value)
        if scope.lanes == lanes:
            return name
        if value.op == "constant":
            return instructions.vector([value.number] * lanes, value.dtype)
        # Just outside the loop, so that the vector is not kept for longer than it is needed.
        outside = list(self.scopes.values())[-2]
        return self._repeated(outside, name, value.dtype, lanes)

    def _repeated(self, scope: Scope, name: str, dtype: str, lanes: int) -> str:
        kind, once = type_of(dtype, lanes), self.module.once
        first = once(scope, f"insertelement {kind} poison, {type_of(dtype)} {name}, i32 0")
        zeros = f"<{lanes} x i32> zeroinitializer"
        return once(scope, f"shufflevector {kind} {first}, {kind} poison, {zeros}")

    def _written(self, value: Value, scope: Scope) -> str:
        op, dtype, lanes, module = value.op, value.dtype, scope.lanes, self.module
        kind = type_of(dtype, lanes)
        if op == "constant":
            return literal(value.number, dtype)
        if value in self.takes:
            place = self.in_tile(scope, self.takes[value])
            return module.add(scope, f"load {kind}, ptr {place}, align 1")
        if value in self.reuses:
            return self.load(scope, self.reuses[value], flat_index(self.axes)[0])
        if isinstance(value, Load):
            return self.load(scope, value.buffer.storage, value.index)
        if op == "axis":
            first = self._repeated(scope, scope.names[value, 0], INDEX, lanes)
            offsets = instructions.vector(range(lanes), INDEX)
            return module.add(scope, f"add {kind} {first}, {offsets}")
        if op == "after":
            return self.spread(value.args[0], lanes)
        operands = [self.spread(x, lanes) for x in self._operands(value)]
        source = value.args[0].dtype
        if (fused := self._fused(value)) is not None:
            if op == "sub":
                negated = 0 if fused else 2
                operands[negated] = module.operation(scope, "neg", dtype, lanes, operands[negated])
            return module.operation(scope, "fmuladd", dtype, lanes, *operands)
        if isinstance(value, Affine):
            return self._sum(scope, lanes, operands, value.factors, value.offset)
        if op == "select":
            return module.select(scope, lanes, operands[0], kind, *operands[1:])
        if op in ("cast", "bitcast"):
            how = instructions.conversion(source, dtype) if op == "cast" else op
            return module.add(scope, f"{how} {type_of(source, lanes)} {operands[0]} to {kind}")
        if isinstance(value, LibraryCall):
            if op == "rarely":
                return self._rarely(scope, value, *operands)
            return module.add(scope, module.library_call(value.function, lanes, operands))
        if isinstance(value, Fault):
            module.report(scope, self._any(scope, operands[0]), value.error)
            return operands[0]
        return module.operation(scope, op, source, lanes, *operands)

    def _sum(
        self, scope: Scope, lanes: int, names: list[str], factors: tuple[int, ...], offset: int
    ) -> str:
        def number(n: int) -> str:
            return instructions.vector([n] * lanes, INDEX) if lanes else literal(n, INDEX)

        kind, once = type_of(INDEX, lanes), self.module.once
        terms = [
            name if factor == 1 else once(scope, f"mul {kind} {name}, {number(factor)}")
            for name, factor in zip(names, factors, strict=True)
        ]
        total, *rest = terms + ([number(offset)] if offset else [])
        for term in rest:
            total = once(scope, f"add {kind} {total}, {term}")
        return total

    def _any(self, scope: Scope, test: str) -> str:
        if not scope.lanes:
            return test
        bits = self.module.add(scope, f"bitcast <{scope.lanes} x i1> {test} to i{scope.lanes}")
        return self.module.add(scope, f"icmp ne i{scope.lanes} {bits}, 0")

    def _rarely(self, scope: Scope, call: LibraryCall, test: str, usual: str, *args: str) -> str:
        module, kind = self.module, type_of("float64", scope.lanes)
        start, rare, end = (module.new_name() for _ in range(3))
        needed = self._any(scope, test)
        scope.lines += [f"br label {start}", f"{start[1:]}:"]
        scope.lines += [f"br i1 {needed}, label {rare}, label {end}, !prof !0", f"{rare[1:]}:"]
        exact = module.add(scope, module.library_call(call.function, scope.lanes, list(args)))
        mixed = module.select(scope, scope.lanes, test, kind, exact, usual)
        scope.lines += [f"br label {end}", f"{end[1:]}:"]
        return module.add(scope, f"phi {kind} [{usual}, {start}], [{mixed}, {rare}]")

    def lane(self, value: Value, k: int) -> str:
        """Return one lane of a value. Indices are worked out lane by lane, and not as vectors."""
        scope = self.scope_of(value)
        if not scope.lanes:
            return self.name(value)
        if (value, k) not in scope.names:
            scope.names[value, k] = self._written_lane(value, scope, k)
        return scope.names[value, k]

    def _written_lane(self, value: Value, scope: Scope, k: int) -> str:
        module, kind = self.module, type_of(value.dtype)
        match None if self._is_read(value) else value:
            case Axis():
                return self._sum(scope, 0, [scope.names[value, 0]], (1,), k)
            case Affine(factors=factors, offset=offset):
                return self._sum(scope, 0, [self.lane(x, k) for x in value.args], factors, offset)
            case Load(buffer=buffer, index=index) if value.dtype != "bool":
                place = self.address(buffer.storage, index, k)
                return module.add(scope, f"load {kind}, ptr {place}")
            case Value(op="cast", args=[x]) if not x.is_float:
                how = f"{instructions.conversion(x.dtype, value.dtype)} {type_of(x.dtype)}"
                return module.add(scope, f"{how} {self.lane(x, k)} to {kind}")
        return module.lanes_of(scope, self.name(value), type_of(value.dtype, scope.lanes), [k])

    def stride(self, index: Value) -> int | None:
        """Return how far an index moves from one lane to the next, or None if that varies."""
        moving = {x: n for x, n in terms_of(index)[0].items() if self.scope_of(x).lanes}
        return moving.get(self.axes[-1], 0) if moving.keys() <= {self.axes[-1]} else None

    def address(self, storage: Storage, index: Value, k: int = 0) -> str:
        """Return a pointer to an element, in one lane."""
        terms, offset = terms_of(index)
        scope, pointer = self.scope_of(index), self.module.pointer(storage)
        step = f"getelementptr {type_of(in_memory(storage.dtype))}, ptr"
        if scope.lanes:
            offset += k * terms.get(self.axes[-1], 0)
        outer = affine((x, n) for x, n in terms.items() if not self.scope_of(x).lanes)
        if outer.op != "constant":
            moved = self.name(outer)
            pointer = self.module.once(self.scope_of(outer), f"{step} {pointer}, i64 {moved}")
        if inner := {x: n for x, n in terms.items() if self.scope_of(x).lanes}:
            names = [self.lane(x, 0 if x.op == "axis" else k) for x in inner]
            moved = self._sum(scope, 0, names, tuple(inner.values()), 0)
            pointer = self.module.once(scope, f"{step} {pointer}, i64 {moved}")
        return self.module.once(scope, f"{step} {pointer}, i64 {offset}") if offset else pointer

    def load(self, scope: Scope, storage: Storage, index: Value) -> str:
        """Read an element, or one for each lane of the scope."""
        lanes, add, dtype = scope.lanes, self.module.add, in_memory(storage.dtype)
        kind, stride = type_of(dtype, lanes), self.stride(index) if lanes else 1
        if stride in (1, -1):
            place = self.address(storage, index, 0 if stride == 1 else lanes - 1)
            name = add(scope, f"load {kind}, ptr {place}, align 1")
            if stride == -1:
                name = self.module.lanes_of(scope, name, kind, range(lanes)[::-1])
        else:
            name, scalar = "poison", type_of(dtype)
            for k in range(lanes):
                element = add(scope, f"load {scalar}, ptr {self.address(storage, index, k)}")
                name = add(scope, f"insertelement {kind} {name}, {scalar} {element}, i32 {k}")
        if storage.dtype == "bool":
            return add(scope, f"icmp ne {kind} {name}, zeroinitializer")
        return name
