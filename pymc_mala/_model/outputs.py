"""The variables that a trace stores, computed from batches of unconstrained draws."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.util import get_default_varnames
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.sort import ArgSortOp

from pymc_mala._backend.function import BoundFunction, FlatFunction, Graph
from pymc_mala._compat.distributions import like
from pymc_mala._compat.pymc import as_tensor
from pymc_mala._compat.pytensor import lowered
from pymc_mala._compat.threads import compiling
from pymc_mala._graph.data import DataVersion, data_of
from pymc_mala._graph.evaluation import substitute
from pymc_mala._graph.routines import without_own_gradients
from pymc_mala._graph.stability import stable
from pymc_mala._layout import Layout, Point
from pymc_mala._model.agreement import near, outputs_agree
from pymc_mala._model.form import Stage
from pymc_mala._model.reference import Reference
from pymc_mala._model.target import Target

_BATCH_VALUES = 2**16  # draws are computed in batches of about this many numbers, 512 kB
_DRAWS_TO_CHECK = True, True, False, False  # by whether all their values are finite


def stored_variables(target: Target, var_names: Sequence[str] | None) -> list[Variable]:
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


def _generators(outputs: Sequence[Variable]) -> list[Variable]:
    return [x for x in graph_inputs(outputs) if isinstance(x.type, RandomType)]


def is_determined(output: Variable) -> bool:
    """Return whether a graph has one right value. PyTensor's modes order ties differently."""
    ops = (getattr(node.op, "core_op", node.op) for node in toposort([output]))
    has_ties = any(isinstance(op, ArgSortOp) and op.kind != "stable" for op in ops)
    return not (has_ties or _generators([output]))


