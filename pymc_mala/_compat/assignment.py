"""PyMC's rule for which step method gets a variable."""

import pymc as pm
from pymc.sampling import mcmc
from pymc.step_methods.compound import BlockedStep, Competence
from pytensor.graph import Variable

from pymc_mala._compat.lookup import private
from pymc_mala._compat.pymc import StepBase

_assign_step_methods = private("pymc.sampling.mcmc.assign_step_methods")


def _step_methods() -> list[type[BlockedStep]]:
    """Return the list that ``pm.sample`` reads, and that packages add to. It moved in PyMC 6."""
    return vars(mcmc).get("STEP_METHODS") or pm.STEP_METHODS


def step_names() -> set[str]:
    """Return the keywords under which ``pm.sample`` takes the settings of a step method."""
    return {method.name for method in _step_methods() if hasattr(method, "name")}


def lacks_gradient(model: pm.Model) -> bool:
    """Return whether PyMC would give a continuous variable to a step that needs no gradient."""
    _, assigned = _assign_step_methods(model, None, methods=_step_methods())
    return any(
        variable in model.continuous_value_vars
        and not step_of_its_own(model.values_to_rvs[variable])
        for method, variables in assigned.items()
        if not issubclass(method, pm.NUTS)
        for variable in variables
    )


def step_of_its_own(variable: Variable) -> type[BlockedStep] | None:
    """Return the step method that PyMC would prefer even to NUTS for a continuous variable.

    Such a variable's log density may be a placeholder, with the real prior inside its step.
    """
    for method in _step_methods():
        if not issubclass(method, StepBase) and _competence(method, variable) == Competence.IDEAL:
            return method
    return None


def _competence(method: type[BlockedStep], variable: Variable) -> Competence:
    try:
        return method.competence(variable, True)
    except TypeError:  # some do not ask whether there is a gradient
        return method.competence(variable)
