"""Read a large tensor as a fixed linear function of small ones."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_mala._graph.evaluation import KnownValues, UnreadableError, evaluate, evaluate_surely
from pymc_mala._graph.linearity import Linearity, Operation, linearity
from pymc_mala._graph.selection import numbered, pools, select, summing

Matrix: TypeAlias = np.ndarray | sparse.sparray


class Coefficient(NamedTuple):
    """A small tensor, or else 1, times some scalars."""

    tensor: TensorVariable | None = None
    factors: tuple[TensorVariable, ...] = ()

    def flat(self) -> TensorVariable:
        """Return it as a float64 vector."""
        vector = pt.ones(1) if self.tensor is None else pt.as_tensor(self.tensor).flatten()
        return pt.mul(vector.astype("float64"), *[x.squeeze() for x in self.factors], 1)


class Linear(NamedTuple):
    """A tensor's shape, and for each coefficient a dense or sparse matrix with a row an entry."""

    shape: tuple[int, ...]
    matrices: dict[Coefficient, Matrix]

    def rows(self, rows: np.ndarray) -> "Linear":
        """Return the entries at these flat positions."""
        if rows.size == math.prod(self.shape) and (np.diff(rows.ravel()) == 1).all():
            return self._replace(shape=rows.shape)
        return Linear(rows.shape, {key: m[rows.ravel()] for key, m in self.matrices.items()})

    def broadcast(self, shape: tuple[int, ...]) -> "Linear":
        return self.rows(np.broadcast_to(numbered(self.shape), shape))

    def times(self, matrix: Matrix, shape: tuple[int, ...]) -> "Linear":
        """Return the product of a matrix and the flat tensor."""
        return Linear(shape, {key: matrix @ m for key, m in self.matrices.items()})

    def scaled(self, factors: np.ndarray | float) -> "Linear":
        """Return the product with an array, entry by entry."""
        shape = np.broadcast_shapes(self.shape, np.shape(factors))
        diagonal = sparse.diags_array(np.broadcast_to(factors, shape).ravel().astype(float))
        return self.broadcast(shape).times(diagonal.tocsr(), shape)

    def plus(self, other: "Linear") -> "Linear":
        shape = np.broadcast_shapes(self.shape, other.shape)
        total = dict(self.broadcast(shape).matrices)
        for key, matrix in other.broadcast(shape).matrices.items():
            total[key] = total[key] + matrix if key in total else matrix
        return Linear(shape, total)


