"""The gradient of the exponential of a matrix.

PyTensor 2's goes through complex eigenvectors, and PyTensor 3's through a matrix of twice the size.
"""

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable

from pymc_mala._graph.routines import Variables, WithGradient


class ExponentialDerivative(OpFromGraph):
    """The derivative of exp(A) in a direction. The back end has a quicker way than its graph."""


class _Exponential(WithGradient):
    """From A and exp(A). The gradient is the derivative of exp(Aᵀ), along the cotangent."""

    count = differentiable = 1

    def gradients(self, inputs: Variables, cotangents: Variables) -> Variables:
        given = inputs[0].mT, cotangents[0].astype(inputs[0].dtype)
        a, direction = (x.type() for x in given)
        rows = [pt.concatenate(row, axis=-1) for row in ([a, direction], [a.zeros_like(), a])]
        corner = pt.linalg.expm(pt.concatenate(rows, axis=-2))[..., : a.shape[-1], a.shape[-1] :]
        return [ExponentialDerivative([a, direction], [corner])(*given)]


def is_exponential(node: Apply) -> bool:
    """Return whether a node is ``expm`` of real matrices."""
    is_real = (
        getattr(node.inputs[0].type, "dtype", "").startswith("float") if node.inputs else False
    )
    return is_real and type(getattr(node.op, "core_op", node.op)) is type(pt.linalg.expm.core_op)


def with_real_gradient(node: Apply, a: Variable) -> Variable:
    """Return what such a node makes of ``a``."""
    return _Exponential()(a, node.op(a))
