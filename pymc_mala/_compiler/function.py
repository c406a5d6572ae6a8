"""A PyTensor graph compiled for the kernel: as a C function where numba can, else for Python."""

import contextlib
import gc
import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from numba.core.errors import NumbaWarning
from pytensor.tensor.type import DenseTensorType

from pymc_mala._compat.linker import (
    OBJECT_MODE_WARNING,
    constants_of,
    input_cells,
    interpreted_mode,
    numba_mode,
)
from pymc_mala._compat.threads import exclusive, own_warnings
from pymc_mala._compiler import native
from pymc_mala._compiler.rewrites import vectorising_passes

_log = logging.getLogger("pymc.mala")  # a child of PyMC's logger, so that it is shown alike


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Hold the lock for graphs, and put off collecting garbage: graphs are millions of objects."""
    with exclusive():
        collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if collecting:
                gc.enable()


class FlatFunction:
    """A function from a float64 vector, and other variables' values, to a scalar and a vector.

    ``pieces`` are the float64 inputs, of static shapes, that lie end to end in the first vector.
    The outputs after the scalar lie end to end in the second. ``compile`` takes the inputs, the
    outputs and the mode. Pickling keeps the rewritten graph, so that every process does the same
    arithmetic.
    """

    def __init__(
        self,
        compile: Callable[..., Any],
        pieces: Sequence[Any],
        others: Sequence[Any],
        outputs: Sequence[Any],
        compile_kwargs: Mapping[str, Any] | None,
    ) -> None:
        options = {"on_unused_input": "ignore", **(compile_kwargs or {})}
        requested = options.pop("mode", None)
        self._shapes = [piece.type.shape for piece in pieces]
        self._explicit = len(pieces) + len(others)
        self._entry: Any = None
        # The results are copied before the next call, so they may be views of anything.
        inputs = [pytensor.In(x, borrow=True, mutable=False) for x in (*pieces, *others)]
        outputs = [pytensor.Out(x.astype("float64"), borrow=True) for x in outputs]
        with compiling():
            if (mode := numba_mode(requested, vectorising_passes)) is not None:
                try:
                    with own_warnings("error", Warning, OBJECT_MODE_WARNING):
                        self._function = compile(inputs, outputs, mode, **options)
                    self._compile_entry()
                except Exception as error:  # a fault in the model itself is raised again below
                    reason = str(error).partition(". ")[0].partition("\n")[0]
                    _log.info("numba cannot compile this model, so Python will call it: %s", reason)
                    requested = interpreted_mode()
            if self._entry is None:
                self._function = compile(inputs, outputs, requested, **options)
        self._function.trust_input = True

    def _compile_entry(self) -> None:
        inputs = [variable for variable, _ in input_cells(self._function)]
        for variable in inputs:
            if not isinstance(variable.type, DenseTensorType) and not hasattr(variable, "dims"):
                raise TypeError(f"{variable} is not a dense array")
        kinds = [variable.type for variable in inputs]
        kinds += [pt.TensorType(x.dtype, x.shape) for x in constants_of(self._function)]
        count = len(self._shapes)
        with compiling(), own_warnings("ignore", NumbaWarning):  # some graphs are not cached
            self._entry = native.compile_native(self._function, kinds[:count], kinds[count:])

    @property
    def address(self) -> int:
        """The C function's address in this process, or 0 if there is none."""
        return 0 if self._entry is None else self._entry.address

    def data_cells(self) -> list[list[Any]]:
        """Return the one-item lists that hold the C function's shared inputs and constants."""
        cells = input_cells(self._function)[self._explicit :]
        constants = constants_of(self._function) if self.address else []
        return [cell for _, cell in cells] + [[constant] for constant in constants]

    def __call__(self, position: np.ndarray, others: Sequence[np.ndarray]) -> tuple[float, Any]:
        """Evaluate through Python. Whatever the graph raises is raised here."""
        start, pieces = 0, []
        for shape in self._shapes:
            pieces.append(
                position[start : (start := start + math.prod(shape))].reshape(shape).copy()
            )
        with exclusive():
            scalar, *arrays = self._function(*pieces, *others)
            return float(scalar), np.concatenate([np.zeros(0), *map(np.ravel, arrays)])

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_entry": self._entry is not None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _entry=None)
        self._function.trust_input = True
        if state["_entry"]:
            self._compile_entry()


class BoundFunction:
    """A ``FlatFunction`` with its further inputs filled in. Each chain has its own.

    ``others`` are C-contiguous arrays, which the owner may change in place.
    """

    def __init__(self, function: FlatFunction, others: Sequence[np.ndarray], out_size: int) -> None:
        self._function, self.others, self.out_size = function, list(others), out_size
        self._cells = function.data_cells()
        self.address = function.address
        self.bind_data()

    def bind_data(self) -> None:
        """Take up the shared inputs' present values."""
        self._data = [cell[0] for cell in self._cells]
        inputs = self.others + self._data if self.address else []
        self._arrays = [np.asarray(value, order="C") for value in inputs]
        self.table = native.argument_table(self.out_size, self._arrays)

    def is_stale(self) -> bool:
        """Return whether a shared input has been given a new value."""
        for cell, value in zip(self._cells, self._data, strict=True):
            if cell[0] is not value:
                return True
        return False

    def through_python(self, position: np.ndarray, out: np.ndarray) -> float:
        """Evaluate at one position without the C function."""
        self.table[0] = 0
        scalar, out[:] = self._function(position, self.others)
        return scalar

    def __call__(self, positions: np.ndarray, out: np.ndarray) -> float:
        """Evaluate each row of ``positions`` into ``out``, and return the last row's scalar."""
        row, scalar = 0, np.nan
        while row < len(positions):
            if self.address:
                row, scalar = native.call_rows(self.address, self.table, positions, out, row)
            if row < len(positions):
                scalar = self.through_python(positions[row], out[row])
                row += 1
        return scalar


class BoundDensity(BoundFunction):
    """A log density, which is NaN where its graph raises that it is not defined."""

    def through_python(self, position: np.ndarray, out: np.ndarray) -> float:
        self.table[0] = 0
        if np.isfinite(position).all():
            # Any other error is the user's to see.
            with (
                contextlib.suppress(np.linalg.LinAlgError, ArithmeticError),
                np.errstate(all="ignore"),
            ):
                return super().through_python(position, out)
        out[:] = np.nan
        return np.nan
