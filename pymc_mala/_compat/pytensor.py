"""What the compiled density needs from the internals of PyTensor's numba backend."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
import pytensor
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import clone_get_equiv
from pytensor.graph.rewriting.basic import GraphRewriter, MergeOptimizer, in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor import subtensor

from pymc_mala._compat.lookup import first_missing, private
from pymc_mala._compat.sources import source_digest

compile_numba_function_src = private("pytensor.link.numba.cache.compile_numba_function_src")
numba_funcify_and_cache_key, numba_njit, register_funcify_and_cache_key = (
    private(f"pytensor.link.numba.dispatch.basic.{name}")
    for name in ("numba_funcify_and_cache_key", "numba_njit", "register_funcify_and_cache_key")
)
NumbaLinker = private("pytensor.link.numba.linker.NumbaLinker")
# Without any one of these, the density is PyTensor's own function, called through Python.
_MISSING = first_missing(
    compile_numba_function_src,
    numba_funcify_and_cache_key,
    numba_njit,
    register_funcify_and_cache_key,
    NumbaLinker,
)
_inline_for_fusion = private("pytensor.tensor.rewriting.ofg.inline_symbolic_for_fusion")


def _ops(*paths: str) -> list[Any]:
    return [op for path in paths if (op := private(f"pytensor.tensor.{path}"))]


SOLVE_TRIANGULAR_OPS = _ops("linalg.solvers.triangular.SolveTriangular") or _ops(
    "slinalg.SolveTriangular"
)
# The Ops for ``x[index]`` and ``x[index].inc(values)``. Some versions add ones for vectors.
GATHER_OPS, SCATTER_OPS = (
    [vars(subtensor)[each] for each in (name, f"{name}1") if each in vars(subtensor)]
    for name in ("AdvancedSubtensor", "AdvancedIncSubtensor")
)
# PyTensor 2 runs C by default, whose max and min keep a NaN that its numba versions drop.
NUMBA_DROPS_NAN = pytensor.__version__.startswith("2.")
# PyTensor's warning when an Op has no numba version.
OBJECT_MODE_WARNING = "Numba will use object mode"
# After every rewrite that recognises exp and log, and before elementwise Ops are fused.
_BEFORE_FUSION = 40


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def register_numba_op(op_type: type) -> Callable[[Callable[..., Any]], Any]:
    """Register ``build(op)`` as an Op's numba version, cached until the Op's source changes."""

    def register(build: Callable[..., Any]) -> Any:
        source = source_digest(op_type.__module__)

        def convert(op: Any, **_: Any) -> tuple[Any, str]:
            return numba_njit(build(op)), _digest(str(op), source)

        if _MISSING is None:
            register_funcify_and_cache_key(op_type)(convert)
        return build

    return register


def register_numba_source(op_type: type) -> Callable[[Callable[..., Any]], Any]:
    """Register ``write(op)``: the source of ``apply``, and the Composite that it calls ``step``."""

    def register(write: Callable[..., Any]) -> Any:
        def convert(op: Any, **_: Any) -> tuple[Any, str | None]:
            source, composite = write(op)
            node = composite.make_node(*[x.type() for x in composite.inputs])
            step, step_key = numba_funcify_and_cache_key(composite, node=node)
            scope = {"__name__": __name__, "np": np, "step": step}
            function = numba_njit(compile_numba_function_src(source, "apply", scope))
            return function, step_key and _digest(source, step_key)

        if _MISSING is None:
            register_funcify_and_cache_key(op_type)(convert)
        return write

    return register


def indices_of(node: Any) -> list[Any] | None:
    """Return what a node indexes its first input by, or None if it does not index."""
    if isinstance(node.op, (subtensor.Subtensor, *GATHER_OPS)):
        inputs = node.inputs[1:]
    elif isinstance(node.op, (subtensor.IncSubtensor, *SCATTER_OPS)):
        inputs = node.inputs[2:]
    else:
        return None
    pattern = getattr(node.op, "idx_list", None)
    return list(inputs if pattern is None else subtensor.indices_from_subtensor(inputs, pattern))


def has_dims(variable: Any) -> bool:
    """Return whether a variable has named dimensions."""
    return hasattr(variable.type, "dims")


def copied(outputs: Sequence[Any]) -> list[Any]:
    """Return a copy of graphs over the same inputs, which may be rewritten in place."""
    inputs = list(graph_inputs(outputs))
    copies = clone_get_equiv(inputs, outputs, copy_inputs=False, copy_orphans=False)
    return [copies[x] for x in outputs]


def lowered(outputs: Sequence[Any]) -> list[Any]:
    """Return graphs whose operations on named dimensions are those on plain tensors."""
    if not any(map(has_dims, ancestors(outputs))):
        return list(outputs)
    return rewrite_graph(copied(outputs), include=("lower_xtensor",))


class ScanLayout(NamedTuple):
    """The inputs of a ``Scan`` that follow its number of steps, in their order."""

    sequences: int
    accumulators: tuple[tuple[tuple[int, ...], ...], ...]  # the offsets that each reads and writes
    histories: tuple[tuple[int, ...], ...]  # the lags at which each output is read again
    carried: int  # outputs of which only the last is kept
    recorded: int  # outputs that are not read again; their input is a length
    fixed: int


def scan_layout(scan: Any) -> ScanLayout | None:
    """Return a scan's layout, or None if it may stop early."""
    info = scan.info
    accumulators = tuple(
        tuple(tuple(tap - min(0, *reads) for tap in taps) for taps in (reads, writes))
        for reads, writes in zip(info.mit_mot_in_slices, info.mit_mot_out_slices, strict=True)
    )
    taps = info.mit_sot_in_slices + info.sit_sot_in_slices
    histories = tuple(tuple(-tap for tap in each) for each in taps)
    counts = info.n_untraced_sit_sot, info.n_nit_sot, info.n_non_seqs
    return None if info.as_while else ScanLayout(info.n_seqs, accumulators, histories, *counts)


