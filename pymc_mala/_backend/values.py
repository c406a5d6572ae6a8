"""Scalars, and the arithmetic on them. Equal expressions are one object.

A scalar may depend on *axes*, and then stands for one value at each position along them. It is
computed in a loop over those axes, several positions at a time.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from pymc_mala._backend.context import current
from pymc_mala._backend.memory import Buffer, Loop, Node, Storage, Write, deepest, filled

Operand: TypeAlias = "Value | float"

INDEX = "int64"
# Costs are about in cycles. What costs this much is stored, where it would be computed repeatedly.
WORTH_STORING = 8
COSTS = {"div": 8, "sqrt": 8, "call": 30, "rarely": 30}
_NO_AXES: frozenset["Value"] = frozenset()
_COMMUTATIVE = {"add", "mul", "and", "or", "xor", "eq", "ne"}
_COMPARISONS = {"lt", "le", "eq", "ne"}
_FOLDS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", *_COMPARISONS)},
    **{"and": operator.and_, "or": operator.or_, "xor": operator.xor, "abs": abs},
    **{"div": np.divide, "max": np.maximum, "min": np.minimum, "sqrt": np.sqrt},
}


class Value(Node):
    """The result of ``op`` on ``args``. ``in_turn`` says that it must wait for its loop's step."""

    __slots__ = ("args", "axes", "cost", "detail", "dtype", "in_turn", "op")

    def __init__(self, op: str, dtype: str, args: tuple["Value", ...], detail: Any) -> None:
        needs: tuple[Node, ...] = (*args, detail) if op == "load" else args
        super().__init__(needs, loop := deepest(needs))
        self.op, self.dtype, self.args, self.detail = op, dtype, args, detail
        axes, cost = _NO_AXES, COSTS.get(op, 1)
        in_turn = op == "load" and loop is not None and detail.loop is loop
        for x in args:
            if x.axes and x.axes is not axes:
                axes = axes | x.axes if axes else x.axes
            in_turn = in_turn or (x.in_turn and x.loop is loop)
        for x in args:
            if x.axes == axes and x.loop is loop:
                cost += x.cost
        self.axes: frozenset[Value] = axes
        self.cost: int = min(cost, 1000) if args else 0
        self.in_turn: bool = in_turn

    @property
    def is_float(self) -> bool:
        """Whether its type is a floating-point one."""
        return self.dtype[0] == "f"

    @property
    def number(self) -> Any:
        """Its value if it is a constant, and otherwise None."""
        return self.detail if self.op == "constant" else None

    def like(self, other: Operand) -> "Value":
        """Return a value as it is, or a number in this one's type."""
        return other if isinstance(other, Value) else constant(other, self.dtype)

    def __add__(self, other: Operand) -> "Value":
        return apply("add", self, self.like(other))

    def __sub__(self, other: Operand) -> "Value":
        return apply("sub", self, self.like(other))

    def __rsub__(self, other: Operand) -> "Value":
        return apply("sub", self.like(other), self)

    def __mul__(self, other: Operand) -> "Value":
        return apply("mul", self, self.like(other))

    def __truediv__(self, other: Operand) -> "Value":
        return apply("div", self, self.like(other))

    def __rtruediv__(self, other: Operand) -> "Value":
        return apply("div", self.like(other), self)

    def __neg__(self) -> "Value":
        return apply("neg", self)

    def __abs__(self) -> "Value":
        return apply("abs", self)

    def __lt__(self, other: Operand) -> "Value":
        return apply("lt", self, self.like(other))

    def __le__(self, other: Operand) -> "Value":
        return apply("le", self, self.like(other))

    def __gt__(self, other: Operand) -> "Value":
        return apply("lt", self.like(other), self)

    def __ge__(self, other: Operand) -> "Value":
        return apply("le", self.like(other), self)

    def __and__(self, other: Operand) -> "Value":
        return apply("and", self, self.like(other))

    def __or__(self, other: Operand) -> "Value":
        return apply("or", self, self.like(other))

    def __invert__(self) -> "Value":
        return apply("xor", self, self.like(-1))

    def __bool__(self) -> bool:
        raise TypeError("A value is known only when the program runs.")

    def equals(self, other: Operand) -> "Value":
        """Compare for equality. ``==`` says whether two values are the same expression."""
        return apply("eq", self, self.like(other))

    def differs(self, other: Operand) -> "Value":
        """Compare for inequality, which holds at NaN."""
        return apply("ne", self, self.like(other))

    __radd__, __rmul__ = __add__, __mul__


