"""What compiled code needs from numba's internals: raw addresses, bit casts and random numbers."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import inspect
import logging
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import event
from numba.extending import intrinsic, register_jitable

from pymc_mala._compat.lookup import first_missing, private
from pymc_mala._compat.numba_cache import cached, warn_if_uncached
from pymc_mala._compat.numba_pipeline import AS_ENTRY, AS_HELPER, AS_SUBROUTINE

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.dispatcher import Dispatcher
    from numba.core.types import Type
    from numba.core.typing import Signature

    # An intrinsic's types, and the function that writes its code.
    _Intrinsic: TypeAlias = tuple[Signature, Callable[..., ir.Value]]

standard_normal = private("numba.np.random.distributions.random_standard_normal")
standard_uniform = private("numba.np.random.generator_core.next_double")
random_bits = private("numba.np.random.generator_core.next_uint64")
_struct_proxy = private("numba.core.cgutils.create_struct_proxy")
_GeneratorType = private("numba.core.types.NumPyRandomBitGeneratorType")
_WithAddress = private("numba.core.types.function_type.CompileResultWAP")
_VOID_POINTER = ir.IntType(8).as_pointer()

__all__ = [
    "ByAddress",
    "CFunction",
    "announcing",
    "as_bit_generator",
    "bits_to_float",
    "c_function",
    "call_density",
    "check_numba",
    "compiled",
    "float_to_bits",
    "floats_at",
    "integers_at",
    "jit_in_order",
    "jit_inline",
    "jit_out_of_line",
    "jit_without_allocation",
    "random_bits",
    "standard_normal",
    "standard_uniform",
    "when_compiling",
]

_Function = TypeVar("_Function", bound=Callable[..., object])
_NO_ALLOCATION = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_ENTRY, _HELPER = _NO_ALLOCATION | AS_ENTRY, _NO_ALLOCATION | AS_HELPER


def check_numba() -> None:
    """Say which versions of numba the kernel needs, if this one lacks something."""
    needed = standard_normal, standard_uniform, random_bits, _struct_proxy, _GeneratorType
    if (missing := first_missing(*needed)) is not None:
        missing()
    warn_if_uncached()


def jit_without_allocation(function: _Function) -> _Function:
    """Let compiled code call a function that cannot allocate, and so counts no references.

    Sums may be reordered so that they vectorise. NaN and infinity keep their meaning. Python calls
    the function as it is written, and ``compiled`` gives it a fast one.
    """
    return register_jitable(fastmath={"contract", "reassoc"}, **_HELPER)(function)


def jit_in_order(function: _Function) -> _Function:
    """Do as ``jit_without_allocation`` does, but keep sums in the order written."""
    return register_jitable(fastmath={"contract"}, **_HELPER)(function)


def jit_inline(function: _Function) -> _Function:
    """Compile arithmetic into the loops that call it, in the order written.

    It is first optimised by itself, or its own short loops would keep those from being vectorised.
    """
    return register_jitable(fastmath={"contract"}, forceinline=True, **_ENTRY)(function)


def jit_out_of_line(function: _Function) -> _Function:
    """Compile a short loop once, and not again at each of the many places that call it."""
    options = _NO_ALLOCATION | AS_SUBROUTINE
    return register_jitable(fastmath={"contract", "reassoc"}, **options)(function)


def compiled(function: Callable[..., object]) -> Dispatcher:
    """Compile a function for Python to call, without the GIL. It is cached on disk."""
    return cached(numba.njit(fastmath={"contract"}, nogil=True, **_ENTRY)(function))


class CFunction:
    """A function of pointers, which is compiled when first used and cached on disk.

    The one at ``integers`` points to int64, and the others to float64. Python calls it with
    contiguous arrays.
    """

    def __init__(self, function: Callable[..., object], what: str, integers: int) -> None:
        options = {**_ENTRY, "no_cfunc_wrapper": False, "no_cpython_wrapper": True}
        self._dispatcher = cached(numba.njit(fastmath={"contract"}, **options)(function))
        places, self._what = range(len(inspect.signature(function).parameters)), what
        kinds = (types.int64 if place == integers else types.float64 for place in places)
        self._kinds = tuple(map(types.CPointer, kinds))

    @functools.cached_property
    def address(self) -> int:
        """Where its machine code is."""
        with announcing(f"Compiling {self._what}, once for this installation."):
            self._dispatcher.compile(self._kinds)
        return _WithAddress(self._dispatcher.overloads[self._kinds]).__wrapper_address__()

    @functools.cached_property
    def _call(self) -> Callable[..., float]:
        pointers = [ctypes.c_void_p] * len(self._kinds)
        return ctypes.CFUNCTYPE(ctypes.c_double, *pointers)(self.address)

    def __call__(self, *arrays: np.ndarray) -> float:
        return self._call(*[x.ctypes.data for x in arrays])


class ByAddress:
    """A ``compiled`` function that returns an integer, for arguments like the ``examples``.

    Compiled code calls it as ``call(address, arguments)``, and so can be compiled without it.
    """

    def __init__(self, function: Dispatcher, what: str, *examples: object) -> None:
        self._function, self._what, self._examples = function, what, examples

        def call(_: object, address: Type, arguments: Type) -> _Intrinsic:
            kinds = self._kinds()

            def generate(
                context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Sequence[ir.Value]
            ) -> ir.Value:
                convention = context.call_conv
                prototype = convention.get_function_type(types.int64, kinds)
                values = [builder.extract_value(args[1], i) for i in range(len(kinds))]
                pointer = builder.inttoptr(args[0], prototype.as_pointer())
                return convention.call_function(builder, pointer, types.int64, kinds, values)[1]

            return types.int64(types.int64, types.Tuple(kinds)), generate

        self.call = intrinsic(call)

    def _kinds(self) -> tuple[Type, ...]:
        return tuple(map(numba.typeof, self._examples))

    @functools.cached_property
    def address(self) -> int:
        """Where its machine code is."""
        with announcing(f"Compiling {self._what}, once for this installation."):
            self._function.compile(kinds := self._kinds())
        result = self._function.overloads[kinds]
        return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


def c_function(function: Callable[..., None]) -> CFunction:
    """Make a function one that compiled models can call by address."""
    return CFunction(function, "the filter for time series", integers=0)


@contextlib.contextmanager
def when_compiling(action: Callable[[], object]) -> Iterator[None]:
    """Act when numba first has to compile something, and not if all is on disk."""
    pending = [action]

    class Listener(event.Listener):
        def on_start(self, _: object) -> None:
            while pending:
                pending.pop()()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


def announcing(message: str) -> contextlib.AbstractContextManager[None]:
    """Log a message if numba has to compile something."""
    return when_compiling(lambda: logging.getLogger("pymc.mala").info("%s", message))


@intrinsic
def call_density(_: object, function: Type, position: Type, grad: Type, table: Type) -> _Intrinsic:
    """Call the C function ``double f(void *, void *, void *)``. All four are addresses."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        prototype = ir.FunctionType(ir.DoubleType(), [_VOID_POINTER] * 3)
        pointers = [builder.inttoptr(arg, _VOID_POINTER) for arg in args[1:]]
        return builder.call(builder.inttoptr(args[0], prototype.as_pointer()), pointers)

    return types.float64(*[types.int64] * 4), generate


