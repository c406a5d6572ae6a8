"""A differential equation: its right-hand side as small programs, and a call of the solver."""

import logging
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pymc_mala._backend.context import Context, UnsupportedError, current, translating
from pymc_mala._backend.indexing import Index, c_strides
from pymc_mala._backend.loops import for_each
from pymc_mala._backend.memory import Buffer, Call, Routine, Storage
from pymc_mala._backend.module import POSITION
from pymc_mala._backend.ode import solver
from pymc_mala._backend.op_calls import called
from pymc_mala._backend.ops.products import matrix_product
from pymc_mala._backend.ops.reduce import each
from pymc_mala._backend.ops.shape import joined, sliced
from pymc_mala._backend.program import Program
from pymc_mala._backend.reductions import combined
from pymc_mala._backend.rules import rule
from pymc_mala._backend.tensors import Known, Stored, Tensor, computed
from pymc_mala._backend.translate import translate
from pymc_mala._backend.values import Value, constant, select
from pymc_mala._compat.ode import data_in, times_of
from pymc_mala._graph.ode import users_slope
from pymc_mala._graph.stability import stable

_log = logging.getLogger("pymc.mala")

# With up to so many states, each has code of its own for its derivatives, which skips the zeros.
_MOST_UNROLLED = 8
_STEPS = 2  # a guess at those for each wanted time


class _Solver(Routine):
    """The solver, with the programs that it calls."""

    def __init__(self, address: int, programs: Sequence[Program]) -> None:
        super().__init__(address)
        self._programs = programs  # whose code and data last only as long as they do


class _RightHandSide:
    """The programs that the solver calls. ``unknowns`` index the first state and the parameters."""

    def __init__(self, node: Apply, data: Sequence[Tensor], unknowns: Sequence[int]) -> None:
        equation, self._unknowns = node.op.equation, unknowns
        self._size, self._parameters = n, _ = equation.n_states, equation.n_theta
        if (slope := users_slope(equation)) is None:
            raise NotImplementedError("its function no longer gives what it did when it was made")
        self._data = dict(zip(data_in(equation), data, strict=True))
        self._inputs = [*slope.inputs, pt.tensor(dtype="float64", shape=(n,))]
        (theta, _, state, weights), [self._slope] = self._inputs, stable([slope.graph])
        self._derivatives: list[Variable] = pytensor.grad(
            (weights * self._slope).sum(), [state, theta], disconnected_inputs="ignore"
        )

    def programs(self) -> list[Program]:
        """Return them in the solver's order. That for no unknowns is never called."""
        slope = self._program(self._slope_at)
        tangent = self._program(self._tangent_at) if self._unknowns else slope
        jacobian = self._program(lambda row: sliced(self._jacobian(row), 1, 0, self._size))
        return [slope, tangent, jacobian]

    def _program(self, function: Callable[[Buffer], Tensor]) -> Program:
        with translating(Context(current().check_bounds)):
            row = Buffer(Storage("float64", 0, argument=POSITION))
            return Program(constant(0, "float64"), [function(row)], 0)

    def _given(self, row: Buffer) -> dict[Variable, Tensor]:
        starts = 0, self._parameters, self._parameters + 1
        pairs = zip(self._inputs, starts, strict=False)
        data = {
            x: Known(y.data, False) if isinstance(y, Known) else y for x, y in self._data.items()
        }
        return data | {x: _part(row, start, x.type.shape) for x, start in pairs}

    def _slope_at(self, row: Buffer) -> Tensor:
        [slope] = translate([self._slope], self._given(row))
        if slope.shape != (self._size,):
            raise ValueError(f"{self._size} states cannot have slopes of shape {slope.shape}.")
        return slope

    def _jacobian(self, row: Buffer) -> Tensor:
        """Return the derivatives of the slopes in the states, and beside them in the parameters."""
        given, n = self._given(row), self._size

        def of_one(weights: Tensor) -> list[Tensor]:
            found = translate([], given | {self._inputs[-1]: weights}, self._derivatives)
            return [each(_finite, "float64", x) for x in found]

        if n > _MOST_UNROLLED:
            return joined(for_each((n,), of_one, Known(np.eye(n))), 1)
        rows = [_scalars(*of_one(Known(own))) for own in np.eye(n)]
        shape = n, n + self._parameters
        return computed(shape, "float64", lambda i: rows[i[0].number][i[1].number], [0, 1])

    def _tangent_at(self, row: Buffer) -> Tensor:
        n, count, jacobian = self._size, len(self._unknowns), self._jacobian(row)
        tangents = _part(row, solver.tangents_start(n, self._parameters), (count, n))
        of_parameters = Known(np.eye(n + self._parameters)[self._unknowns, n:])
        if n > _MOST_UNROLLED:
            return matrix_product(joined([tangents, of_parameters], 1), jacobian.mT)

        def element(i: Index) -> Value:
            own = _scalars(tangents.row(i[0]), of_parameters.row(i[0]))
            return combined("add", map(operator.mul, own, _scalars(jacobian.row(i[1]))))

        current().in_gradient = True  # so that the zeros drop out
        return computed(tangents.shape, "float64", element, [0, 1])


