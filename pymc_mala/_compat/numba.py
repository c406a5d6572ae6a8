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
    "CFunction",
    "announcing",
    "as_bit_generator",
    "bits_to_float",
    "c_function",
    "call_density",
    "check_numba",
    "compiled",
    "float_to_bits",
    "jit_in_order",
    "jit_inline",
    "jit_without_allocation",
    "random_bits",
    "standard_normal",
    "standard_uniform",
]

_Function = TypeVar("_Function", bound=Callable[..., object])
_NO_ALLOCATION = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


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
    return register_jitable(fastmath={"contract", "reassoc"}, **_NO_ALLOCATION)(function)


def jit_in_order(function: _Function) -> _Function:
    """Do as ``jit_without_allocation`` does, but keep sums in the order written."""
    return register_jitable(fastmath={"contract"}, **_NO_ALLOCATION)(function)


def jit_inline(function: _Function) -> _Function:
    """Compile arithmetic into the loops that call it, in the order written."""
    return register_jitable(fastmath={"contract"}, forceinline=True, **_NO_ALLOCATION)(function)


def compiled(function: Callable[..., object]) -> Dispatcher:
    """Compile a function for Python to call, without the GIL. It is cached on disk."""
    return cached(numba.njit(fastmath={"contract"}, nogil=True, **_NO_ALLOCATION)(function))


class CFunction:
    """A function of pointers: one to int64, and then to float64. It is compiled when first used.

    Python calls it with contiguous arrays. It is cached on disk.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        options = {**_NO_ALLOCATION, "no_cfunc_wrapper": False, "no_cpython_wrapper": True}
        self._dispatcher = cached(numba.njit(fastmath={"contract"}, **options)(function))
        self._count = len(inspect.signature(function).parameters)

    @functools.cached_property
    def address(self) -> int:
        """Where its machine code is."""
        kinds = types.CPointer(types.int64), *[types.CPointer(types.float64)] * (self._count - 1)
        with announcing("Compiling the filter for time series, once for this installation."):
            self._dispatcher.compile(kinds)
        return _WithAddress(self._dispatcher.overloads[kinds]).__wrapper_address__()

    @functools.cached_property
    def _call(self) -> Callable[..., None]:
        return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * self._count)(self.address)

    def __call__(self, *arrays: np.ndarray) -> None:
        self._call(*[x.ctypes.data for x in arrays])


def c_function(function: Callable[..., None]) -> CFunction:
    """Make a function one that compiled models can call by address."""
    return CFunction(function)


@contextlib.contextmanager
def announcing(message: str) -> Iterator[None]:
    """Log a message when numba first has to compile something, and not if all is on disk."""
    unsaid = [message]

    class Announcer(event.Listener):
        def on_start(self, _: object) -> None:
            while unsaid:
                logging.getLogger("pymc.mala").info("%s", unsaid.pop())

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield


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
