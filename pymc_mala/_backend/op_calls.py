"""Ops without a rule. Each is called by itself, and the rest of the graph stays compiled."""

import contextlib
import copy
import ctypes
import functools
import inspect
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from numba.core.errors import NumbaError
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.utils import MethodNotDefined
from pytensor.scalar import ScalarType
from pytensor.tensor.exceptions import ShapeError
from pytensor.tensor.random.op import RandomVariable

from pymc_mala._backend.context import SHAPE_VARIES, ShapeChangedError, UnsupportedError, current
from pymc_mala._backend.indexing import c_strides
from pymc_mala._backend.memory import Buffer, Call, Routine, Storage
from pymc_mala._backend.program import evaluated, running
from pymc_mala._backend.rules import Opaque, dtype_of, is_dense
from pymc_mala._backend.tensors import Known, Stored, Tensor
from pymc_mala._backend.values import constant
from pymc_mala._compat.threads import exclusive, own_warnings
from pymc_mala._faults import report_fault
from pymc_mala._layout import Shape

_NUMBA_DISPATCH = "pytensor.link.numba.dispatch"
_OBJECT_MODE_WARNING = "Numba will use object mode"  # PyTensor's, when an Op has no numba version
_CALL_WORK = 1e4  # a guess, in cycles, since nothing says what such an Op costs


class Performer:
    """Runs a node in Python, on a copy so that nothing of the user's graph changes."""

    def __init__(self, node: Apply) -> None:
        inputs = [x.clone() if isinstance(x, Constant) else x.type() for x in node.inputs]
        self.node = Apply(node.op, inputs, [x.type() for x in node.outputs])
        self._cells: dict[Variable, list[Any]] = {x: [None] for x in inputs + self.node.outputs}

    @functools.cached_property
    def _thunk(self) -> Callable[[], object]:
        return self._new_thunk("py")

    def _new_thunk(self, implementation: str | None) -> Callable[[], object]:
        computed = {x: [x.owner is None] for x in self._cells}
        return self.node.op.make_thunk(self.node, self._cells, computed, [], impl=implementation)

    def _numba_thunk(self) -> Callable[[], object]:
        node, cells = self.node, self._cells
        inputs, mode = [x for x in node.inputs if not isinstance(x, Constant)], Mode("numba", None)
        with own_warnings("error", Warning, _OBJECT_MODE_WARNING):
            function = pytensor.function(inputs, node.outputs, mode=mode, accept_inplace=True)

        def thunk() -> None:
            results = function(*[cells[x][0] for x in inputs])
            for x, value in zip(node.outputs, results, strict=True):
                cells[x][0] = value

        return thunk

    def _run(self) -> None:
        try:
            self._thunk()
        except (MethodNotDefined, NotImplementedError):  # it may be written in C or numba alone
            for make in functools.partial(self._new_thunk, None), self._numba_thunk:
                with contextlib.suppress(MethodNotDefined, NotImplementedError, Warning):
                    self._thunk = make()
                    self._thunk()
                    return
            raise

    def __call__(self, values: Sequence[Any]) -> list[Any]:
        node, cells = self.node, self._cells
        changed = {i for each in node.op.destroy_map.values() for i in each}
        with exclusive():
            for i, (x, value) in enumerate(zip(node.inputs, values, strict=True)):
                value = value.copy() if i in changed and isinstance(value, np.ndarray) else value
                cells[x][0] = value[()] if isinstance(x.type, ScalarType) else value
            self._run()
            results = [cells[x][0] for x in node.outputs]
            for cell in cells.values():
                cell[0] = None
        return results


class _Array(NamedTuple):
    """What a pointer leads to. If it is not ``dense``, that is a handle."""

    shape: Shape
    dtype: str
    dense: bool

    def at(self, address: int) -> np.ndarray:
        size = math.prod(self.shape) * np.dtype(self.dtype).itemsize
        memory = (ctypes.c_char * size).from_address(address)
        return np.frombuffer(memoryview(memory), self.dtype).reshape(self.shape)


