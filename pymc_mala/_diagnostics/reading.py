"""Read this package's statistics from a result."""

import math
import re
from collections.abc import Sequence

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
    later: tuple[str, ...] = (
        "reparameterised",
        "n_out_of_tries",
        "n_invalid",
        "invalid_term",
        "disagrees",
    )
    later += "mode", "mode_table", "mode_status"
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


def chains_text(chains: Sequence[int]) -> str:
    return f"Chain{'s' * (len(chains) > 1)} {', '.join(map(str, chains))}"
