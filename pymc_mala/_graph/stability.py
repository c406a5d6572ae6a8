"""Apply PyTensor's rewrites to the graphs whose accuracy may depend on them, and to no others."""

from collections.abc import Sequence

from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort

from pymc_mala._compat.pytensor import ENDLESS_REWRITES, copied
from pymc_mala._graph.evaluation import inner_graph, with_scans_rebuilt
from pymc_mala._graph.late_rewrites import with_late_rewrites

_LOGS = {"Log", "Log1p", "Log2", "Log10", "Log1mexp", "Softplus", "Sign"}  # as in ``slogdet``
# Adding to these, as in 1 − sigmoid(x) or exp(x) − 1, is what the other rewrites look for.
_SATURATING = {"Exp", "Sigmoid", "Erf", "Erfc"}
# Among these, rewrites join powers and cancel what appears twice.
_POWERS = {"Exp", "Exp2", "Expm1", "Pow", "Sqr", "Sqrt"}
_PRODUCTS = {"Mul", "TrueDiv", "Reciprocal", "Neg", "Abs", "DimShuffle", *_POWERS}
_ARITHMETIC = {"Add", "Sub", "Mul", "TrueDiv", "Reciprocal", "Neg", "DimShuffle"}
_STAGES = "canonicalize", "stabilize", "specialize"


def stable(outputs: Sequence[Variable], stages: Sequence[str] = _STAGES) -> list[Variable]:
    """Return graphs that overflow and cancel no more than those that PyTensor compiles."""
    outputs = with_stable_loops(outputs)
    if not (fragile := [x for x in outputs if _is_fragile(x) or _may_cancel(x)]):
        return outputs
    # To learn whether one rewrite of sparse products applies, PyTensor would start a C compiler.
    exclude = "local_usmm", *ENDLESS_REWRITES

    def rewrite(graphs: Sequence[Variable]) -> list[Variable]:
        return rewrite_graph(copied(graphs), include=stages, exclude=exclude)

    rewritten = with_late_rewrites(rewrite(fragile), rewrite)
    new = dict(zip(fragile, rewritten, strict=True))
    return [new.get(x, x) for x in outputs]


def with_stable_loops(outputs: Sequence[Variable]) -> list[Variable]:
    """Stabilise the step of each ``scan``, which PyTensor's rewrites leave until it compiles."""
    return with_scans_rebuilt(outputs, lambda step: stable(step, _STAGES[:2]))


def stable_inner_graph(op: HasInnerGraph) -> tuple[list[Variable], list[Variable]]:
    """Return the inputs and the stabilised outputs inside an Op."""
    inputs, outputs = inner_graph(op)
    return inputs, stable(outputs, _STAGES[:2])


def _is_fragile(output: Variable) -> bool:
    saturating: set[Variable] = set()  # negated and transposed too
    for node in toposort([output]):
        name = type(getattr(node.op, "scalar_op", node.op)).__name__
        count = sum(x in saturating for x in node.inputs)
        if name in _LOGS or (count and name in ("Add", "Sub", "TrueDiv", "Sum")) or count > 1:
            return True
        if name in _SATURATING or (count and name in ("Neg", "DimShuffle")):
            saturating.update(node.outputs)
    return False


def _may_cancel(output: Variable) -> bool:
    """Look for the likes of exp(a) · c · exp(b), √(a²), 0 · a and (a + b) − a."""
    powers: set[Variable] = set()  # and their multiples
    operands: dict[Variable, set[Variable]] = {}
    for node in toposort([output]):
        name = type(getattr(node.op, "scalar_op", node.op)).__name__
        count = (name in _POWERS) + sum(x in powers for x in node.inputs)
        if name in _PRODUCTS and count:
            if count > 1:
                return True
            powers.update(node.outputs)
        if name in _ARITHMETIC:
            varying = [x for x in node.inputs if not isinstance(x, Constant)]
            is_zero = any(isinstance(x, Constant) and not x.data.any() for x in node.inputs)
            parts = [operands.get(x, {x}) for x in varying]
            operands[node.outputs[0]] = whole = set().union(*parts)
            if len(whole) < sum(map(len, parts)) or (is_zero and name in ("Mul", "DimShuffle")):
                return True
    return False
