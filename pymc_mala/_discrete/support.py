"""The bounds of a discrete variable, as far as its distribution and the data give them."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from pytensor.graph.basic import Variable

from pymc_mala._compat.distributions import (
    distribution_of,
    has_own_logp,
    is_markov_chain,
    is_truncated,
)
from pymc_mala._graph.evaluation import (
    UnreadableError,
    evaluate,
    evaluate_surely,
    inlined,
    is_foreign,
)
from pymc_mala._kernel.sweep import UNBOUNDED

_Bound: TypeAlias = "int | Variable | None"

# By the name of a distribution's Op, its lower and upper bounds from its parameters. Bounds only
# save work: where they are wider than the support, the log density rejects the rest.
_BOUNDS: dict[str, Callable[..., tuple[_Bound, _Bound]]] = {
    "bernoulli": lambda *_: (0, 1),
    "beta_binomial": lambda n, *_: (0, n),
    "binomial": lambda n, *_: (0, n),
    "discrete_uniform": lambda lower, upper: (lower, upper),
    "geometric": lambda *_: (1, None),
    "hypergeometric": lambda good, bad, n: (0, n),
    **dict.fromkeys(
        [
            "poisson",
            "negative_binomial",
            "discrete_weibull",
            "multinomial",
            "dirichlet_multinomial",
        ],
        lambda *_: (0, None),
    ),
}


class Support:
    """Bounds that hold whatever the other variables are.

    ``convert`` turns the variable's parameters into graphs of the tensors in ``examples``.
    """

    def __init__(
        self,
        variable: Variable,
        convert: Callable[[list[Variable]], list[Variable]],
        examples: dict[Variable, np.ndarray],
    ) -> None:
        op, parameters = distribution_of(variable)
        name = None if is_foreign(op) or has_own_logp(op) else getattr(op, "name", None)
        self.is_vector = bool(getattr(op, "ndim_supp", 0))
        self._examples, self._weights, dtype = examples, None, variable.type.dtype
        self._bounds: list[tuple[_Bound, ...]] = [
            (0, 1) if dtype == "bool" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        ]
        self.parameters: list[Variable] = []
        # A Markov chain's logp does not: it reads a negative state from the end of its table.
        self.logp_rejects_the_rest = (transitions := _transitions(variable)) is None
        if transitions is not None:
            self.is_vector = False  # since no total ties its elements
            self.parameters = [self._weights] = convert([transitions])
        elif is_truncated(op) and not has_own_logp(op):
            self.parameters = convert(parameters[-2:])
            self._bounds.append(tuple(self.parameters))
        elif name == "categorical":
            self.parameters = [self._weights] = convert(parameters)
        elif name in _BOUNDS:
            self.parameters = convert(parameters)
            self._bounds.append(_BOUNDS[name](*self.parameters))

    def bounds(self, shape: tuple[int, ...], of_type_alone: bool = False) -> np.ndarray:
        """Return the lower and the upper bound of each element, for today's data."""
        found = np.array([np.full(shape, -UNBOUNDED), np.full(shape, UNBOUNDED)], dtype=float)
        of_type_alone &= self.logp_rejects_the_rest
        for pair in self._bounds[:1] if of_type_alone else (*self._bounds, *self._categories()):
            for side, tighter in (0, np.fmax), (1, np.fmin):
                with contextlib.suppress(UnreadableError):  # it depends on another variable
                    bound = pair[side]
                    bound = evaluate_surely(bound, {}) if hasattr(bound, "owner") else bound
                    found[side] = tighter(found[side], np.nan if bound is None else bound)
        return np.array([np.ceil(found[0]), np.floor(found[1])], dtype=np.int64).reshape(2, -1)

    def _categories(self) -> Iterator[tuple[int, int | None]]:
        if (weights := self._weights) is not None:
            yield 0, weights.type.shape[-1] and weights.type.shape[-1] - 1
            with contextlib.suppress(UnreadableError):
                yield 0, evaluate(weights, dict(self._examples)).shape[-1] - 1


def _transitions(variable: Variable) -> Variable | None:
    """Return the table of transitions, if a variable is a Markov chain."""
    node = variable.owner
    if getattr(node.op, "inline_logprob", False):  # a ``CustomDist``, say
        [inner] = inlined([variable], keeps=lambda op: op is not variable.owner.op)
        return _transitions(inner) if inner.owner and inner is not variable else None
    return node.inputs[0] if is_markov_chain(node.op) else None
