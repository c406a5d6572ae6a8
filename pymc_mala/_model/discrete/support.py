"""The bounds of a discrete variable, as far as its distribution and the data give them."""

from typing import Any

import numpy as np

from pymc_mala._compat.distributions import distribution_of, truncation_of
from pymc_mala._compiler.evaluation import UnreadableError, evaluate
from pymc_mala._kernel.sweep import UNBOUNDED

# By the name of a distribution's Op, its lower and upper bounds from its parameters. Bounds only
# save work: where they are wider than the support, the log density rejects the rest.
_BOUNDS: dict[str, Any] = {
    "bernoulli": lambda *_: (0, 1),
    "beta_binomial": lambda n, *_: (0, n),
    "binomial": lambda n, *_: (0, n),
    "categorical": lambda p: (0, p.shape[-1] - 1 if p.type.shape[-1] is None else p.type.shape[-1] - 1),
    "discrete_uniform": lambda lower, upper: (lower, upper),
    "geometric": lambda *_: (1, None),
    "hypergeometric": lambda good, bad, n: (0, n),
    **dict.fromkeys(
        ["poisson", "negative_binomial", "discrete_weibull", "multinomial", "dirichlet_multinomial"],
        lambda *_: (0, None),
    ),
}


class Support:
    """Bounds that hold whatever the other variables are."""

    def __init__(self, variable: Any) -> None:
        op, parameters = distribution_of(variable)
        self.is_vector = bool(getattr(op, "ndim_supp", 0))
        self._bounds = [(0, 1)] if variable.type.dtype == "bool" else []
        if truncated := truncation_of(op, parameters):
            op, parameters, bounds = truncated
            self._bounds.append(bounds)
        if type(op).__module__.startswith(("pymc.", "pytensor.")):
            name = getattr(op, "name", None)
            self._bounds += [_BOUNDS[name](*parameters)] if name in _BOUNDS else []
        if variable.type.dtype != "bool":
            limits = np.iinfo(variable.type.dtype)
            self._bounds.append((limits.min, limits.max))

    def bounds(self, shape: tuple[int, ...], known: dict[Any, Any]) -> np.ndarray:
        """Return the lower and the upper bound of each element, for today's data."""
        found = np.array([np.full(shape, -UNBOUNDED), np.full(shape, UNBOUNDED)], dtype=float)
        for pair in self._bounds:
            for side, tighter in (0, np.fmax), (1, np.fmin):
                try:
                    bound = evaluate(pair[side], known) if hasattr(pair[side], "owner") else pair[side]
                except UnreadableError:  # it depends on another variable
                    continue
                found[side] = tighter(found[side], np.nan if bound is None else bound)
        return np.array([np.ceil(found[0]), np.floor(found[1])], dtype=np.int64).reshape(2, -1)
