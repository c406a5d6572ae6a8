"""Two recurrences along the rows of a matrix, as Ops whose gradients are recurrences too.

A ``scan`` would do, but building and differentiating one takes longer than all the rest of a model.
Each returns what reaches a step from those before it, so the first step gets 0.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable

from pymc_mala._compat.numba import compiled
from pymc_mala._graph.routines import OwnOp, Variables


@compiled
def _linear(factor: np.ndarray, term: np.ndarray, backward: bool, out: np.ndarray) -> None:
    rows, length = out.shape
    for row in range(rows):
        state = 0.0
        for step in range(length):
            t = length - 1 - step if backward else step
            out[row, t] = state
            state = factor[row, t] * state + term[row, t]


@compiled
def _precisions(own: np.ndarray, gain: np.ndarray, variance: np.ndarray, out: np.ndarray) -> None:
    rows, length = out.shape
    for row in range(rows):
        state = 0.0
        for t in range(length - 1, -1, -1):
            out[row, t] = state
            total = state + own[row, t]
            state = gain[row, t] * total / (1 + total * variance[row, t])


def _as_rows(*arrays: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    whole = np.broadcast_arrays(*arrays)
    rows = [np.array(x, float, order="C").reshape(-1, x.shape[-1]) for x in whole]
    return rows, np.empty(whole[0].shape)


def linear_recurrence(factor: np.ndarray, term: np.ndarray, backward: bool = False) -> np.ndarray:
    """Return y along the last axis, where each step passes on factor · y + term."""
    rows, out = _as_rows(factor, term)
    _linear(*rows, backward, out.reshape(rows[0].shape))
    return out


def later_precision(own: np.ndarray, gain: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return P along the last axis, where each step passes back gain · C / (1 + C · variance).

    C is P + own. This is the precision that an information filter gathers from later steps.
    """
    rows, out = _as_rows(own, gain, variance)
    _precisions(*rows, out.reshape(rows[0].shape))
    return out


class _Recurrence(OwnOp):
    """Its inputs are float64 matrices of one shape."""

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, inputs, [inputs[0].type()])

    def infer_shape(self, *arguments: Sequence[object]) -> list[object]:
        return [arguments[-1][0]]


class LinearRecurrence(_Recurrence):
    """``linear_recurrence`` as an Op."""

    __props__ = ("backward",)

    def __init__(self, backward: bool = False) -> None:
        self.backward = backward

    def compute(self, node: Apply, *inputs: np.ndarray) -> list[np.ndarray]:
        return [linear_recurrence(inputs[0], inputs[1], self.backward)]

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        by_passed = LinearRecurrence(not self.backward)(inputs[0], cotangents[0])
        return [by_passed * outputs[0], by_passed]


class LaterPrecision(_Recurrence):
    """``later_precision`` as an Op."""

    __props__ = ()

    def compute(self, node: Apply, *inputs: np.ndarray) -> list[np.ndarray]:
        return [later_precision(*inputs)]

    def pullback(self, inputs: Variables, outputs: Variables, cotangents: Variables) -> Variables:
        own, gain, variance = inputs
        total = outputs[0] + own
        k = 1 / (1 + total * variance)
        slope = gain * pt.sqr(k)
        by_passed = LinearRecurrence()(slope, cotangents[0])
        return [by_passed * slope, by_passed * k * total, -by_passed * slope * pt.sqr(total)]
