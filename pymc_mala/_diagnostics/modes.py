"""What a run's statistics say of its modes."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pymc_mala._chain.modes import ModeStatus
from pymc_mala._chain.statistics import numbers_as_modes
from pymc_mala._diagnostics import reading
from pymc_mala._diagnostics.advice import RunFacts, advice
from pymc_mala._diagnostics.report import Finding, ModeReport

# What each flag says of a chain. The first three make a finding.
TROUBLES = {
    ModeStatus.NO_CROSSING: "did not move freely between the modes that matter in warm-up",
    ModeStatus.UNWEIGHED: "ended warm-up with modes that were not yet weighed",
    ModeStatus.INCOMPLETE: "had a search that was still finding modes that matter when it ended",
}
LEFT_START = (
    "left the mode that its given start leads to, since that has a negligible mass. To stay "
    "there, pass `multistart=False`."
)
ONE_COPY = (
    "stayed in one copy of a mode. The other copies differ from it only by a change of labels or "
    "signs."
)
_NAMED = 5  # the modes whose masses a finding gives


def mode_reports(posterior: xr.Dataset, stats: dict[str, np.ndarray]) -> list[ModeReport]:
    """Return the modes that the search found, the largest first."""
    tables = [table for chain in stats["mode_table"] if (table := numbers_as_modes(chain))]
    labels, statuses = stats["mode"][..., 0], stats["mode_status"][:, -1]
    is_counted = (statuses == ModeStatus.JUMPS).all()  # the draws then give the shares exactly
    fits = labels.shape == (posterior.sizes.get("chain"), posterior.sizes.get("draw"))
    reports = []
    for label in sorted(set().union(*tables)):
        share, lp = np.mean([table[label] for table in tables if label in table], axis=0)
        inside, means = labels == label, {}
        if inside.any() and fits:
            means = {
                str(name): x.transpose("chain", "draw", ...).to_numpy()[inside].mean(axis=0)
                for name, x in posterior.items()
                if x.dtype.kind in "biuf"
            }
        share = inside.mean() if is_counted and inside.any() else share
        reports.append(ModeReport(label, float(share), float(lp), int(inside.sum()), means))
    return sorted(reports, key=lambda mode: -mode.share)


def mode_findings(
    stats: dict[str, np.ndarray], labels: np.ndarray, modes: list[ModeReport], run: RunFacts
) -> Iterator[Finding]:
    """Yield ``several_modes`` if the draws may not weigh the modes rightly."""
    if chains := _chains_with(stats, labels, ModeStatus.SEVERAL_MODES):
        seen = [
            f"{reading.chains_text(own)} {text}."
            for flag, text in TROUBLES.items()
            if (own := _chains_with(stats, labels, flag))
        ]
        masses = ", ".join(f"{x.share:.1%} (mode {x.label})" for x in modes[:_NAMED])
        message = f"{' '.join(seen)} The modes' estimated masses are {masses}."
        yield Finding("several_modes", message, advice("several_modes", run), chains)


def mode_remarks(stats: dict[str, np.ndarray], labels: np.ndarray) -> Iterator[str]:
    """Yield what chains did about their modes that is no trouble."""
    if chains := _chains_with(stats, labels, ModeStatus.ONE_COPY):
        yield f"{reading.chains_text(chains)} {ONE_COPY}"
    for chain in _chains_with(stats, labels, ModeStatus.LEFT_START):
        yield f"Chain {chain} {LEFT_START}"


def _chains_with(stats: dict[str, np.ndarray], labels: np.ndarray, flags: int) -> tuple[int, ...]:
    statuses = stats["mode_status"][:, -1].astype(int)
    return tuple(labels[(statuses & int(flags)).any(axis=1)].tolist())
