"""PyTensor's scalar Ops, as arithmetic on values."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.special
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.scalar import ScalarOp

from pymc_mala._backend import functions
from pymc_mala._backend.functions import Function, exp, log, log1p
from pymc_mala._backend.reductions import in_type
from pymc_mala._backend.rules import names_of
from pymc_mala._backend.values import Value, apply, cast, constant, select

_ZETA_TERMS = 12  # that are summed one by one
_gamma = Function("gamma", in_scipy=True)
ASSOCIATIVE = {
    **{name: name.lower() for name in ("Add", "Mul", "AND", "OR", "XOR")},
    **{"Maximum": "max", "ScalarMaximum": "max", "Minimum": "min", "ScalarMinimum": "min"},
}


def _chained(op: str) -> Callable[..., Value]:
    return lambda *xs: functools.reduce(functools.partial(apply, in_type(op, xs[0].dtype)), xs)


def _rounding(op: str) -> Callable[[Value], Value]:
    return lambda x: apply(op, x) if x.is_float else x


def _sign(x: Value) -> Value:
    return select(x > 0, 1, select(x < 0, -1, x))


def _absolute(x: Value) -> Value:
    return abs(x) if x.is_float else select(x < 0, -x, x)


def _divided(x: Value, y: Value) -> tuple[Value, Value]:
    """Return NumPy's quotient and remainder. Whole numbers give 0 when they are divided by 0."""
    if x.is_float:
        rest = apply("rem", x, y)
        is_short = rest.differs(0) & (rest < 0).differs(y < 0)
        quotient = apply("round", select(is_short, (x - rest) / y - 1, (x - rest) / y))
        rest = select(rest.equals(0), apply("copysign", x.like(0), y), rest)
        return select(y.equals(0), x / y, quotient), select(is_short, rest + y, rest)
    negates = y.equals(-1) & (y < 0)  # the least number over −1 would trap, as 0 would
    safe = select(y.equals(0) | negates, 1, y)
    quotient, rest = apply("div", select(negates, -x, x), safe), apply("rem", x, safe)
    is_short = rest.differs(0) & (rest < 0).differs(y < 0)
    quotient = select(y.equals(0), 0, select(is_short, quotient - 1, quotient))
    return quotient, select(is_short, rest + y, rest)


def _power(x: Value, y: Value) -> Value:
    if x.is_float:
        return cast(functions.power(cast(x, "float64"), cast(y, "float64")), x.dtype)
    result, factor, largest = x.like(1), x, np.iinfo(y.dtype).max if y.number is None else y.number
    for bit in range(int(largest).bit_length()):
        result = select((y & (1 << bit)).differs(0), result * factor, result)
        factor *= factor
    return select((y < 0) & _absolute(x).differs(1), 0, result)


def _times_log(x: Value, logarithm: Value) -> Value:
    return select(x.equals(0), 0, x * logarithm)


# These take their inputs in the type of their result.
_ARITHMETIC: dict[str, Callable[..., Value]] = {
    **{name: _chained(op) for name, op in ASSOCIATIVE.items()},
    **dict.fromkeys(("Identity", "Cast", "Conj", "Real"), lambda x: x),
    **{name: _rounding(name.lower()) for name in ("Ceil", "Floor", "Trunc")},
    "RoundHalfToEven": _rounding("rint"),
    "RoundHalfAwayFromZero": _rounding("round"),
    "Sub": lambda x, y: x - y,
    "TrueDiv": lambda x, y: x / y,
    "IntDiv": lambda x, y: _divided(x, y)[0],
    "Mod": lambda x, y: _divided(x, y)[1],
    "Pow": _power,
    "Neg": lambda x: -x,
    "Abs": _absolute,
    "Sign": _sign,
    "Invert": lambda x: ~x,
    "Sqr": lambda x: apply(in_type("mul", x.dtype), x, x),
    "Sqrt": lambda x: apply("sqrt", x),
    "Reciprocal": lambda x: 1 / x,
    "Clip": lambda x, low, high: select(x < low, low, select(x > high, high, x)),
    "Second": lambda _, y: y,
    "MulWithoutZeros": lambda x, y: select(x.equals(0), y, select(y.equals(0), x, x * y)),
    "Deg2Rad": lambda x: x * (math.pi / 180),
    "Rad2Deg": lambda x: x * (180 / math.pi),
}
# These take them in a type that holds them all.
_TESTS: dict[str, Callable[..., Value]] = {
    "LT": lambda x, y: x < y,
    "GT": lambda x, y: x > y,
    "LE": lambda x, y: x <= y,
    "GE": lambda x, y: x >= y,
    "EQ": Value.equals,
    "NEQ": Value.differs,
    "IsNan": lambda x: x.differs(x),
    "IsInf": lambda x: abs(x).equals(math.inf) if x.is_float else constant(False, "bool"),
}
# These are computed in float64.
_FUNCTIONS: dict[str, Callable[..., Value]] = {
    "Exp": exp,
    "Expm1": functions.expm1,
    "Log": log,
    "Log1p": log1p,
    "Log1mexp": functions.log1mexp,
    "Sigmoid": functions.sigmoid,
    "Softplus": functions.softplus,
    "Tanh": functions.tanh,
    "GammaLn": functions.gammaln,
    "Psi": functions.digamma,
    "Erfc": functions.erfc,
    "Erfcx": functions.erfcx,
    "XlogX": lambda x: _times_log(x, log(x)),
    "XlogY0": lambda x, y: _times_log(x, log(y)),
    "Gamma": _gamma,
    "GammaL": lambda k, x: Function("gammainc", in_scipy=True)(k, x) * _gamma(k),
    "GammaU": lambda k, x: Function("gammaincc", in_scipy=True)(k, x) * _gamma(k),
    "TriGamma": lambda x: _polygamma(x.like(1), x),
    "PolyGamma": lambda n, x: _polygamma(n, x),
    **{
        name: Function(name.lower())
        for name in ("Exp2", "Log2", "Log10", "Erf", "Sin", "Cos", "Tan", "Sinh", "Cosh")
    },
    **{
        f"Arc{name}": Function(f"a{name.lower()}")
        for name in ("Sin", "Cos", "Tan", "Tan2", "Sinh", "Cosh", "Tanh")
    },
}


