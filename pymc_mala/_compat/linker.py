"""PyTensor's numba linker, made to give one C function, soon, that other data can reuse."""

import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.basic import GraphRewriter, MergeOptimizer, in2out
from pytensor.tensor import TensorType

from pymc_mala._compat.conversions import source_for, view_for
from pymc_mala._compat.lookup import first_missing, private
from pymc_mala._compat.numba import by_symbol
from pymc_mala._compat.numba_linking import linked_once, options_for, swapped
from pymc_mala._compat.sources import source_digest

_DISPATCH = "pytensor.link.numba.dispatch.basic"
_from_source = private("pytensor.link.numba.cache.compile_numba_function_src")
_convert, _njit, _register = (
    private(f"{_DISPATCH}.{name}")
    for name in ("numba_funcify_and_cache_key", "numba_njit", "register_funcify_and_cache_key")
)
_NumbaLinker = private("pytensor.link.numba.linker.NumbaLinker")
# Without any one of these, the density is PyTensor's own function, called through Python.
_MISSING = first_missing(_from_source, _convert, _njit, _register, _NumbaLinker)
_inline_for_fusion = private("pytensor.tensor.rewriting.ofg.inline_symbolic_for_fusion")

# PyTensor's warning when an Op has no numba version.
OBJECT_MODE_WARNING = "Numba will use object mode"
# After every rewrite that recognises exp and log, and before elementwise Ops are fused.
_BEFORE_FUSION = 40
# A constant of this many entries is passed as an argument. Ops read smaller ones, such as shapes,
# while they compile.
_SMALLEST_ARGUMENT = 8


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def register_numba_op(op_type: type) -> Callable[[Callable[..., Any]], Any]:
    """Register ``build(op)`` as an Op's numba version. It is compiled once, for all models.

    It is given C-contiguous arrays.
    """

    def register(build: Callable[..., Any]) -> Any:
        source = source_digest(op_type.__module__)

        @functools.cache
        def convert_for(op: Any, arrays: tuple[tuple[str, int], ...]) -> tuple[Any, str]:
            key = _digest(str(op), arrays, source)
            name = f"{op_type.__name__}_{_digest(str(op))[:8]}"
            kinds = tuple(
                numba.types.Array(numba.from_dtype(np.dtype(d)), n, "C") for d, n in arrays
            )
            return by_symbol(build(op), name, kinds, f"pymc_mala_{key}"), key

        def convert(op: Any, node: Any, **_: Any) -> tuple[Any, str]:
            return convert_for(op, tuple((x.dtype, x.ndim) for x in node.inputs))

        if _MISSING is None:
            _register(op_type)(convert)
        return build

    return register


def register_numba_source(op_type: type) -> Callable[[Callable[..., Any]], Any]:
    """Register ``write(op)``: the source of ``apply``, and the Composite that it calls ``step``."""

    def register(write: Callable[..., Any]) -> Any:
        def convert(op: Any, **_: Any) -> tuple[Any, str | None]:
            source, composite = write(op)
            node = composite.make_node(*[x.type() for x in composite.inputs])
            step, step_key = _convert(composite, node=node)
            scope = {"__name__": __name__, "np": np, "step": step}
            function = _njit(_from_source(source, "apply", scope))
            return function, step_key and _digest(source, step_key)

        if _MISSING is None:
            _register(op_type)(convert)
        return write

    return register


def _convert_cheaply(op: Any, *args: Any, **kwargs: Any) -> tuple[Any, str | None]:
    if (node := kwargs.get("node")) is not None:
        if (view := view_for(op, node)) is not None:
            return view, _digest(op.new_order, op.drop, node.inputs[0].broadcastable)
        if (source := source_for(op, node)) is not None:
            function = _from_source(source, "apply", {"__name__": __name__, "np": np})
            return _njit(function), _digest(source)
    return _convert(op, *args, **kwargs)


_known: dict[Any, Any] = {}


def _convert_once(op: Any, *args: Any, **kwargs: Any) -> tuple[Any, str | None]:
    """Share one function among equal nodes. PyTensor would wrap each in one more, to cache it."""
    function, key = _convert_cheaply(op, *args, **kwargs)
    if key is not None and (node := kwargs.get("node")) is not None:
        kinds = [
            (x.dtype, x.broadcastable) if isinstance(x.type, TensorType) else x.type
            for x in (*node.inputs, *node.outputs)
        ]
        function = _known.setdefault((key, *kinds, pytensor.config.numba__fastmath), function)
    return function, key


def _lean_njit(*args: Any, **kwargs: Any) -> Any:
    if not (args and callable(args[0])):
        return lambda function: _lean_njit(function, *args, **kwargs)
    return _njit(*args, **options_for(args[0]) | kwargs)


class _ExposedLinker(_NumbaLinker or object):  # type: ignore[misc]
    """Keeps the graph's numba function and cache key, and compiles nothing until it is called.

    The function takes ``constants`` after the graph's inputs, so the key is free of their values.
    """

    def fgraph_convert(self, fgraph: Any, **kwargs: Any) -> Any:
        fgraph = fgraph.clone(check_integrity=False)
        self.constants = []
        for x in dict.fromkeys(x for node in fgraph.toposort() for x in node.inputs):
            dense = isinstance(x, Constant) and isinstance(x.type, TensorType)
            if dense and x.data.size >= _SMALLEST_ARGUMENT:
                self.constants.append(np.array(x.data, order="C"))
                fgraph.add_input(argument := x.type())
                fgraph.replace(x, argument)
        with (
            swapped(f"{_DISPATCH}.numba_funcify_ensure_cache", _convert_once),
            swapped(f"{_DISPATCH}.numba_njit", _lean_njit),
        ):
            self.function, self.cache_key = _convert(fgraph, storage_map={})
        return self.function

    def jit_compile(self, function: Any) -> Callable[..., Any]:
        callable_, constants = _njit(function.py_func, final_function=True), self.constants
        return lambda *inputs: callable_(*inputs, *constants)

    def __getstate__(self) -> dict[str, Any]:
        # Unpickling converts the graph again. The function may hold pointers into SciPy.
        return {**self.__dict__, "function": None, "constants": None}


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
    if not isinstance(mode.linker, _NumbaLinker):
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


def constants_of(function: Any) -> Sequence[np.ndarray]:
    """Return the last arguments of a function that was built in ``numba_mode``."""
    return function.maker.linker.constants


def compile_entry(function: Any, source: str, names: dict[str, Any], signature: Any) -> Any:
    """Compile ``entry`` in ``source`` as a C function, in PyTensor's disk cache.

    The source may call ``graph``: the numba function of ``function``, built in ``numba_mode``.
    """
    linker, config = function.maker.linker, pytensor.config
    cached = linker.cache_key is not None and config.numba__cache
    own = [source_digest(name) for name in (__name__, "pymc_mala._compiler.native")]
    key = _digest(linker.cache_key, source, own, pytensor.__version__, config.numba__fastmath)
    scope = {"__name__": __name__, "graph": linker.function, **names}
    entry = _from_source(source, "entry", scope, cache_key=key if cached else None)
    with linked_once():
        return numba.cfunc(signature, cache=cached)(entry)
