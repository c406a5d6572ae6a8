"""Warn of what a finished run shows."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_mala._compat.arviz import datasets
from pymc_mala._diagnostics.diagnose import ESS_PER_CHAIN, FEWEST_DRAWS, LARGEST_R_HAT
from pymc_mala._diagnostics.monitor import ChainMonitor
from pymc_mala._sampling.measures import BULK, R_HAT, measure
from pymc_mala._sampling.run import Keeper
from pymc_mala._sampling.stopping import recall

_log = logging.getLogger("pymc.mala")

_FEWEST_CHAINS = 4  # that PyMC recommends
_SOURCE = "See https://arxiv.org/abs/1903.08008 for details"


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
        for text in ChainMonitor().update(
            {name: values[row].item() for name, values in totals.items()}
        ):
            _log.warning("%s chain %d %s", method, chain, text)


def check_convergence(idata: Any, names: Sequence[str], keeper: Keeper) -> None:
    """Log what PyMC's checks would of these free variables, in their words and to their logger."""
    groups, log = datasets(idata), logging.getLogger("pymc.stats.convergence")
    chains, draws = (groups["posterior"].sizes[dim] for dim in ("chain", "draw"))
    if count := int(groups["sample_stats"]["diverging"].variable[:].values.sum()):
        counted = "was 1 divergence" if count == 1 else f"were {count} divergences"
        log.error(f"There {counted} after tuning. Increase `target_accept` or reparameterize.")
    if draws < FEWEST_DRAWS:
        log.info("The number of samples is too small to check convergence reliably.")
        return
    if chains == 1:
        log.info(
            "Only one chain was sampled, this makes it impossible to run some convergence checks"
        )
        return
    if chains < _FEWEST_CHAINS:
        log.info(
            f"We recommend running at least {_FEWEST_CHAINS} chains for robust computation of "
            "convergence diagnostics"
        )
    verdict = recall(keeper, draws)
    if names and (verdict is None or not verdict.complete):
        posterior = {name: groups["posterior"][name].variable for name in names}
        keeper.checks[str(draws)] = verdict = measure(posterior, (BULK, R_HAT))
    if verdict is None or not verdict.worst:
        return
    if verdict.worst[R_HAT].value > LARGEST_R_HAT:
        log.info(
            f"The rhat statistic is larger than {LARGEST_R_HAT} for some parameters. This "
            f"indicates problems during sampling. {_SOURCE}"
        )
    if verdict.worst[BULK].value < ESS_PER_CHAIN * chains:
        log.error(
            f"The effective sample size per chain is smaller than {ESS_PER_CHAIN} for some "
            "parameters.  A higher number is needed for reliable rhat and ess computation. "
            + _SOURCE
        )
