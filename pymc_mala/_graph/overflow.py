"""Find arithmetic on booleans and narrow integers whose result does not fit its type.

PyTensor gives such a result no single value. True + True is 1 in NumPy and in C, and 2 in numba
until it is stored in an array. Its rewrites also merge a narrow sum into a wider one around it.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.extra_ops import CumOp

_Span = tuple[float, float]

_EXACT: dict[str, Callable[..., np.ndarray]] = {
    "Add": lambda *xs: functools.reduce(np.add, xs),
    "Mul": lambda *xs: functools.reduce(np.multiply, xs),
    "Sub": np.subtract,
    "Neg": np.negative,
    "Sqr": np.square,
    "Abs": np.abs,
    "Pow": np.power,
}
_MOVES = "DimShuffle", "Reshape", "SpecifyShape", "Alloc", "Subtensor", "AdvancedSubtensor"
# Rewrites merge neighbouring Ops of one family.
_FAMILIES = {"Add", "Sub", "Neg"}, {"Mul", "TrueDiv", "Neg"}


def _name(node: Apply) -> str:
    return type(getattr(node.op, "scalar_op", node.op)).__name__


def _limits(variable: Variable) -> _Span | None:
    """Return the least and the greatest value of a narrow type, and None for any other."""
    dtype = getattr(variable.type, "dtype", "")
    if dtype == "bool":
        return 0, 1
    is_narrow = dtype.startswith(("int", "uint")) and dtype != "int64"
    return (np.iinfo(dtype).min, np.iinfo(dtype).max) if is_narrow else None


def can_overflow(node: Apply) -> bool:
    """Return whether a node does arithmetic in a narrow type."""
    is_arithmetic = _name(node) in _EXACT or isinstance(node.op, CumOp)
    return is_arithmetic and _limits(node.outputs[0]) is not None


def adds_booleans(node: Apply) -> bool:
    """Return whether a node's result is a count that its type says is a boolean."""
    adds = _name(node) == "Add" or (isinstance(node.op, CumOp) and node.op.mode == "add")
    return adds and node.outputs[0].type.dtype == "bool"


def overflows(node: Apply, inputs: Sequence[np.ndarray]) -> bool:
    """Return whether a node for which ``can_overflow`` holds does so on these inputs."""
    wide = [np.asarray(x, float) for x in inputs]
    with np.errstate(all="ignore"):
        if isinstance(op := node.op, CumOp):
            exact = (np.cumsum if op.mode == "add" else np.cumprod)(wide[0], axis=op.axis)
        else:
            exact = _EXACT[_name(node)](*wide)
    return bool(np.size(exact)) and not _fits(node, (np.min(exact), np.max(exact)))


def _fits(node: Apply, span: _Span) -> bool:
    least, greatest = _limits(node.outputs[0]) or (-math.inf, math.inf)
    return least <= span[0] and span[1] <= greatest


class Overflows:
    """Follows a graph in order, and says where the result of an overflow depends on the compiler.

    ``widens`` is whether that is numba. Integers that the parameters move are followed by their
    least and greatest values, from comparisons and data. Those of unknown size are taken to fit.
    """

    def __init__(self, widens: bool) -> None:
        self._widens = widens
        self._spans: dict[Variable, _Span] = {}
        self._overflowed: dict[Variable, str] = {}  # by the name of the Op

    def is_in_doubt(
        self, node: Apply, data: Sequence[np.ndarray | None], shape: Sequence[int], folded: bool
    ) -> bool:
        """Take the next node, with those inputs that are data, and the shape of its first input.

        It is ``folded`` if all are constants, which PyTensor computes with NumPy.
        """
        name, output = _name(node), node.outputs[0]
        read = node.inputs[1:] if name == "Switch" else node.inputs  # any count is true
        sources = [self._overflowed[x] for x in read if x in self._overflowed]
        if sources and name == "DimShuffle":
            self._overflowed[output] = sources[0]
        elif sources and (self._widens or any({name, x} <= y for x in sources for y in _FAMILIES)):
            return True
        if _limits(output) is None:
            return False
        if given := [x for x in data if x is not None] if all(x is not None for x in data) else []:
            fits = not can_overflow(node) or not overflows(node, given)
        elif (span := self._span(node, data, shape)) is None:
            return False
        elif fits := _fits(node, span) or not can_overflow(node):
            self._spans[output] = span
        if isinstance(node.op, CumOp):
            return not fits and self._widens and output.type.ndim == 1
        if not (fits or folded):
            self._overflowed[output] = name
        return not (fits or folded) and self._widens and output.type.ndim == 0

    def _span(
        self, node: Apply, data: Sequence[np.ndarray | None], shape: Sequence[int]
    ) -> _Span | None:
        name = _name(node)
        read = slice(1, 3) if name == "Switch" else slice(1 if name.startswith(_MOVES) else None)
        pairs = list(zip(node.inputs, data, strict=True))[read]
        spans = [span for pair in pairs if (span := self._span_of(*pair)) is not None]
        if len(spans) < len(pairs) or not spans:
            return None
        if isinstance(node.op, CumOp):
            ends, length = np.array(spans[0], float), shape[node.op.axis or 0]
            ends = np.r_[ends, ends * length if node.op.mode == "add" else ends**length]
        elif name == "Add":
            ends = np.sum(spans, axis=0)
        elif name in _EXACT and len(spans) <= 8:
            ends = np.array([_EXACT[name](*corner) for corner in itertools.product(*spans)])
            if name in ("Sqr", "Abs", "Pow") and spans[0][0] < 0:
                ends = np.r_[ends, 0]
        elif name in ("Switch", "Cast") or name.startswith(_MOVES):
            ends = np.ravel(spans)
        else:
            return None
        return float(ends.min()), float(ends.max())

    def _span_of(self, variable: Variable, data: np.ndarray | None) -> _Span | None:
        if (limits := _limits(variable)) is None:
            return None
        if data is not None:
            return (float(data.min()), float(data.max())) if data.size else None
        return self._spans.get(variable, limits if limits == (0, 1) else None)