def _drawn_where_valid(
    op: RandomVariable, kind: _Array, rng: np.random.Generator, _: object, *parameters: np.ndarray
) -> list[Any]:
    """Draw one by one, with NaN or 0 for invalid parameters, which a ``switch`` may discard."""
    rng, batch = copy.deepcopy(rng), kind.shape[: len(kind.shape) - op.ndim_supp]
    each = [
        np.broadcast_to(x, batch + x.shape[x.ndim - core :])
        for x, core in zip(parameters, op.ndims_params, strict=True)
    ]
    draws = np.full(kind.shape, np.nan if kind.dtype[0] == "f" else 0, kind.dtype)
    with exclusive():
        for index in np.ndindex(batch):
            with contextlib.suppress(ValueError, ArithmeticError):
                draws[index] = op.rng_fn(rng, *[x[(*index, ...)] for x in each], None)
    return [rng, draws]


class OpRoutine(Routine):
    """``int64 f(table, *inputs, *outputs)``, through the Op's numba version or its ``perform``."""

    reports = True

    def __init__(self, node: Apply, inputs: Sequence[Tensor], shapes: Sequence[Shape]) -> None:
        self.op, self._perform = node.op, Performer(node)
        self._fixed = {i: x.value for i, x in enumerate(inputs) if isinstance(x, Opaque)}
        self._inputs = [
            _Array(x.shape, x.dtype, is_dense(variable.type))
            for x, variable in zip(inputs, node.inputs, strict=True)
            if not isinstance(x, Opaque)
        ]
        self._outputs = [
            _Array(shape, dtype_of(node, i), is_dense(node.outputs[i].type))
            for i, shape in enumerate(shapes)
        ]
        count = 1 + len(self._inputs) + len(self._outputs)
        self._callback = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * count)(self._call)
        self.checked = ctypes.cast(self._callback, ctypes.c_void_p).value or 0

    def _call(self, table: int, *pointers: int) -> int:
        try:
            if not ctypes.c_int64.from_address(table).value:  # or else the inputs mean nothing
                self._run(pointers)
        except BaseException as error:
            running.error = error
            return 0
        return 1

    def _run(self, pointers: Sequence[int]) -> None:
        values: list[Any] = [
            kind.at(address).copy() if kind.dense else running.objects[int(kind.at(address))]
            for kind, address in zip(self._inputs, pointers, strict=False)
        ]
        for i, value in self._fixed.items():
            values.insert(i, value)
        try:
            results = self._compiled[0](*values) if self._compiled else self._perform(values)
        except (ValueError, ArithmeticError):
            if not isinstance(self.op, RandomVariable):
                raise
            results = _drawn_where_valid(self.op, self._outputs[1], *values)
        targets = pointers[len(self._inputs) :]
        for kind, address, result in zip(self._outputs, targets, results, strict=True):
            if not kind.dense:
                running.objects.append(result)
                result = len(running.objects) - 1
            if np.shape(result) != kind.shape:
                raise ShapeChangedError(f"{self.op} {SHAPE_VARIES}")
            kind.at(address)[...] = result

    @property
    def address(self) -> int:  # type: ignore[override]
        return 0 if self._compiled is None else self._compiled[1].address

    @functools.cached_property
    def _compiled(self) -> tuple[Callable[..., Any], Any] | None:
        """Return the numba version for Python to call, and a C function round it."""
        node = self._perform.node
        is_pytensors = type(node.op).__module__.startswith(("pytensor.", "pymc."))
        # Whoever registers a numba version has imported the module, which takes a second.
        may_have_one = is_pytensors or _NUMBA_DISPATCH in sys.modules
        if may_have_one and not self._fixed and all(x.dense for x in self._inputs + self._outputs):
            from pytensor.link.numba.dispatch import numba_funcify

            try:
                with own_warnings("error", Warning, _OBJECT_MODE_WARNING):
                    return self._wrapped(numba_funcify(node.op, node=node))
            except Exception as error:
                # These say that there is no version for these types. A user's may raise anything.
                expected = Warning, NotImplementedError, NumbaError
                if is_pytensors and not isinstance(error, expected):
                    report_fault(f"Python runs {node.op}", error)
        return None

    def _wrapped(self, function: Callable[..., Any]) -> tuple[Callable[..., Any], Any]:
        node, arrays = self._perform.node, self._inputs + self._outputs
        names = [f"x{i}" for i in range(len(arrays))]
        given, wanted = names[: len(self._inputs)], names[len(self._inputs) :]
        passed = [
            x + ".item()" * isinstance(v.type, ScalarType)
            for x, v in zip(given, node.inputs, strict=True)
        ]
        views = [
            f"carray({x}, {math.prod(a.shape)}, np.{a.dtype.replace('bool', 'bool_')})"
            for x, a in zip(names, arrays, strict=True)
        ]
        copies = [
            f"{x}.copy().reshape({a.shape})" for x, a in zip(views, self._inputs, strict=False)
        ]
        lines = [
            f"def call({', '.join(given)}):",
            f"    {', '.join(wanted)} = function({', '.join(passed)})",
            f"    return {''.join(f'np.asarray({x}), ' for x in wanted)}",
            f"def entry(table, {', '.join(names)}):",
            "    if carray(table, 1, np.int64)[0]: return 1",
            f"    try: results = call({', '.join(copies)})",
            "    except Exception: return 0",
        ]
        for i, (target, kind) in enumerate(zip(views[len(given) :], self._outputs, strict=True)):
            lines += [f"    if results[{i}].shape != {kind.shape}: return 0"] if kind.shape else []
            lines += [f"    {target}[:] = results[{i}].ravel()"]
        scope = {"function": function, "np": np, "carray": numba.carray}
        exec("\n".join([*lines, "    return 1"]), scope)
        scope["call"] = numba.njit(scope["call"])
        signature = numba.int64(*[numba.types.voidptr] * (1 + len(names)))
        return scope["call"], numba.cfunc(signature)(scope["entry"])