class Outputs:
    """Untransformed variables are slices of a draw. One function of a draw computes the rest."""

    def __init__(self, target: Target, variables: Sequence[Variable]) -> None:
        self.variables, self._inputs = list(variables), target.layout
        self._computed = [v for v in variables if v.name not in target.layout.parts]
        if not self._computed:
            return
        with compiling():
            tensors = lowered([as_tensor(variable) for variable in self._computed])
            # Each generator is numbered within the model, so that `var_names` changes no noise.
            known = _generators(target.model.deterministics) + _generators(tensors)
            generators = {x: x.type() for x in _generators(tensors)}
            self._streams = [known.index(x) for x in generators]
            example = [np.array(target.example[x.name], float) for x in target.variables]
            pieces = [pt.tensor(dtype="float64", shape=x.shape) for x in example]
            values = {
                x: like(piece.astype(x.type.dtype), x)
                for x, piece in zip(target.variables, pieces, strict=True)
            }
            outputs = substitute(without_own_gradients(stable(tensors)), values | generators)
            graph = Graph(pieces, list(generators.values()), [pt.constant(0.0), *outputs])
            given = target.model, graph, [*example, *self._noise(0, 0)], target.compile_kwargs
            self._function, self._given = FlatFunction(*given), given
            self._certain = [i for i, x in enumerate(tensors) if is_determined(x)]
            own = [as_tensor(self._computed[i]) for i in self._certain]
            self._reference, self._data = Reference(target.model, own), data_of(own)
            self._points = list(near(target.continuous, target.example))
            self._checked: DataVersion | None = None  # the data on which it was checked
            self._unchecked: list[bool] = []

    def _check(self) -> None:
        """Check near the start, once for each set of data."""
        if self._checked is None or not self._checked.is_current():
            self._checked, self._unchecked = DataVersion(self._data), list(_DRAWS_TO_CHECK)
            all(map(self._agrees_at, self._points))

    def _agrees_at(self, point: Point) -> bool:
        """Leave the stored variables to PyTensor from now on, unless ours are PyMC's here."""
        function, error = BoundFunction(self._function, self._noise(0, 0)), None
        if function.program is None or not self._certain:
            return True
        try:
            with np.errstate(all="ignore"):
                ours = function.arrays(self._inputs.flatten(point), self._noise(0, 0))
        except Exception as raised:
            is_random, error = len(self._certain) < len(self._computed), raised
            if is_random or self._reference.in_python(point) is None:
                return True  # the fault may be the model's, and a draw that does the same says so
        if error or not outputs_agree([ours[i] for i in self._certain], self._reference, point):
            Stage.OUTPUTS.warn(error)
            self._function = FlatFunction(*self._given, left_to_pytensor=True)
            return False
        return True

    def _check_draws(self, draws: np.ndarray, values: Sequence[np.ndarray]) -> None:
        """Check a few draws on each set of data, among them any whose values are not finite."""
        if len(draws) < 2 or not self._unchecked:
            return
        finite = np.ones(len(draws), dtype=bool)
        for i in self._certain:
            finite &= (
                np.isfinite(values[i]).reshape(len(draws), values[i].size // len(draws)).all(1)
            )
        with compiling():
            if (is_finite := bool(finite.all())) in self._unchecked:
                self._unchecked.remove(is_finite)
                self._agrees_at(self._inputs.unflatten(draws[np.argmin(finite)]))

    def _noise(self, seed: int, number: int) -> list[np.random.Generator]:
        keys = [np.random.SeedSequence(seed, spawn_key=(x, number)) for x in self._streams]
        return [np.random.default_rng(key) for key in keys]

    def _batches(
        self, function: BoundFunction, draws: np.ndarray, seed: int, first: int
    ) -> Iterator[list[np.ndarray]]:
        """Yield the computed variables at successive draws, of which the first has this number."""
        draws = np.ascontiguousarray(draws, float)
        if function.program is None or not function.address or function.program.may_resize:
            for number, draw in enumerate(draws, first):
                with np.errstate(all="ignore"):
                    values = function.arrays(draw, self._noise(seed, number))
                yield [x[None] for x in values]
            return
        rows = max(1, _BATCH_VALUES // max(1, function.out_size))
        for start in range(0, len(draws), rows):
            batch = draws[start : start + rows]
            function(batch, out := np.empty((len(batch), function.out_size)))
            yield function.program.arrays(out)

    def _bound(self) -> BoundFunction:
        with compiling():
            self._check()
        return BoundFunction(self._function, self._noise(0, 0))

    def measure(self, point: Point) -> Layout:
        """Return the computed variables' shapes and types, for today's data."""
        shapes = [variable.type.shape for variable in self._computed]
        function = self._bound() if self._computed else None  # checked here, and not by workers
        dtypes = [variable.type.dtype for variable in self._computed]
        if function and (function.program is None or any(None in shape for shape in shapes)):
            [values] = self._batches(function, self._inputs.flatten(point)[None], 0, 0)
            shapes = [rows.shape[1:] for rows in values]
            dtypes = [rows.dtype for rows in values]  # numba's count of booleans is an integer
        example = {
            variable.name: np.broadcast_to(np.zeros((), dtype), shape)
            for variable, shape, dtype in zip(self._computed, shapes, dtypes, strict=True)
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
        function = self._bound() if self._computed else None

        def write(draws: np.ndarray, row: int) -> None:
            nonlocal function
            fill(draws, row)
            if function is not None:
                self._check_draws(draws, [out[x][row : row + len(draws)] for x in layout.parts])
                if function.source is not self._function:  # it disagreed, in some chain
                    function = self._bound()
                    fill(draws, row)

        def fill(draws: np.ndarray, row: int) -> None:
            for name in out.keys() - layout.parts.keys():
                where, shape, _ = self._inputs.parts[name]
                out[name][row : row + len(draws)] = draws[:, where].reshape(len(draws), *shape)
            for values in self._batches(function, draws, seed, first + row) if function else ():
                for (name, (_, shape, _)), found in zip(layout.parts.items(), values, strict=True):
                    if found.shape[1:] != shape:
                        raise ValueError(
                            f"{name!r} has shape {shape} at the start, and {found.shape[1:]} at a "
                            "draw. A stored variable must keep its shape: leave it out of "
                            "`var_names`."
                        )
                    out[name][row : row + len(found)] = found
                row += len(values[0])

        return write
