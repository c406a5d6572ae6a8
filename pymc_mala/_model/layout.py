"""Which variables a step samples, and where each lies in the flat vector."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_mala._compat.assignment import step_of_its_own

# A chain's warm-up holds about 8 kB a dimension, so 80 GB here.
MAX_SIZE = 10_000_000

Point = dict[str, np.ndarray]


def resolve_vars(model: pm.Model, variables: Any, discrete: bool = False) -> list[Any]:
    """Return the value variables that ``vars`` names: by default, all that suit the step."""
    claimed = claimed_by_other_steps(model)
    if variables is None:
        values = model.value_vars if discrete else model.continuous_value_vars
        suitable = [value for value in values if value not in claimed]
        if not suitable:
            rest = "".join(f" {reason}." for reason in claimed.values())
            rest += " Pass `discrete=True`." if model.discrete_value_vars else ""
            raise ValueError(f"The model has no continuous free variables to sample.{rest}")
        return suitable
    if not isinstance(variables, list | tuple):
        variables = [variables]
    if not variables:
        raise ValueError("`vars` is empty. Name at least one variable, or leave `vars` out.")
    resolved: list[Any] = []
    for variable in variables:
        value = _value_variable(model, variable)
        if value not in model.continuous_value_vars and not discrete:
            raise ValueError(
                f"`vars` holds {variable.name!r}, which is discrete and has no gradient. "
                "Pass `discrete=True`, or leave it out and PyMC will assign it another step."
            )
        if value in claimed:
            raise ValueError(f"{claimed[value]}. Leave it out of `vars`, and PyMC will assign it.")
        if value in resolved:
            raise ValueError(f"`vars` holds {variable.name!r} twice.")
        resolved.append(value)
    return resolved


def claimed_by_other_steps(model: pm.Model) -> dict[Any, str]:
    """Return the continuous value variables that only another step can sample, and say which."""
    claimed = {}
    for value in model.continuous_value_vars:
        variable = model.values_to_rvs[value]
        if method := step_of_its_own(variable):
            claimed[value] = f"{variable.name!r} needs a step of its own, {method.__name__}"
    return claimed


def _value_variable(model: pm.Model, variable: Any) -> Any:
    if not hasattr(variable, "owner"):
        raise TypeError(f"`vars` must hold the model's variables, and it holds {variable!r}.")
    value = model.rvs_to_values.get(variable, variable)
    if value in model.value_vars:
        return value
    if variable in model.deterministics:
        problem = "is a Deterministic"
    elif variable in model.observed_RVs:
        problem = "is observed"
    else:
        problem = "belongs to another model or is not a random variable"
    raise ValueError(
        f"`vars` holds {variable.name!r}, which {problem}. Pass this model's free variables."
    )


class Layout:
    """Named arrays laid end to end in one float64 vector, each in C order."""

    def __init__(self, names: Sequence[str], example: Mapping[str, np.ndarray]) -> None:
        self.parts: dict[str, tuple[slice, tuple[int, ...], np.dtype]] = {}
        self.size = 0
        for name in names:
            value = np.asarray(example[name])
            end = self.size + math.prod(value.shape)
            self.parts[name] = (slice(self.size, end), value.shape, value.dtype)
            self.size = end

    def flatten(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the vector for a point."""
        vector = np.empty(self.size)
        for name, (where, shape, _) in self.parts.items():
            if np.shape(point[name]) != shape:
                raise ValueError(
                    f"{name!r} had shape {shape} when this step was built, and now has shape "
                    f"{np.shape(point[name])}. Rebuild the step."
                )
            vector[where] = np.ravel(point[name])
        return vector

    def unflatten(self, vectors: np.ndarray) -> Point:
        """Return new arrays in the variables' own dtypes, keeping any leading axes."""
        leading = vectors.shape[:-1]
        return {
            name: vectors[..., where].astype(dtype).reshape(leading + shape)
            for name, (where, shape, dtype) in self.parts.items()
        }

    def views(self, vector: np.ndarray) -> list[np.ndarray]:
        """Return each array as a view of a vector, in that vector's dtype."""
        return [vector[where].reshape(shape) for where, shape, _ in self.parts.values()]

    def names_where(self, mask: np.ndarray) -> list[str]:
        """Return the names of the arrays that have an entry in the mask."""
        return [name for name, (where, _, _) in self.parts.items() if mask[where].any()]
