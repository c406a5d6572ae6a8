"""Warn of what a finished run shows."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from pymc_mala._chain.statistics import STUCK
from pymc_mala._compat.arviz import InferenceData, datasets
from pymc_mala._diagnostics.advice import ESS_PER_CHAIN, FEWEST_DRAWS, LARGEST_R_HAT
from pymc_mala._diagnostics.causes import poor_mode_findings
from pymc_mala._diagnostics.monitor import ChainMonitor
from pymc_mala._diagnostics.stuck import stuck_findings
from pymc_mala._sampling.measures import BULK, R_HAT, Convergence, measure

_log = logging.getLogger("pymc.mala")

_READ_VALUES = 2**22  # at once
_FEWEST_CHAINS = 4  # that PyMC recommends
_SOURCE = "See https://arxiv.org/abs/1903.08008 for details"


def warn_of_chains(idata: InferenceData, method: str) -> None:
    """Log the warnings that the step would give of each chain under ``pm.sample``.

    First come those that are in a poor mode, which no step can see.
    """
    stats = datasets(idata).get("sample_stats")
    if stats is None:
        return
    for finding in poor_mode_findings(stats):
        _log.warning("%s %s", finding.message, finding.advice)
    totals = {str(name): values.variable[:, -1].values for name, values in stats.items()}
    for names, total in (
        (("n_steps", "n_accepted", "n_out_of_tries", "n_invalid"), np.sum),
        (("longest_stall", "stall_limit"), np.max),
    ):
        totals |= {
            name: total(stats[name].variable[:].values, axis=1) for name in names if name in stats
        }
    for row, chain in enumerate(stats["chain"].values):
        own = {name: values[row].item() for name, values in totals.items()}
        for text in ChainMonitor().update(
            own, stats.sizes["draw"], stats.attrs.get("tuning_steps")
        ):
            _log.warning("%s chain %d %s", method, chain, text)


def stuck_warnings(idata: InferenceData) -> Iterator[str]:
    """Yield what ``diagnose`` finds of discrete variables that never moved."""
    groups = datasets(idata)
    if "posterior" not in groups or groups["posterior"].sizes["draw"] < FEWEST_DRAWS:
        return
    posterior, stats = groups["posterior"], groups["sample_stats"]
    ranges = {name: _range(x.variable) for name, x in posterior.items() if STUCK + name in stats}
    reduced = xr.Dataset(ranges, posterior.drop_dims("draw").coords)
    for finding in stuck_findings(reduced, stats.isel(draw=[-1])):
        yield f"In chains {list(finding.chains)}, {finding.message} {finding.advice}"


def _range(draws: xr.Variable) -> xr.Variable:
    """Return each chain's least and greatest values, as two draws. A store is read bit by bit."""
    length = draws.shape[1]
    step, ends = max(1, _READ_VALUES * length // max(1, draws.size)), draws[:, :1].values
    for start in range(0, length, step):
        part = np.concatenate([ends, draws[:, start : start + step].values], axis=1)
        ends = np.stack([part.min(axis=1), part.max(axis=1)], axis=1)
    return xr.Variable(draws.dims, ends)


def check_convergence(
    idata: InferenceData, names: Sequence[str], checks: dict[int, Convergence]
) -> None:
    """Log what PyMC's checks would of these free variables, in their words and to their logger.

    ``checks`` holds what has been measured of the first so many draws, and gains what is here.
    """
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
    measured = checks.get(draws)
    if names and (measured is None or not measured.complete):
        posterior = {name: groups["posterior"][name].variable for name in names}
        checks[draws] = measured = measure(posterior, (BULK, R_HAT))
    if measured is None or not measured.worst:
        return
    if measured.worst[R_HAT].value > LARGEST_R_HAT:
        log.info(
            f"The rhat statistic is larger than {LARGEST_R_HAT} for some parameters. This "
            f"indicates problems during sampling. {_SOURCE}"
        )
    if measured.worst[BULK].value < ESS_PER_CHAIN * chains:
        log.error(
            f"The effective sample size per chain is smaller than {ESS_PER_CHAIN} for some "
            "parameters.  A higher number is needed for reliable rhat and ess computation. "
            + _SOURCE
        )
