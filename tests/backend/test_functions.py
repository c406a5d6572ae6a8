"""Every scalar Op, alone and along an axis, at the edges of its domain and for accuracy."""

import itertools
import math

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
import scipy.special
from pytensor.tensor import xlogx
from pytensor.tensor.elemwise import Elemwise

from tests.backend.compare import Inputs, compare, in_python, performed

EPS = np.finfo(float).eps
EDGES = np.array([np.nan, np.inf, -np.inf, 0.0, -0.0, 1, -1, 0.5, -0.5, 2, -2, 2.5, -3, 3])
EXTREMES = np.array([5e-324, 1e-310, 1e-300, 1e-17, 26.5, 37, 171.5, 709.7, 710, 745, 1e17, 1e308])
WHOLE = ["int8", "uint8", "int32", "int64", "uint64"]
LEFT_OUT = {
    *("Complex", "ComplexFromPolar", "Angle", "Imag", "Real", "Conj"),  # no density is complex
    *(
        "Cast",
        "Composite",
        "ScalarLoop",
        "Grad2F1Loop",
        "ScalarInnerGraphOp",
    ),  # tested below
}
ARITIES = {"Add": 2, "Mul": 2, "BetaIncInv": 3}
OF_BITS = ["AND", "OR", "XOR", "Invert"]
EXACT = [
    *("Add", "Sub", "Mul", "IntDiv", "Mod", "Neg", "Abs", "Sign", "Sqr", "Maximum", "Minimum"),
    *("LT", "LE", "GT", "GE", "EQ", "NEQ", "IsNan", "IsInf", "Clip", "Switch", "Second", "TrueDiv"),
]
UPGRADE = [ps.basic.upgrade_to_float] if hasattr(ps.basic, "upcast_out") else []  # in PyTensor 2


def kinds_of(base):
    for kind in base.__subclasses__():
        yield from kinds_of(kind)
        if kind.__module__.startswith(("pytensor.", "pymc.")) and "impl" in vars(kind):
            yield kind


def instance(kind):
    modules = ps.basic, ps.math, xlogx
    found = [x for module in modules for x in vars(module).values() if type(x) is kind]
    return found[0] if found else kind(*UPGRADE)


OPS = {
    x.__name__: Elemwise(instance(x)) for x in kinds_of(ps.ScalarOp) if x.__name__ not in LEFT_OUT
}


def grid(name, *choices):
    """Return every combination of some numbers, as a vector for each input."""
    count = ARITIES.get(name, OPS[name].scalar_op.nin)
    columns = [choices[i % len(choices)] for i in range(count)]
    return [x.ravel() for x in np.meshgrid(*columns, indexing="ij")]


def both_ways(function, *columns):
    """Return the results of a vector loop, and of one element at a time."""
    inputs = Inputs()
    whole = [inputs.add(x, "argument") for x in columns]
    single = Inputs()
    items = [single.add(x[0], "argument") for x in columns]
    bound, rows = single.bound([function(*items)]), []
    for row in zip(*columns, strict=True):
        for argument, value in zip(bound.others, row, strict=True):
            argument[...] = value
        rows += bound.arrays(np.zeros(0), bound.others)
    return inputs.evaluated([function(*whole)])[0], np.array(rows)


def expected_of(function, *columns):
    inputs = Inputs()
    return performed([function(*[inputs.add(x) for x in columns])], inputs.values)[0]


def assert_close(found, expected, columns, rtol, atol=0.0):
    wrong = (
        ~np.isclose(found, expected, rtol, atol, equal_nan=True)
        if rtol
        else ((found != expected) & ((found == found) | (expected == expected)))
    )
    cases = zip(*[x[wrong].tolist() for x in (*columns, found, expected)], strict=True)
    assert list(cases)[:8] == []


def check(function, columns, rtol, atol=0.0):
    with in_python():
        expected = expected_of(function, *columns)
        for found in both_ways(function, *columns):
            assert_close(found, expected, columns, rtol, atol)


