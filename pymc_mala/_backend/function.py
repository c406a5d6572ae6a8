"""A PyTensor graph as a function that the kernel can call: by address, or else through Python."""

import contextlib
import functools
import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs

from pymc_mala._backend import ops  # noqa: F401  (which registers the rules)
from pymc_mala._backend.context import Context, ShapeChangedError, UnsupportedError, translating
from pymc_mala._backend.indexing import c_strides
from pymc_mala._backend.memory import Buffer, Storage
from pymc_mala._backend.module import POSITION, STATUS
from pymc_mala._backend.op_calls import OpRoutine
from pymc_mala._backend.program import Program, Workspace
from pymc_mala._backend.tensors import Stored, Tensor
from pymc_mala._backend.translate import known, translate
from pymc_mala._backend.values import cast, constant
from pymc_mala._compat.numba import call_density, compiled
from pymc_mala._compat.pymc import compile_for_model
from pymc_mala._compat.pytensor import lowered
from pymc_mala._compat.threads import compiling, exclusive, own_warnings
from pymc_mala._faults import report_fault
from pymc_mala._graph.data import DataVersion
from pymc_mala._graph.ode import with_own_solutions

_log = logging.getLogger("pymc.mala")  # a child of PyMC's logger, so that it is shown alike

# Options of ``pytensor.function`` that change nothing in what a graph computes.
_HARMLESS_OPTIONS = {"on_unused_input", "allow_input_downcast", "trust_input", "name"}
_RESIZED = "The model's data changed the size of a variable. Rebuild the step."


class Graph(NamedTuple):
    """Its inputs have static shapes, and its first output is a scalar."""

    pieces: Sequence[Variable]  # float64 inputs, which lie end to end in the position
    others: Sequence[Variable]  # further inputs, each an array of its own or a generator
    outputs: Sequence[Variable]
    gradients: Sequence[Variable] = ()  # further outputs, which may be rearranged more freely


class FlatFunction:
    """A graph of a model, compiled for the present values of its shared variables.

    ``example`` has a value for each input. An Op that does not say its shapes is tried there.
    """

    def __init__(
        self,
        model: pm.Model,
        graph: Graph,
        example: Sequence[Any],
        compile_kwargs: Mapping[str, Any] | None = None,
        left_to_pytensor: bool = False,
    ) -> None:
        self._left_to_pytensor = left_to_pytensor
        self._model, self._example, self._options = model, example, dict(compile_kwargs or {})
        results = with_own_solutions(lowered([*graph.outputs, *graph.gradients]))
        count = len(graph.outputs)
        self._graph = graph._replace(outputs=results[:count], gradients=results[count:])
        self._shared = [x for x in graph_inputs(results) if isinstance(x, SharedVariable)]
        self._compiled: _Build | None = None
        self._said: set[str] = set()
        self.compiled()

    def compiled(self) -> "_Build":
        """Return the program for today's data. Its machine code is reused if it is the same."""
        with compiling():
            if self._compiled is None or not self._compiled.data.is_current():
                data = DataVersion(self._shared)
                self._compiled = _Build(self._program(data.values), data)
            return self._compiled

    def _program(self, data: Sequence[object]) -> Program | None:
        if self._is_ours():
            try:
                program = self._translated(data)
            except UnsupportedError as error:
                self.say(f"PyTensor's own function evaluates this model, since {error}.")
            except Exception as error:
                self._explain(error)
            else:
                routines = [x for x in program.entries if isinstance(x, OpRoutine)]
                if slow := {str(x.op): None for x in routines if not x.address}:
                    self.say(f"Python runs {', '.join(slow)}. The rest of the model is compiled.")
                elif routines:
                    self.say(f"numba compiles {', '.join({str(x.op): None for x in routines})}.")
                return program
        self._fallback  # noqa: B018  (so that a bad mode is refused now)
        return None

    def _explain(self, error: Exception) -> None:
        """Find out whose fault it is. If it is the model's, PyTensor raises it in its own words."""
        consequence = "PyTensor's own function evaluates this model"
        try:
            with np.errstate(all="ignore"):
                self._pytensor_function(Mode("py", "fast_compile"))(*self._example)
        except (np.linalg.LinAlgError, ArithmeticError, NotImplementedError) as theirs:
            self.say(f"{consequence}, since its graph raises {theirs!r} at the start.")
        else:
            report_fault(consequence, error)

    def say(self, message: str) -> None:
        """Log a message, once."""
        if message not in self._said:
            self._said.add(message)
            _log.info("%s", message)

    def _is_ours(self) -> bool:
        mode = self._options.get("mode")
        if self._left_to_pytensor or self._options.keys() - {"mode", *_HARMLESS_OPTIONS}:
            return False
        return mode in (None, "NUMBA") or type(get_mode(mode).linker).__name__ == "NumbaLinker"

    def _translated(self, data: Sequence[object]) -> Program:
        graph, count = self._graph, len(self._graph.pieces)
        position = np.concatenate([np.zeros(0), *map(np.ravel, self._example[:count])])
        arguments, objects = _with_handles(self._example[count:])
        context = Context(self._model.check_bounds, [position, *arguments], objects)
        with translating(context), np.errstate(all="ignore"):
            given: dict[Variable, Tensor] = {}
            whole, start = Buffer(Storage("float64", position.size, argument=POSITION)), 0
            for x in graph.pieces:
                given[x] = Stored(whole, x.type.shape, c_strides(x.type.shape), constant(start))
                start += given[x].size
            for i, (x, array) in enumerate(zip(graph.others, arguments, strict=True)):
                storage = Storage(array.dtype.name, array.size, argument=i)
                given[x] = Stored(Buffer(storage), array.shape, c_strides(array.shape))
            for x, value in zip(self._shared, data, strict=True):
                given[x] = known(x, value, literal=False)
            scalar, *arrays = translate(graph.outputs, given, graph.gradients)
            return Program(cast(scalar.item(), "float64"), arrays, len(arguments))

    def _pytensor_function(self, mode: object) -> Any:
        graph, options = self._graph, {"on_unused_input": "ignore", **self._options, "mode": mode}
        inputs, outputs = [*graph.pieces, *graph.others], [*graph.outputs, *graph.gradients]
        with compiling(), own_warnings("ignore", Warning, "Numba will use object mode"):
            function = compile_for_model(self._model, inputs, outputs, **options)
        function.trust_input = True
        return function

    @functools.cached_property
    def _fallback(self) -> Any:
        return self._pytensor_function(self._options.get("mode"))

    def through_pytensor(self, position: np.ndarray, others: Sequence[object]) -> list[np.ndarray]:
        """Return the outputs of PyTensor's own function."""
        start, pieces = 0, []
        for shape in (x.type.shape for x in self._graph.pieces):
            pieces.append(position[start : start + math.prod(shape)].reshape(shape).copy())
            start += math.prod(shape)
        with exclusive():
            return [np.array(x) for x in self._fallback(*pieces, *others)]

    def __getstate__(self) -> dict[str, Any]:
        state = self.__dict__ | {"_compiled": None}  # the code is for this process and this CPU
        return {key: value for key, value in state.items() if key != "_fallback"}