def node(op: str, dtype: str, args: tuple[Value, ...] = (), detail: Any = None) -> Value:
    """Return the one value with this description."""
    nodes, key = current().nodes, (op, dtype, args, detail)
    found = nodes.get(key)
    if found is None and op in _COMMUTATIVE:
        found = nodes.get((op, dtype, args[::-1], detail))
    if found is None:
        found = Value(op, dtype, args, detail)
        if op != "affine" and (found.loop is not None or len(found.axes) > 1):
            hoisted = tuple(_hoisted(x, found) for x in args)
            found = found if hoisted == args else Value(op, dtype, hoisted, detail)
        nodes[key] = found
    return found


def constant(number: Any, dtype: str = INDEX) -> Value:
    """Return a number in a type. Whole numbers wrap round, as they do in C."""
    if dtype == "bool":
        number = bool(number)
    elif dtype[0] == "f":
        number = float(number if dtype == "float64" else np.float32(number))
    elif not 0 <= (number := int(number)) < 128:
        number = int(np.uint64(number % 2**64).astype(dtype))
    nodes, key = current().nodes, (dtype, repr(number))  # which tells 0.0 from −0.0
    if key not in nodes:
        nodes[key] = Value("constant", dtype, (), number)
    return nodes[key]


def axis(length: int, occurrence: int = 0) -> Value:
    """Return the position along an axis. Tensors with the same axes are computed in one loop."""
    value = node("axis", INDEX, (), (length, occurrence))
    value.axes = value.axes or frozenset([value])
    return value


def leaf(op: str, dtype: str, loop: Loop, in_turn: bool = True) -> Value:
    """Return a new value that a loop gives to each of its steps."""
    value = Value(op, dtype, (), None)
    value.loop, value.in_turn = loop, in_turn
    return value


def terms_of(index: Value) -> tuple[dict[Value, int], int]:
    """Return an index as the multiples of other values in it, and a constant."""
    if index.op == "affine":
        return dict(zip(index.args, index.detail[0], strict=True)), index.detail[1]
    return ({}, index.detail) if index.op == "constant" else ({index: 1}, 0)


def affine(terms: Iterable[tuple[Value, int]], offset: int = 0) -> Value:
    """Return the sum of multiples of indices."""
    total: dict[Value, int] = {}
    for index, factor in terms:
        own, shift = terms_of(index)
        offset += factor * shift
        for x, multiple in own.items():
            total[x] = total.get(x, 0) + factor * multiple
    total = {x: multiple for x, multiple in total.items() if multiple}
    if not total:
        return constant(offset)
    if offset == 0 and list(total.values()) == [1]:
        return next(iter(total))
    return node("affine", INDEX, tuple(total), (tuple(total.values()), offset))


def apply(op: str, *args: Value) -> Value:
    """Return an operation on values of one type."""
    first, dtype = args[0], "bool" if op in _COMPARISONS else args[0].dtype
    folds = op in _FOLDS and (first.is_float or op != "div")
    if folds and first.op == "constant" and args[-1].op == "constant":
        kind = np.dtype(first.dtype).type
        return constant(_FOLDS[op](*[kind(x.detail) for x in args]), dtype)
    if op in _COMMUTATIVE and first.op == "constant":
        args = args[::-1]
    simpler = _simplified(op, args[0], args[-1])
    if simpler is None and first.is_float and current().in_gradient:
        simpler = _rearranged(op, args[0], args[-1])
    return node(op, dtype, args) if simpler is None else simpler


