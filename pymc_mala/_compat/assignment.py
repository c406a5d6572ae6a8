"""PyMC's rule for which step method gets a variable."""

import pymc as pm
from pymc.sampling import mcmc
from pymc.step_methods.compound import BlockedStep, Competence
from pytensor.graph import Variable

from pymc_mala._compat.pymc import StepBase


def step_of_its_own(variable: Variable) -> type[BlockedStep] | None:
    """Return the step method that PyMC would prefer even to NUTS for a continuous variable.

    Such a variable's log density may be a placeholder, with the real prior inside its step.
    """
    # Packages register their steps in the list that pm.sample reads, which moved in PyMC 6.
    methods = vars(mcmc).get("STEP_METHODS") or pm.STEP_METHODS
    for method in methods:
        if not issubclass(method, StepBase) and _competence(method, variable) == Competence.IDEAL:
            return method
    return None


def _competence(method: type[BlockedStep], variable: Variable) -> Competence:
    try:
        return method.competence(variable, True)
    except TypeError:  # some do not ask whether there is a gradient
        return method.competence(variable)
