"""The exponential of a matrix, and the parts of PyTensor's solvers for Lyapunov's equations."""

import functools
import math
import operator

import numpy as np
from pytensor.graph.basic import Apply

from pymc_mala._backend import lapack
from pymc_mala._backend.functions import binary_exponent, power_of_two
from pymc_mala._backend.loops import iterated
from pymc_mala._backend.ops.linalg import on_finite, square
from pymc_mala._backend.ops.products import matrix_product
from pymc_mala._backend.ops.reduce import each
from pymc_mala._backend.reductions import reduced
from pymc_mala._backend.rules import rule
from pymc_mala._backend.tensors import Known, Tensor, full
from pymc_mala._backend.values import Value, apply, cast, constant, select

# Taylor's series is cut after this power. For a norm below 1/4, the rest is below 3e-18.
_DEGREE = 12


def _product(x: list[Tensor], y: list[Tensor]) -> list[Tensor]:
    """Multiply matrices, of which each may have its derivative after it."""
    value = matrix_product(x[0], y[0])
    if len(x) == 1:
        return [value]
    terms = matrix_product(x[0], y[1]), matrix_product(x[1], y[0])
    return [value, each(operator.add, "float64", *terms)]


@rule("Expm", "ExponentialDerivative", is_batched=True)
def _exponential(node: Apply, a: Tensor, *direction: Tensor) -> Tensor:
    """Return exp(A) = exp(A / 2ˢ)^(2ˢ), or its derivative. Each matrix of a batch has its own s."""
    a, n = square(a)
    last = a.ndim - 1
    norms = reduced("max", reduced("add", each(abs, a.dtype, a), [last]), [last - 1])

    def squarings(norm: Value) -> Value:
        needed = select(norm < 1e300, binary_exponent(norm) + 3, 0)
        # With more factors than states, the smallest entries of a long chain are accurate too.
        return apply("max", needed, constant(0 if n <= 4 else n.bit_length()))

    counts = each(squarings, "int64", norms).reshape((*a.shape[:-2], 1, 1))
    given = a, *[x.astype(a.dtype).broadcast_to(a.shape) for x in direction]
    small = [each(lambda v, s: v * power_of_two(-s), a.dtype, x, counts).stored() for x in given]
    first = [Known(np.eye(n)).broadcast_to(a.shape), full(a.shape, 0, a.dtype)][: len(given)]

    def by_horner(step: Value, *rest: Tensor) -> list[Tensor]:
        factor = 1 / cast(_DEGREE - step, a.dtype)
        pairs = zip(_product([*small], [*rest]), first, strict=True)
        return [each(lambda x, one: x * factor + one, a.dtype, *pair) for pair in pairs]

    def squared(step: Value, *roots: Tensor) -> list[Tensor]:
        pairs = zip(_product([*roots], [*roots]), roots, strict=True)
        choose = functools.partial(each, lambda new, old, s: select(step < s, new, old), a.dtype)
        return [choose(*pair, counts) for pair in pairs]

    roots = iterated(constant(_DEGREE), by_horner, *first)
    return iterated(reduced("max", counts, range(a.ndim)).item(), squared, *roots)[-1]


@rule("Schur")
def _schur(node: Apply, a: Tensor) -> list[Tensor]:
    if node.op.output != "real" or node.op.sort is not None:
        raise NotImplementedError
    return on_finite(lapack.schur, square(a)[0])


@rule("TRSYL")
def _triangular_sylvester(node: Apply, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    (a, n), (b, m) = square(a), square(b)
    if c.shape != (n, m):
        raise NotImplementedError
    solution, scale = lapack.sylvester(a, b, c)
    return each(lambda x: select(scale.item().equals(1), x, math.nan), a.dtype, solution)
