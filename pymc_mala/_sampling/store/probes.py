"""Evaluate a model's terms and stored variables at any points, where it may well raise."""

from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np

from pymc_mala._chain.blas import one_blas_thread
from pymc_mala._compat.pymc import as_tensor, compile_for_model, density_terms
from pymc_mala._compat.threads import exclusive
from pymc_mala._faults import report_fault
from pymc_mala._layout import Point
from pymc_mala._sampling.segment import ChainSetup, CompiledModel


def at_each(function: Callable[[np.ndarray], Point], points: np.ndarray) -> list[Point | None]:
    """Return the function's values, or None where the user's model is not defined."""
    rows: list[Point | None] = [None] * len(points)
    with exclusive(), one_blas_thread(), np.errstate(all="ignore"):
        for index, point in enumerate(points):
            with suppress(Exception):
                rows[index] = function(point)
    return rows


class Prober:
    """Its terms are PyMC's own, so they do not change with this package's compiler."""

    def __init__(self, compiled: CompiledModel, setup: ChainSetup) -> None:
        self.compiled, self.setup, self._target = compiled, setup, compiled.sampler.target
        variables = density_terms(self._target.model)
        self.term_names = [variable.name for variable in variables]
        with exclusive():
            self._graphs = list(map(as_tensor, self._target.model.logp(variables, sum=False)))
        self._function = self._compile("FAST_COMPILE")  # which is quickest for a few points
        self._has_worked = False

    def _compile(self, mode: object) -> Callable[..., Iterable[np.ndarray]]:
        model, inputs = self._target.model, self._target.variables
        try:
            with exclusive():
                return compile_for_model(
                    model, inputs, self._graphs, mode, on_unused_input="ignore"
                )
        except Exception as error:
            if mode != "FAST_COMPILE":
                report_fault("The store cannot compare the model's density.", error)
            return lambda *_: ()

    def terms(self, points: np.ndarray) -> list[Point | None]:
        """Return each term of the log density, element by element, at each point."""

        def evaluate(point: np.ndarray) -> Point:
            values = self._function(*self._target.layout.unflatten(point).values())
            return dict(zip(self.term_names, map(np.array, values), strict=True))

        if len(points) and not self._has_worked:
            self._has_worked = True
            near_start = self.setup.position[None], points[:1]
            if not any(any(at_each(evaluate, each)) for each in near_start):
                # An Op may have no Python version.
                self._function = self._compile(
                    (self._target.compile_kwargs or {}).get("mode") or "NUMBA"
                )
        return at_each(evaluate, points)

    def log_densities(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log density at each point, or else NaN, and the sum of its terms' sizes."""
        rows = [(row or {"": np.array(np.nan)}).values() for row in self.terms(points)]
        with np.errstate(all="ignore"):
            totals = [sum(x.sum(dtype=float) for x in row) for row in rows]
            return np.array(totals), np.array([sum(np.abs(x).sum() for x in row) for row in rows])

    def outputs(self, points: np.ndarray, seed: int) -> list[Point | None]:
        """Return the stored variables at each point, with this seed for any noise."""
        row = self.compiled.outputs.allocate(self.setup.layout, 1)
        write = self.compiled.outputs.writer(self.setup.layout, row, seed)

        def evaluate(point: np.ndarray) -> Point:
            write(point[None], 0)
            return {name: values[0].copy() for name, values in row.items()}

        return at_each(evaluate, points)
