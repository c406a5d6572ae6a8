"""Have numba optimise and emit a graph's machine code once, and not once for each level of calls.

numba finishes every function on its own: it links in all that the function calls, optimises the
whole, and emits it. A graph has hundreds of functions, five or more deep, that only other compiled
code ever calls. Here those are kept as they were lowered, until something callable links them.
"""

import contextlib
import dis
import logging
import re
import sys
import threading
from collections.abc import Iterator
from typing import Any

from llvmlite import binding
from numba.extending import overload

from pymc_mala._compat.lookup import first_missing, private

_Library = private("numba.core.codegen.JITCodeLibrary")
_lock = private("numba.core.compiler_lock.global_compiler_lock")
_target = private("numba.core.registry.cpu_target")
_Compiler = private("numba.core.compiler.Compiler")
_arrays = private("numba.np.arrayobj")
_Context, _Flags = (
    private("numba.core.cpu.CPUContext"),
    private("numba.core.targetconfig.ConfigStack"),
)
_wrap_for_c = private("numba.core.cpu.CPUContext.create_cfunc_wrapper")
_MISSING = first_missing(
    *(_Library, _lock, _target, _Compiler, _arrays, _Context, _Flags, _wrap_for_c),
    *[
        private(f"numba.core.codegen.JITCodeLibrary.{name}")
        for name in ("_get_module_for_linking", "_optimize_functions", "_ensure_finalized")
    ],
)
_SLOWER = "Models take longer to compile."
_PLAIN_STEP = re.compile(
    r"(LOAD|STORE)_(FAST|GLOBAL|CONST|DEREF)\w*|(PRE)?CALL|RETURN_VALUE|UNPACK_SEQUENCE|BUILD_TUPLE"
    r"|RESUME|PUSH_NULL|COPY_FREE_VARS|EXTENDED_ARG|NOP"
)
_IDLE_PASSES = {
    "with_lifting",
    "inline_closure_likes",
    "rewrite_semantic_constants",
    "dead_branch_prune",
    "generic_rewrites",
    "Rewrite dynamic raises",
    "make_function_op_code_to_jit_function",
    "inline_inlinables",
    "find_literally",
    "literal_unroll",
    "reconstruct_ssa",
    "LiteralPropagation",
    "strip_phis",
    "nopython_rewrites",
}
# A function must be emitted if C or Python can call it, or if it reads its Python environment.
_STANDS_ALONE = re.compile(r'^define [^@]*@"?(cfunc\.|_ZN7cpython)|load [^\n]*NumbaEnv', re.M)


_log = logging.getLogger("pymc.mala")
_announcements: list[str] = []


@contextlib.contextmanager
def announcing(message: str) -> Iterator[None]:
    """Log a message when numba first has to compile something, and not if all is on disk."""
    _announcements[:] = [message]
    try:
        yield
    finally:
        _announcements.clear()


