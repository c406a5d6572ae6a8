"""How PyMC 5 and 6 lay out a distribution's node, and prepare a model's graphs."""

import inspect

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import SpecifyShape

from pymc_mala._compat.lookup import private
from pymc_mala._compat.pytensor import (
    CHOLESKY_OPS,
    ENDLESS_REWRITES,
    SOLVE_TRIANGULAR_OPS,
    copied,
    has_dims,
    lowered,
    without_stack_traces,
)

_rewrite_pregrad = private("pymc.pytensorf.rewrite_pregrad")
STABILISES_LOOPS = bool(private("pymc.pytensorf.pregrad_inner_graphs"))
_ZeroSumNormalRV = private("pymc.distributions.multivariate.ZeroSumNormalRV") or ()
_TruncatedRV = private("pymc.distributions.truncated.TruncatedRV") or ()
_RandomWalkRV = private("pymc.distributions.timeseries.RandomWalkRV") or ()
_AutoRegressiveRV = private("pymc.distributions.timeseries.AutoRegressiveRV") or ()
_logprob = private("pymc.logprob.abstract._logprob")


def stabilised(logp: TensorVariable) -> TensorVariable:
    """Return a log density as PyMC rewrites it before taking its gradient."""
    [logp] = copied([logp])  # it rewrites in place, and a Potential's graph is the user's own
    if not _rewrite_pregrad:
        _rewrite_pregrad.warn("The log density is rewritten by PyTensor's public rules instead.")
    with without_stack_traces(logp):
        if _rewrite_pregrad and not ENDLESS_REWRITES:  # PyMC 5's is just the public rules
            return _rewrite_pregrad(logp)
        return rewrite_graph(logp, include=("canonicalize", "stabilize"), exclude=ENDLESS_REWRITES)


def takes_factor_as_given(logp: Variable, value: Variable, factor: Variable) -> bool:
    """Return whether the ``logp`` of a multivariate normal solves by the factor that it was given.

    It then ignores what is above the diagonal. Otherwise it factors ``factor @ factor.T``. Which it
    does depends on PyMC's version and on the graph, so its rewrites are tried.
    """

    def applies(x: Variable, kinds: list[type]) -> bool:
        op = x.owner and getattr(x.owner.op, "core_op", x.owner.op)
        return isinstance(op, tuple(kinds))

    [logp] = lowered([pt.as_tensor(logp, allow_xtensor_conversion=True)])
    for node in toposort([stabilised(logp)]):
        if applies(node.outputs[0], SOLVE_TRIANGULAR_OPS) and value in ancestors(node.inputs[1:]):
            matrix = node.inputs[0]
            while applies(matrix, [DimShuffle, SpecifyShape, Alloc]):
                matrix = matrix.owner.inputs[0]
            if isinstance(matrix, Constant):
                own = stabilised(factor)
                return isinstance(own, Constant) and np.array_equal(
                    matrix.data.squeeze(), own.data.squeeze()
                )
            return not applies(matrix, CHOLESKY_OPS)
    return False  # it found the covariance to be diagonal, and takes the roots of that


def has_own_logp(op: Op) -> bool:
    """Return whether a distribution's ``logp`` was written outside PyMC.

    Then neither its Op's name nor the graph that draws from it says what its density is.
    """
    function = _logprob.dispatch(type(op))
    wrapped = [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
    functions = [function, *filter(inspect.isroutine, wrapped)]
    modules = [getattr(x, "__module__", None) or "" for x in functions]
    return function.__name__ == "custom_dist_logp" or not all(
        x.startswith("pymc.") for x in modules
    )


def like(tensor: TensorVariable, variable: Variable) -> Variable:
    """Return a plain tensor with a variable's named dimensions, if it has any."""
    if not has_dims(variable):
        return tensor
    from pytensor.xtensor import as_xtensor  # may warn on import, so only for models that use it

    return as_xtensor(tensor, dims=variable.type.dims)


def distribution_of(variable: Variable) -> tuple[Op, list[TensorVariable]]:
    """Return a random variable's Op and its parameters. Those with named dimensions are aligned."""
    node = variable.owner
    if has_dims(variable) and type(node.op).__name__ == "Transpose":  # into the order of `dims`
        inner = node.inputs[0].owner
        own = tuple(inner.op.core_dims[1]) if hasattr(inner.op, "core_op") else None
        if own is not None and variable.type.dims[variable.type.ndim - len(own) :] == own:
            node = inner
    if has_dims(variable) and hasattr(node.op, "core_op"):
        cores, own = node.op.core_dims
        batch = [dim for dim in variable.type.dims if dim not in own]
        named = zip(node.inputs[len(node.inputs) - len(cores) :], cores, strict=True)
        return node.op.core_op, [_aligned(x, [*batch, *core]) for x, core in named]
    declared = hasattr(node.op, "dist_params") and getattr(node.op, "extended_signature", True)
    series = isinstance(node.op, (_RandomWalkRV, _AutoRegressiveRV))
    inputs = node.op.dist_params(node) if declared and not series else node.inputs
    plain = [pt.as_tensor(x, allow_xtensor_conversion=True) if has_dims(x) else x for x in inputs]
    return node.op, [x for x in plain if isinstance(x.type, pt.TensorType)]


def _aligned(parameter: Variable, dims: list[str]) -> TensorVariable:
    own, tensor = parameter.type.dims, pt.as_tensor(parameter, allow_xtensor_conversion=True)
    return tensor.dimshuffle([own.index(dim) if dim in own else "x" for dim in dims])


def is_zero_sum_normal(op: Op) -> bool:
    """Its parameters are sigma and the support's shape."""
    return isinstance(op, _ZeroSumNormalRV)


def is_truncated(op: Op) -> bool:
    """Its last parameters are the lower and the upper bound."""
    return isinstance(op, _TruncatedRV)


def is_markov_chain(op: Op) -> bool:
    """It is pymc-extras', and its first input is the table of transitions."""
    return any(
        kind.__name__ == "DiscreteMarkovChainRV" and kind.__module__.startswith("pymc_extras.")
        for kind in type(op).__mro__
    )


def is_random_walk(op: Op) -> bool:
    """Its parameters are the first value, the innovations with time first, and their number."""
    return isinstance(op, _RandomWalkRV)


def order_of_ar(op: Op) -> int:
    """Return 0 for any other Op. Its parameters are rho, sigma, the first values and the steps."""
    return op.ar_order if isinstance(op, _AutoRegressiveRV) else 0