def _finite(derivative: Value) -> Value:
    """Put 0 for a slope such as that of a root at 0. Any finite gradient keeps a chain exact."""
    return select(abs(derivative) < math.inf, derivative, 0)


def _scalars(*vectors: Tensor) -> list[Value]:
    return [x.at((constant(i),)) for x in vectors for i in range(x.size)]


def _part(buffer: Buffer, start: int, shape: tuple[int, ...]) -> Stored:
    return Stored(buffer, shape, c_strides(shape), constant(start))


def _solved(node: Apply, inputs: Sequence[Tensor], unknowns: Sequence[int]) -> Stored:
    """Return a block for each time: the states, and then their derivatives in each unknown."""
    first, theta, *data = inputs
    times, n = times_of(node.op.equation), first.size
    try:
        programs = _RightHandSide(node, data, unknowns).programs()
    except UnsupportedError as error:
        raise NotImplementedError(str(error)) from error
    if not all(x.address for x in programs):
        raise NotImplementedError("its function has an Op that only Python can run")
    tables = [[x.address, 0, 0, *x.addresses(checked=False)] for x in programs]
    spec = solver.specification((n, theta.size, len(unknowns), len(times) - 1), tables)
    start = joined([first.astype("float64"), Known(np.eye(n + theta.size, n)[unknowns].ravel())], 0)
    given = [x.contiguous() for x in (Known(spec), Known(times), theta.astype("float64"), start)]
    shape = len(times) - 1, 1 + len(unknowns), n
    room = solver.work_size(spec) + max(x.work_size for x in programs) // 8 + 1
    work, out = Storage("float64", room), Storage("float64", math.prod(shape))
    pointers = [(x.buffer, x.offset) for x in given] + [
        (Buffer(x), constant(0)) for x in (work, out)
    ]
    cycles = 12 * _STEPS * (len(times) * (programs[0].work + programs[1].work + 50) + out.size * 4)
    call = Call(_Solver(solver.solve.address, programs), pointers, cycles)
    return _part(Buffer(out, [call], call.loop), 0, shape)


@rule("Solution", folds=False)
def _solution(node: Apply, *inputs: Tensor) -> list[Tensor]:
    equation, (first, theta, *_) = node.op.equation, inputs
    if (first.shape, theta.shape) != ((equation.n_states,), (equation.n_theta,)):
        raise ValueError(f"The equation cannot take shapes of {first.shape} and {theta.shape}.")
    gaps = np.diff(times_of(equation))
    if not ((gaps >= 0).all() or (gaps <= 0).all()) or not np.isfinite(gaps).all():
        raise NotImplementedError("its times are not in order")
    given = _scalars(first, theta)
    is_data = [isinstance(x, Known) for x in (first, theta) for _ in range(x.size)]
    unknowns = [i for i, x in enumerate(given) if not is_data[i] and x.number is None]
    try:
        blocks = _solved(node, inputs, unknowns if node.op.steers else [])
    except NotImplementedError as reason:
        _log.info("PyMC's own solver takes a differential equation, since %s.", reason)
        raise
    states = sliced(blocks, 1, 0, 1).reshape((len(gaps), first.size))
    if not node.op.steers:  # PyMC's solver keeps sensitivities accurate, if they are used at all
        return [states, called(node, inputs, translate)[1]]

    def steering(i: Index) -> Value:
        if i[2].number not in unknowns:
            return constant(0, "float64")
        return _finite(blocks.at((i[0], constant(1 + unknowns.index(i[2].number)), i[1])))

    return [states, computed((*states.shape, len(given)), "float64", steering, [2])]