def _zeta(s: int, x: Value) -> Value:
    """Return the sum of (x + k)⁻ˢ over k ≥ 0, for x > 0. Its tail is by Euler and Maclaurin."""
    r = 1 / (x + _ZETA_TERMS)
    tail, numbers = x.like(0), scipy.special.bernoulli(16)
    for j in range(16, 0, -2):
        tail = (tail + numbers[j] * math.perm(s + j - 2, j - 1) / math.factorial(j)) * (r * r)
    total = functions.power(r, x.like(s - 1)) * (tail + 0.5 * r + 1 / (s - 1))
    for k in reversed(range(_ZETA_TERMS)):
        total += functions.power(1 / (x + k), x.like(s))
    return total


def _polygamma(n: Value, x: Value) -> Value:
    """Below 0, it uses that the sum of (x + k)⁻ˢ over all whole k has period 1."""
    if n.number == 0:
        return functions.digamma(x)
    if n.number not in range(1, 8):
        raise NotImplementedError
    s = int(n.number) + 1
    part, rest = x - apply("floor", x), apply("ceil", x) - x
    own = _zeta(s, select(x < 0, part, x))
    is_pole = rest.equals(0) | x.equals(-math.inf)
    reflected = select(is_pole, math.inf, own + (-1) ** s * (_zeta(s, rest) - _zeta(s, 1 - x)))
    return (-1) ** s * math.factorial(s - 1) * select(x <= 0, reflected, own)


def on_scalars(op: ScalarOp, dtypes: Sequence[str], inputs: Sequence[Value]) -> list[Value]:
    """Return an Op's results, which have these types."""
    for name in names_of(op):
        if name == "Composite":
            return inner_graph(op.inputs, op.outputs, inputs)
        if name == "Switch":
            return [select(cast(inputs[0], "bool"), *[cast(x, dtypes[0]) for x in inputs[1:]])]
        if name in _ARITHMETIC:
            return [_ARITHMETIC[name](*[cast(x, dtypes[0]) for x in inputs])]
        if name in _TESTS:
            common = np.result_type(*[x.dtype for x in inputs]).name
            return [cast(_TESTS[name](*[cast(x, common) for x in inputs]), dtypes[0])]
        if name in _FUNCTIONS:
            return [cast(_FUNCTIONS[name](*[cast(x, "float64") for x in inputs]), dtypes[0])]
    module, _, name = (getattr(op, "nfunc_spec", None) or [""])[0].rpartition(".")
    if module != "scipy.special":
        raise NotImplementedError
    return [cast(Function(name, in_scipy=True)(*[cast(x, "float64") for x in inputs]), dtypes[0])]


def inner_graph(
    variables: Sequence[Variable], outputs: Sequence[Variable], inputs: Sequence[Value]
) -> list[Value]:
    """Return the results of a graph of scalar Ops."""
    found = {x: cast(value, x.type.dtype) for x, value in zip(variables, inputs, strict=True)}

    def value_of(x: Variable) -> Value:
        return constant(x.data, x.type.dtype) if isinstance(x, Constant) else found[x]

    for node in toposort(outputs, blockers=variables):
        dtypes = [x.type.dtype for x in node.outputs]
        results = on_scalars(node.op, dtypes, [*map(value_of, node.inputs)])
        found.update(zip(node.outputs, results, strict=True))
    return [*map(value_of, outputs)]
