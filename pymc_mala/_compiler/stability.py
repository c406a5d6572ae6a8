"""Apply PyTensor's rewrites to the graphs whose accuracy may depend on them, and to no others."""

from collections.abc import Sequence
from typing import Any

from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort

from pymc_mala._compat.pytensor import copied
from pymc_mala._compiler.batch_rules import kinds

_LOGS = {"Log", "Log1p", "Log2", "Log10", "Log1mexp", "Softplus"}
# Adding to these, as in 1 − sigmoid(x) or exp(x) − 1, is what the other rewrites look for.
_SATURATING = {"Exp", "Sigmoid", "Erf", "Erfc"}
_STAGES = "canonicalize", "stabilize", "specialize"


def stable(outputs: Sequence[Any], check_rewrite: str) -> list[Any]:
    """Return graphs that overflow and cancel no more than compiled ones do.

    ``check_rewrite`` names the rewrite that deals with checks of a distribution's parameters.
    """
    fragile = [x for x in outputs if _is_fragile(x)]
    if not fragile:
        return list(outputs)
    rewritten = rewrite_graph(
        copied(fragile),
        include=(*_STAGES, check_rewrite),
        exclude=("local_pow_to_nested_squaring",),  # its result has no NumPy version
    )
    new = dict(zip(fragile, rewritten, strict=True))
    return [new.get(x, x) for x in outputs]


def _is_fragile(output: Any) -> bool:
    saturating: set[Any] = set()  # negated and transposed too
    for node in toposort([output]):
        names = set(kinds(getattr(node.op, "scalar_op", node.op)))
        if names & {*_LOGS, "CheckParameterValue"}:
            return True
        follows = not saturating.isdisjoint(node.inputs)
        if follows and names & {"Add", "Sub", "TrueDiv"}:
            return True
        if names & _SATURATING or (follows and names & {"Neg", "DimShuffle"}):
            saturating.update(node.outputs)
    return False
