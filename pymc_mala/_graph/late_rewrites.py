"""The rewrites that change where a graph is finite, and that PyTensor leaves until it compiles.

Its other late rewrites only save work. We differentiate a graph and compile it ourselves, so these
are made first. So is the change to a real gradient for ``expm``.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle

from pymc_mala._compat.pytensor import JOIN_POWERS, Det, SLogDet, copied
from pymc_mala._graph.evaluation import substitute, with_scans_rebuilt
from pymc_mala._graph.exponential import is_exponential, with_real_gradient
from pymc_mala._graph.routines import Variables, WithGradient

_Rewrite = Callable[[Sequence[Variable]], list[Variable]]


def with_late_rewrites(outputs: Sequence[Variable], stabilise: _Rewrite) -> list[Variable]:
    """Return stabilised graphs with these rewrites too. Some give ``stabilise`` more to do."""
    outputs = with_scans_rebuilt(outputs, lambda step: with_late_rewrites(step, stabilise))
    if _multiplies_powers(outputs):
        joined = rewrite_graph(copied(outputs), include=(), custom_rewrite=in2out(*JOIN_POWERS))
        outputs = stabilise(joined)
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        if _applies(node, ps.Log, ps.Log1p, ps.Sign):
            old, [x] = node.outputs[0], substitute(node.inputs, new)
            better = _without_underflow(node, x)
            if better is not None and better.ndim == old.ndim:
                new[old] = old.type.filter_variable(better.astype(old.dtype))
        elif is_exponential(node):
            new[node.outputs[0]] = with_real_gradient(node, *substitute(node.inputs, new))
    return substitute(outputs, new) if new else list(outputs)


def _applies(node: Apply | None, *kinds: type) -> bool:
    return node is not None and isinstance(getattr(node.op, "scalar_op", None), kinds)


def _multiplies_powers(outputs: Sequence[Variable]) -> bool:
    """Return whether a product or a ratio has several factors such as exp(a)."""
    powers: set[Variable] = set()  # and their multiples
    for node in toposort(outputs):
        is_product = _applies(node, ps.Mul, ps.TrueDiv)
        if (count := is_product * sum(x in powers for x in node.inputs)) > 1:
            return True
        if count or _applies(node, ps.Exp, ps.Pow):
            powers.add(node.outputs[0])
    return False


def _without_underflow(node: Apply, x: Variable) -> Variable | None:
    """Return the log, log1p or sign of x, if it has a form that does without x itself."""
    if _applies(node, ps.Sign):
        return (_sign_and_log(x) or [None])[0]
    if _applies(node, ps.Log1p):
        return None if (logit := _logit_of(x, -1)) is None else -pt.softplus(logit)
    if (logit := _logit_of(x, 1)) is not None:
        return -pt.softplus(-logit)
    if (found := _sign_and_log(x)) is not None:
        return found[1] + pt.where(found[0] < 0, np.nan, 0).astype(found[1].dtype)
    return None


def _logit_of(x: Variable, factor: float) -> Variable | None:
    """Return z if x is ``factor`` × sigmoid(z). PyTensor may not see past a factor of ±1."""
    if _applies(x.owner, ps.Neg):
        return _logit_of(x.owner.inputs[0], -factor)
    if _applies(x.owner, ps.Mul) and len(x.owner.inputs) == 2:
        for one, other in x.owner.inputs, x.owner.inputs[::-1]:
            if isinstance(one, Constant) and one.data.size == 1 and abs(one.data.item()) == 1:
                return _logit_of(other, factor * one.data.item())
    return x.owner.inputs[0] if factor == 1 and _applies(x.owner, ps.Sigmoid) else None


def _sign_and_log(x: Variable) -> tuple[Variable, Variable] | None:
    """Return the sign of x and log |x|, if x is a real determinant, its size or its root."""
    if (node := x.owner) is None or not x.dtype.startswith("float"):
        return None
    if type(getattr(node.op, "core_op", node.op)) is Det:
        return _LogDeterminant()(node.inputs[0], *Blockwise(SLogDet())(node.inputs[0]))
    is_through = isinstance(node.op, DimShuffle) or _applies(node, ps.Abs, ps.Sqrt)
    if not is_through or (found := _sign_and_log(node.inputs[0])) is None:
        return None
    sign, log = found
    if _applies(node, ps.Abs):
        return abs(sign), log
    return (sign, log / 2) if _applies(node, ps.Sqrt) else (node.op(sign), node.op(log))


class _LogDeterminant(WithGradient):
    """From a matrix A, the sign of its determinant and log |det A|, whose gradient is A⁻ᵀ."""

    count, differentiable = 2, 1

    def gradients(self, inputs: Variables, cotangents: Variables) -> Variables:
        gradient = cotangents[1][..., None, None] * pt.linalg.inv(inputs[0]).mT
        return [gradient.astype(inputs[0].dtype)]
