"""The bounds of a discrete variable, as far as its distribution and the data give them."""

import contextlib
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from pytensor.graph.basic import Variable

from pymc_mala._compat.distributions import (
    distribution_of,
    has_own_logp,
    is_markov_chain,
    is_truncated,
)
from pymc_mala._compat.pytensor import with_shapes_inferred
from pymc_mala._graph.evaluation import UnreadableError, evaluate_surely, inlined, is_foreign
from pymc_mala._kernel.sweep import UNBOUNDED

_Bound: TypeAlias = "int | Variable | None"

# By the name of a distribution's Op, its lower and upper bounds from its parameters. Bounds only
# save work: where they are wider than the support, the log density rejects the rest.
_BOUNDS: dict[str, Callable[..., tuple[_Bound, _Bound]]] = {
    "bernoulli": lambda *_: (0, 1),
    "beta_binomial": lambda n, *_: (0, n),
    "binomial": lambda n, *_: (0, n),
    "categorical": lambda weights: (0, _last_category(weights)),
    "discrete_uniform": lambda lower, upper: (lower, upper),
    "geometric": lambda *_: (1, None),
    "hypergeometric": lambda good, bad, n: (0, n),
    **dict.fromkeys(["poisson", "negative_binomial", "discrete_weibull"], lambda *_: (0, None)),
    **dict.fromkeys(["multinomial", "dirichlet_multinomial"], lambda *_: (0, None)),
}


class Support:
    """Bounds that hold whatever the other variables are.

    ``convert`` turns the variable's parameters into graphs of the value variables.
    """

    def __init__(
        self, variable: Variable, convert: Callable[[list[Variable]], list[Variable]]
    ) -> None:
        op, parameters = distribution_of(variable)
        name = None if is_foreign(op) or has_own_logp(op) else getattr(op, "name", None)
        self.is_vector = bool(getattr(op, "ndim_supp", 0))
        dtype = variable.type.dtype
        of_type = (0, 1) if dtype == "bool" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        self._bounds: list[tuple[_Bound, ...]] = [of_type]
        self.parameters: list[Variable] = []
        # A Markov chain's logp does not: it reads a negative state from the end of its table.
        self.logp_rejects_the_rest = (transitions := _transitions(variable)) is None
        if transitions is not None:
            self.is_vector = False  # since no total ties its elements
            self.parameters = convert([transitions])
            self._bounds.append((0, _last_category(*self.parameters)))
        elif is_truncated(op) and not has_own_logp(op):
            self.parameters = convert(parameters[-2:])
            self._bounds.append(tuple(self.parameters))
        elif name in _BOUNDS:
            self.parameters = convert(parameters)
            self._bounds.append(_BOUNDS[name](*self.parameters))

    def bounds(self, shape: tuple[int, ...], of_type_alone: bool = False) -> np.ndarray:
        """Return the lower and the upper bound of each element, for today's data."""
        found = np.array([np.full(shape, -UNBOUNDED), np.full(shape, UNBOUNDED)], dtype=float)
        of_type_alone &= self.logp_rejects_the_rest
        for pair in self._bounds[:1] if of_type_alone else self._bounds:
            for side, tighter in (0, np.fmax), (1, np.fmin):
                with contextlib.suppress(UnreadableError):  # it depends on another variable
                    bound = pair[side]
                    bound = evaluate_surely(bound, {}) if hasattr(bound, "owner") else bound
                    found[side] = tighter(found[side], np.nan if bound is None else bound)
        return np.array([np.ceil(found[0]), np.floor(found[1])], dtype=np.int64).reshape(2, -1)


def _last_category(weights: Variable) -> _Bound:
    """Return the last index of some weights. It needs their values only if those decide it."""
    if (count := weights.type.shape[-1]) is not None:
        return count - 1
    return with_shapes_inferred(inlined([weights.shape[-1] - 1]))[0]


def _transitions(variable: Variable) -> Variable | None:
    """Return the table of transitions, if a variable is a Markov chain."""
    node = variable.owner
    if getattr(node.op, "inline_logprob", False):  # a ``CustomDist``, say
        [inner] = inlined([variable], keeps=lambda op: op is not variable.owner.op)
        return _transitions(inner) if inner.owner and inner is not variable else None
    return node.inputs[0] if is_markov_chain(node.op) else None
