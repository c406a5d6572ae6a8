"""A PyTensor function as a C function that compiled code calls by its address.

It is ``double entry(double *position, double *out, int64 *table)``. The table starts with a flag
that the function sets if the graph raised, and the length of ``out``. Then comes each further input
(other steps' variables, and data) as its address and shape, so these change without compiling.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np

from pymc_mala._compat.numba import as_pointer, call_density, jit_without_allocation
from pymc_mala._compat.pytensor import compile_entry

_SOURCE = """
def entry(position, out_pointer, table_pointer):
    table = carray(table_pointer, {table_size}, np.int64)
    table[0] = 1
    try:
        scalar, vector = graph(carray(position, {size}, np.float64), {arguments})
    except Exception:
        return np.nan
    if vector.size == table[1]:
        table[0] = 0
        out = carray(out_pointer, vector.size, np.float64)
        for i in range(vector.size):
            out[i] = vector[i]
    return scalar.item()
"""


@functools.cache  # once is enough for a process
def _keep_temporaries_mapped() -> None:
    """Free one large array, untouched, as any NumPy program might.

    glibc hands freed memory back to the system unless it is small beside the largest block freed so
    far, up to 32 MiB. On large data, a gradient would spend most of its time faulting it back in.
    """
    np.empty(31 * 2**20, np.uint8)


def compile_native(function: Any, size: int, extra_inputs: Sequence[Any]) -> Any:
    """Compile the C function. Its ``address`` is valid while the returned object lives."""
    _keep_temporaries_mapped()
    arguments, slot = [], 2
    for variable in extra_inputs:
        shape = "".join(f"table[{slot + 1 + axis}], " for axis in range(variable.type.ndim))
        dtype = np.dtype(variable.type.dtype).name.replace("bool", "bool_")
        arguments.append(f"carray(as_pointer(table[{slot}]), ({shape}), np.{dtype})")
        slot += 1 + variable.type.ndim
    source = _SOURCE.format(size=size, table_size=slot, arguments=", ".join(arguments))
    names = {"np": np, "carray": numba.carray, "as_pointer": as_pointer}
    return compile_entry(function, source, names, numba.float64(*[numba.types.voidptr] * 3))


def argument_table(out_size: int, arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Return the table for C-contiguous arrays, which must outlive it."""
    entries = [entry for array in arrays for entry in (array.ctypes.data, *array.shape)]
    return np.array([0, out_size, *entries], dtype=np.int64)


@jit_without_allocation
def call_rows(
    address: int, table: np.ndarray, positions: np.ndarray, out: np.ndarray, row: int
) -> tuple[int, float]:
    """Call the function from ``row`` on. Return the row where it stopped, and the last scalar."""
    scalar = np.nan
    while row < len(positions):
        position, result = positions[row].ctypes.data, out[row].ctypes.data
        scalar = call_density(address, position, result, table.ctypes.data)
        if table[0] != 0:
            break
        row += 1
    return row, scalar
