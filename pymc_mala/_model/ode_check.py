"""Differential equations, solved for the check against PyMC.

PyMC 6 takes ten seconds to compile a right-hand side, and Python takes too long to evaluate one at
every step. So PyMC's solver calls PyMC's graph through our back end. That is compared with Python
along the solution, and if they differ then PyMC does it all.
"""

import contextlib
import itertools
from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort

from pymc_mala._backend.function import BoundFunction, FlatFunction, Graph
from pymc_mala._compat.ode import TOLERANCE, integrated, solved_by_pymc, times_of
from pymc_mala._graph.evaluation import substitute
from pymc_mala._graph.ode import Solution, pymcs_slope
from pymc_mala._graph.routines import OwnOp

_COMPARED = 4  # points along a solution


def _restarting(
    slope: Callable[..., np.ndarray], first: np.ndarray, times: np.ndarray, tolerance: float
) -> np.ndarray:
    """Solve afresh from each time. One long solve may step over a pulse between two of them."""
    rows = [first]
    for ends in itertools.pairwise(times):
        is_gap = abs(ends[1] - ends[0]) > 1e-14 * abs(ends[0])
        rows.append(
            integrated(slope, rows[-1], np.array(ends), tolerance)[0] if is_gap else rows[-1]
        )
        if not np.isfinite(rows[-1]).all():
            return np.full((len(times) - 1, first.size), np.nan)
    return np.array(rows[1:])


class _States(OwnOp):
    """The first output of a ``Solution``."""

    def __init__(self, model: pm.Model, equation: Op, tolerance: float) -> None:
        self._equation, self._tolerance, self._slope = equation, tolerance, pymcs_slope(equation)
        graph = Graph(self._slope.inputs, [], [pt.constant(0.0), self._slope.graph])
        example = [np.ones(x.type.shape) for x in graph.pieces]
        self._function = FlatFunction(model, graph, example)

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, inputs, [Solution(self._equation, False)(*inputs)[0].type()])

    def compute(self, node: Apply, *inputs: np.ndarray) -> list[np.ndarray]:
        (first, theta, *_), times = inputs, times_of(self._equation)
        function, row = BoundFunction(self._function, []), np.concatenate([theta, [0.0], first])

        def slope(y: np.ndarray, t: float) -> np.ndarray:
            row[theta.size], row[theta.size + 1 :] = t, y
            function.through_python(row, out := np.empty(y.size))
            return out

        states = _restarting(slope, first, times, self._tolerance)
        for i in np.linspace(0, len(states) - 1, _COMPARED, dtype=int):
            t, y = times[i : i + 2].mean(), first if np.isnan(states[i]).any() else states[i]
            with contextlib.suppress(Exception):  # the model's own
                if self._slope.differs(slope(y, t), theta, t, y):
                    states = solved_by_pymc(self._equation, first, theta)[0]
                    break
        return [states.astype(node.outputs[0].dtype)]


def with_checking_solver(
    model: pm.Model, outputs: Sequence[Variable], is_rough: bool
) -> list[Variable]:
    """Solve ten times as finely as PyMC does, or as roughly, to show how far a solver may err."""
    new: dict[Variable, Variable] = {}
    solvers: dict[int, _States] = {}
    for node in toposort(outputs):
        if isinstance(node.op, Solution):
            if (key := id(node.op.equation)) not in solvers:
                solvers[key] = _States(
                    model, node.op.equation, TOLERANCE * (10 if is_rough else 0.1)
                )
            new[node.outputs[0]] = solvers[key](*substitute(node.inputs, new))
    return substitute(outputs, new)
