"""Spare numba the work that our functions do not need, so that the first use is short.

numba optimises each function and makes its machine code, and then does both again within each
caller, and within each of theirs. Here only the functions that Python calls get machine code.
"""

from typing import Any

from pymc_mala._compat.lookup import first_missing, private

_Compiler = private("numba.core.compiler.Compiler")
_Library = private("numba.core.codegen.JITCodeLibrary")
# These look for inner functions, comprehensions, array arithmetic, `with` and numba's `literally`.
_NEEDLESS_PASSES = {
    *("InlineClosureLikes", "MakeFunctionToJitFunction", "InlineInlinables", "NopythonRewrites"),
    *("WithLifting", "FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass"),
}

# Options of ``numba.njit``, for a function that Python calls and for one that only compiled code
# does. They are empty if numba lacks what they need, and it then only takes longer.
AS_ENTRY: dict[str, Any] = {}
AS_HELPER: dict[str, Any] = {}
AS_SUBROUTINE: dict[str, Any] = {}  # a helper that is not copied into its callers

if first_missing(_Compiler, _Library) is None:

    class _FewerPasses(_Compiler):  # type: ignore[misc, valid-type]
        def define_pipelines(self) -> list[Any]:
            [pipeline] = super().define_pipelines()
            pipeline.passes = [x for x in pipeline.passes if x[0].__name__ not in _NEEDLESS_PASSES]
            pipeline.finalize()
            return [pipeline]

    class _OnlyLinked(_Library):  # type: ignore[misc, valid-type]
        def _optimize_functions(self, module: Any) -> None:
            module.data_layout = self.codegen._data_layout

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

    class _NeverInlined(_OnlyLinked):
        def add_ir_module(self, module: Any) -> None:
            for function in module.functions:
                if not function.is_declaration:
                    function.attributes.add("noinline")
            super().add_ir_module(module)

    class _NoMachineCode(_FewerPasses):
        library_class: type = _OnlyLinked

        def compile_extra(self, function: Any) -> Any:
            state = self.state
            state.library = self.library_class(state.targetctx.codegen(), function.__qualname__)
            state.flags.no_compile = True
            result = super().compile_extra(function)
            key = [].clear  # callers find it by its entry point, which may be any built-in method
            state.targetctx.insert_user_function(key, result.fndesc, [result.library])
            return result._replace(entry_point=key)

    class _Subroutine(_NoMachineCode):
        library_class = _NeverInlined

    AS_ENTRY["pipeline_class"], AS_HELPER["pipeline_class"] = _FewerPasses, _NoMachineCode
    AS_SUBROUTINE["pipeline_class"] = _Subroutine
