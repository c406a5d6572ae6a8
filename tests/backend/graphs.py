"""Seeded random graphs.

Inputs are small multiples of a quarter, so their sums and products are exact in any order. Steps
such as ``floor`` and ``<`` are applied only to those, and so rounding decides nothing.
"""

import math

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import ancestors
from pytensor.ifelse import ifelse

from tests.backend.compare import KINDS, Inputs, performed

LENGTHS = [0, 1, 1, 2, 2, 3, 3, 4, 5, 5, 6, 7, 8, 9, 9, 33, 131]
DTYPES = ["bool", "int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "float32"]
EDGES = [np.nan, np.inf, -np.inf, 0.0]
LARGEST = 3000


class Unsuitable(Exception):
    """A step does not apply to the operand that it drew."""


def require(condition):
    if not condition:
        raise Unsuitable


class RandomGraph(Inputs):
    """With ``smooth``, everything is a finite float64 and has a gradient."""

    def __init__(self, seed, steps, smooth, size=7):
        super().__init__()
        self.rng, self.smooth = np.random.default_rng(seed), smooth
        self.lengths = [self.pick(LENGTHS) for _ in range(3)]  # few, so that axes often match
        self.rounded, self.pool, self.history = set(), [], []
        self.pool.append(self.new(self.new_shape() or (self.length(),), "float64", "position"))
        for _ in range(20 * size):
            if len(self.history) < size:
                self._grow(self.pick(steps))
        used = set(ancestors([y for x in self.pool if x.owner for y in x.owner.inputs]))
        self.outputs = [x for x in self.pool if x not in used or self.chance(0.15)]

    def _grow(self, step):
        x = self.pool[-1] if self.chance(0.6) else self.pick(self.pool)
        try:
            result = step(self, x)
        except Unsuitable:
            return
        value = self.value(result)
        if value.size <= LARGEST and value.ndim <= 4:
            if value.dtype.kind == "f":
                finite = value[np.isfinite(value)]
                if np.abs(finite).max(initial=0) > 1e4:
                    return
                if (finite * 64 % 1).any():
                    self.rounded.add(result)
            self.pool.append(
                pt.specify_broadcastable(result, *np.flatnonzero(np.equal(value.shape, 1)).tolist())
                if 1 in value.shape
                else result
            )
            self.history.append(f"{step.__name__} {self.shape(x)} {value.shape} {value.dtype}")

    def verify(self):
        is_single = any(getattr(x, "dtype", "") == "float32" for x in ancestors(self.outputs))
        gradients = self.gradients(self.outputs) if self.smooth else []
        self.check(self.outputs, gradients, 1e-4 if is_single and not self.smooth else 1e-10)

    def pick(self, items):
        return items[self.rng.integers(len(items))]

    def chance(self, probability=0.5):
        return self.rng.random() < probability

    def value(self, x):
        return performed([x], self.values)[0]

    def shape(self, x):
        return self.value(x).shape

    def axis(self, x):
        require(x.ndim)
        return int(self.rng.integers(x.ndim))

    def is_exact(self, x):
        return self.rounded.isdisjoint(ancestors([x]))

    def inexact(self, x):
        self.rounded.add(x)
        return x

    def length(self):
        return self.pick(self.lengths if self.chance(0.85) else LENGTHS)

    def new_shape(self, most=3):
        shape = tuple(self.length() for _ in range(self.rng.integers(most + 1)))
        return shape if math.prod(shape) <= LARGEST else shape[:1]

    def new(self, shape, dtype=None, kind=None):
        require(math.prod(shape) <= 10 * LARGEST)
        dtype = dtype or ("float64" if self.smooth or self.chance() else self.pick(DTYPES))
        data = np.array(self.rng.integers(-8, 9, shape if self.chance(0.9) else ()))
        data = np.array(np.broadcast_to(data / 4 if dtype[0] == "f" else data, shape))
        if dtype[0] == "f" and data.size and not self.smooth and self.chance(0.2):
            data.flat[self.rng.integers(data.size)] = self.pick(EDGES)
        data = data > 0 if dtype == "bool" else np.abs(data) if dtype[0] == "u" else data
        return self.add(data.astype(dtype), kind or self.pick(KINDS))

    def like(self, shape, dtype=None):
        """Return something of this shape: if it can, what is already in the graph."""
        found = [x for x in self.pool if self.shape(x) == shape and dtype in (None, x.dtype)]
        return self.pick(found) if found and self.chance(0.7) else self.new(shape, dtype)

    def partner(self, shape, dtype=None):
        """Return something that broadcasts to this shape."""
        if self.chance():
            shape = shape[self.rng.integers(len(shape) + 1) :]
            shape = tuple(1 if self.chance(0.3) else n for n in shape)
        return self.like(shape, dtype)

    def positions(self, length, shape):
        require(length)
        data = np.array(self.rng.integers(-length * self.chance(), length, shape))
        if data.ndim and self.chance(0.4):
            even = np.arange(data.size).reshape(shape) % length
            data = self.pick([np.sort(data), even, length - 1 - even])
        dtype = self.pick(["int64", "int64", "int32", "int16"])
        return self.add(data.astype(dtype), self.pick(KINDS))

    def index(self, x):
        require(x.ndim)
        entries, common, is_advanced = [], self.new_shape(2), self.chance(0.6)
        for n in self.shape(x)[: self.rng.integers(1, x.ndim + 1)]:
            choice = self.rng.random()
            if is_advanced and choice < 0.55:
                own = tuple(1 if self.chance(0.15) else m for m in common)
                entries.append(self.positions(n, own))
            elif choice < 0.3 or choice > 0.92:
                entries.append(self.positions(n, ()))
            elif self.chance(0.3):
                entries.append(slice(None))
            else:
                ends = [
                    None if self.chance() else int(self.rng.integers(-n - 1, n + 2))
                    for _ in range(2)
                ]
                entries.append(slice(*ends, self.pick([None, None, None, -1, 2, -2, 3])))
        return tuple(entries)


def is_float(x):
    return x.dtype.startswith("float")


def number(x):
    return x.astype("int8") if x.dtype == "bool" else x


def arithmetic(g, x):
    y = g.partner(g.shape(x)) if g.chance(0.8) else g.new((g.length(), *g.shape(x)))
    x, y = (x, y) if g.chance() else (y, x)
    return g.pick([pt.add, pt.mul, pt.mul, lambda a, b: number(a) - b])(x, y)


def function(g, x):
    require(is_float(x))
    choices = [
        pt.tanh, pt.sigmoid, pt.softplus, pt.arctan, pt.erfc,
        lambda a: pt.exp(-a * a), lambda a: pt.log(1 + a * a), lambda a: pt.sqrt(2 + a * a),
        lambda a: 1 / (2 + a * a), lambda a: pt.gammaln(1 + pt.sigmoid(a)),
    ]  # fmt: skip
    return g.inexact(g.pick(choices)(x))


def stepwise(g, x):
    y = g.partner(g.shape(x))
    require(g.is_exact(x) and g.is_exact(y))
    choices = [
        lambda: pt.maximum(x, y), lambda: pt.minimum(x, y), lambda: abs(number(x)),
        lambda: pt.switch(x > y, g.partner(g.shape(x)), g.pick([x, 0])),
        lambda: pt.clip(number(x), -1, abs(number(y))), lambda: (x < y) * x,
    ]  # fmt: skip
    if not g.smooth:
        choices += [
            lambda: g.pick([pt.lt, pt.le, pt.gt, pt.ge, pt.eq, pt.neq])(x, y),
            lambda: g.pick([pt.floor, pt.ceil, pt.sign, pt.neg, pt.isnan, pt.sqr])(number(x)),
            lambda: number(x) // number(y), lambda: number(x) % number(y),
            lambda: x.astype(g.pick(["bool", "float64"] if is_float(x) else DTYPES)),
            lambda: g.pick([pt.and_, pt.or_, pt.xor])(x > 0, y < 1),
        ]  # fmt: skip
    return g.pick(choices)()


def branch(g, x):
    other = g.like(g.shape(x), x.dtype)
    require(not any("Subtensor" in str(y.owner.op) for y in ancestors([x, other]) if y.owner))
    return ifelse(g.new((), "int64") > 0, x, other)


def reduction(g, x):
    axes = None if g.chance(0.25) else sorted({g.axis(x) for _ in range(g.rng.integers(1, 3))})
    choices = [pt.sum, pt.sum, lambda a, **k: g.inexact(pt.prod(1 + pt.tanh(a * 1.5) / 9, **k))]
    if g.value(x).size and g.is_exact(x):
        choices += [pt.max] if g.smooth else [pt.max, pt.argmax, pt.any, pt.all]
        choices += [pt.min] if is_float(x) else []
    require(x.ndim)
    return g.pick(choices)(x, axis=axes, keepdims=g.chance(0.4))


def softmax(g, x):
    require(is_float(x) and g.value(x).size and np.isfinite(g.value(x)).all())
    return g.inexact(g.pick([pt.special.softmax, pt.special.log_softmax])(x, axis=g.axis(x)))


def cumulative(g, x):
    return pt.cumsum(number(x), axis=g.axis(x))


def transpose(g, x):
    order = g.rng.permutation(x.ndim).tolist()
    if g.chance(0.2):
        order.insert(g.rng.integers(x.ndim + 1), "x")
    return x.dimshuffle(order)


def reshape(g, x):
    shape = g.rng.permutation(np.array(g.shape(x), int)).tolist()
    return x.reshape(g.pick([shape, [math.prod(shape)], [math.prod(shape[:2]), *shape[2:]]]))


def broadcast(g, x):
    shape = [g.length() if n == 1 else n for n in g.shape(x)]
    return pt.broadcast_to(x, [g.length()] * g.chance() + shape)


def join(g, x):
    axis, shape = g.axis(x), g.shape(x)
    if g.chance(0.3):
        return pt.stack([x, g.like(shape)], axis)
    parts = [g.like((*shape[:axis], g.length(), *shape[axis + 1 :])) for _ in range(g.pick([1, 2]))]
    parts.insert(g.rng.integers(len(parts) + 1), x)
    return pt.concatenate(parts, axis)


def rearrange(g, x):
    axis = g.axis(x)
    require(g.value(x).size)
    choices = [
        lambda: pt.repeat(x, 2, axis),
        lambda: pt.roll(x, 2, axis),
        lambda: pt.flip(x, axis),
    ]
    if x.ndim == 2:
        choices += [lambda: pt.diagonal(x, g.pick([-1, 0, 1])), lambda: pt.tril(x)]
    if g.is_exact(x) and not g.smooth:
        choices += [lambda: pt.sort(x, axis), lambda: pt.argsort(x, axis, kind="stable")]
    return g.pick(choices)()


def gather(g, x):
    return x[g.index(x)]


def mask(g, x):
    require(x.ndim)
    chosen = g.new(g.shape(x)[: g.axis(x) + 1], "bool", g.pick(["constant", "shared"]))
    return x[chosen] if g.chance() else x[chosen].inc(g.new((), x.dtype))


def scatter(g, x):
    part = x[g.index(x)]
    is_misread = x.ndim == 1 and part.ndim > 1  # by NumPy's add.at, if the values are broadcast
    y = (g.like if is_misread else g.partner)(g.shape(part), x.dtype)
    return pt.set_subtensor(part, y) if g.chance() else pt.inc_subtensor(part, y)


def product(g, x):
    require(x.ndim and x.dtype != "bool" and np.isfinite(g.value(x)).all())
    shape = g.shape(x)
    if x.ndim > 2:
        y = g.like((*shape[:-2][: g.pick([0, 9])], shape[-1], g.length()))
        require(np.isfinite(g.value(y)).all())
        return x @ y
    is_left, more = g.chance(), [g.length()] * g.chance()
    y = g.like((shape[-1], *more) if is_left else (*more, shape[0]))
    require(np.isfinite(g.value(y)).all())
    return pt.dot(x, y) if is_left else pt.dot(y, x)


def scan(step, **options):
    results = pytensor.scan(step, **options, mode=Mode("vm", None), return_updates=False)
    return results if isinstance(results, list) else [results]


def loop(g, x):
    if x.ndim == 1 and g.chance(0.7):
        x = x[:, None] * g.new((g.length(),))
    require(x.dtype == "float64" and x.ndim and g.value(x).size and np.isfinite(g.value(x)).all())
    count, *shape = g.shape(x)
    require(2 <= count <= 33)
    shape, taps = tuple(shape), g.pick([[-1], [-2, -1], [-3, -1], [-2]])
    first = g.like(shape if taps == [-1] else (-taps[0], *shape), "float64")
    fixed, form = g.partner(shape, "float64"), g.rng.integers(6)
    where = g.positions(shape[0], (count,)) if shape else x
    require(all(np.isfinite(g.value(y)).all() for y in (first, fixed)))

    def step(item, i, *rest):
        oldest, newest, total, weight = rest[0], rest[-3], rest[-2], rest[-1]
        new = pt.tanh(oldest * weight + pt.sigmoid(item)) + newest / 3
        if shape and form == 0:
            new = new[::-1] + pt.tanh(new.sum(0) + total)
        elif shape and form == 1:
            new = new[i].inc(pt.tanh(newest[i] * item[0]))
        elif shape and form == 2:
            new = pt.tanh(new.cumsum(0))
        elif len(shape) == 2 and form == 3:
            new = pt.tanh(new @ item.T @ newest / 50)
        elif shape and shape[0] < 9 and form == 4:
            [new] = scan(
                lambda a, before, c: pt.tanh(a + before * c),
                sequences=[new], outputs_info=[item[0]], non_sequences=[total],
            )  # fmt: skip
        return (
            pt.specify_shape(new, shape),
            total / 2 + pt.tanh(new.sum()),
            pt.exp(-(item**2)) * total,
        )

    results = scan(
        step,
        sequences=[x, where],
        outputs_info=[
            pt.specify_shape(first, g.shape(first))
            if taps == [-1]
            else {"initial": pt.specify_shape(first, g.shape(first)), "taps": taps},
            pt.constant(0.5, dtype="float64"),
            None,
        ],
        non_sequences=[fixed],
        go_backwards=g.chance(0.2),
    )
    result = g.pick([results[0], *results])
    return g.inexact(result[-1] if g.chance(0.3) else result)


ELEMENTWISE = [arithmetic, arithmetic, function, stepwise, stepwise, branch]
SHAPES = [transpose, transpose, reshape, broadcast, join, rearrange]
REDUCTIONS = [reduction, reduction, softmax, cumulative, product, product]
INDEXING = [gather, gather, scatter, scatter, scatter, mask]
FAMILIES = {
    "elementwise": [*ELEMENTWISE, transpose, join],
    "reductions": [*REDUCTIONS, arithmetic, function, transpose, broadcast],
    "indexing": [*INDEXING, arithmetic, function, transpose],
    "mixed": ELEMENTWISE + SHAPES + REDUCTIONS + INDEXING,
    "loops": [loop, loop, loop, arithmetic, transpose, broadcast, reduction],
}


def random_graph(family, seed):
    """Every other one has gradients."""
    return RandomGraph(seed, FAMILIES[family], seed % 2 == 1, size=3 if family == "loops" else 7)


def random_density(seed):
    """Return some inputs, and sums of logarithms of them such as a log density has."""
    g = RandomGraph(seed, ELEMENTWISE, smooth=False, size=0)
    shape = tuple(g.pick([2, 5, 8, 33, 131]) for _ in range(g.rng.integers(1, 3)))

    def operand(wild):
        data = np.exp(g.rng.normal(0, g.pick([1, 1, 200]), shape[g.rng.integers(len(shape)) :]))
        if g.chance(wild):
            data.flat[g.rng.integers(data.size)] = g.pick([*EDGES, -1, -2, 5e-324, 1e308])
        return g.add(data)

    def term(depth):
        choices = [
            lambda: g.pick([pt.log, pt.log1p])(operand(0.25)),
            lambda: pt.softplus(pt.log(operand(0.25))),
        ]
        if depth:
            choices += 2 * [
                lambda: g.pick([pt.add, pt.sub])(term(depth - 1), term(depth - 1)),
                lambda: term(depth - 1) * g.pick([-1, 0.5, -3, 1000]),
                lambda: pt.switch(operand(0) > 1, term(depth - 1), g.pick([0, term(0), -term(0)])),
            ]
        return g.pick(choices)()

    return g, term(2).sum() - term(1).sum()
