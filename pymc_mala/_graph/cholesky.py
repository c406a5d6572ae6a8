"""The gradient of a large Cholesky factor, by halves (Murray, arXiv:1602.07527).

PyTensor's own formula takes 4 n³ operations. With A = L Lᵀ split in two by two, the same formula is
needed only on the diagonal blocks. That takes 1.6 n³, or n³ if those are split again:

    Ā₂₁ = (L̄₂₁ − (Ā₂₂ + Ā₂₂ᵀ) L₂₁) L₁₁⁻¹,   and L̄₁₁ loses Ā₂₁ᵀ L₂₁

As in PyTensor, Ā is the gradient in the lower triangle of A, which is all that is read.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import explicit_graph_inputs, toposort
from pytensor.tensor import TensorVariable

from pymc_mala._compat.pytensor import CHOLESKY_OPS
from pymc_mala._faults import report_fault
from pymc_mala._graph.evaluation import KnownValues, UnreadableError, evaluate, substitute
from pymc_mala._graph.routines import Variables, WithGradient

# A matrix is halved from each of these sizes. Every halving doubles the code to be compiled.
_HALVED_FROM = 48, 192


def with_factors_by_halves(output: Variable, example: KnownValues) -> Variable:
    """Give each large lower factor the cheaper gradient. It stays right if the size changes."""
    new: dict[Variable, Variable] = {}
    for node in toposort([output]):
        op, factor = getattr(node.op, "core_op", node.op), node.outputs[0]
        if isinstance(op, tuple(CHOLESKY_OPS)) and getattr(op, "lower", False):
            size = _size(node.inputs[0], example)
            if depth := sum(size >= least for least in _HALVED_FROM):
                new[factor] = _Factor(depth)(*substitute([node.inputs[0], factor], new))
    return substitute([output], new)[0]


def _size(matrix: Variable, example: KnownValues) -> int:
    """Return the rows of a square matrix today, or 0. Inputs with no example have fixed shapes."""
    if sizes := {*matrix.type.shape[-2:]} - {None}:
        return int(sizes.pop())
    try:
        others = (x for x in explicit_graph_inputs([matrix]) if x not in example)
        known = example | {x: np.zeros(x.type.shape, x.dtype) for x in others}
        return int(evaluate(matrix, known).shape[-1])
    except (UnreadableError, np.linalg.LinAlgError):  # only the speed is at stake
        return 0
    except Exception as error:
        report_fault("A Cholesky factor keeps PyTensor's slower gradient", error)
        return 0


class _Factor(WithGradient):
    __props__ = ("depth",)
    count = differentiable = 1

    def __init__(self, depth: int) -> None:
        self.depth = depth

    def gradients(self, inputs: Variables, cotangents: Variables) -> Variables:
        return [_by_halves(inputs[1], cotangents[0], self.depth).astype(inputs[0].dtype)]


def _by_halves(lower: TensorVariable, by_lower: TensorVariable, depth: int) -> TensorVariable:
    if not depth:
        inner = _halved_diagonal(lower.mT @ by_lower)
        whole = _over(_over(inner, lower).mT, lower)
        return _halved_diagonal(whole + whole.mT)
    half = lower.shape[-1] // 2
    first, second = slice(None, half), slice(half, None)
    l11, l21, l22 = lower[..., first, first], lower[..., second, first], lower[..., second, second]
    a22 = _by_halves(l22, by_lower[..., second, second], depth - 1)
    a21 = _over(by_lower[..., second, first] - (a22 + a22.mT) @ l21, l11)
    a11 = _by_halves(l11, by_lower[..., first, first] - a21.mT @ l21, depth - 1)
    whole = pt.zeros_like(lower)[..., first, first].set(a11)
    return whole[..., second, first].set(a21)[..., second, second].set(a22)


def _over(x: TensorVariable, lower: TensorVariable) -> TensorVariable:
    """Return x L⁻¹."""
    return pt.linalg.solve_triangular(lower.mT, x.mT, lower=False, b_ndim=2).mT


def _halved_diagonal(x: TensorVariable) -> TensorVariable:
    """Return the lower triangle, with half of the diagonal."""
    rows = pt.arange(x.shape[-1])
    below = rows[:, None] - rows
    return pt.where(below > 0, x, pt.where(pt.eq(below, 0), x / 2, 0))
