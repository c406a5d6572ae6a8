"""Which variables a step samples."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_mala._compat.assignment import step_of_its_own
from pymc_mala._graph.evaluation import UnreadableError, evaluate
from pymc_mala._layout import Layout

# A chain's warm-up holds about 8 kB a dimension, so 80 GB here.
MAX_SIZE = 10_000_000
# A transform, as of a simplex, leaves a variable at least one dimension for this many elements.
_MOST_SHRINKAGE = 4


def is_discrete(value: Variable) -> bool:
    """Return whether a value variable holds integers or booleans."""
    return np.dtype(value.type.dtype).kind in "biu"


def check_size(size: int) -> None:
    """Refuse a step with no dimensions, or too many."""
    if not 0 < size <= MAX_SIZE:
        raise ValueError(
            f"A step samples from 1 to {MAX_SIZE:,} dimensions, and these variables have {size:,}."
        )


def check_declared_size(model: pm.Model, values: Sequence[Variable]) -> None:
    """Refuse variables that are far too large, before any of them is allocated."""
    size = sum(_declared_size(model.values_to_rvs[value]) for value in values)
    if size > _MOST_SHRINKAGE * MAX_SIZE:
        check_size(size)


def _declared_size(variable: Variable) -> int:
    """Return how many elements a variable has at least, by its type and its ``size`` or dims."""
    static = math.prod(1 if length is None else length for length in variable.type.shape)
    node = variable.owner
    declared = hasattr(node.op, "size_param") and getattr(node.op, "extended_signature", True)
    if None in variable.type.shape and declared:
        size = node.op.size_param(node)
        if hasattr(getattr(size, "type", None), "dtype"):
            with contextlib.suppress(UnreadableError):
                return max(static, math.prod(map(int, evaluate(size, {}))))
    return static


def angles_of(model: pm.Model, layout: Layout) -> np.ndarray:
    """Return the coordinates in which the density repeats after 2π."""
    is_angle = np.zeros(layout.size, dtype=bool)
    for variable, transform in model.rvs_to_transforms.items():
        name = model.rvs_to_values[variable].name
        if type(transform) is type(pm.distributions.transforms.circular) and name in layout.parts:
            is_angle[layout.parts[name][0]] = True
    return np.flatnonzero(is_angle)


def resolve_vars(
    model: pm.Model, variables: Variable | Sequence[Variable] | None, discrete: bool = False
) -> list[Variable]:
    """Return the value variables that ``vars`` names: by default, all that suit the step."""
    claimed = claimed_by_other_steps(model)
    if variables is None:
        values = model.value_vars if discrete else model.continuous_value_vars
        suitable = [value for value in values if value not in claimed]
        if not suitable:
            rest = "".join(f" {reason}." for reason in claimed.values())
            rest += " Pass `discrete=True`." if any(map(is_discrete, model.value_vars)) else ""
            raise ValueError(f"The model has no continuous free variables to sample.{rest}")
        return suitable
    if not isinstance(variables, list | tuple):
        variables = [variables]
    if not variables:
        raise ValueError("`vars` is empty. Name at least one variable, or leave `vars` out.")
    resolved: list[Variable] = []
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


def claimed_by_other_steps(model: pm.Model) -> dict[Variable, str]:
    """Return the continuous value variables that only another step can sample, and say which."""
    claimed = {}
    for value in model.continuous_value_vars:
        variable = model.values_to_rvs[value]
        if method := step_of_its_own(variable):
            claimed[value] = f"{variable.name!r} needs a step of its own, {method.__name__}"
    return claimed


def _value_variable(model: pm.Model, variable: Variable) -> Variable:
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
