"""A Bernoulli likelihood on the logit scale, summed with its gradient in one pass over the rows."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Constant
from pytensor.tensor.random.basic import BernoulliRV

from pymc_mala._compat.distributions import distribution_of, stabilised
from pymc_mala._compat.numba import jit_in_order, jit_without_allocation
from pymc_mala._compat.numba_views import flat
from pymc_mala._compat.pymc import as_tensor
from pymc_mala._compat.pytensor import copied, lowered
from pymc_mala._compiler.map_op import MapOp
from pymc_mala._compiler.ops import is_large
from pymc_mala._compiler.selection import scalar_op
from pymc_mala._vector.functions import exp_of

# A product of this many factors in [1, 2] cannot overflow, and they stay in the nearest cache.
_STRETCH = 1000
_MISMATCH = "A Bernoulli variable and its observations have shapes that do not match."


@jit_in_order
def _decays(logits: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.size):
        out[i] = exp_of(-abs(logits[i]))


@jit_without_allocation
def _add_up(logits: np.ndarray, signs: np.ndarray, out: np.ndarray) -> float:
    """Return Σ log σ(x) = Σ min(x, 0) − log Π (1 + exp −|x|), where x is sign × logit.

    ``out`` holds exp −|x|, and is replaced by the derivatives.
    """
    total, product = 0.0, 1.0
    for i in range(out.size):
        x, decay = signs[i] * logits[i], out[i]
        total += 0.0 if x > 0 else x
        product *= 1.0 + decay
        out[i] = signs[i] * (decay if x > 0 else 1.0) / (1.0 + decay)
    return total - math.log(product)


class LogisticSum(MapOp):
    """Σ log σ(sign × logit), and its derivative by each logit."""

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, inputs, [pt.dscalar(), inputs[0].type()])

    @staticmethod
    def apply(logits: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if logits.shape != signs.shape:
            raise ValueError(_MISMATCH)
        slopes, total = np.empty(logits.shape), 0.0
        x, s, out = flat(logits), flat(signs), flat(slopes)
        for start in range(0, out.size, _STRETCH):
            end = start + _STRETCH
            _decays(x[start:end], out[start:end])
            total += _add_up(x[start:end], s[start:end], out[start:end])
        return np.array(-np.inf if np.isnan(total) else total), slopes  # as PyMC's check of p

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True], [False, False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        return [cotangents[0] * outputs[1], DisconnectedType()()]

    L_op = pullback  # its name in PyTensor 2


def _logits(p: Any) -> Any:
    """Return the argument of a sigmoid, which may have been named or multiplied by 1, or None."""
    if (node := p.owner) is None:
        return None
    if isinstance(scalar_op(node), ps.Sigmoid):
        return node.inputs[0]
    rest = [x for x in node.inputs if not (isinstance(x, Constant) and np.all(x.data == 1))]
    same = isinstance(node.op, ViewOp) or isinstance(scalar_op(node), ps.Mul)
    return _logits(rest[0]) if same and len(rest) == 1 else None


def logistic_term(model: pm.Model, variable: Any) -> Any:
    """Return the summed log density of Bernoulli data whose p is a sigmoid, or else None."""
    if variable not in model.observed_RVs:
        return None
    op, parameters = distribution_of(variable)
    y = as_tensor(model.rvs_to_values[variable])
    if type(op) is not BernoulliRV or y.dtype.startswith("float") or not is_large(y.type.shape):
        return None
    p, y = lowered(model.replace_rvs_by_values([*parameters, y]))
    logits = _logits(stabilised(copied([p])[0]))  # which finds a sigmoid however it is written
    if logits is None or logits.dtype != "float64" or logits.broadcastable != y.broadcastable:
        return None
    total, _ = LogisticSum()(logits, pt.where(y, 1, -1).astype("int8"))
    return total + pt.where(((y < 0) | (y > 1)).any(), -np.inf, 0.0)
