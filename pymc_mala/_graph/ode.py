"""Put an Op of ours for each ``DifferentialEquation``, so that a solve can be seen to fail."""

import contextlib
import functools
from collections.abc import Callable, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan

from pymc_mala._compat.ode import (
    TOLERANCE,
    compiled_graph,
    data_in,
    is_equation,
    outside_any_model,
    solved_by_pymc,
    times_of,
)
from pymc_mala._graph.evaluation import substitute, with_scans_rebuilt
from pymc_mala._graph.routines import OwnOp, Variables

_TRIED = 40  # points at which the user's function is compared with PyMC's graph of it


class Solution(OwnOp):
    """The states and their sensitivities, as from ``equation``. All are NaN if the solver fails.

    The inputs are the first state, the parameters, and any shared variables that the right-hand
    side reads. If it ``steers``, the sensitivities serve only a gradient, and may be rough.
    """

    __props__ = "equation", "steers"

    def __init__(self, equation: Op, steers: bool) -> None:
        self.equation, self.steers = equation, steers

    def __str__(self) -> str:
        return "DifferentialEquation"

    def make_node(self, first: Variable, theta: Variable, *data: Variable) -> Apply:
        shape = self.equation.n_times, self.equation.n_states, self.equation.n_p
        outputs = [pt.tensor(dtype=first.dtype, shape=shape[:k]) for k in (2, 3)]
        return Apply(self, [first, theta, *data], outputs)

    def compute(self, node: Apply, *inputs: np.ndarray) -> list[np.ndarray]:
        results = solved_by_pymc(self.equation, inputs[0], inputs[1])
        return [x.astype(node.outputs[0].dtype) for x in results]

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        """Ignore any use of the sensitivities themselves, as PyMC does."""
        is_unused = isinstance(cotangents[0].type, DisconnectedType)
        by_states = outputs[0].zeros_like() if is_unused else cotangents[0]
        whole, count = (outputs[1] * by_states[..., None]).sum((0, 1)), self.equation.n_states
        data = [grad_not_implemented(self, i, x) for i, x in enumerate(inputs[2:], 2)]
        return [whole[:count], whole[count:], *data]


class Slope:
    """A right-hand side: a ``graph`` of its ``inputs``, which are the parameters, t and y."""

    def __init__(self, equation: Op, build: Callable[..., Variable]) -> None:
        shapes = (equation.n_theta,), (), (equation.n_states,)
        self.inputs = [pt.tensor(dtype="float64", shape=shape) for shape in shapes]
        self.graph = build(*self.inputs).astype("float64")

    @functools.cached_property
    def in_python(self) -> Callable[..., np.ndarray]:
        """The function of its inputs, which compiles nothing."""
        options = {"mode": Mode("py", None), "accept_inplace": True, "on_unused_input": "ignore"}
        return pytensor.function(self.inputs, self.graph, **options)

    def differs(self, other: np.ndarray, theta: np.ndarray, t: float, y: np.ndarray) -> bool:
        """Return whether another's value at a point is not this one's, where this is finite."""
        own = self.in_python(theta, t, y)
        return bool((np.isfinite(own) & ~np.isclose(other, own, 1e-6, 1e-10)).any())


def pymcs_slope(equation: Op) -> Slope:
    """Return the right-hand side that PyMC solves."""

    def build(theta: Variable, time: Variable, state: Variable) -> Variable:
        y, t, p, slope = compiled_graph(equation)
        return substitute([slope], {y: state, t: time, p: pt.concatenate([state, theta])})[0]

    return Slope(equation, build)


def users_slope(equation: Op) -> Slope | None:
    """Call the user's function again, for a graph with a gradient, unless it is no longer PyMC's.

    It may read a variable that has changed since the equation was made, as in a loop.
    """

    def build(theta: Variable, time: Variable, state: Variable) -> Variable:
        with outside_any_model():
            slope = equation.func(state, time, theta)
        return pt.stack(slope) if isinstance(slope, list | tuple) else pt.atleast_1d(slope)

    try:
        own = Slope(equation, build)
    except Exception:  # the user's own
        return None
    rng, times, theirs = np.random.default_rng(0), times_of(equation), pymcs_slope(equation)
    for t in np.interp(np.linspace(0, len(times) - 1, _TRIED), range(len(times)), times):
        point = rng.lognormal(size=equation.n_theta), t, rng.lognormal(size=equation.n_states)
        with contextlib.suppress(Exception):  # the point may be out of the function's domain
            if theirs.differs(own.in_python(*point), *point):
                return None
    return own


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


def solutions_in(output: Variable) -> list[Variable]:
    """Return the states of each ``Solution`` in a graph."""
    return [node.outputs[0] for node in toposort([output]) if isinstance(node.op, Solution)]


def rejecting_failures(terms: Sequence[Variable]) -> list[Variable]:
    """Return log densities that are NaN if a solve fails, whatever they would make of a NaN."""

    def rejecting(term: Variable) -> Variable:
        for states in solutions_in(term):
            term = pt.where(pt.isnan(states[-1]).all(), np.array(np.nan, term.dtype), term)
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
