"""Read this package's statistics, and ArviZ's measures of each parameter, from a result."""

import math
import re
import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_mala._compat import arviz

# PyMC stacks statistics of one name from several steps, and beside NUTS keeps only one step's
# acceptance_rate and n_steps. No other sampler uses these names, so each column is ours.
_OUR_STATISTICS = (
    "mala_step_size",
    "target_accept",
    "n_accepted",
    "n_rejected",
    "n_nonfinite",
    "longest_stall",
    "stall_limit",
    "reached_max_steps",
    "unsettled",
    "imprecise",
)


def group(idata: arviz.InferenceData, name: str) -> xr.Dataset | None:
    """Return a group of an InferenceData or a DataTree, or None if it is missing or empty."""
    found = getattr(idata, name, None)
    if isinstance(found, xr.DataTree):
        found = found.to_dataset()
    if not isinstance(found, xr.Dataset) or not found.sizes.get("draw"):
        return None
    found = found[[name for name, variable in found.items() if "draw" in variable.dims]]
    return found if "chain" in found.dims else found.expand_dims("chain")  # after sel(chain=0)


def required_group(idata: arviz.InferenceData, name: str) -> xr.Dataset:
    found = group(idata, name)
    if found is None:
        raise ValueError(
            f"`idata` has no draws in a `{name}` group. Pass the result of "
            "`pm.sample(step=MALA())` or of `pymc_mala.sample()`."
        )
    return found


def statistic(stats: xr.Dataset, name: str) -> np.ndarray | None:
    """Return a statistic as (chain, draw, step), also from a ZarrTrace's ``sampler_0__name``."""
    keys = [key for key in stats if re.fullmatch(rf"(sampler_\d+__)?{re.escape(name)}", str(key))]
    keys.sort(key=lambda key: (len(str(key)), str(key)))
    arrays = [stats[key].transpose("chain", "draw", ...).to_numpy() for key in keys]
    return np.dstack(arrays) if arrays else None


def own_statistics(stats: xr.Dataset) -> dict[str, np.ndarray]:
    """Return this package's statistics as (chain, draw, step) arrays."""
    found = {
        name: values for name in _OUR_STATISTICS if (values := statistic(stats, name)) is not None
    }
    if len(found) < len(_OUR_STATISTICS):
        raise ValueError(
            f"`idata` does not come from MALA or KineticMALA: its `sample_stats` lack "
            f"{[name for name in _OUR_STATISTICS if name not in found]}."
        )
    found["n_steps"] = steps = found["n_accepted"] + found["n_rejected"]
    # Earlier releases did not store these.
    later = "reparameterised", "n_out_of_tries", "n_invalid", "invalid_term", "disagrees"
    defaults = dict.fromkeys(later, np.zeros_like(steps)) | {"n_gradients": steps}
    for name, default in defaults.items():
        stored = statistic(stats, name)
        found[name] = default if stored is None else stored
    return found


def gradients(posterior: xr.Dataset, sample_stats: xr.Dataset) -> float:
    """Return the gradients that the posterior's draws took, or NaN if it was thinned."""
    places = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
    if places["draw"].dtype.kind not in "iuf" or (np.diff(places["draw"]) != 1).any():
        return math.nan
    if any(not np.array_equal(at, sample_stats[dim]) for dim, at in places.items()):
        try:  # one group was cut, and not the other
            sample_stats = sample_stats.sel(places)
        except (KeyError, ValueError):
            return math.nan
    return int(own_statistics(sample_stats)["n_gradients"].sum())


class ScalarParameters(NamedTuple):
    """The scalar parameters that vary, as (chain, draw, parameter), and ArviZ's measures of them.

    A measure that ArviZ cannot compute is NaN. A draw that is not finite is replaced: NaN by the
    median of the rest, and an infinity by their nearer end.
    """

    names: list[str]
    draws: np.ndarray
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    r_hat: np.ndarray
    unjudged: list[str]  # the variables that hold anything but finite numbers


def scalar_parameters(posterior: xr.Dataset) -> ScalarParameters:
    """Measure every scalar in the posterior but constants, such as a correlation's diagonal."""
    parts: dict[str, xr.DataArray] = {}
    names, unjudged = [], []
    columns = [np.empty((posterior.sizes["chain"], posterior.sizes["draw"], 0))]
    for key, whole in posterior.items():
        parts |= _real_parts(str(key), whole)
        if whole.dtype.kind not in "biufc" or not np.isfinite(whole.to_numpy()).all():
            unjudged.append(str(key))
    for name, variable in parts.items():
        variable = variable.transpose("chain", "draw", ...)
        flat = variable.to_numpy().reshape(*variable.shape[:2], -1).astype(float)
        _fill(flat)
        labels = [variable[dim].to_numpy() for dim in variable.dims[2:]]
        varies = np.ptp(flat, axis=(0, 1)) > 1e-14 * np.abs(flat).max(axis=(0, 1))
        for column in np.flatnonzero(varies):
            index = np.unravel_index(column, variable.shape[2:])
            label = ", ".join(str(values[i]) for values, i in zip(labels, index, strict=True))
            names.append(f"{name}[{label}]" if labels else name)
        columns.append(flat[..., varies])
    draws = np.dstack(columns)
    measures = [np.full(len(names), np.nan)] * 3
    if names and draws.shape[1] >= 4:  # the fewest that ArviZ takes
        data = xr.Dataset({"x": (("chain", "draw", "parameter"), draws)})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a stuck chain has no variance
            measures[:2] = [f(data)["x"].to_numpy() for f in (arviz.bulk_ess, arviz.tail_ess)]
            if len(draws) > 1:
                measures[2] = arviz.r_hat(data)["x"].to_numpy()
    return ScalarParameters(names, draws, measures[0], measures[1], measures[2], unjudged)


def _real_parts(name: str, variable: xr.DataArray) -> dict[str, xr.DataArray]:
    if variable.dtype.kind == "c":
        return {f"{name}.real": variable.real, f"{name}.imag": variable.imag}
    return {name: variable} if variable.dtype.kind in "biuf" else {}


def _fill(flat: np.ndarray) -> None:
    """Replace the draws that are not finite, so that the others can still be judged."""
    for column in np.flatnonzero(~np.isfinite(flat).all(axis=(0, 1))):
        draws = flat[..., column]
        finite = draws[np.isfinite(draws)]
        low, middle, high = np.quantile(finite, [0, 0.5, 1]) if finite.size else (0, 0, 0)
        np.nan_to_num(draws, copy=False, nan=middle, posinf=high, neginf=low)
