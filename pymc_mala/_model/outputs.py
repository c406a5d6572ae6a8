"""The variables that a trace stores, computed from batches of unconstrained draws."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pymc.util import get_default_varnames
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_mala._compat.linker import OBJECT_MODE_WARNING, interpreted_mode
from pymc_mala._compat.pymc import as_tensor, check_rewrite, compile_for_model
from pymc_mala._compat.pytensor import lowered
from pymc_mala._compat.threads import exclusive, own_warnings
from pymc_mala._compiler.batch import Program
from pymc_mala._compiler.evaluation import substitute
from pymc_mala._compiler.stability import stable
from pymc_mala._model.density import Target
from pymc_mala._model.layout import Layout, Point

_log = logging.getLogger("pymc.mala")

# A block's widest array has about this many numbers, 512 kB, unless its rows would be too many.
_BLOCK_VALUES, _MOST_ROWS = 2**16, 512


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


def _generators(outputs: Sequence[Any]) -> list[Any]:
    return [x for x in graph_inputs(outputs) if isinstance(x.type, RandomType)]


class Outputs:
    """Untransformed variables are slices of a draw. NumPy computes the rest, a block at a time.

    Rounding can depend on an array's shape, and on a row's place in it. So all blocks have one
    size, and draw number n is always row n modulo that size, whichever other rows are filled.
    """

    def __init__(self, target: Target, variables: Sequence[Any]) -> None:
        self.variables = list(variables)
        self._inputs, self._values = target.layout, target.variables
        self._computed = [v for v in variables if v.name not in target.layout.parts]
        with exclusive():
            tensors = lowered([as_tensor(variable) for variable in self._computed])
            # Each generator is numbered within the model, so that `var_names` changes no noise.
            known = _generators(target.model.deterministics) + _generators(tensors)
            streams = {x: x.type() for x in _generators(tensors)}
            self._streams = {new: known.index(old) for old, new in streams.items()}
            tensors = substitute(tensors, streams)
            self._evaluate: Program | _RowByRow
            try:
                graphs = stable(tensors, check_rewrite(target.model))
                self._evaluate = Program(self._values, list(self._streams), graphs)
                self._block(target.layout.flatten(target.example)[None], 0, 1, 0, {})
            except Exception as error:  # a fault in the model itself is raised again later
                _log.debug("The stored variables are compiled, since: %s", error)
                self._evaluate = _RowByRow(target, list(self._streams), tensors)

    def _block(
        self, draws: np.ndarray, start: int, rows: int, seed: int, fixed: dict[Any, Any]
    ) -> tuple[list[Any], int]:
        """Evaluate draws that lie in one block, of which the first is number ``start``."""
        used = slice(start % rows, start % rows + len(draws))
        block = draws
        if len(draws) < rows:
            block = np.repeat(draws[:1], rows, axis=0)
            block[used] = draws
        given: dict[Any, Any] = dict(
            zip(self._values, self._inputs.unflatten(block).values(), strict=True)
        )
        for variable, stream in self._streams.items():
            given[variable] = [
                np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, number)))
                for number in range(start, start + len(draws))
            ]
        return self._evaluate(given, rows, used, fixed)

    def measure(self, point: Point) -> Layout:
        """Return the computed variables' shapes and types, for today's data."""
        shapes = [variable.type.shape for variable in self._computed]
        if any(None in shape for shape in shapes):
            values, _ = self._block(self._inputs.flatten(point)[None], 0, 1, 0, {})
            shapes = [np.shape(rows[0]) for rows in values]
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
        """Return ``write(draws, row)``, which fills ``out`` from that row. For one thread.

        Row 0 of ``out`` is the chain's draw number ``first``. That and ``seed`` fix any noise.
        """
        fixed: dict[Any, Any] = {}
        rows = 0

        def write(draws: np.ndarray, row: int) -> None:
            nonlocal rows
            for name in out.keys() - layout.parts.keys():
                where, shape, _ = self._inputs.parts[name]
                out[name][row : row + len(draws)] = draws[:, where].reshape(len(draws), *shape)
            while self._computed and len(draws):
                if not rows:
                    _, widest = self._block(draws[:1], first + row, 1, seed, fixed)
                    widest = max(widest, draws.shape[1], layout.size)
                    rows = int(np.clip(_BLOCK_VALUES // widest, 1, _MOST_ROWS))
                count = min(len(draws), rows - (first + row) % rows)
                values, _ = self._block(draws[:count], first + row, rows, seed, fixed)
                for (name, (_, shape, _)), found in zip(layout.parts.items(), values, strict=True):
                    _check_shape(name, found, shape)
                    out[name][row : row + count] = found
                draws, row = draws[count:], row + count

        return write


def _check_shape(name: str, rows: Any, shape: tuple[int, ...]) -> None:
    for value in rows[:1] if isinstance(rows, np.ndarray) else rows:
        if np.shape(value) != shape:
            raise ValueError(
                f"{name!r} has shape {shape} at the start, and {np.shape(value)} at a draw. "
                "A stored variable must keep its shape: leave it out of `var_names`."
            )


class _RowByRow:
    """One compiled function, for graphs with a scan or another Op that NumPy cannot run."""

    def __init__(self, target: Target, generators: list[Any], outputs: list[Any]) -> None:
        self._inputs, self._generators = target.variables, generators
        options = {"on_unused_input": "ignore", **(target.compile_kwargs or {})}
        requested = options.pop("mode", None) or "NUMBA"

        def compiled(mode: Any) -> Any:
            return compile_for_model(
                target.model, self._inputs + generators, outputs, mode, **options
            )

        try:
            with own_warnings("error", Warning, OBJECT_MODE_WARNING), np.errstate(all="ignore"):
                self._function = compiled(requested)
                example = [target.example[variable.name] for variable in self._inputs]
                # numba compiles at the first call
                self._function(*example, *[np.random.default_rng(0) for _ in generators])
        except Exception:
            self._function = compiled(interpreted_mode())

    def __call__(
        self, given: Mapping[Any, Any], rows: int, used: slice, fixed: dict[Any, Any]
    ) -> tuple[list[Any], int]:
        columns = [given[x][used] for x in self._inputs] + [given[x] for x in self._generators]
        count, results = len(self._inputs), []
        with exclusive(), np.errstate(all="ignore"):
            self._function.trust_input = True
            for row in zip(*columns, strict=True):
                values = self._function(*map(np.array, row[:count]), *row[count:])
                results.append([np.array(value) for value in values])
        return list(zip(*results, strict=True)), 1