@pytest.mark.parametrize("name", sorted(OPS.keys() - {*OF_BITS, "PolyGamma"}))
def test_edges(name):
    arity = len(grid(name, EDGES))
    numbers = {1: np.r_[EDGES, EXTREMES, -EXTREMES], 4: EDGES[[0, 3, 5, 7, 8, 11]]}.get(
        arity, EDGES
    )
    if name == "TriGamma":  # SciPy sums a term for each whole number between x and 0
        numbers = numbers[~(numbers < -1e3) | (numbers == -np.inf)]
    if name == "GammaLn":  # at these, SciPy differs from the C function that PyTensor compiles
        unlike = np.array([-np.inf, 5e-324, -5e-324, 1e-310, -1e-310])
        numbers = np.setdiff1d(numbers, unlike)
        for found in both_ways(pt.gammaln, unlike):
            assert_close(found, np.array([*map(math.lgamma, unlike)]), [unlike], 1e-15)
    check(OPS[name], grid(name, numbers), 0 if name in EXACT else 1e-12, 1e-307)


@pytest.mark.parametrize("order", [0, 1, 2, 7])
def test_polygamma(order):
    x = np.r_[EDGES[EDGES % 1 != 0.5], -40.3, -2.7, -1e-9, spread(0, np.inf)[::10]]
    check(lambda x: pt.polygamma(order, x), [x], 1e-13, 1e-15 * (order == 0))


def whole_edges(dtype):
    if dtype == "bool":
        return np.array([False, True] * 3)
    limits = np.iinfo(dtype)
    return np.array(
        [x for x in (limits.min, limits.max, 0, 1, 2, 7, -1, -4) if x >= limits.min], dtype
    )


@pytest.mark.parametrize("dtype", ["bool", *WHOLE, "float32"])
def test_other_types(dtype):
    numbers = EDGES.astype(dtype) if dtype == "float32" else whole_edges(dtype)
    names = [*EXACT, *([] if dtype == "float32" else OF_BITS)]
    for name in names:
        if dtype != "bool" or name not in ("Sub", "Neg", "Sign", "IntDiv", "Mod"):
            columns = grid(name, numbers)
            compare(OPS[name], *columns, tolerance=0)
            compare(OPS[name], *[x[-3:] for x in columns], tolerance=0)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int64", "float64"])
def test_constant_operands(dtype):
    """A constant operand selects other instructions."""
    numbers = np.r_[EDGES, 7.25] if dtype == "float64" else whole_edges(dtype)
    constants = [np.array(c).astype(dtype) for c in (0, 1, -1, 2, 4, -4, 3)]
    functions = pt.add, pt.sub, pt.mul, pt.int_div, pt.mod, pt.true_div, pt.maximum, pt.lt

    def build(x):
        pairs = itertools.product(functions, constants)
        return [y for f, c in pairs for y in (f(x, c), f(c, x))]

    compare(build, numbers, tolerance=0)


def test_powers():
    bases = np.r_[EDGES, 1e-30, 1e30, 1.1]
    for exponent in (0, 1, 2, 3, 8, 9, -1, -2, -8, 0.5, -0.5, 1.5, -1.5, 2.0, 1 / 3):
        finite = bases[(bases > 0) | (abs(exponent) != 0.5)]  # PyTensor compiles those as roots
        check(lambda x, exponent=exponent: x**exponent, [finite], 1e-13)
    check(pt.pow, grid("Pow", np.arange(-3, 4), np.array([0, 1, 2, 5, 39, 64, 200, 2**40 + 1])), 0)