class _WithoutEnvironment:
    """The code generator, for a function that has no symbol to hold its environment."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class _Deferring(_Library or object):  # type: ignore[misc]
    _linking_libraries: list[Any]
    _shared_module: Any
    _deferred: bool | None = None  # until it has code: one that is read from disk never does

    @property
    def codegen(self) -> Any:
        waits = self._deferred and self._finalized
        return _WithoutEnvironment(self._codegen) if waits else self._codegen

    def add_ir_module(self, module: Any) -> None:
        if _announcements:
            _log.info(_announcements.pop())
        text = str(module)
        self._deferred = self._deferred is not False and not _STANDS_ALONE.search(text)
        self._final_module.link_in(self._parsed(text))

    def _parsed(self, text: str) -> Any:
        module = binding.parse_assembly(text)
        module.data_layout = self._codegen._data_layout
        return module

    def finalize(self) -> None:
        if self._deferred:
            for library in self._linking_libraries:
                self._reload_init.update(library._reload_init)
            self._finalized = True
        else:
            self._link_into(self._final_module)
            self._linking_libraries = []
            super().finalize()

    def _link_into(self, module: Any) -> None:
        """Link all that this library calls, at any depth, and let the optimiser drop it."""
        own = {function.name for function in module.functions if not function.is_declaration}
        found, pending = {}, list(self._linking_libraries)
        while pending:
            if (library := pending.pop()) not in found:
                found[library] = deferred = getattr(library, "_deferred", False)
                pending += library._linking_libraries if deferred else []
        # Finished libraries give only what is already called, so they come last.
        for library in sorted(found, key=lambda library: not found[library]):
            part = library._final_module if found[library] else library._get_module_for_linking()
            module.link_in(part, preserve=True)
            self._reload_init.update(library._reload_init)
        for function in module.functions:
            if not function.is_declaration and function.name not in own:
                # The optimiser may change its arguments, so it must leave no symbol behind: the
                # loader would bind other modules' weak copies of it even to an internal one.
                function.linkage = "private"

    def _get_module_for_linking(self) -> Any:
        """Serve a later compilation too, since numba keeps what it compiled for its overloads."""
        self._ensure_finalized()
        if self._deferred and self._shared_module is None:
            module = self._final_module.clone()
            self._link_into(module)
            for function in module.functions:
                if not function.is_declaration and function.linkage.name == "external":
                    function.linkage = "linkonce_odr"
            self._shared_module = module
        return super()._get_module_for_linking()

    @property
    def has_dynamic_globals(self) -> bool:
        """Emit the function after all, since numba asks this before it caches one on disk."""
        emit(self)
        return super().has_dynamic_globals


def emit(library: Any) -> None:
    """Give a library its machine code, if that was put off."""
    if getattr(library, "_deferred", False):
        with _lock:
            library._deferred, library._finalized, library._shared_module = False, False, None
            library.finalize()


@contextlib.contextmanager
def swapped(path: str, replacement: Any) -> Iterator[None]:
    """Replace another package's function for a while, in this thread alone, if it is there."""
    (module, _, name), original, thread = path.rpartition("."), private(path), threading.get_ident()
    if not original:
        original.warn(_SLOWER)
        yield
        return

    def either(*args: Any, **kwargs: Any) -> Any:
        return (replacement if threading.get_ident() == thread else original)(*args, **kwargs)

    setattr(sys.modules[module], name, either)
    try:
        yield
    finally:
        setattr(sys.modules[module], name, original)


@contextlib.contextmanager
def _assigned(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(owner, name, None)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


def _shapes_differ(source: Any, target: Any) -> None:
    """Stands for numba's own error, whose formatted message takes seconds to compile."""


@overload(_shapes_differ)
def _compile_shapes_differ(source: Any, target: Any) -> Any:
    def fail(source: Any, target: Any) -> None:
        raise ValueError("An array in the model is assigned to one of another shape.")

    return fail


def _wrap_for_c_if_asked(context: Any, library: Any, *args: Any) -> None:
    """numba makes its overloads callable from C as well, though only a ``cfunc`` ever is."""
    if not getattr(library, "_deferred", False) or _Flags().top().no_compile:
        _wrap_for_c(context, library, *args)


@contextlib.contextmanager
def linked_once() -> Iterator[None]:
    """Defer what this thread compiles. numba's lock keeps other threads' work out meanwhile."""
    if _MISSING is not None:
        _MISSING.warn(_SLOWER)
        yield
        return
    with (
        _lock,
        _assigned(_arrays, "raise_with_shape_context", _shapes_differ),
        _assigned(_Context, "create_cfunc_wrapper", _wrap_for_c_if_asked),
        contextlib.ExitStack() as stack,
    ):
        _target.target_context.refresh()  # builds numba's runtime, which must be emitted
        codegen = _target.target_context.codegen()
        stack.enter_context(_assigned(codegen, "_library_class", _Deferring))
        yield


class _CallsOnly(_Compiler or object):  # type: ignore[misc]
    """Leaves out the passes that find nothing to do in a plain list of calls."""

    def define_pipelines(self) -> Any:
        [passes] = pipelines = super().define_pipelines()
        passes.passes = [each for each in passes.passes if each[0].name() not in _IDLE_PASSES]
        passes.finalize()
        return pipelines


def options_for(function: Any) -> dict[str, Any]:
    """Return the options of ``numba.njit`` that compile a function soonest."""
    if _MISSING is not None or not hasattr(function, "__code__"):
        return {}
    plain = all(_PLAIN_STEP.fullmatch(step.opname) for step in dis.get_instructions(function))
    return {"pipeline_class": _CallsOnly} if plain else {}
