"""Find discrete elements that never moved, although other values of theirs are plausible."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pymc_mala._chain.statistics import STUCK
from pymc_mala._diagnostics import reading
from pymc_mala._diagnostics.advice import advice
from pymc_mala._diagnostics.parameters import element_name
from pymc_mala._diagnostics.report import Finding


def stuck_findings(posterior: xr.Dataset, sample_stats: xr.Dataset) -> Iterator[Finding]:
    """Take as plausible what warm-up's probe found so, and what another chain kept to."""
    names = [str(key).partition(STUCK)[2] for key in sample_stats if STUCK in str(key)]
    for name in names:
        suspects = reading.statistic(sample_stats, STUCK + name)
        if suspects is None:
            continue
        suspects, label = suspects[:, -1, 0], name
        stuck = suspects >= 0
        if name in posterior and posterior.sizes["chain"] == len(suspects):
            variable = posterior[name].transpose("chain", "draw", ...)
            draws = variable.to_numpy().reshape(*variable.shape[:2], -1)
            still = (draws == draws[:, :1]).all(axis=1)
            # If another chain moved it, its other value is only rare, and R-hat can judge that.
            flagged = still.all(axis=0) & (np.arange(draws.shape[2]) == suspects[:, None])
            held = np.ma.masked_array(draws[:, 0].astype(np.int64), ~still)
            flagged |= still & (held.max(axis=0) > held.min(axis=0)).filled(False)
            stuck = flagged.any(axis=1)
            label = element_name(name, variable, flagged.sum(axis=0).argmax())
        if stuck.any():
            chains = tuple(int(chain) for chain in sample_stats["chain"].to_numpy()[stuck])
            message = f"{label} never moved, although another value of it is plausible."
            yield Finding("stuck", message, advice("stuck"), chains)
