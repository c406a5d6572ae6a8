"""The C functions that SciPy exports for Cython, and the table of one of its solvers."""

import ctypes
import functools
import importlib
import re

import numpy as np
from scipy.integrate import DOP853

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _exports(module: str) -> dict[str, object]:
    return importlib.import_module(module).__pyx_capi__


@functools.cache
def special_function(name: str, arity: int) -> int:
    """Return the address of ``double name(double, ..., int)``. The last argument is unused."""
    wanted = f"double ({'double, ' * arity}int __pyx_skip_dispatch)".encode()
    for key, capsule in _exports("scipy.special.cython_special").items():
        if re.sub(r"^__pyx_fuse_[\d_]*\d", "", key) == name and _capsule_name(capsule) == wanted:
            return _capsule_pointer(capsule, wanted)
    raise NotImplementedError(f"SciPy has no C function {name} of {arity} real numbers.")


@functools.cache
def linear_algebra_routine(library: str, name: str) -> int:
    """Return the address of a routine of ``"blas"`` or ``"lapack"``, with 32-bit integers.

    SciPy can be built with wider ones. The Op that wants the routine then runs its own code.
    """
    capsule = _exports(f"scipy.linalg.cython_{library}")[name]
    if not re.search(rb"[( ]int \*", signature := _capsule_name(capsule)):
        raise NotImplementedError(f"SciPy's {name} does not take 32-bit integers.")
    return _capsule_pointer(capsule, signature)


def dormand_prince() -> tuple[np.ndarray, ...]:
    """Return the weights and nodes of its 12 stages and its end, and those of its two errors."""
    return np.vstack([DOP853.A, DOP853.B]), np.append(DOP853.C, 1), DOP853.E5, DOP853.E3