class LinearReader:
    """A tensor of up to ``limit`` entries is a coefficient, unless it is a function of fewer.

    ``known`` gives the free variables, which serve only to find shapes. To read the same graph on
    other data, pass the first reader's ``coefficients`` in place of a limit. An ``exact`` reader
    refuses data whose value depends on how PyTensor compiles them.
    """

    def __init__(
        self,
        is_free: Callable[[Variable], object],
        known: KnownValues,
        limit: float = 0,
        coefficients: Iterable[Coefficient] = (),
        exact: bool = True,
    ) -> None:
        self._evaluate = evaluate_surely if exact else evaluate
        self._is_free, self._known, self._limit = is_free, known, limit
        self.coefficients: set[Coefficient] = set(coefficients)
        self._read: dict[Coefficient, Linear | None] = {}

    def value(self, x: Variable) -> Matrix:
        return self._evaluate(x, self._known)

    def read(self, x: TensorVariable, factors: tuple[TensorVariable, ...] = ()) -> Linear:
        """Read x times some scalars, or raise ``UnreadableError``."""
        key = Coefficient(x, factors)
        if key not in self._read:
            self._read[key] = self._choose(key)
        if (linear := self._read[key]) is None:
            raise UnreadableError(f"{x} is not linear in a few coefficients")
        return linear

    def _choose(self, key: Coefficient) -> Linear | None:
        x, factors = key
        assert x is not None
        if not self._is_free(x):
            value = np.asarray(self.value(x), float)
            return Linear(value.shape, {Coefficient(None, factors): value.reshape(-1, 1)})
        shape, linear = getattr(x.type, "shape", ()), None
        if key not in self.coefficients and x.owner and math.prod(n or 2 for n in shape) > 1:
            with contextlib.suppress(UnreadableError):
                linear = self._through(x.owner, factors)
        if linear is not None:
            shape = linear.shape
        elif None in shape:
            shape = np.shape(evaluate(x, self._known))
        size = math.prod(shape)
        fewer = linear is not None and sum(m.shape[1] for m in linear.matrices.values()) < size
        if key in self.coefficients or (size <= self._limit and not fewer):
            self.coefficients.add(key)
            return Linear(shape, {key: sparse.eye_array(size, format="csr")})
        return linear

    def _through(self, node: Apply, factors: tuple[TensorVariable, ...]) -> Linear | None:
        how, free = linearity(node, self._is_free), [x for x in node.inputs if self._is_free(x)]
        is_float = how.operation and node.outputs[0].type.dtype.startswith("float")
        match how.operation:
            case Operation.SELECT:
                if isinstance(node.op, CheckAndRaise) and not all(map(self.value, node.inputs[1:])):
                    return None
                linear = self.read(node.inputs[0], factors)
                return linear.rows(select(node, numbered(linear.shape), self.value))
            case Operation.ADD if is_float:
                parts = zip([self.read(x, factors) for x in how.operands], how.signs, strict=True)
                signed = [x if sign > 0 else x.scaled(-1.0) for x, sign in parts]
                return functools.reduce(Linear.plus, signed)
            case Operation.MULTIPLY if is_float and not any(map(self._is_free, how.divisors)):
                return self._multiplied(how, free, factors)
            case Operation.SUM if is_float:
                return _summed(self.read(free[0], factors), node.op.axis)
            case Operation.MATRIX_PRODUCT if is_float and len(free) == 1:
                on_right = free[0] is how.operands[1]
                matrix = self.value(how.operands[not on_right])
                return _product(matrix, self.read(free[0], factors), on_right)
        return None

    def _multiplied(
        self, how: Linearity, free: list[TensorVariable], factors: tuple[TensorVariable, ...]
    ) -> Linear | None:
        large = [x for x in free if not all(x.type.broadcastable)] or free[:1]
        scalars = tuple(x for x in free if all(x.type.broadcastable) and x is not large[0])
        if len(free) > 1 + len(scalars):
            return None
        others = [x for x in (*how.operands, *how.factors) if x not in free]
        fixed = [np.asarray(self.value(x), float) for x in others]
        fixed += [1 / np.asarray(self.value(x), float) for x in how.divisors]
        linear = self.read(large[0], factors + scalars)
        return linear.scaled(math.prod(fixed)) if fixed else linear


def _summed(linear: Linear, axes: Iterable[int] | None) -> Linear:
    axes = tuple(range(len(linear.shape)) if axes is None else axes)
    kept = pools(linear.shape, axes)
    matrix = summing(np.broadcast_to(kept, linear.shape), kept.size)
    return linear.times(matrix, kept.squeeze(axes).shape)


def _product(matrix: Matrix, linear: Linear, on_right: bool) -> Linear | None:
    """Return a fixed matrix times the tensor, which is on the right or else on the left."""
    if matrix.ndim != 2 or len(linear.shape) not in (1, 2):
        return None
    matrix = (sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix).astype(float)
    matrix, others = (matrix, linear.shape[1:]) if on_right else (matrix.T, linear.shape[:-1])
    shape = (matrix.shape[0], *others) if on_right else (*others, matrix.shape[0])
    if math.prod(others) > 1:  # several responses
        identity = sparse.eye_array(math.prod(others))
        factors = (matrix, identity) if on_right else (identity, matrix)
        matrix = sparse.kron(*factors, format="csr")
    return linear.times(matrix, shape)
