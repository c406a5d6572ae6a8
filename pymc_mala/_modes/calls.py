"""A density as compiled code calls it: by its address, or else back through Python."""

from typing import Protocol

import numpy as np

from pymc_mala._compat.numba import call_density, compiled, integers_at, jit_in_order
from pymc_mala._kernel.callback import Callback
from pymc_mala._kernel.records import Integers, Matrix, Vector

# The entries of a link. The first is set once Python has raised.
RAISED, _ADDRESS, _TABLE, _CALLBACK_ADDRESS = range(LINK := 4)


class Differentiable(Protocol):
    """A log density with its gradient."""

    address: int  # of the C function, or 0
    table: np.ndarray  # the C function's last argument, whose first entry it sets if it fails
    resolution: float  # the relative precision of its arithmetic
    angles: np.ndarray  # the coordinates in which it repeats after 2π

    def through_python(self, position: np.ndarray, out: np.ndarray) -> float:
        """Return the log density, and write its gradient to ``out``."""

    def __call__(self, positions: np.ndarray, out: np.ndarray) -> float:
        """Do the same by the fastest route for each row, and return the last log density."""


class Link:
    """Fills the first entries of ``table``, with which ``evaluate`` calls a density.

    A search ``explores`` where no chain would go, so a model's error only rules a point out.
    """

    def __init__(
        self,
        density: Differentiable,
        size: int,
        table: np.ndarray | None = None,
        explores: bool = False,
    ) -> None:
        own = self.table = np.zeros(LINK, np.int64) if table is None else table
        errors = self._errors = list[BaseException]()

        def failed(error: BaseException) -> None:
            if not (explores and isinstance(error, Exception)):
                own[RAISED] = 1
                errors.append(error)

        self.density = density
        self._callback = Callback(density.through_python, (size, size), failed)
        own[_CALLBACK_ADDRESS] = self._callback.address
        self.bind_data()

    def bind_data(self) -> None:
        """Take up the density's present address and table, which new data may change."""
        self.table[[_ADDRESS, _TABLE]] = self.density.address, self.density.table.ctypes.data

    def log_densities(self, rows: np.ndarray, grads: np.ndarray | None = None) -> np.ndarray:
        """Return the log density at each row, and write the gradients if they are wanted."""
        grads = np.empty((1, rows.shape[1])) if grads is None else grads
        _evaluate_rows(self.table, rows, grads, out := np.empty(len(rows)))
        self.raise_any_error()
        return out

    def raise_any_error(self) -> None:
        """Raise what Python raised within compiled code."""
        if self._errors:
            self.table[RAISED] = 0
            raise self._errors.pop()


def explore(density: Differentiable, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log density and gradient at each row, or NaN where the model raises an error."""
    rows, link = np.ascontiguousarray(rows), Link(density, rows.shape[1], explores=True)
    return link.log_densities(rows, grads := np.empty_like(rows)), grads


@jit_in_order
def evaluate(link: Integers, position: Vector, grad: Vector) -> float:
    """Return the log density, and write its gradient. After an error it is NaN."""
    x, out, table = position.ctypes.data, grad.ctypes.data, link[_TABLE]
    if link[RAISED]:
        return np.nan
    if link[_ADDRESS]:
        logp = call_density(link[_ADDRESS], x, out, table)
        if integers_at(table, (1,))[0] == 0:
            return logp
    return call_density(link[_CALLBACK_ADDRESS], x, out, table)


@compiled
def _evaluate_rows(link: Integers, rows: Matrix, grads: Matrix, out: Vector) -> None:
    for row in range(len(rows)):
        out[row] = evaluate(link, rows[row], grads[row % len(grads)])