def test_casts():
    dtypes = ["bool", *WHOLE, "float32", "float64"]
    for source in dtypes:
        numbers = (
            np.array([0, 0.5, 1, 2.9, 126.5], source) if source[0] == "f" else whole_edges(source)
        )
        for dtype in dtypes:  # PyTensor 2 refuses in Python what it wraps round when compiled
            found = Inputs()
            x = found.add(numbers)
            whole, part = found.evaluated([x.astype(dtype), x[:2].astype(dtype)])
            np.testing.assert_array_equal(whole, numbers.astype(dtype), strict=True)
            np.testing.assert_array_equal(part, whole[:2], strict=True)
    compare(lambda x: [x.astype("bool"), x.astype("float32")], np.r_[EDGES, EXTREMES], tolerance=0)
    compare(lambda x: x.astype("int64"), np.array([-0.9, -1.5, -(2.0**62), 2.0**53, -7]))


def spread(low, high):
    """Numbers of every size between two, and evenly spaced ones."""
    rng = np.random.default_rng(0)
    sizes = 10 ** rng.uniform(-20, 20, 2000) * rng.choice([-1, 1], 2000)
    numbers = np.r_[
        sizes, rng.uniform(-12, 12, 1000), rng.uniform(max(low, -750), min(high, 750), 500)
    ]
    return numbers[(numbers > low) & (numbers < high)]


# The reference, the domain, and the error in units of the last place: relative, and absolute.
ACCURACY = {
    "Exp": (np.exp, -700, 709, 2, 0),
    "Expm1": (np.expm1, -np.inf, 709, 4, 0),
    "Log": (np.log, 0, np.inf, 2, 0),
    "Log1p": (np.log1p, -1, np.inf, 2, 0),
    "Tanh": (np.tanh, -np.inf, np.inf, 4, 0),
    "Sigmoid": (scipy.special.expit, -700, np.inf, 4, 0),
    "Softplus": (lambda x: np.logaddexp(0, x), -700, np.inf, 4, 0),
    "Log1mexp": (
        lambda x: np.where(x < -1, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
        -700,
        0,
        4,
        0,
    ),
    "GammaLn": (scipy.special.gammaln, 0, np.inf, 8, 64),  # it is a difference, near its zeros
    "Psi": (scipy.special.psi, -np.inf, np.inf, 8, 8),
    "Erfcx": (scipy.special.erfcx, -5, np.inf, 64, 0),
    "Erfc": (scipy.special.erfc, -np.inf, 26, 1024, 0),  # x² is rounded, as it is in SciPy
}


@pytest.mark.parametrize("name", ACCURACY)
def test_accuracy(name):
    function, low, high, relative, absolute = ACCURACY[name]
    x = spread(low, high)
    with in_python():
        for found in both_ways(OPS[name], x):
            assert_close(found, function(x), [x], relative * EPS, absolute * EPS)


def test_composite():
    x, y = ps.float64(), ps.int32()
    op = Elemwise(ps.Composite([x, y], [ps.exp(x) * y + 2, ps.gt(x, y)]))
    compare(op, np.linspace(-1, 2, 6), np.arange(6, dtype="int32") - 2)


@pytest.mark.parametrize("length", [1, 5])
@pytest.mark.parametrize("name", ["BetaInc", "GammaInc", "GammaIncC"])
def test_gradients_that_iterate(name, length):
    rng = np.random.default_rng(length)
    *shapes, _ = grid(name, np.zeros(1))
    columns = [rng.uniform(0.3, 6, length) for _ in shapes]
    x = rng.uniform(0.05, 12 if "Gamma" in name else 0.6, length)
    compare(OPS[name], *columns, x, gradient=True, tolerance=1e-10)


def test_gradient_of_the_hypergeometric_function():
    """PyTensor cannot run this one in Python, so it is compared with differences."""
    point, inputs = np.array([1.5, 0.7, 2.5, 0.4]), Inputs()
    with in_python():
        x = inputs.add(point)
        [found] = inputs.evaluated([], [pt.grad(pt.hyp2f1(*[x[i] for i in range(4)]), x)])
    above, below = (scipy.special.hyp2f1(*(point + h * np.eye(4)).T) for h in (1e-5, -1e-5))
    np.testing.assert_allclose(found, (above - below) / 2e-5, rtol=1e-8)
