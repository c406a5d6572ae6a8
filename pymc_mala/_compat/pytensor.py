"""PyTensor's Ops and graphs, alike for its versions 2 and 3."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pytensor
from pytensor import config
from pytensor.compile import SharedVariable
from pytensor.compile.mode import get_default_mode
from pytensor.graph.basic import Apply, Variable, clone_get_equiv
from pytensor.graph.op import Op
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor import subtensor

from pymc_mala._compat.lookup import private

# Unless it is compiling, PyTensor 2 rewrites 0 / x for ever: the zeros take their shape from it.
ENDLESS_REWRITES = ("local_zero_div",) if pytensor.__version__.startswith("2.") else ()


def _ops(*paths: str) -> list[type]:
    return [op for path in paths if (op := private(f"pytensor.tensor.{path}"))]


SOLVE_TRIANGULAR_OPS = _ops("linalg.solvers.triangular.SolveTriangular") or _ops(
    "slinalg.SolveTriangular"
)
CHOLESKY_OPS = _ops("linalg.decomposition.cholesky.Cholesky") or _ops("slinalg.Cholesky")
[Det, SLogDet] = (
    private(f"pytensor.tensor.linalg.summary.{name}", f"pytensor.tensor.nlinalg.{name}")
    for name in ("Det", "SLogDet")
)
# PyTensor applies these only as it compiles. They turn exp(a) · exp(b) into exp(a + b).
JOIN_POWERS = [
    rewrite
    for name in ("mul_exp_to_exp_add", "div_exp_to_mul_exp", "mul_pow_to_pow_add")
    if (rewrite := private(f"pytensor.tensor.rewriting.math.local_{name}"))
]
# The Ops for ``x[index]`` and ``x[index].inc(values)``. Some versions add ones for vectors.
GATHER_OPS, SCATTER_OPS = (
    [vars(subtensor)[each] for each in (name, f"{name}1") if each in vars(subtensor)]
    for name in ("AdvancedSubtensor", "AdvancedIncSubtensor")
)


def indices_of(node: Apply) -> list[Any] | None:
    """Return what a node indexes its first input by, or None if it does not index."""
    if isinstance(node.op, (subtensor.Subtensor, *GATHER_OPS)):
        inputs = node.inputs[1:]
    elif is_update(node):
        inputs = node.inputs[2:]
    else:
        return None
    pattern = getattr(node.op, "idx_list", None)
    return list(inputs if pattern is None else subtensor.indices_from_subtensor(inputs, pattern))


def is_update(node: Apply) -> bool:
    """Return whether a node that indexes sets or adds to what it selects."""
    return isinstance(node.op, (subtensor.IncSubtensor, *SCATTER_OPS))


def is_sparse_product(op: Op) -> bool:
    """Return whether an Op multiplies matrices of which one is sparse."""
    kind = type(op)
    return kind.__module__.startswith("pytensor.sparse") and kind.__name__ in (
        "Dot",
        "StructuredDot",
    )


def compiles_with_numba() -> bool:
    """Return whether PyTensor's default mode is numba's, as it is from version 3."""
    return type(get_default_mode().linker).__name__ == "NumbaLinker"


def has_dims(variable: Variable) -> bool:
    """Return whether a variable has named dimensions."""
    return hasattr(variable.type, "dims")


def present_values(shared: Sequence[SharedVariable]) -> list[object]:
    """Return the objects that shared variables hold now. Setting one replaces its object."""
    return [x.get_value(borrow=True, return_internal_type=True) for x in shared]


def copied(outputs: Sequence[Variable]) -> list[Variable]:
    """Return a copy of graphs over the same inputs, which may be rewritten in place."""
    inputs = list(graph_inputs(outputs))
    copies = clone_get_equiv(inputs, outputs, copy_inputs=False, copy_orphans=False)
    return [copies[x] for x in outputs]


@contextmanager
def without_stack_traces(output: Variable) -> Iterator[None]:
    """Put aside the records of where a graph's variables were made, while it is rewritten.

    Before 3.4, PyTensor triples a constant's record for each switch that has it in both branches,
    as the density of a Bernoulli(0.5) does. Twenty of those would fill the memory.
    """
    traces = {x: getattr(x.tag, "trace", []) for x in ancestors([output])}
    try:
        for x in traces:
            x.tag.trace = []
        with config.change_flags(traceback__limit=0):
            yield
    finally:
        for x, trace in traces.items():
            x.tag.trace = trace


def with_shapes_inferred(outputs: Sequence[Variable]) -> list[Variable]:
    """Return graphs that take each shape from those of its inputs, as far as that is possible."""
    graphs, include = copied(outputs), ("ShapeOpt", "canonicalize")
    return graphs and rewrite_graph(graphs, include=include, exclude=ENDLESS_REWRITES)


def with_default_rewrites(outputs: Sequence[Variable]) -> list[Variable]:
    """Return graphs as the default mode rewrites them, but for what only makes compiled code fast.

    To learn whether ``local_usmm`` applies, PyTensor would start a C compiler.
    """
    for_speed = "fusion", "inplace", "scan", "BlasOpt", "cxx_only", "local_usmm"
    exclude = *for_speed, *ENDLESS_REWRITES
    return rewrite_graph(copied(outputs), include=("fast_run",), exclude=exclude)


def lowered(outputs: Sequence[Variable]) -> list[Variable]:
    """Return graphs whose operations on named dimensions are those on plain tensors."""
    if not any(map(has_dims, ancestors(outputs))):
        return list(outputs)
    return rewrite_graph(copied(outputs), include=("lower_xtensor",))