class _ExposedLinker(NumbaLinker or object):  # type: ignore[misc]
    """Keeps the graph's numba function and cache key, and compiles nothing until it is called."""

    def fgraph_convert(self, fgraph: Any, **kwargs: Any) -> tuple[Any, None]:
        self.function, self.cache_key = numba_funcify_and_cache_key(fgraph, **kwargs)
        return self.function, None

    def __getstate__(self) -> dict[str, Any]:
        # Unpickling converts the graph again. The function may hold pointers into SciPy.
        return {**self.__dict__, "function": None}


class _ExtraPasses(GraphRewriter):
    """Builds its rewriters when it runs, since used ones cannot be pickled with the function."""

    def __init__(self, build: Callable[[], list[GraphRewriter]]) -> None:
        self._build = build

    def apply(self, fgraph: Any) -> None:
        # PyTensor 3 keeps some functions, such as logsumexp's gradient, whole until fusion.
        passes = [in2out(_inline_for_fusion), MergeOptimizer()] if _inline_for_fusion else []
        for rewriter in *passes, *self._build(), MergeOptimizer():
            rewriter.rewrite(fgraph)


def numba_mode(requested: Any, passes: Callable[[], list[GraphRewriter]]) -> Mode | None:
    """Return a numba mode that also applies ``passes``, or None for another backend."""
    if _MISSING is not None:
        _MISSING.warn("The density is called through Python, which is slower.")
        return None
    mode = get_mode("NUMBA" if requested is None else requested)
    if not isinstance(mode.linker, NumbaLinker):
        return None
    extra = _ExtraPasses(passes), _BEFORE_FUSION
    return Mode(_ExposedLinker(), mode.provided_optimizer.register(extra))


def interpreted_mode() -> Mode:
    """Return the mode that runs any Op: C where there is a compiler, and Python otherwise."""
    return Mode("cvm" if pytensor.config.cxx else "vm", "fast_run")


def input_cells(function: Any) -> list[tuple[Any, list[Any]]]:
    """Return each input of a function's graph, with the one-item list that holds its value."""
    inputs = zip(function.maker.fgraph.inputs, function.input_storage, strict=True)
    return [(variable, container.storage) for variable, container in inputs]


def compile_entry(function: Any, source: str, names: dict[str, Any], signature: Any) -> Any:
    """Compile ``entry`` in ``source`` as a C function, in PyTensor's disk cache.

    The source may call ``graph``: the numba function of ``function``, built in ``numba_mode``.
    """
    linker = function.maker.linker
    cached = linker.cache_key is not None and pytensor.config.numba__cache
    key = _digest(linker.cache_key, source, pytensor.__version__, pytensor.config.numba__fastmath)
    scope = {"__name__": __name__, "graph": linker.function, **names}
    entry = compile_numba_function_src(source, "entry", scope, cache_key=key if cached else None)
    return numba.cfunc(signature, cache=cached)(entry)
