"""Scalars, and the arithmetic on them. Equal expressions are one object.

A scalar may depend on *axes*, and then stands for one value at each position along them. It is
computed in a loop over those axes, several positions at a time.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from pymc_mala._backend.context import UnsupportedError, cached, current
from pymc_mala._backend.memory import Buffer, Loop, Node, Storage, Write, deepest, filled

Operand: TypeAlias = "Value | float"
_Kind = TypeVar("_Kind", bound="Value")

INDEX = "int64"
# Costs are about in cycles. What costs this much is stored, where it would be computed repeatedly.
WORTH_STORING = 8
COSTS = {"div": 8, "sqrt": 8, "call": 30, "rarely": 30}
_NO_AXES: frozenset["Axis"] = frozenset()
_COMMUTATIVE = {"add", "mul", "and", "or", "xor", "eq", "ne"}
_NEUTRAL = {"add": 0, "sub": 0, "or": 0, "xor": 0, "mul": 1, "div": 1}
_COMPARISONS = {"lt", "le", "eq", "ne"}
_FOLDS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", *_COMPARISONS)},
    **{"and": operator.and_, "or": operator.or_, "xor": operator.xor, "abs": abs},
    **{"div": np.divide, "max": np.maximum, "min": np.minimum, "sqrt": np.sqrt},
}


def _binary(op: str, swapped: bool = False) -> Callable[["Value", Operand], "Value"]:
    def method(x: "Value", y: Operand) -> "Value":
        return apply(op, x.like(y), x) if swapped else apply(op, x, x.like(y))

    return method


class Value(Node):
    """The result of ``op`` on ``args``. If it ``is_loop_carried``, it waits for earlier steps."""

    __slots__ = ("args", "axes", "cost", "dtype", "is_loop_carried", "op")
    number: Any = None  # unless it is a constant

    def __init__(self, op: str, dtype: str, *args: "Value", reads: Buffer | None = None) -> None:
        needs: tuple[Node, ...] = args if reads is None else (*args, reads)
        super().__init__(needs, loop := deepest(needs))
        self.op, self.dtype, self.args = op, dtype, args
        axes, cost = _NO_AXES, COSTS.get(op, 1)
        is_carried = loop is not None and reads is not None and reads.loop is loop
        for x in args:
            if x.axes and x.axes is not axes:
                axes = axes | x.axes if axes else x.axes
            is_carried = is_carried or (x.is_loop_carried and x.loop is loop)
        for x in args:
            if x.axes == axes and x.loop is loop:
                cost += x.cost
        self.axes: frozenset[Axis] = axes
        self.cost: int = min(cost, 1000) if args else 0
        self.is_loop_carried: bool = is_carried

    @property
    def is_float(self) -> bool:
        """Whether its type is a floating-point one."""
        return self.dtype[0] == "f"

    def with_args(self, *args: "Value") -> "Value":
        """Return the same operation on other values."""
        return node(self.op, self.dtype, args)

    def like(self, other: Operand) -> "Value":
        """Return a value as it is, or a number in this one's type."""
        return other if isinstance(other, Value) else constant(other, self.dtype)

    __add__ = __radd__ = _binary("add")
    __mul__ = __rmul__ = _binary("mul")
    __sub__, __rsub__ = _binary("sub"), _binary("sub", swapped=True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", swapped=True)
    __lt__, __gt__ = _binary("lt"), _binary("lt", swapped=True)
    __le__, __ge__ = _binary("le"), _binary("le", swapped=True)
    __and__, __or__ = _binary("and"), _binary("or")
    # ``==`` says whether two values are the same expression. NaN differs from everything.
    equals, differs = _binary("eq"), _binary("ne")

    def __neg__(self) -> "Value":
        return apply("neg", self)

    def __abs__(self) -> "Value":
        return apply("abs", self)

    def __invert__(self) -> "Value":
        return apply("xor", self, self.like(-1))

    def __bool__(self) -> bool:
        raise TypeError("A value is known only when the program runs.")


class Constant(Value):
    """A ``number`` that is part of the code."""

    def __init__(self, number: float, dtype: str) -> None:
        super().__init__("constant", dtype)
        self.number = number


class Axis(Value):
    """The position along an axis. One of a higher ``rank`` is an inner loop to one of a lower."""

    def __init__(self, length: int, occurrence: int) -> None:
        super().__init__("axis", INDEX)
        self.length, self.rank, self.axes = length, (length, occurrence), frozenset([self])


class Affine(Value):
    """The sum of an ``offset`` and of each argument times one of the ``factors``."""

    def __init__(self, factors: tuple[int, ...], offset: int, *args: Value) -> None:
        super().__init__("affine", INDEX, *args)
        self.factors, self.offset = factors, offset

    def with_args(self, *args: Value) -> Value:
        return affine(zip(args, self.factors, strict=True), self.offset)


class Load(Value):
    """The element of a ``buffer`` at an ``index``."""

    def __init__(self, buffer: Buffer, index: Value) -> None:
        super().__init__("load", buffer.storage.dtype, index, reads=buffer)
        self.buffer, self.index = buffer, index

    def with_args(self, *args: Value) -> Value:
        return load(self.buffer, *args)


class Fault(Value):
    """A condition under which the program reports an ``error``."""

    def __init__(self, error: Exception, condition: Value) -> None:
        super().__init__("fault", "bool", condition)
        self.error, self.may_fail = error, True

    def with_args(self, *args: Value) -> Value:
        return interned(Fault, (self.error,), args)


def interned(kind: type[_Kind], fields: tuple[Any, ...], args: tuple[Value, ...]) -> _Kind:
    """Return the one value that is ``kind(*fields, *args)``."""
    values: dict[Any, Any] = current().values
    if (found := values.get(key := (kind, fields, args))) is None:
        found = kind(*fields, *args)
        if kind is not Affine and (found.loop is not None or len(found.axes) > 1):
            hoisted = tuple(_hoisted(x, found) for x in args)
            found = found if hoisted == args else kind(*fields, *hoisted)
        values[key] = found
    return found


def node(op: str, dtype: str, args: tuple[Value, ...]) -> Value:
    """Return an operation as it is written, or with its operands swapped if that is made."""
    if op in _COMMUTATIVE and (Value, (op, dtype), args[::-1]) in current().values:
        args = args[::-1]
    return interned(Value, (op, dtype), args)


def constant(number: Any, dtype: str = INDEX) -> Value:
    """Return a number in a type. Whole numbers wrap round, as they do in C."""
    if dtype == "bool":
        number = bool(number)
    elif dtype[0] == "f":
        number = float(number if dtype == "float64" else np.float32(number))
    elif dtype[0] == "c":
        raise UnsupportedError(f"has values of type {dtype}")
    elif not 0 <= (number := int(number)) < 128:
        number = int(np.uint64(number % 2**64).astype(dtype))
    values, key = current().values, (dtype, repr(number))  # which tells 0.0 from −0.0
    if key not in values:
        values[key] = Constant(number, dtype)
    return values[key]


def axis(length: int, occurrence: int = 0) -> Axis:
    """Return the position along an axis. Tensors with the same axes are computed in one loop."""
    return interned(Axis, (length, occurrence), ())


def leaf(op: str, dtype: str, loop: Loop, is_loop_carried: bool = True) -> Value:
    """Return a new value that a loop gives to each of its steps."""
    value = Value(op, dtype)
    value.loop, value.is_loop_carried = loop, is_loop_carried
    return value


def terms_of(index: Value) -> tuple[dict[Value, int], int]:
    """Return an index as the multiples of other values in it, and a constant."""
    if isinstance(index, Affine):
        return dict(zip(index.args, index.factors, strict=True)), index.offset
    return ({}, index.number) if index.op == "constant" else ({index: 1}, 0)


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
    return interned(Affine, (tuple(total.values()), offset), tuple(total))


def apply(op: str, *args: Value) -> Value:
    """Return an operation on values of one type."""
    first, dtype = args[0], "bool" if op in _COMPARISONS else args[0].dtype
    folds = op in _FOLDS and (first.is_float or op != "div")
    if folds and first.op == "constant" and args[-1].op == "constant":
        kind = np.dtype(first.dtype).type
        return constant(_FOLDS[op](*[kind(x.number) for x in args]), dtype)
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
    if op in _NEUTRAL and number == _NEUTRAL[op]:
        return x
    if x.dtype == "bool" and op in ("and", "or") and (number is not None or x is y):
        return x if number is (op == "and") else y
    if op == "mul" and number == -1:
        return -x
    if op == "div" and x.is_float and number and math.frexp(number)[0] == 0.5:
        return x * (1 / number) if 2**-99 < number < 2**99 else None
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
        return yes if condition.number else no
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
        return constant(np.array(x.number, x.dtype).astype(dtype), dtype)
    if dtype == "bool":
        return x.args[0] if x.op == "cast" and x.args[0].dtype == "bool" else x.differs(0)
    if isinstance(x, Load) and dtype[0] == "f" and x.buffer.storage.data is not None:
        return load(_converted_data(x.buffer, dtype), x.index)
    if x.is_float and dtype[0] != "f":
        wide = "uint64" if dtype == "uint64" else INDEX
        fits = (x > -1) & (x < 2.0**64) if dtype == "uint64" else abs(x) < 2.0**63
        return cast(select(fits, node("cast", wide, (x,)), -(2**63)), dtype)
    return node("cast", dtype, (x,))


@cached
def _converted_data(buffer: Buffer, dtype: str) -> Buffer:
    return holding(np.array(buffer.storage.data, dtype))


def holding(data: np.ndarray) -> Buffer:
    """Return a buffer over a C-contiguous array, which nothing changes."""
    return Buffer(Storage(data.dtype.name, data.size, data))


def load(buffer: Buffer, index: Value) -> Value:
    """Return an element of a buffer. The index must be in range, whatever the program's input."""
    return interned(Load, (buffer,), (index,))


def failing(value: Value, condition: Value, error: Exception) -> Value:
    """Return a value whose use raises an error if a condition holds. The program still runs on."""
    if condition.number is False:
        return value
    error = current().errors.setdefault((type(error), str(error)), error)
    return node("after", value.dtype, (value, interned(Fault, (error,), (condition,))))


def flat_index(axes: Sequence[Axis]) -> tuple[Value, int]:
    """Return the position in an array over some axes, the last innermost, and that array's size."""
    terms, size = [], 1
    for each in reversed(axes):
        terms.append((each, size))
        size *= each.length
    return affine(terms), size


@cached
def _in_memory(value: Value) -> tuple[Buffer, Value]:
    """Return a buffer that holds a value for each position along its axes, and the index in it."""
    index, size = flat_index(sorted(value.axes, key=lambda x: x.rank))
    return filled(Storage(value.dtype, size), [Write(index, value)]), index


def _hoisted(x: Value, user: Value) -> Value:
    """Return an operand, or where it is found after it has been computed for all its users."""
    if x.cost < WORTH_STORING:
        return x
    if x.axes:
        return load(*_in_memory(x)) if x.axes != user.axes or x.loop is not user.loop else x
    return precomputed(x) if x.loop is user.loop and (user.is_loop_carried or user.axes) else x


def precomputed(x: Value) -> Value:
    """Compute a value for all the steps of its loop at once, if it need not wait for any."""
    loop = x.loop
    if loop is None or x.is_loop_carried or x.axes or x.cost < WORTH_STORING:
        return x
    new, stack = _over_all_steps(loop), [x]
    while stack:
        top = stack[-1]
        if missing := [y for y in top.args if y.loop is loop and y not in new]:
            stack += missing
        elif stack.pop() not in new:
            new[top] = top.with_args(*[new.get(y, y) for y in top.args])
    return load(_in_memory(new[x])[0], loop.counter) if new[x].axes else new[x]


@cached
def _over_all_steps(loop: Loop) -> dict[Value, Value]:
    """Return the values of a loop that have a version along an axis. The caller adds to them."""
    return {loop.counter: axis(loop.count.number)}
