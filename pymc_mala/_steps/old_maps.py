"""Rebuild the list of maps that format 2 left out. This part of its migration needs the model.

That release found what its kinds of map find today, but for priors that it misread. It mapped some
by their family, whatever their own ``logp``, such as a ``CustomDist`` that starts a random walk.
Those runs have more parameters than the step. It also used all of an ``MvNormal``'s ``chol``, of
which PyMC 6 reads only the lower triangle, and that leaves the number of parameters as it is.
The files in ``tests/data`` hold later releases to the same lists.
"""

import numpy as np
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.basic import MvNormalRV

from pymc_mala._compat.threads import exclusive
from pymc_mala._model.form import Form
from pymc_mala._model.target import Target
from pymc_mala._steps.maps import Maps, cannot_resume, describe, maps_of

_KINDS = "Independent", "Series", "Groups", "Scales", "Cholesky"
_ADVICE = "Its draws may be from another posterior"
_ROUNDING = 1e-5  # relative, and enough for float32


def maps_of_format_2(target: Target, parameters: int) -> Maps:
    """Return the maps that had this many parameters. Raise if any was wrong."""
    only = frozenset((kind, x.name) for kind in _KINDS for x in target.model.free_RVs)
    own = maps_of(target.bind(target.example, Form(only=only)))
    if parameters != (count := sum(each["parameters"] for each in own.values())):
        raise cannot_resume(
            f"an earlier release saved it with maps of {parameters} parameters, and the step's "
            f"({describe(own)}) have {count}. That release mapped some priors wrongly, such as an "
            "MvNormal whose `chol` is not lower triangular, or a random walk whose `init_dist` has "
            f"its own `logp`, and did not check its maps against PyMC. {_ADVICE}"
        )
    grouped = [each["variable"] for each in own.values() if each["kind"] == "Groups"]
    with exclusive():
        wrong = _misread_chols(target, grouped) if grouped else []
    if wrong:
        raise cannot_resume(
            f"an earlier release mapped {wrong} wrongly, since `chol` is not lower triangular. "
            f"{_ADVICE}"
        )
    return own


def _misread_chols(target: Target, names: list[str]) -> list[str]:
    """Return the variables whose density in PyMC is not that of the covariance L Lᵀ."""
    from scipy.stats import multivariate_normal  # slow to import

    from pymc_mala._reparam.model_graph import ModelGraph  # it names many of PyTensor's Ops

    # An entry above the diagonal may be a free variable that starts at 0.
    model, rng, point = target.model, np.random.default_rng(0), dict(target.example)
    for value in model.continuous_value_vars:
        moved = point[value.name] + rng.uniform(0.1, 0.5, np.shape(point[value.name]))
        point[value.name] = np.asarray(moved, value.type.dtype)
    graph, wrong = ModelGraph(model, point), []
    for name in dict.fromkeys(names):
        op, parameters = graph.terms[model[name]]
        given = _given_chol(parameters[1]) if type(op) is MvNormalRV else None
        if given is None or not np.any(abs(np.triu(chol := graph.evaluate(given), 1)) > 0):
            continue
        whole = multivariate_normal(cov=chol @ chol.T, allow_singular=True)
        mapped = whole.logpdf(point[name] - graph.evaluate(parameters[0])).sum()
        own = model.compile_logp(model[name])({x.name: point[x.name] for x in model.value_vars})
        if not np.isclose(own, mapped, rtol=_ROUNDING):
            wrong.append(name)
    return wrong


def _given_chol(covariance: TensorVariable) -> TensorVariable | None:
    """Return the matrix L of a covariance that PyMC made as L Lᵀ, or else None."""
    while covariance.owner and isinstance(covariance.owner.op, DimShuffle):
        covariance = covariance.owner.inputs[0]
    if covariance.owner and len(covariance.owner.inputs) == 2:
        left, right = covariance.owner.inputs
        if left.ndim == 2 and right.owner and right.owner.inputs == [left]:
            return left if getattr(left.tag, "lower_triangular", False) else None
    return None
