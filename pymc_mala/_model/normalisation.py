"""Whether a model's prior integrates to 1, as a marginal likelihood needs."""

from collections.abc import Iterator

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_mala._compat.pymc import as_tensor, has_default_transform
from pymc_mala._compat.threads import compiling
from pymc_mala._model.variables import is_discrete

# Distributions by their Ops' classes: those with no finite mass, and those whose density in
# PyMC may lack its constant.
_IMPROPER = {"Flat", "HalfFlat", "ICAR"}
_UNSCALED = {"CAR", "LKJCorr", "LKJCholeskyCov"}
_DRAWS = 400


def check_proper(model: pm.Model) -> None:
    """Refuse a model that has a discrete variable or an improper prior."""
    for variable in model.free_RVs:
        if is_discrete(model.rvs_to_values[variable]):
            raise ValueError(
                f"A marginal likelihood cannot be estimated with the discrete variable "
                f"{variable.name!r}. Sum it out, with `pm.Mixture` or `pymc_extras.marginalize`."
            )
        if names := _distributions(model, variable) & _IMPROPER:
            raise ValueError(
                f"{variable.name!r} has an improper prior ({min(names)}), so the model has no "
                "marginal likelihood. Give it a proper prior, such as a Normal or a HalfNormal."
            )


def unnormalised(model: pm.Model) -> Iterator[str]:
    """Say why each prior that may not integrate to 1 may not."""
    for variable in model.free_RVs:
        if names := _distributions(model, variable) & _UNSCALED:
            yield f"PyMC's density of {variable.name!r} ({min(names)}) may lack its constant."
        elif not has_default_transform(model, variable) and _cuts_prior(model, variable):
            yield (
                f"The transform of {variable.name!r} rules out a part of its prior, and PyMC does "
                "not scale up the rest. For n ordered, exchangeable values, add log(n!)."
            )


def _distributions(model: pm.Model, variable: Variable) -> set[str]:
    """Return the names of a variable's own Op, and of the unnamed distributions inside it."""
    others = {x for x in model.basic_RVs if x is not variable}
    inside = (x for x in ancestors([variable], blockers=others) if x.owner and x not in others)
    return {type(x.owner.op).__name__.strip("_").removesuffix("RV") for x in inside}


def _cuts_prior(model: pm.Model, variable: Variable) -> bool:
    """Return whether the transform fails to give back a draw of the prior, or there are none."""
    transform, inputs = model.rvs_to_transforms[variable], variable.owner.inputs
    again = transform.backward(transform.forward(variable, *inputs), *inputs)
    try:
        with compiling(), np.errstate(all="ignore"):
            graphs = [as_tensor(variable), as_tensor(again)]
            draws, returned = pm.draw(graphs, _DRAWS, random_seed=0, mode="FAST_COMPILE")
    except NotImplementedError:
        return True
    return not np.allclose(draws, returned, rtol=1e-4, atol=1e-6)
