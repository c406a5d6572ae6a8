"""The linker, which cuts a graph at its random variables and runs the parts in turn.

PyMC decides what is drawn and how it is labelled. A function then alternates between stages, which
the back end compiles, and draws, which take their parameters from the stages before them.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pymc as pm
import pytensor
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors, toposort
from pytensor.link.basic import JITLinker
from pytensor.scan.op import Scan
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape, Shape_i

from pymc_mala._compat.distributions import like
from pymc_mala._compat.pymc import as_tensor
from pymc_mala._compat.pytensor import has_dims, lowered, with_shapes_inferred
from pymc_mala._compat.threads import compiling
from pymc_mala._faults import report_fault
from pymc_mala._graph.evaluation import inlined, is_foreign, substitute
from pymc_mala._linker.default import InDefaultMode
from pymc_mala._linker.draws import Draw, is_generator
from pymc_mala._linker.stage import Stage


def _is_random(node: Apply) -> bool:
    return any(map(is_generator, [*node.inputs, *node.outputs]))


def _has_random_loop(op: Op) -> bool:
    if not isinstance(op, HasInnerGraph) or not any(map(is_generator, op.inner_inputs)):
        return False
    return isinstance(op, Scan) or any(_has_random_loop(x.op) for x in toposort(op.inner_outputs))


def _has_users_op(outputs: Sequence[Variable]) -> bool:
    """Return whether a graph has an Op that may have a state, or random numbers of its own."""
    return any(
        _has_users_op(op.inner_outputs)
        if isinstance(op := getattr(node.op, "core_op", node.op), HasInnerGraph)
        else is_foreign(op) and not _is_random(node)
        for node in toposort(outputs)
    )


def _without_draws_for_shapes(outputs: list[Variable]) -> list[Variable]:
    """Infer the shape of a random variable whose values are not used. It may have no sampler."""
    nodes, values = list(toposort(outputs)), [x for x in outputs if not is_generator(x)]
    shapes = [x for node in nodes if isinstance(node.op, Shape | Shape_i) for x in node.outputs]
    if set(filter(_is_random, nodes)) <= set(toposort(values, blockers=shapes)):
        return outputs
    new = dict(zip(shapes, with_shapes_inferred(shapes), strict=True))
    outputs, used = substitute(outputs, new), set(toposort(substitute(values, new)))
    idle = [x for x in toposort(outputs) if isinstance(x.op, RandomVariable) and x not in used]
    return substitute(outputs, {node.outputs[0]: node.inputs[0] for node in idle})


def _stays_whole(op: OpFromGraph) -> bool:
    return _has_random_loop(op) or not any(map(is_generator, op.inner_inputs))


class _Plan:
    """The stages and draws of a graph, in order. The function replaces the ``updated`` inputs."""

    def __init__(self, model: pm.Model, fgraph: FunctionGraph, updated: list[Variable]) -> None:
        plain = {x: as_tensor(x).type() if has_dims(x) else x for x in fgraph.inputs}
        named = {x: like(tensor, x) for x, tensor in plain.items() if has_dims(x)}
        outputs = [as_tensor(x) if has_dims(x) else x for x in substitute(fgraph.outputs, named)]
        self._inputs = list(plain.values())
        self._outputs = _without_draws_for_shapes(inlined(lowered(outputs), _stays_whole))
        self._model, self._updated = model, updated
        self._data = {plain[x] for x in plain if isinstance(x, SharedVariable) and x not in updated}
        self._steps = list(self._in_order())
        given = [*self._outputs, *[x for step in self._steps for x in step.inputs]]
        self._constants = {x: x.data for x in given if isinstance(x, Constant)}

    def _in_order(self) -> Iterator[Stage | Draw]:
        """Yield rounds of draws, and after each a stage that computes all that it can by then."""
        nodes = list(toposort(self._outputs))
        rounds: dict[Variable, int] = {}  # the rounds of draws that a variable has to wait for
        for node in nodes:
            before = max((rounds.get(x, 0) for x in node.inputs), default=0)
            rounds.update(dict.fromkeys(node.outputs, before + _is_random(node)))
        uses = Counter([*self._outputs, *[x for node in nodes for x in node.inputs]])
        random = list(filter(_is_random, nodes))
        drawn = {x for node in random for x in node.outputs}
        needed = dict.fromkeys([*self._outputs, *[x for node in random for x in node.inputs]])
        for number in range(max(rounds.values(), default=0) + 1):
            for node in random:
                if rounds[node.outputs[0]] == number:
                    own = [x for x in node.inputs if is_generator(x) and uses[x] == 1]
                    yield Draw(self._model, node, [x for x in own if x.owner or x in self._updated])
            if wanted := [x for x in needed if x not in drawn and rounds.get(x) == number]:
                leaves = [x for x in ancestors(wanted, drawn) if x in drawn or x in self._inputs]
                arguments = [x for x in leaves if x not in self._data]
                yield Stage(self._model, arguments, [x for x in leaves if x in self._data], wanted)

    def __call__(self, *given: Any) -> list[Any]:
        values = self._constants | dict(zip(self._inputs, given, strict=True))
        for step in self._steps:
            values.update(zip(step.outputs, step(*[values[x] for x in step.inputs]), strict=True))
        return [values[x] for x in self._outputs]


class Linker(JITLinker):
    """Takes a graph as PyMC wrote it, since a stage makes the few rewrites that it needs."""

    required_rewrites = ()
    incompatible_rewrites = ("random_make_inplace",)

    def fgraph_convert(self, fgraph: FunctionGraph, *_: Any, **__: Any) -> Callable[..., Any]:
        if not fgraph.outputs:
            return lambda *_: None
        # Only its `check_bounds` is read, which PyMC too takes from the context.
        context = pm.Model.get_context(error_if_none=False)
        model = pm.Model(check_bounds=context is None or context.check_bounds, model=None)
        updated = [fgraph.inputs[i] for i in (fgraph.update_mapping or {}).values()]
        # The inputs of a bare scan are in part uninitialised, so a stage could not be checked.
        has_scan = any(isinstance(x.op, Scan) and _is_random(x) for x in fgraph.apply_nodes)
        if not (has_scan or _has_users_op(fgraph.outputs)):
            try:
                with compiling():
                    return _Plan(model, fgraph, updated)
            except Exception as error:
                report_fault("PyTensor's own function evaluates this call", error)
        return InDefaultMode(model, fgraph.inputs, fgraph.outputs, updated)

    def create_thunk_inputs(self, storage_map: dict[Variable, list[Any]]) -> list[Any]:
        return [storage_map[x] for x in self.fgraph.inputs]

    def jit_compile(self, fn: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
        return fn


def with_our_mode(compile_kwargs: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the ``compile_kwargs`` for one call of PyMC's, with our mode if the user chose none.

    The mode is new each time. PyMC could otherwise reuse a function after data changed in place.
    """
    options = dict(compile_kwargs or {})
    if options.get("mode") is None and pytensor.config.mode in ("Mode", "FAST_RUN"):
        options["mode"] = Mode(Linker(), RewriteDatabaseQuery(include=[]))
    return options
