"""PyMC's own graphs, evaluated by PyTensor alone, for our results to be compared with."""

import contextlib
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pymc as pm
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.raise_op import CheckAndRaise

from pymc_mala._compat.pymc import compile_for_model
from pymc_mala._compat.pytensor import lowered, with_default_rewrites
from pymc_mala._compat.threads import compiling, exclusive, own_warnings
from pymc_mala._faults import report_fault
from pymc_mala._graph.evaluation import inlined, is_foreign, substitute, with_scans_rebuilt
from pymc_mala._graph.ode import solver_resolution, with_own_solutions
from pymc_mala._graph.rounding import OtherRounding
from pymc_mala._model.ode_check import with_checking_solver
from pymc_mala._model.scan_check import with_spot_checks

_Function = Callable[..., list[np.ndarray]]
_IN_PYTHON = Mode("py", None)
_ROUNDINGS = 4  # that are tried, to see how much rounding matters at a point


class Reference:
    """Graphs of a model's value variables. Where they raise an error, they have no value."""

    def __init__(self, model: pm.Model, outputs: Sequence[Variable]) -> None:
        self._model, self._outputs = model, with_own_solutions(outputs)
        self.resolution = solver_resolution(self._outputs)
        leaves = set(graph_inputs(self._outputs))
        self._inputs = [x for x in model.value_vars if x in leaves]
        self._functions: dict[object, _Function | None] = {}
        self._rounding = OtherRounding()

    def in_python(
        self, point: Mapping[str, np.ndarray], rounds: bool = False
    ) -> list[np.ndarray] | None:
        """Evaluate the graphs without compiling, and with random rounding if it ``rounds``.

        They are taken as written. Those that are not finite then get PyTensor's default rewrites.
        """
        every = tuple(range(len(self._outputs)))
        values = self._interpreted(every, False, point, rounds)
        if values is None:
            return self._interpreted(every, True, point, rounds)
        if wild := tuple(i for i in every if not np.isfinite(values[i]).all()):
            rewritten = self._interpreted(wild, True, point, rounds)
            for i, value in zip(wild, rewritten or (), strict=False):
                values[i] = value
        return values

    def with_other_roundings(self, point: Mapping[str, np.ndarray]) -> list[list[np.ndarray]]:
        """Return results that differ from those in Python by no more than rounding explains."""
        with exclusive():
            self._rounding.rng = np.random.default_rng(0)
            return [*filter(None, (self.in_python(point, True) for _ in range(_ROUNDINGS)))]

    def as_compiled(self, point: Mapping[str, np.ndarray]) -> list[np.ndarray] | None:
        """Evaluate them in the default mode, which decides where PyTensor's modes differ."""
        function = self._function("default", lambda: self._outputs, None)
        return self._evaluated(function, point)

    def _interpreted(
        self,
        which: tuple[int, ...],
        rewrite: bool,
        point: Mapping[str, np.ndarray],
        rounds: bool,
    ) -> list[np.ndarray] | None:
        def prepared(outputs: Sequence[Variable]) -> list[Variable]:
            """Return graphs in which no Op would compile a graph of its own."""
            outputs = with_checking_solver(self._model, outputs, is_rough=rounds)
            outputs = with_default_rewrites(inlined(outputs)) if rewrite else outputs
            outputs = with_scans_rebuilt(inlined(outputs), prepared, _IN_PYTHON)
            return self._rounding.after_each_step(outputs) if rounds else outputs

        def graphs() -> list[Variable]:
            outputs = prepared(lowered([self._outputs[i] for i in which]))
            return (
                outputs if rounds else with_spot_checks(_folded(outputs), self._model.check_bounds)
            )

        function = self._function((which, rewrite, rounds), graphs, _IN_PYTHON)
        return self._evaluated(function, point)

    def _function(
        self, key: object, graphs: Callable[[], list[Variable]], mode: Mode | None
    ) -> _Function | None:
        with compiling():
            if key not in self._functions:
                self._functions[key] = None
                try:
                    with own_warnings("ignore", Warning), np.errstate(all="ignore"):
                        self._functions[key] = compile_for_model(
                            self._model, self._inputs, graphs(), mode, on_unused_input="ignore"
                        )
                except NotImplementedError:  # an Op has no code for this mode
                    pass
                except Exception as error:
                    report_fault("A part of the check against PyMC is left out", error)
            return self._functions[key]

    def _evaluated(
        self, function: _Function | None, point: Mapping[str, np.ndarray]
    ) -> list[np.ndarray] | None:
        values = [np.array(point[x.name]).astype(x.type.dtype) for x in self._inputs]
        with (
            exclusive(),
            contextlib.suppress(Exception),  # the model's own, such as a failed assertion
            own_warnings("ignore", Warning),
            np.errstate(all="ignore"),
        ):
            return None if function is None else [np.array(x) for x in function(*values)]
        return None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_functions": {}}


def _folded(outputs: Sequence[Variable]) -> list[Variable]:
    """Return graphs with their work on constants done now, by each Op's own Python code.

    That is about half of a log density's nodes. PyTensor's own rewrite would compile each of them.
    """
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        op, inputs = node.op, [new.get(x, x) for x in node.inputs]
        known = [x.data if isinstance(x, Constant) else None for x in inputs]
        if isinstance(op, CheckAndRaise) and all(known[1:]):
            new[node.outputs[0]] = substitute(node.inputs, new)[0]
        elif not (any(x is None for x in known) or is_foreign(op) or isinstance(op, HasInnerGraph)):
            copy, cells = node.clone(), [[None] for _ in node.outputs]
            with contextlib.suppress(Exception):  # which each evaluation then raises
                op.prepare_node(copy, None, None, "py")
                op.perform(copy, known, cells)
                for x, [value] in zip(node.outputs, cells, strict=True):
                    new[x] = x.type.make_constant(value)
    return substitute(outputs, new)