def _simplified(op: str, x: Value, y: Value) -> Value | None:
    """Return the same result with less work, if there is a way. A constant operand is ``y``."""
    number = y.number
    if x.dtype == INDEX:
        if op in ("add", "sub"):
            return affine([(x, 1), (y, 1 if op == "add" else -1)])
        if op == "neg" or (op == "mul" and number is not None):
            return affine([(x, -1 if op == "neg" else number)])
    if (op in ("add", "sub", "or", "xor") and number == 0) or (
        op in ("mul", "div") and number == 1
    ):
        return x
    if x.dtype == "bool" and op in ("and", "or") and (number is not None or x is y):
        return x if number is (op == "and") else y
    if op == "mul" and number == -1:
        return -x
    if (
        op == "div"
        and x.is_float
        and number
        and math.frexp(number)[0] == 0.5
        and 2**-99 < number < 2**99
    ):
        return x * (1 / number)
    if op == "neg" and x.op == "neg":
        return x.args[0]
    if op == "abs" and x.op in ("neg", "abs") and x.is_float:
        return abs(x.args[0])
    if op in ("eq", "le") and x is y and not x.is_float:
        return constant(True, "bool")
    return None


_Mask = tuple[Value, int]  # a condition, and the place of the choice that is not 0


def _masked(x: Value) -> _Mask | None:
    """If a value is a choice between 0 and something, return its mask."""
    if x.op == "select":
        for place in (1, 2):
            if x.args[3 - place].number == 0:
                return x.args[0], place
    return None


def _with_mask(x: Value, mask: _Mask) -> Value:
    return select(mask[0], *((x, 0) if mask[1] == 1 else (0, x)))


def _without_mask(x: Value, mask: _Mask) -> Value | None:
    """Take one mask off a value, also from under others. Return None if it has no such mask."""
    if (own := _masked(x)) is None:
        return None
    if own == mask:
        return x.args[own[1]]
    inner = _without_mask(x.args[own[1]], mask)
    return None if inner is None else _with_mask(inner, own)


def _masked_sum(op: str, x: Value, y: Value) -> Value | None:
    """Return a sum or a difference under a mask that both terms have, if there is one."""
    layer = x
    while (mask := _masked(layer)) is not None:
        first, second = _without_mask(x, mask), _without_mask(y, mask)
        if first is not None and second is not None:
            return _with_mask(apply(op, first, second), mask)
        layer = layer.args[mask[1]]
    return None


def _rearranged(op: str, x: Value, y: Value) -> Value | None:
    """Simplify a gradient as PyTensor would: above all, a branch not taken contributes 0."""
    if (op == "mul" and y.number == 0) or (op == "div" and x.number == 0):
        return x.like(0)
    if op == "sub" and x.number == 0:
        return -y
    if op in ("add", "sub"):
        return _masked_sum(op, x, y)
    if op not in ("mul", "div", "neg"):
        return None
    for own, other in ((x, y), (y, x)) if op == "mul" else ((x, y),):
        if (mask := _masked(own)) is not None:
            operands = own.args[mask[1]], other
            return _with_mask(apply(op, *operands[: 1 if op == "neg" else 2]), mask)
        if op == "mul" and (kept := _cancelled(own, other)) is not None:
            return kept
    if op != "div":
        return None
    if x.number != 1:  # a division costs ten products, and the same divisors come again and again
        return x * (1 / y)
    if y.op == "div" and y.args[0].number == 1:
        return y.args[1]
    if y.op == "mul" and y.args[0] is y.args[1]:
        return (1 / y.args[0]) * (1 / y.args[0])
    return -(1 / y.args[0]) if y.op == "neg" else None


def _cancelled(product: Value, factor: Value) -> Value | None:
    """Return a product times a factor, if that is the reciprocal of one of its own."""

    def undoes(x: Value) -> bool:
        pairs = (x, factor), (factor, x)
        return any(a.op == "div" and a.args[0].number == 1 and a.args[1] is b for a, b in pairs)

    if undoes(product):
        return product.like(1)
    if product.op == "mul":
        return next((a for a, b in (product.args, product.args[::-1]) if undoes(b)), None)
    return None


def select(condition: Value, yes: Operand, no: Operand) -> Value:
    """Return one of two values. Both are computed. If both are numbers, they are float64."""
    typed = next((x for x in (yes, no) if isinstance(x, Value)), None)
    yes, no = (constant(x, "float64") if typed is None else typed.like(x) for x in (yes, no))
    if condition.op == "constant" or yes is no:
        return yes if condition.detail else no
    if condition.op == "xor" and condition.args[1].number is True:
        return select(condition.args[0], no, yes)
    yes = yes.args[1] if yes.op == "select" and yes.args[0] is condition else yes
    no = no.args[2] if no.op == "select" and no.args[0] is condition else no
    return node("select", yes.dtype, (condition, yes, no))