class _Build(NamedTuple):
    program: Program | None
    data: DataVersion


def _with_handles(values: Sequence[object]) -> tuple[list[np.ndarray], list[object]]:
    objects: list[object] = [x for x in values if isinstance(x, np.random.Generator)]
    arrays = [
        np.array(objects.index(x)) if isinstance(x, np.random.Generator) else x for x in values
    ]
    return [np.asarray(x, order="C") for x in arrays], objects


@compiled
def _call_rows(
    address: int, table: np.ndarray, positions: np.ndarray, out: np.ndarray, row: int
) -> tuple[int, float]:
    """Call a function from ``row`` on. Return the row where it failed, and the last scalar."""
    scalar = np.nan
    while row < len(positions):
        position, result = positions[row].ctypes.data, out[row].ctypes.data
        scalar = call_density(address, position, result, table.ctypes.data)
        if table[STATUS] != 0:
            break
        row += 1
    return row, scalar


class BoundFunction:
    """A ``FlatFunction`` with its further inputs filled in. Each chain has its own.

    ``others`` are C-contiguous arrays, which the owner may change in place. Compiled code calls
    ``address`` with ``table``. If that is 0, or sets the status, it calls ``through_python``.
    """

    def __init__(
        self, function: FlatFunction, others: Sequence[Any], out_size: int | None = None
    ) -> None:
        self.source, self.others, self._wanted_size = function, list(others), out_size
        self.bind_data()

    def bind_data(self) -> None:
        """Take up the shared inputs' present values."""
        program = self.source.compiled().program
        if program is not None and self._wanted_size not in (None, program.out_size):
            raise ValueError(_RESIZED)
        arguments, self._objects = _with_handles(self.others)
        self._workspace = None if program is None else Workspace(program, arguments)
        self.program = program
        self.out_size = (self._wanted_size or 0) if program is None else program.out_size
        self.address = 0 if program is None else program.address
        # Both are about in cycles, and 0 if PyTensor's function does the work.
        self.work: float = program.work if program else 0
        self.compile_work: float = program.compile_work if program else 0
        self.table = np.zeros(1, np.int64) if self._workspace is None else self._workspace.table

    def through_python(self, position: np.ndarray, out: np.ndarray) -> float:
        """Evaluate at one position. Whatever the graph raises is raised here."""
        self.table[STATUS] = 0
        if self._workspace is not None:
            try:
                return self._workspace.run(position, out, self._objects)
            except ShapeChangedError as error:
                self.source.say(f"PyTensor's own function is used where {error}.")
        scalar, *arrays = self.source.through_pytensor(position, self.others)
        if sum(x.size for x in arrays) != out.size:
            raise ValueError(_RESIZED)
        out[:] = np.concatenate([np.zeros(0), *map(np.ravel, arrays)])
        return float(scalar)

    def __call__(self, positions: np.ndarray, out: np.ndarray) -> float:
        """Evaluate each row of ``positions`` into ``out``, and return the last row's scalar."""
        row, scalar = 0, np.nan
        while row < len(positions):
            if self.address:
                row, scalar = _call_rows(self.address, self.table, positions, out, row)
            if row < len(positions):
                scalar = self.through_python(positions[row], out[row])
                row += 1
        return scalar

    def arrays(self, position: np.ndarray, others: Sequence[Any]) -> list[np.ndarray]:
        """Return the outputs after the scalar, in their own types. Generators may be new ones."""
        if self._workspace is not None:
            with contextlib.suppress(ShapeChangedError):
                out, objects = np.empty(self.out_size), _with_handles(others)[1]
                self._workspace.run(position, out, objects)
                return self._workspace.program.arrays(out)
        return self.source.through_pytensor(position, others)[1:]


class BoundDensity(BoundFunction):
    """A log density, which is NaN where its graph raises that it is not defined."""

    def through_python(self, position: np.ndarray, out: np.ndarray) -> float:
        self.table[STATUS] = 0
        if np.isfinite(position).all():
            undefined = np.linalg.LinAlgError, ArithmeticError  # any other is the user's to see
            with contextlib.suppress(*undefined), np.errstate(all="ignore"):
                return super().through_python(position, out)
        out[:] = np.nan
        return np.nan