def _array_at(dtype: Type) -> Callable[..., Any]:
    """Make ``array(address or pointer, shape)``. numba's ``carray`` needs its allocator."""

    def array(_: object, address: Type, shape: Type) -> _Intrinsic:
        kind = types.Array(dtype, len(shape), "C")

        def generate(
            context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Sequence[ir.Value]
        ) -> ir.Value:
            result, count = _struct_proxy(kind)(context, builder), ir.IntType(64)(1)
            result.itemsize, result.shape, strides = count.type(8), args[1], result.strides
            for axis in reversed(range(kind.ndim)):
                strides = builder.insert_value(strides, builder.mul(count, count.type(8)), axis)
                count = builder.mul(count, builder.extract_value(args[1], axis))
            result.nitems, result.strides = count, strides
            is_pointer = isinstance(address, types.CPointer)
            result.data = args[0] if is_pointer else builder.inttoptr(args[0], result.data.type)
            return result._getvalue()

        return kind(address, types.UniTuple(types.int64, kind.ndim)), generate

    return intrinsic(array)


floats_at, integers_at = _array_at(types.float64), _array_at(types.int64)


@intrinsic
def as_bit_generator(_: object, state: Type, next_uint64: Type, next_double: Type) -> _Intrinsic:
    """Rebuild a NumPy bit generator from the addresses in its ``ctypes`` interface.

    Passing the object itself would cost tens of microseconds at every entry to compiled code.
    """
    generator_type = _GeneratorType("bit_generator")

    def generate(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        generator = _struct_proxy(generator_type)(context, builder)
        generator.state, generator.fnptr_next_uint64, generator.fnptr_next_double = args
        return generator._getvalue()

    return generator_type(*[types.int64] * 3), generate


def _bit_cast(source: Type, result: Type) -> Callable[..., Any]:
    def cast(_: object, value: Type) -> _Intrinsic:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, _: Signature, args: Sequence[ir.Value]
        ) -> ir.Value:
            return builder.bitcast(args[0], context.get_value_type(result))

        return result(source), generate

    return intrinsic(cast)


float_to_bits = _bit_cast(types.float64, types.int64)
bits_to_float = _bit_cast(types.int64, types.float64)
