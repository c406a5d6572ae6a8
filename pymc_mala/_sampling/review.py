"""Warn of what a finished run shows."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.stats.convergence import log_warnings, run_convergence_checks

from pymc_mala._diagnostics.watch import Watch
from pymc_mala._sampling.measures import BULK, R_HAT, measure
from pymc_mala._sampling.results import datasets, rebuild
from pymc_mala._sampling.run import Keeper
from pymc_mala._sampling.stopping import recall

_log = logging.getLogger("pymc.mala")


def warn_of_chains(idata: Any, method: str) -> None:
    """Log the warnings that the step would give of each chain under ``pm.sample``."""
    stats = datasets(idata).get("sample_stats")
    if stats is None:
        return
    totals = {str(name): values.variable[:, -1].values for name, values in stats.items()}
    for names, total in (
        (("n_steps", "n_accepted"), np.sum),
        (("longest_stall", "stall_limit"), np.max),
    ):
        totals |= {name: total(stats[name].variable[:].values, axis=1) for name in names}
    for row, chain in enumerate(stats["chain"].values):
        for text in Watch().see({name: values[row].item() for name, values in totals.items()}):
            _log.warning("%s chain %d %s", method, chain, text)


def check_convergence(
    idata: Any, model: pm.Model, names: Sequence[str], keeper: Keeper | None
) -> None:
    """Run PyMC's checks of these free variables.

    They read every draw at once. So given a keeper, they are shown only its worst coordinates.
    """
    if not names:  # PyMC fails if `var_names` stored no free variable
        return
    groups = datasets(idata)
    chains, draws = (groups["posterior"].sizes[dim] for dim in ("chain", "draw"))
    if keeper is not None and chains > 1:  # PyMC measures nothing of one chain
        posterior = {name: groups["posterior"][name].variable for name in names}
        verdict = recall(keeper, draws)
        if verdict is None or not verdict.complete:
            keeper.checks[str(draws)] = verdict = measure(posterior, (BULK, R_HAT))
        if not verdict.worst:
            return
        worst = [posterior[name][(..., *place)].values for _, name, place in verdict.worst.values()]
        few = xr.Dataset({names[0]: (("chain", "draw", "worst"), np.stack(worst, axis=-1))})
        idata = rebuild(idata, {"posterior": few, "sample_stats": groups["sample_stats"]})
    log_warnings(run_convergence_checks(idata, model))
