"""Find the chains in a poor mode, and put findings under their likely causes."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_mala._diagnostics import reading
from pymc_mala._diagnostics.advice import CAUSES, DISCRETE, MODES, NARROW, SLOW, WARMUP, advice
from pymc_mala._diagnostics.report import Finding

# A chain is in a poor mode if its log densities lie below the best chain's by this many nats, and
# by more than the range of either. A funnel, or a chain that still climbs, has a wide range.
_POOR_NATS, _RANGE = 10, (0.05, 0.95)
_FEWEST_DRAWS = 20  # that show a range
_LEAST_ACCEPTANCE = 0.1  # below this, a chain is held by its step size and not by a mode


def poor_mode_findings(sample_stats: xr.Dataset) -> Iterator[Finding]:
    """Yield one finding for the chains whose log density stays far below another's."""
    lp, accepted, rejected = (
        reading.statistic(sample_stats, name) for name in ("lp", "n_accepted", "n_rejected")
    )
    if lp is None or accepted is None or rejected is None or lp.shape[1] < _FEWEST_DRAWS:
        return
    moving = accepted.sum(axis=(1, 2)) > _LEAST_ACCEPTANCE * (accepted + rejected).sum(axis=(1, 2))
    means, (low, high) = lp.mean(axis=(1, 2)), np.quantile(lp, _RANGE, axis=(1, 2))
    best, widths = np.argmax(np.where(moving, means, -np.inf)), high - low
    poor = moving & (low[best] - high > np.maximum(widths, max(_POOR_NATS, widths[best])))
    if poor.any():
        labels, gap = sample_stats["chain"].to_numpy(), means[best] - means[poor].max()
        chains, is_one = tuple(labels[poor].tolist()), poor.sum() == 1
        message = (
            f"{reading.chains_text(chains)} {'has' if is_one else 'have'} a log density "
            f"{'' if is_one else 'at least '}{gap:,.0f} below chain {labels[best]}'s, so "
            f"{'it is' if is_one else 'they are'} stuck in a poor mode."
        )
        others = f"`idata.sel(chain={labels[~poor].tolist()})` keeps the other chains."
        yield Finding("poor_mode", message, f"{advice('poor_mode')} {others}", chains)


def by_cause(findings: Iterable[Finding]) -> list[Finding]:
    """Order findings by cause. One that an earlier one explains takes its cause and its advice."""
    causes = {kind: cause for cause, kinds in CAUSES.items() for kind in kinds}
    placed: list[Finding] = []
    for finding in sorted(findings, key=lambda finding: list(causes).index(finding.kind)):
        own = replace(finding, cause=causes[finding.kind])
        root = next((each for each in placed if _explains(each, own)), own)
        placed.append(replace(own, cause=root.cause, advice=root.advice))
    return sorted(placed, key=lambda finding: list(CAUSES).index(finding.cause))


def _explains(root: Finding, finding: Finding) -> bool:
    if finding.chains:
        is_tuning = finding.cause in (WARMUP, NARROW, SLOW)
        return root.cause == MODES and is_tuning and set(finding.chains) <= set(root.chains)
    return finding.cause == SLOW and root.cause in (MODES, WARMUP, NARROW, DISCRETE)
