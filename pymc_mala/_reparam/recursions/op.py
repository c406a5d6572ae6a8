"""The filter as a PyTensor Op, and as functions of NumPy arrays."""

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable

from pymc_mala._graph.routines import RoutineOp, Variables
from pymc_mala._reparam.recursions import filter as passes
from pymc_mala._reparam.recursions.filter import GIVEN, NUMBERS, OBSERVATIONS, SLOTS, STEPS


def _sizes(spec: np.ndarray) -> tuple[int, int]:
    """Return the lengths of the tape and of the gradient's working memory."""
    steps, slots, observations = map(int, spec[[STEPS, SLOTS, OBSERVATIONS]])
    state = slots * (slots + passes.VECTORS)
    return steps * (passes.TAPED + slots) + state + observations, 4 * steps + state


class _Pass(RoutineOp):
    @property
    def work(self) -> float:
        return float(self.spec[STEPS] * (100 + self.spec[SLOTS] ** 2))


class StateSpaceMap(_Pass):
    """From the numbers, z, c and b, to the values, u, √k and the tape."""

    function = passes.forward

    def output_sizes(self, *inputs: Variable) -> list[int]:
        return [*inputs[1].type.shape * 3, _sizes(self.spec)[0]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True, True, False]] * 4

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        given = [
            pt.zeros(x.type.shape)
            if isinstance(by.type, DisconnectedType)
            else pt.specify_shape(by, x.type.shape)
            for x, by in zip(outputs[:3], cotangents, strict=False)
        ]
        by_numbers, by_z, _ = _StateSpacePullback(self.spec)(*inputs, outputs[3], *given)
        start, end = int(self.spec[NUMBERS]), int(self.spec[NUMBERS] + self.spec[OBSERVATIONS])
        return [by_numbers[:start], by_z, by_numbers[start:end], by_numbers[end:]]


class _StateSpacePullback(_Pass):
    function = passes.pullback

    def output_sizes(self, *inputs: Variable) -> list[int]:
        count = int(self.spec[NUMBERS] + 2 * self.spec[OBSERVATIONS])
        return [count, *inputs[1].type.shape, _sizes(self.spec)[1]]


class Filter:
    """The passes of one spec, at one point after another."""

    def __init__(self, spec: np.ndarray, size: int) -> None:
        self._spec, self._tape = spec.copy(), np.empty(_sizes(spec)[0])
        self._out, self.u, self._roots = np.empty((3, size))
        self.observed = self._tape[-spec[OBSERVATIONS] :]  # unless it was given z

    def run(
        self, kind: int, numbers: np.ndarray, given: np.ndarray, c: np.ndarray, b: np.ndarray
    ) -> np.ndarray:
        """Return the values from z, or else z. The next call overwrites the result."""
        self._spec[GIVEN] = kind
        passes.forward(self._spec, numbers, given, c, b, self._out, self.u, self._roots, self._tape)
        return self._out

    def lesson(
        self,
        numbers: np.ndarray,
        u: np.ndarray,
        c: np.ndarray,
        b: np.ndarray,
        by_z: np.ndarray,
        prior_scores: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the observed sums, the likelihood's gradient in them, and their move with by_z."""
        z, x = self.run(passes.FROM_U, numbers, u, c, b) + by_z, self.observed.copy()
        g, work = np.empty(self._spec[OBSERVATIONS]), np.empty(3 * self._spec[SLOTS])
        passes.scores(self._spec, numbers, self._tape, by_z.copy(), prior_scores, g, work)
        self.run(passes.FROM_Z, numbers, z, c, b)
        self.run(passes.FROM_U, numbers, self.u.copy(), c, b)
        return x, g, self.observed - x
