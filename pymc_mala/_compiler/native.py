"""A PyTensor function as a C function that compiled code calls by its address.

It is ``double entry(double *position, double *out, int64 *table)``. The graph's first inputs are
stretches of ``position``. Its first output is returned, and the others fill ``out`` end to end. The
table starts with a flag that the function sets if the graph raised, and the length of ``out``. Then
comes each further input (other steps' variables, data and constants) as its address and shape, so
these change without compiling.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np

from pymc_mala._compat.linker import compile_entry
from pymc_mala._compat.numba import call_density, compiled
from pymc_mala._compat.numba_entry import Argument, entry_for

_SOURCE = """
def entry(position, out, table):  # {arguments}
    return call(graph, position, out, table)
"""


@functools.cache  # once is enough for a process
def _keep_temporaries_mapped() -> None:
    """Free one large array, untouched, as any NumPy program might.

    glibc hands freed memory back to the system unless it is small beside the largest block freed so
    far, up to 32 MiB. On large data, a gradient would spend most of its time faulting it back in.
    """
    np.empty(31 * 2**20, np.uint8)


def compile_native(function: Any, pieces: Sequence[Any], further: Sequence[Any]) -> Any:
    """Compile the C function for inputs of these types. Its ``address`` lasts as long as it."""
    _keep_temporaries_mapped()
    arguments, start, slot = [], 0, 2
    for kind in pieces:
        arguments.append(Argument(kind.dtype, kind.shape, start, in_table=False))
        start += math.prod(kind.shape)
    for kind in further:
        arguments.append(Argument(kind.dtype, kind.shape, slot, in_table=True))
        slot += 1 + kind.ndim
    source, signature = _SOURCE.format(arguments=arguments), [numba.types.voidptr] * 3
    return compile_entry(
        function, source, {"call": entry_for(arguments)}, numba.float64(*signature)
    )


def argument_table(out_size: int, arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Return the table for C-contiguous arrays, which must outlive it."""
    entries = [entry for array in arrays for entry in (array.ctypes.data, *array.shape)]
    return np.array([0, out_size, *entries], dtype=np.int64)


@compiled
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
