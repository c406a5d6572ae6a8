"""A compiled program, and the memory that one caller runs it in."""

import copy
import threading
from collections.abc import Sequence

import numpy as np

from pymc_mala._backend.context import ShapeChangedError, current
from pymc_mala._backend.indexing import c_strides
from pymc_mala._backend.log_density import with_fewer_logarithms
from pymc_mala._backend.machine import code_for
from pymc_mala._backend.memory import Routine, Storage, filled
from pymc_mala._backend.module import CACHE_LINE, OUT, ROUTINE_FAILED, STATUS
from pymc_mala._backend.schedule import Schedule
from pymc_mala._backend.statements import written_out
from pymc_mala._backend.tensors import Known, Tensor
from pymc_mala._backend.values import Value, constant
from pymc_mala._backend.work import COMPILE_WORK, work_of


class Running(threading.local):
    """What Python's routines share with whoever called the program, in one thread.

    Compiled code knows a generator, or any object but an array, by its place in ``objects``.
    """

    def __init__(self) -> None:
        self.objects: list[object] = []
        self.error: BaseException | None = None


running = Running()


def wide_type(dtype: str) -> str:
    """Return the eight-byte type that holds every value of another."""
    return {"f": "float64", "u": "uint64"}.get(dtype[0], "int64")


class Program:
    """It returns a float64, and lays ``outputs`` end to end in ``out``, each in its wide type."""

    def __init__(self, result: Value, outputs: Sequence[Tensor], arguments: int) -> None:
        effects, self.out_size = [], 0
        for x in outputs:
            storage = Storage(wide_type(x.dtype), x.size, argument=OUT)
            writes = x.writes(c_strides(x.shape), self.out_size, storage.dtype)
            effects.append(filled(storage, writes))
            self.out_size += x.size
        result = with_fewer_logarithms(result)
        schedule = Schedule([result, *effects])
        module, text = written_out(schedule, result, arguments)
        self.work, self.compile_work = work_of(schedule.nodes), COMPILE_WORK * len(schedule.nodes)
        self.entries, self.errors, self.work_size = module.entries, module.errors, module.work_size
        self.layout = [(x.shape, x.dtype) for x in outputs]
        self.code = code_for(text)
        routines = [x for x in self.entries if isinstance(x, Routine)]
        self.address = self.code.address if all(x.address for x in routines) else 0
        # Whether a shape may prove to be another than the one that the code was made for.
        has_slices = any(isinstance(x, ShapeChangedError) for x in self.errors)
        self.may_resize = has_slices or any(x.reports for x in routines)

    def addresses(self, checked: bool) -> list[int]:
        """Return the end of its table: where its data and its routines are."""
        return [
            (x.checked if checked else x.address) if isinstance(x, Routine) else x.ctypes.data
            for x in self.entries
        ]

    def arrays(self, out: np.ndarray) -> list[np.ndarray]:
        """Return the outputs that lie along the last axis of ``out``."""
        found, start = [], 0
        for shape, dtype in self.layout:
            part = out[..., start : (start := start + int(np.prod(shape)))].view(wide_type(dtype))
            found.append(part.astype(dtype, copy=False).reshape((*out.shape[:-1], *shape)))
        return found


class Workspace:
    """A work array, and the table by which a program finds that and its C-contiguous arguments."""

    def __init__(self, program: Program, arguments: Sequence[np.ndarray]) -> None:
        self.program, self._arguments = program, list(arguments)
        self._work = np.zeros(program.work_size + CACHE_LINE, np.uint8)
        start = -(-self._work.ctypes.data // CACHE_LINE) * CACHE_LINE
        head = [0, start, *[x.ctypes.data for x in arguments]]
        self.table = np.array(head + program.addresses(checked=False), np.int64)
        self._checked = np.array(head + program.addresses(checked=True), np.int64)

    def run(self, position: np.ndarray, out: np.ndarray, objects: Sequence[object] = ()) -> float:
        """Run the program from Python, and raise whatever went wrong in it."""
        table, outer = self._checked, running.objects
        table[STATUS], running.objects = 0, list(objects)
        try:
            result = self.program.code.call(*[x.ctypes.data for x in (position, out, table)])
        finally:
            running.objects = outer
        if table[STATUS] == ROUTINE_FAILED:
            error, running.error = running.error, None
            raise error or KeyboardInterrupt  # ctypes drops one that comes as a call begins
        if table[STATUS]:
            raise copy.copy(self.program.errors[table[STATUS] - ROUTINE_FAILED - 1])
        return result


def evaluated(tensors: Sequence[Tensor], literal: bool = False) -> list[Known]:
    """Compile tensors that are outside all loops, and evaluate them at the context's example."""
    position, *arguments = current().example or [np.zeros(0)]
    program = Program(constant(0, "float64"), tensors, len(arguments))
    out = np.empty(program.out_size)
    Workspace(program, arguments).run(position, out, copy.deepcopy(current().objects))
    return [Known(x, literal) for x in program.arrays(out)]
