"""An earlier run's draws in unconstrained space, with the model's gradients at them."""

import numpy as np
import pymc as pm
from pytensor.compile import Function
from pytensor.graph.replace import clone_replace

from pymc_mala._compat.arviz import InferenceData
from pymc_mala._compat.pymc import compile_for_model
from pymc_mala._model.target import Target

# Draws are thinned to at most this many, and to fewer where they would exceed _MOST_VALUES numbers.
_MOST_DRAWS, _FEWEST_DRAWS = 2000, 64
_MOST_VALUES = 2**20


def draws_and_gradients(
    idata: InferenceData, target: Target, dense: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return rows of draws and of gradients, each centred within its chain."""
    model, size = target.model, target.layout.size
    posterior = _free_variables(idata, model)
    chains, draws = posterior[0].shape[:2]
    wanted = max(_FEWEST_DRAWS, min(_MOST_DRAWS, _MOST_VALUES // size), 2 * size if dense else 0)
    chosen = np.linspace(0, draws - 1, min(draws, max(2, wanted // chains))).astype(int)
    unconstrain = _unconstrain(model)
    names = [model.rvs_to_values[variable].name for variable in model.free_RVs]
    target.compile()
    density = target.bind(target.example)
    centred = []
    for chain in range(chains):
        rows = np.empty((len(chosen), 2, size))
        for row, draw in zip(rows, chosen, strict=True):
            with np.errstate(all="ignore"):
                values = unconstrain(*[values[chain, draw, ...] for values in posterior])
            point = dict(zip(names, values, strict=True))
            row[0] = target.layout.flatten(point)
            density.update(point)
            if not np.isfinite(density(row[:1], row[1:])):
                row[1] = np.nan
        rows = rows[np.isfinite(rows).all(axis=(1, 2))]
        if len(rows) > 1:
            rows -= rows[0].copy()  # a chain that never moved is then exactly 0
            centred.append(rows - rows.mean(axis=0))
    if not any(rows[:, 0].any() for rows in centred):
        raise ValueError(
            "`idata` needs a chain with at least two different draws at which the model's log "
            "density and gradient are finite."
        )
    rows = np.concatenate(centred)
    return rows[:, 0], rows[:, 1]


def _free_variables(idata: InferenceData, model: pm.Model) -> list[np.ndarray]:
    posterior = getattr(idata, "posterior", None)
    if posterior is None:
        raise TypeError("`idata` must be a sampling result with a `posterior` group.")
    shapes = model.eval_rv_shapes()
    arrays = []
    for variable in model.free_RVs:
        if variable.name not in posterior:
            raise ValueError(
                f"`idata` has no draws of the model's free variable {variable.name!r}."
            )
        values = posterior[variable.name].transpose("chain", "draw", ...).to_numpy()
        if values.shape[2:] != tuple(shapes[variable.name]):
            raise ValueError(
                f"{variable.name!r} has shape {values.shape[2:]} in `idata`, and shape "
                f"{tuple(map(int, shapes[variable.name]))} in the model."
            )
        arrays.append(values.astype(variable.type.dtype, copy=False))
    return arrays


def _unconstrain(model: pm.Model) -> Function:
    """Compile the map from the free variables to their value variables."""
    inputs = {variable: variable.type() for variable in model.free_RVs}
    outputs = []
    for variable in model.free_RVs:
        transform = model.rvs_to_transforms[variable]
        forward = (
            variable if transform is None else transform.forward(variable, *variable.owner.inputs)
        )
        outputs.append(forward)
    outputs = clone_replace(outputs, inputs)
    return compile_for_model(
        model, list(inputs.values()), outputs, "FAST_COMPILE", on_unused_input="ignore"
    )