def cast(x: Value, dtype: str) -> Value:
    """Convert as NumPy does. What no int64 can hold becomes the least one."""
    if x.dtype == dtype:
        return x
    if x.op == "constant":
        return constant(np.array(x.detail, x.dtype).astype(dtype), dtype)
    if dtype == "bool":
        return x.args[0] if x.op == "cast" and x.args[0].dtype == "bool" else x.differs(0)
    if x.op == "load" and dtype[0] == "f" and (data := x.detail.storage.data) is not None:
        nodes, key = current().nodes, (x.detail, dtype)
        if key not in nodes:
            nodes[key] = holding(data.astype(dtype))
        return load(nodes[key], x.args[0])
    if x.is_float and dtype[0] != "f":
        wide = "uint64" if dtype == "uint64" else INDEX
        fits = (x > -1) & (x < 2.0**64) if dtype == "uint64" else abs(x) < 2.0**63
        return cast(select(fits, node("cast", wide, (x,)), -(2**63)), dtype)
    return node("cast", dtype, (x,))


def holding(data: np.ndarray) -> Buffer:
    """Return a buffer over a C-contiguous array, which nothing changes."""
    return Buffer(Storage(data.dtype.name, data.size, data))


def load(buffer: Buffer, index: Value) -> Value:
    """Return an element of a buffer. The index must be in range, whatever the program's input."""
    return node("load", buffer.storage.dtype, (index,), buffer)


def failing(value: Value, condition: Value, error: Exception) -> Value:
    """Return a value whose use raises an error if a condition holds. The program still runs on."""
    if condition.number is False:
        return value
    nodes, key = current().nodes, (type(error).__name__, str(error))
    fault = node("fault", "bool", (condition,), nodes.setdefault(key, error))
    fault.may_fail = True
    return node("after", value.dtype, (value, fault))


def flat_index(axes: Sequence[Value]) -> tuple[Value, int]:
    """Return the position in an array over some axes, the last innermost, and that array's size."""
    terms, size = [], 1
    for each in reversed(axes):
        terms.append((each, size))
        size *= each.detail[0]
    return affine(terms), size


def in_memory(value: Value) -> tuple[Buffer, Value]:
    """Return a buffer that holds a value for each position along its axes, and the index in it."""
    index, size = flat_index(sorted(value.axes, key=lambda x: x.detail))
    nodes, key = current().nodes, ("in memory", value)
    if key not in nodes:
        nodes[key] = filled(Storage(value.dtype, size), [Write(index, value)])
    return nodes[key], index


def _hoisted(x: Value, user: Value) -> Value:
    """Return an operand, or where it is found after it has been computed for all its users."""
    if x.cost < WORTH_STORING:
        return x
    if x.axes:
        return load(*in_memory(x)) if x.axes != user.axes or x.loop is not user.loop else x
    return ahead(x) if x.loop is user.loop and (user.in_turn or user.axes) else x


def ahead(x: Value) -> Value:
    """Compute a value for all the steps of its loop at once, if it need not wait for any."""
    loop = x.loop
    if loop is None or x.in_turn or x.axes or x.cost < WORTH_STORING:
        return x
    new = current().nodes.setdefault(("ahead", loop), {loop.step: axis(loop.count.detail)})
    stack = [x]
    while stack:
        top = stack[-1]
        if missing := [y for y in top.args if y.loop is loop and y not in new]:
            stack += missing
        elif stack.pop() not in new:
            new[top] = _rebuilt(top, tuple(new.get(y, y) for y in top.args))
    return load(in_memory(new[x])[0], loop.step) if new[x].axes else new[x]


def _rebuilt(old: Value, args: tuple[Value, ...]) -> Value:
    if old.op == "affine":
        return affine(zip(args, old.detail[0], strict=True), old.detail[1])
    if old.op == "call":
        return old.detail(*args)
    new = node(old.op, old.dtype, args, old.detail)
    new.may_fail = old.may_fail
    return new
