"""Write out scalars, each in the outermost block that can compute it.

In an innermost loop, one that depends on the loop's axis is a vector with a lane for each position.
"""

from collections.abc import Mapping

from pymc_mala._backend import instructions
from pymc_mala._backend.fission import TILE
from pymc_mala._backend.instructions import in_memory, literal, type_of
from pymc_mala._backend.memory import Loop, Node, Storage, Write
from pymc_mala._backend.module import BasicBlock, Module
from pymc_mala._backend.values import INDEX, Value, affine, flat_index, terms_of


class Expressions:
    """``blocks`` has the open block of each sequential loop, and of each axis, outermost first."""

    def __init__(self, module: Module, uses: Mapping[Node, int]) -> None:
        self.module, self._uses = module, uses
        self.blocks: dict[Loop | Value | None, BasicBlock] = {None: module.body}
        self.axes: tuple[Value, ...] = ()
        # Values that are read from memory: those of an earlier nest, and of an earlier stage.
        self.reuses: dict[Value, Storage] = {}
        self.takes: dict[Value, Storage] = {}

    def _is_read(self, value: Value) -> bool:
        return value in self.reuses or value in self.takes

    def in_tile(self, block: BasicBlock, storage: Storage) -> str:
        """Return a pointer to where a stage passes on this vector of a value."""
        place = self.module.once(block, f"and i64 {block.names[self.axes[-1], 0]}, {TILE - 1}")
        return self.module.add(
            block, f"getelementptr double, ptr {self.module.pointer(storage)}, i64 {place}"
        )

    def block_of(self, value: Value) -> BasicBlock:
        """Return the block that computes a value."""
        if value.axes:
            return self.blocks[next(x for x in reversed(self.axes) if x in value.axes)]
        return self.blocks[value.loop]

    def name(self, value: Value) -> str:
        """Return a value's name, after writing out whatever it needs."""
        stack = [value]
        while stack:
            top = stack[-1]
            block = self.block_of(top)
            if top not in block.names:
                if top.op != "load" and not self._is_read(top):
                    missing = [x for x in self._operands(top) if x not in self.block_of(x).names]
                    if missing:
                        stack += reversed(missing)
                        continue
                block.names[top] = self._written(top, block)
            stack.pop()
        return self.block_of(value).names[value]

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
        block = self.block_of(value)
        name = block.names.get(value) or self.name(value)
        if block.lanes == lanes:
            return name
        if value.op == "constant":
            return instructions.vector([name] * lanes, value.dtype)
        # Just outside the loop, so that the vector is not kept for longer than it is needed.
        outside = list(self.blocks.values())[-2]
        return self._repeated(outside, name, value.dtype, lanes)

    def _repeated(self, block: BasicBlock, name: str, dtype: str, lanes: int) -> str:
        kind, once = type_of(dtype, lanes), self.module.once
        first = once(block, f"insertelement {kind} poison, {type_of(dtype)} {name}, i32 0")
        return once(
            block, f"shufflevector {kind} {first}, {kind} poison, <{lanes} x i32> zeroinitializer"
        )

    def _written(self, value: Value, block: BasicBlock) -> str:
        op, dtype, lanes, module = value.op, value.dtype, block.lanes, self.module
        kind = type_of(dtype, lanes)
        if op == "constant":
            return literal(value.detail, dtype)
        if value in self.takes:
            return module.add(
                block, f"load {kind}, ptr {self.in_tile(block, self.takes[value])}, align 1"
            )
        if value in self.reuses:
            return self.load(block, self.reuses[value], flat_index(self.axes)[0])
        if op == "load":
            return self.load(block, value.detail.storage, value.args[0])
        if op == "axis":
            first = self._repeated(block, block.names[value, 0], INDEX, lanes)
            steps = instructions.vector([*map(str, range(lanes))], INDEX)
            return module.add(block, f"add {kind} {first}, {steps}")
        if op == "after":
            return self.spread(value.args[0], lanes)
        operands = [self.spread(x, lanes) for x in self._operands(value)]
        source = value.args[0].dtype
        if (fused := self._fused(value)) is not None:
            if op == "sub":
                negated = 0 if fused else 2
                operands[negated] = module.operation(block, "neg", dtype, lanes, operands[negated])
            return module.operation(block, "fmuladd", dtype, lanes, *operands)
        if op == "affine":
            return self._sum(block, lanes, operands, *value.detail)
        if op == "select":
            test, yes, no = operands
            return module.add(
                block, f"select {type_of('bool', lanes)} {test}, {kind} {yes}, {kind} {no}"
            )
        if op in ("cast", "bitcast"):
            how = instructions.conversion(source, dtype) if op == "cast" else op
            return module.add(block, f"{how} {type_of(source, lanes)} {operands[0]} to {kind}")
        if op == "call":
            return module.add(block, module.library_call(value.detail, lanes, operands))
        if op == "rarely":
            return self._rarely(block, value, *operands)
        if op == "fault":
            module.report(block, self._any(block, operands[0]), value.detail)
            return operands[0]
        return module.operation(block, op, source, lanes, *operands)

    def _sum(
        self, block: BasicBlock, lanes: int, names: list[str], factors: tuple[int, ...], offset: int
    ) -> str:
        def number(n: int) -> str:
            return (
                instructions.vector([literal(n, INDEX)] * lanes, INDEX)
                if lanes
                else literal(n, INDEX)
            )

        kind, once = type_of(INDEX, lanes), self.module.once
        terms = [
            name if factor == 1 else once(block, f"mul {kind} {name}, {number(factor)}")
            for name, factor in zip(names, factors, strict=True)
        ]
        total, *rest = terms + ([number(offset)] if offset else [])
        for term in rest:
            total = once(block, f"add {kind} {total}, {term}")
        return total

    def _any(self, block: BasicBlock, test: str) -> str:
        if not block.lanes:
            return test
        bits = self.module.add(block, f"bitcast <{block.lanes} x i1> {test} to i{block.lanes}")
        return self.module.add(block, f"icmp ne i{block.lanes} {bits}, 0")

    def _rarely(
        self, block: BasicBlock, value: Value, test: str, usual: str, *operands: str
    ) -> str:
        module, kind = self.module, type_of("float64", block.lanes)
        start, rare, end = (module.new_name() for _ in range(3))
        needed = self._any(block, test)
        block.lines += [f"br label {start}", f"{start[1:]}:"]
        block.lines += [f"br i1 {needed}, label {rare}, label {end}, !prof !0", f"{rare[1:]}:"]
        exact = module.add(block, module.library_call(value.detail, block.lanes, list(operands)))
        mixed = module.add(
            block, f"select {type_of('bool', block.lanes)} {test}, {kind} {exact}, {kind} {usual}"
        )
        block.lines += [f"br label {end}", f"{end[1:]}:"]
        return module.add(block, f"phi {kind} [{usual}, {start}], [{mixed}, {rare}]")

    def lane(self, value: Value, k: int) -> str:
        """Return one lane of a value. Indices are worked out lane by lane, and not as vectors."""
        block = self.block_of(value)
        if not block.lanes:
            return self.name(value)
        if (value, k) not in block.names:
            op = "" if self._is_read(value) else value.op
            if op == "axis":
                name = self._sum(block, 0, [block.names[value, 0]], (1,), k)
            elif op == "affine":
                name = self._sum(block, 0, [self.lane(x, k) for x in value.args], *value.detail)
            elif op == "load" and value.dtype != "bool":
                place = self.address(value.detail.storage, value.args[0], k)
                name = self.module.add(block, f"load {type_of(value.dtype)}, ptr {place}")
            elif op == "cast" and not value.args[0].is_float:
                source = value.args[0].dtype
                how = f"{instructions.conversion(source, value.dtype)} {type_of(source)}"
                name = self.module.add(
                    block, f"{how} {self.lane(value.args[0], k)} to {type_of(value.dtype)}"
                )
            else:
                whole = f"{type_of(value.dtype, block.lanes)} {self.name(value)}"
                name = self.module.add(block, f"extractelement {whole}, i32 {k}")
            block.names[value, k] = name
        return block.names[value, k]

    def stride(self, index: Value) -> int | None:
        """Return how far an index moves from one lane to the next, or None if that varies."""
        moving = {x: n for x, n in terms_of(index)[0].items() if self.block_of(x).lanes}
        return moving.get(self.axes[-1], 0) if moving.keys() <= {self.axes[-1]} else None

    def address(self, storage: Storage, index: Value, k: int = 0) -> str:
        """Return a pointer to an element, in one lane."""
        terms, offset = terms_of(index)
        block, pointer = self.block_of(index), self.module.pointer(storage)
        step = f"getelementptr {type_of(in_memory(storage.dtype))}, ptr"
        if block.lanes:
            offset += k * terms.get(self.axes[-1], 0)
        outer = affine((x, n) for x, n in terms.items() if not self.block_of(x).lanes)
        if outer.op != "constant":
            pointer = self.module.once(
                self.block_of(outer), f"{step} {pointer}, i64 {self.name(outer)}"
            )
        if inner := {x: n for x, n in terms.items() if self.block_of(x).lanes}:
            names = [self.lane(x, 0 if x.op == "axis" else k) for x in inner]
            moved = self._sum(block, 0, names, tuple(inner.values()), 0)
            pointer = self.module.once(block, f"{step} {pointer}, i64 {moved}")
        return self.module.once(block, f"{step} {pointer}, i64 {offset}") if offset else pointer

    def reversed(self, block: BasicBlock, name: str, kind: str) -> str:
        """Return a vector with its lanes in the other order."""
        order = instructions.vector([*map(str, range(block.lanes))][::-1], "int32")
        return self.module.add(
            block, f"shufflevector {kind} {name}, {kind} poison, <{block.lanes} x i32> {order}"
        )

    def load(self, block: BasicBlock, storage: Storage, index: Value) -> str:
        """Read an element, or one for each lane of the block."""
        lanes, add, dtype = block.lanes, self.module.add, in_memory(storage.dtype)
        kind, stride = type_of(dtype, lanes), self.stride(index) if lanes else 1
        if stride in (1, -1):
            place = self.address(storage, index, 0 if stride == 1 else lanes - 1)
            name = add(block, f"load {kind}, ptr {place}, align 1")
            name = name if stride == 1 else self.reversed(block, name, kind)
        else:
            name, scalar = "poison", type_of(dtype)
            for k in range(lanes):
                element = add(block, f"load {scalar}, ptr {self.address(storage, index, k)}")
                name = add(block, f"insertelement {kind} {name}, {scalar} {element}, i32 {k}")
        if storage.dtype == "bool":
            return add(block, f"icmp ne {kind} {name}, zeroinitializer")
        return name
