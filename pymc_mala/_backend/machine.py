"""Machine code for this CPU, from the text of an LLVM module."""

import ctypes
import hashlib
import weakref

import llvmlite.binding as llvm
import numba

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 3)


def _target_machine() -> llvm.TargetMachine:
    """Return the CPU that numba compiles the kernel for, which its settings may name."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    if features is None:
        try:
            features = "" if name else llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot list them on every system
            features = ""
        if not numba.config.ENABLE_AVX and llvm.get_process_triple().startswith("x86"):
            features = f"{features},-avx".lstrip(",")  # last, so that what builds on it goes too
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name or llvm.get_host_cpu_name(), features, opt=2, jit=True)


class Code:
    """A compiled function. Its ``address`` lasts as long as it does, and then its memory is freed.

    The module is already simplified, hoisted and vectorised. So LLVM goes straight to choosing
    instructions and registers, which halves its time.
    """

    def __init__(self, text: str) -> None:
        context = llvm.create_context()  # the global one would keep every constant for ever
        module = llvm.parse_assembly(text, context)
        module.triple = llvm.get_process_triple()
        module.verify()
        engine = llvm.create_mcjit_compiler(module, _target_machine())
        weakref.finalize(self, _release, engine, context).atexit = False
        engine.finalize_object()
        self.address: int = engine.get_function_address("entry")
        self.call = _ENTRY(self.address)


def _release(engine: llvm.ExecutionEngine, context: llvm.ContextRef) -> None:
    engine.close()
    context.close()


_in_use: weakref.WeakValueDictionary[bytes, Code] = weakref.WeakValueDictionary()


def code_for(text: str) -> Code:
    """Compile a module, unless the same one is still in use, as it is when only data changed."""
    key = hashlib.sha256(text.encode()).digest()
    if (code := _in_use.get(key)) is None:
        code = _in_use[key] = Code(text)
    return code
