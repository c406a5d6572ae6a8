"""Ops that are one compiled function with a gradient of its own, as the learnt maps are."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_mala._compat.linker import register_numba_op
from pymc_mala._compat.numba import compiled, jit_without_allocation

# Shares are multiplied this many at a time, unless their product would underflow.
_STRETCH, _SMALLEST_PRODUCT = 32, 1e-290


@jit_without_allocation
def sum_of_logs(shares: np.ndarray) -> float:
    """Return Σ log of numbers in [0, 1], with few calls to log."""
    total = 0.0
    for start in range(0, shares.size, _STRETCH):
        stretch, product = shares[start : start + _STRETCH], 1.0
        for i in range(stretch.size):
            product *= stretch[i]
        if product > _SMALLEST_PRODUCT:
            total += math.log(product)
        else:
            for i in range(stretch.size):
                total += math.log(stretch[i])
    return total


@functools.cache
def _for_python(apply: Callable[..., Any]) -> Any:
    return compiled(apply, allocates=True)


class MapOp(Op):
    """An Op over float64 arrays of static shapes, whose ``apply`` serves both Python and numba.

    It is given C-contiguous arrays.
    """

    __props__ = ()
    apply: Callable[..., Any]

    def __init_subclass__(cls) -> None:
        register_numba_op(cls)(lambda op: op.apply)

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        results = _for_python(self.apply)(*[np.asarray(x, order="C") for x in inputs])
        for cell, result in zip(
            output_storage, results if len(output_storage) > 1 else [results], strict=True
        ):
            cell[0] = result

    @staticmethod
    def given(outputs: Sequence[Any], cotangents: Sequence[Any]) -> list[Any]:
        """Return the derivatives by some first outputs, with zeros for those that are unused."""
        return [
            pt.zeros(x.type.shape, "float64") if isinstance(by.type, DisconnectedType) else by
            for x, by in zip(outputs, cotangents, strict=False)
        ]


class SumOfLogs(MapOp):
    """Σ log of a vector in [0, 1]."""

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [pt.dscalar()])

    @staticmethod
    def apply(shares: np.ndarray) -> np.ndarray:
        return np.array(sum_of_logs(shares))

    def pullback(self, inputs: Any, outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        return [cotangents[0] / inputs[0]]

    L_op = pullback  # its name in PyTensor 2
