"""Put an Op of ours for each ``DifferentialEquation``, so that a solve can be seen to fail."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan

from pymc_mala._compat.ode import TOLERANCE, data_in, is_equation, solved_by_pymc
from pymc_mala._graph.evaluation import substitute, with_scans_rebuilt
from pymc_mala._graph.routines import OwnOp, Variables


class Solution(OwnOp):
    """The states and their sensitivities, as from ``equation``. All are NaN if the solver fails.

    The inputs are the first state, the parameters, and any shared variables that the right-hand
    side reads. If it ``steers``, the sensitivities serve only a gradient, and may be rough.
    """

    __props__ = "equation", "steers", "tolerance"

    def __init__(self, equation: Op, steers: bool, tolerance: float = TOLERANCE) -> None:
        self.equation, self.steers, self.tolerance = equation, steers, tolerance

    def __str__(self) -> str:
        return "DifferentialEquation"

    def make_node(self, first: Variable, theta: Variable, *data: Variable) -> Apply:
        shape = self.equation.n_times, self.equation.n_states, self.equation.n_p
        outputs = [pt.tensor(dtype=first.dtype, shape=shape[:k]) for k in (2, 3)]
        return Apply(self, [first, theta, *data], outputs)

    def compute(self, node: Apply, *inputs: np.ndarray) -> list[np.ndarray]:
        results = solved_by_pymc(self.equation, inputs[0], inputs[1], self.tolerance)
        return [x.astype(node.outputs[0].dtype) for x in results]

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        """Ignore any use of the sensitivities themselves, as PyMC does."""
        is_unused = isinstance(cotangents[0].type, DisconnectedType)
        by_states = outputs[0].zeros_like() if is_unused else cotangents[0]
        whole, count = (outputs[1] * by_states[..., None]).sum((0, 1)), self.equation.n_states
        data = [grad_not_implemented(self, i, x) for i, x in enumerate(inputs[2:], 2)]
        return [whole[:count], whole[count:], *data]


def with_own_solutions(outputs: Sequence[Variable], steers: bool = False) -> list[Variable]:
    """Return graphs with a ``Solution`` for each equation. Those that have a gradient stay."""
    new: dict[Variable, Variable] = {}
    nodes = list(toposort(outputs))
    if any(isinstance(node.op, Scan) and _has_equation(node.op.inner_outputs) for node in nodes):
        outputs = with_scans_rebuilt(outputs, lambda step: with_own_solutions(step, steers))
        nodes = list(toposort(outputs))
    for node in nodes:
        if is_equation(equation := node.op):
            inputs = [*substitute(node.inputs, new), *data_in(equation)]
        elif steers and isinstance(node.op, Solution):
            equation, inputs = node.op.equation, substitute(node.inputs, new)
        else:
            continue
        new[node.outputs[0]] = Solution(equation, steers)(*inputs)[0]
        new[node.outputs[1]] = Solution(equation, False)(*inputs)[1]
    return substitute(outputs, new) if new else list(outputs)


def rejecting_failures(terms: Sequence[Variable]) -> list[Variable]:
    """Return log densities that are NaN if a solve fails, whatever they would make of a NaN."""

    def rejecting(term: Variable) -> Variable:
        solves = [node for node in toposort([term]) if isinstance(node.op, Solution)]
        for node in solves:
            term = pt.where(pt.isnan(node.outputs[0][-1]).all(), np.array(np.nan, term.dtype), term)
        return term

    return [*map(rejecting, with_own_solutions(terms))] if _has_equation(terms) else list(terms)


def solver_resolution(outputs: Sequence[Variable]) -> float:
    """Return the relative precision of any differential equations in some graphs, or else 0."""
    return TOLERANCE if _has_equation(outputs) else 0.0


def _has_equation(outputs: Sequence[Variable]) -> bool:
    return any(
        isinstance(op := node.op, Solution)
        or is_equation(op)
        or (isinstance(op, Scan) and _has_equation(op.inner_outputs))
        for node in toposort(outputs)
    )
