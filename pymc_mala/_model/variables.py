"""Which variables a step samples."""

from collections.abc import Sequence

import pymc as pm
from pytensor.graph.basic import Variable

from pymc_mala._compat.assignment import step_of_its_own

# A chain's warm-up holds about 8 kB a dimension, so 80 GB here.
MAX_SIZE = 10_000_000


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
            rest += " Pass `discrete=True`." if model.discrete_value_vars else ""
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
