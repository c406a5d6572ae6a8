"""The work between one round of draws and the next, compiled for its inputs' shapes and data."""

import contextlib
import logging
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorType

from pymc_mala._backend import ops  # noqa: F401  (which registers the rules)
from pymc_mala._backend.context import Context, ShapeChangedError, UnsupportedError, translating
from pymc_mala._backend.indexing import c_strides
from pymc_mala._backend.memory import Buffer, Storage
from pymc_mala._backend.program import Program, Workspace, wide_type
from pymc_mala._backend.rules import is_dense
from pymc_mala._backend.tensors import Stored, Tensor
from pymc_mala._backend.translate import known, translate
from pymc_mala._backend.values import constant
from pymc_mala._compat.threads import compiling
from pymc_mala._faults import report_fault
from pymc_mala._graph.evaluation import substitute
from pymc_mala._graph.ode import with_own_solutions
from pymc_mala._graph.routines import without_own_gradients
from pymc_mala._graph.stability import stable
from pymc_mala._linker.default import InDefaultMode
from pymc_mala._model.agreement import outputs_agree
from pymc_mala._model.outputs import is_determined
from pymc_mala._model.reference import Reference

_log = logging.getLogger("pymc.mala")
_LEFT = "PyTensor's own function evaluates a part of this call"


def _holding(variable: Variable, value: Any) -> Variable:
    """Return a shared variable of the same type, which no rewrite takes for a constant."""
    if isinstance(kind := variable.type, TensorType):
        return pytensor.shared(np.asarray(value, kind.dtype), shape=kind.shape, borrow=True)
    return pytensor.shared(value, borrow=True)


class _Compiled:
    """A graph's machine code with its memory, for arguments like these."""

    def __init__(
        self,
        outputs: Sequence[Variable],
        arguments: dict[Variable, Any],
        data: dict[Variable, Any],
        model: pm.Model,
    ) -> None:
        if not all(is_dense(x.type) for x in [*arguments, *outputs]):
            raise UnsupportedError("takes or gives something other than dense arrays")
        self._arrays = [np.array(value, x.type.dtype, order="C") for x, value in arguments.items()]
        self._position = np.zeros(0)
        context = Context(model.check_bounds, [self._position, *self._arrays])
        with translating(context), np.errstate(all="ignore"):
            given: dict[Variable, Tensor] = {x: known(x, data[x], literal=False) for x in data}
            for i, (x, array) in enumerate(zip(arguments, self._arrays, strict=True)):
                storage = Storage(array.dtype.name, array.size, argument=i)
                given[x] = Stored(Buffer(storage), array.shape, c_strides(array.shape))
            program = Program(constant(0, "float64"), translate(outputs, given), len(arguments))
        self._workspace, self._out = Workspace(program, self._arrays), np.empty(program.out_size)
        ends = np.cumsum([math.prod(shape) for shape, _ in program.layout])
        self._results = [
            (part.view(wide_type(dtype)).reshape(shape), dtype)
            for part, (shape, dtype) in zip(np.split(self._out, ends), program.layout, strict=False)
        ]

    def __call__(self, values: Sequence[Any]) -> list[np.ndarray]:
        for array, value in zip(self._arrays, values, strict=True):
            if array.shape != value.shape:
                raise ShapeChangedError
            array[...] = value
        self._workspace.run(self._position, self._out)
        return [x.astype(dtype) for x, dtype in self._results]


class Stage:
    """A graph with no randomness. PyTensor's default mode takes over wherever ours fails.

    ``data`` are the same from call to call, so they are built into the code.
    """

    def __init__(
        self,
        model: pm.Model,
        arguments: list[Variable],
        data: list[Variable],
        outputs: list[Variable],
    ) -> None:
        self.inputs, self.outputs = [*arguments, *data], outputs
        self._inputs = [x.type() for x in self.inputs]
        self._outputs = substitute(outputs, dict(zip(self.inputs, self._inputs, strict=True)))
        self._model, self._count = model, len(arguments)
        self._default = InDefaultMode(model, self._inputs, self._outputs)
        self._compiled: _Compiled | None = None
        self._data: Sequence[Any] | None = None

    def __call__(self, *values: Any) -> list[Any]:
        arguments, data = values[: self._count], values[self._count :]
        if self._data is None or not all(map(operator.is_, data, self._data)):
            with compiling():
                self._compiled, self._data = self._checked(values), data
        if self._compiled is not None:
            # A shape may be random, or an assertion fail. PyTensor then says what comes of it.
            with contextlib.suppress(Exception):
                return self._compiled(arguments)
        return self._default(*values)

    def _checked(self, values: Sequence[Any]) -> _Compiled | None:
        """Compile the graph, unless that fails or it then disagrees with PyMC at these values."""
        given, count = list(zip(self._inputs, values, strict=True)), self._count
        held = {x: _holding(x, value) for x, value in given}
        theirs = substitute(self._outputs, held)
        try:
            graph = with_own_solutions(without_own_gradients(stable(self._outputs)))
            in_equations = [x for x in graph_inputs(graph) if isinstance(x, SharedVariable)]
            data = dict(given[count:]) | {x: x.get_value(borrow=True) for x in in_equations}
            compiled = _Compiled(graph, dict(given[:count]), data, self._model)
            with np.errstate(all="ignore"):
                ours = compiled(values[:count])
        except UnsupportedError as error:
            _log.info("%s, since %s.", _LEFT, error)
            return None
        except Exception as error:
            if Reference(self._model, theirs).in_python({}) is not None:  # or it is the model's
                report_fault(_LEFT, error)
            return None
        certain = [i for i, x in enumerate(self._outputs) if is_determined(x)]
        reference = Reference(self._model, [theirs[i] for i in certain])
        if not outputs_agree([ours[i] for i in certain], reference, {}):
            report_fault(f"{_LEFT}, since our compiled code disagrees with PyMC.")
            return None
        return compiled
