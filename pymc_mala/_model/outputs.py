"""The variables that a trace stores, computed from batches of unconstrained draws."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.util import get_default_varnames

from pymc_mala._compat.pymc import as_tensor, compile_for_model
from pymc_mala._compiler.function import BoundFunction, FlatFunction
from pymc_mala._model.density import Target
from pymc_mala._model.layout import Layout, Point


def stored_variables(target: Target, var_names: Sequence[str] | None) -> list[Any]:
    """Return the free variables and Deterministics to store, as graphs of the value variables."""
    by_name = {variable.name: variable for variable in target.model.unobserved_value_vars}
    names = get_default_varnames(list(by_name), include_transformed=False)
    if var_names is None:
        return [by_name[name] for name in names]
    wanted = [var_names] if isinstance(var_names, str) else list(var_names)
    unknown = [name for name in wanted if name not in names]
    if unknown or not wanted:
        raise ValueError(
            f"`var_names` must name free variables or Deterministics among {names}, "
            f"not {unknown or wanted}."
        )
    return [by_name[name] for name in names if name in wanted]


class Outputs:
    """Untransformed variables are slices of a draw. The rest come from one compiled function."""

    def __init__(self, target: Target, variables: Sequence[Any]) -> None:
        self.variables = list(variables)
        self._inputs = target.layout
        self._computed = [v for v in variables if v.name not in target.layout.parts]
        self._function: FlatFunction | None = None
        self._shapes: Any = None
        if not self._computed:
            return
        model, tensors = target.model, [as_tensor(variable) for variable in self._computed]
        outputs = [pt.constant(0.0, dtype="float64"), *tensors]
        self._function = target.flat_function(outputs, target.variables, [])
        if any(None in tensor.type.shape for tensor in tensors):  # they follow the data
            shapes = [tensor.shape for tensor in tensors]
            self._shapes = compile_for_model(
                model, target.variables, shapes, "FAST_COMPILE", on_unused_input="ignore"
            )

    def measure(self, point: Point) -> Layout:
        """Return where each computed variable lies in the function's result, for today's data."""
        shapes = [variable.type.shape for variable in self._computed]
        if self._shapes is not None:
            shapes = self._shapes(*[point[name] for name in self._inputs.parts])
        example = {
            variable.name: np.broadcast_to(np.zeros((), variable.type.dtype), shape)
            for variable, shape in zip(self._computed, shapes, strict=True)
        }
        return Layout(list(example), example)

    def allocate(self, layout: Layout, draws: int) -> Point:
        """Return an empty array for each stored variable."""
        parts = self._inputs.parts | layout.parts
        names = [variable.name for variable in self.variables]
        return {name: np.empty((draws, *parts[name][1]), parts[name][2]) for name in names}

    def writer(
        self, layout: Layout, out: Point, seed: int = 0, first: int = 0
    ) -> Callable[[np.ndarray, int], None]:
        """Return ``write(draws, row)``, which fills ``out`` from that row. For one thread."""
        function = self._function and BoundFunction(self._function, [], layout.size)

        def write(draws: np.ndarray, row: int) -> None:
            computed = np.empty((len(draws), layout.size))
            if function:
                function(draws, computed)
            for name, values in out.items():
                source, parts = (
                    (computed, layout) if name in layout.parts else (draws, self._inputs)
                )
                where, shape, _ = parts.parts[name]
                values[row : row + len(draws)] = source[:, where].reshape(len(draws), *shape)

        return write
