"""PyTensor Ops whose numba versions are this package's own loops."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy.linalg import solve_triangular

from pymc_mala._compat.linker import register_numba_op
from pymc_mala._compat.numba_views import flat
from pymc_mala._vector import functions, products

_MISMATCH = "A matrix and a vector in the model have shapes that do not match."
# Below this many elements a loop of its own costs more than vectorising saves.
_SMALLEST_ARRAY = 32


def is_large(shape: tuple[Any, ...]) -> bool:
    """Return whether an array of this static shape may be worth a loop of its own."""
    return None in shape or math.prod(shape) >= _SMALLEST_ARRAY


class VectorFunction(Op):
    """``exp``, ``log`` or ``log1p`` of a float64 array."""

    __props__ = ("function",)

    def __init__(self, function: str) -> None:
        self.function = function

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [inputs[0].type()])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0] = getattr(np, self.function)(inputs[0])


class MatrixVector(Op):
    """``matrix @ vector``, or ``matrix.T @ vector``."""

    __props__ = ("transposed",)

    def __init__(self, transposed: bool) -> None:
        self.transposed = transposed

    def make_node(self, *inputs: Any) -> Apply:
        length = inputs[0].type.shape[int(self.transposed)]
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=(length,))])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        matrix, vector = inputs
        output_storage[0][0] = vector @ matrix if self.transposed else matrix @ vector


class MatrixProduct(Op):
    """``left @ right``, where both are small."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        shape = inputs[0].type.shape[0], inputs[1].type.shape[1]
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0] = inputs[0] @ inputs[1]


class TriangularSolve(Op):
    """The solution x of ``lower @ x = vector``, or of ``lower.T @ x = vector``."""

    __props__ = ("transposed",)

    def __init__(self, transposed: bool) -> None:
        self.transposed = transposed

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=inputs[0].type.shape[:1])])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        trans = int(self.transposed)
        output_storage[0][0] = solve_triangular(*inputs, trans, lower=True, check_finite=False)


@register_numba_op(VectorFunction)
def _compile_vector_function(op: VectorFunction) -> Callable[..., np.ndarray]:
    loop = getattr(functions, op.function)

    def apply(x: np.ndarray) -> np.ndarray:
        out = np.empty(x.shape)
        loop(flat(x), flat(out))
        return out

    return apply


@register_numba_op(MatrixVector)
def _compile_matrix_vector(op: MatrixVector) -> Callable[..., np.ndarray]:
    loop = products.vector_matrix if op.transposed else products.matrix_vector
    kept_axis = int(op.transposed)

    def apply(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
        if vector.size != matrix.shape[1 - kept_axis]:
            raise ValueError(_MISMATCH)
        out = np.empty(matrix.shape[kept_axis])
        loop(matrix, vector, out, False)
        return out

    return apply


@register_numba_op(MatrixProduct)
def _compile_matrix_product(op: MatrixProduct) -> Callable[..., np.ndarray]:
    def apply(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if left.shape[1] != len(right):
            raise ValueError(_MISMATCH)
        out = np.zeros((len(left), right.shape[1]))
        for i in range(len(left)):
            for k in range(len(right)):
                for j in range(right.shape[1]):
                    out[i, j] += left[i, k] * right[k, j]
        return out

    return apply


@register_numba_op(TriangularSolve)
def _compile_triangular_solve(op: TriangularSolve) -> Callable[..., np.ndarray]:
    loop = products.substitute_backward if op.transposed else products.substitute_forward

    def apply(lower: np.ndarray, vector: np.ndarray) -> np.ndarray:
        if vector.size != len(lower):
            raise ValueError(_MISMATCH)
        out = vector.copy()
        loop(lower, out)
        return out

    return apply