def called(
    node: Apply, inputs: Sequence[Tensor], translate: Callable[..., list[Tensor]]
) -> list[Tensor]:
    """Return the outputs of a call of a node's Op."""
    shapes = _inferred_shapes(node, inputs, translate)
    if None in shapes:
        shapes = _shapes_at_example(node, inputs)
    arrays = [x for x in inputs if not isinstance(x, Opaque)]
    return outputs_of(node, OpRoutine(node, inputs, shapes), arrays, shapes, _CALL_WORK)


def outputs_of(
    node: Apply, routine: Routine, inputs: Sequence[Tensor], shapes: Sequence[Shape], work: float
) -> list[Tensor]:
    """Call a routine with a pointer to each input, and then to each of a node's outputs."""
    storages = [Storage(dtype_of(node, i), math.prod(shape)) for i, shape in enumerate(shapes)]
    stored = [x.contiguous() for x in inputs]
    pointers = [(x.buffer, x.offset) for x in stored] + [(Buffer(x), constant(0)) for x in storages]
    call = Call(routine, pointers, work)
    return [
        Stored(Buffer(storage, [call], call.loop), shape, c_strides(shape))
        for storage, shape in zip(storages, shapes, strict=True)
    ]


def _inferred_shapes(
    node: Apply, inputs: Sequence[Tensor], translate: Callable[..., list[Tensor]]
) -> list[Any]:
    """Return each output's shape, or None where neither its type nor its Op says."""
    shapes = [getattr(x.type, "shape", ()) if is_dense(x.type) else () for x in node.outputs]
    op: Op = node.op
    if any(None in shape for shape in shapes) and hasattr(op, "infer_shape"):
        copy = Performer(node).node
        given = [
            tuple(pt.constant(np.int64(n)) for n in x.shape) if hasattr(v.type, "ndim") else None
            for x, v in zip(inputs, node.inputs, strict=True)
        ]
        graph = [None] * (len(inspect.signature(op.infer_shape).parameters) - 2)  # PyTensor 2's
        with contextlib.suppress(ShapeError, NotImplementedError):
            for i, lengths in enumerate(op.infer_shape(*graph, copy, given)):
                if None in shapes[i]:
                    known = dict(zip(copy.inputs, inputs, strict=True))
                    found = translate([pt.as_tensor(n) for n in lengths], known)
                    shapes[i] = tuple(n.whole_numbers()[0] for n in found)
    return [None if None in shape else shape for shape in shapes]


def _shapes_at_example(node: Apply, inputs: Sequence[Tensor]) -> list[Shape]:
    if current().loop is not None or not all(is_dense(x.type) for x in node.outputs):
        raise UnsupportedError("does not say what shapes it gives")
    varying = iter(evaluated([x for x in inputs if not isinstance(x, Known | Opaque)]))
    data = [x if isinstance(x, Known | Opaque) else next(varying) for x in inputs]
    values = [x.value if isinstance(x, Opaque) else x.data.copy() for x in data]
    return [np.shape(x) for x in Performer(node)(values)]
