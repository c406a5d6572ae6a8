"""What the defaults cost beside plainer settings, and whether funnels are right or flagged."""

import logging
import time
from collections import Counter
from collections.abc import Sequence
from statistics import geometric_mean
from typing import Any, NamedTuple

import pymc_mala
from benchmarks import large, measures
from benchmarks.accuracy import LARGEST_ERROR, findings
from benchmarks.models import POSTERIORS
from benchmarks.posteriordb import PosteriorDB
from benchmarks.report import number, table
from benchmarks.samplers import gradients

_METHODS = pymc_mala.MALA, pymc_mala.KineticMALA
PLAINER: dict[str, dict[str, Any]] = {
    "reparam=False": {"reparam": False},
    "retries=0": {"retries": 0},
}
FUNNELS = "schools centred", "funnel centred"
# Each posterior once, under its first name.
MODELS = [
    name
    for name, posterior in POSTERIORS.items()
    if name == next(key for key in POSTERIORS if POSTERIORS[key] is posterior)
    if name not in ("tall_logistic", *large.MODELS)
]
# It says only that a run is slow, so a wrong run that has no other finding is a quiet one.
_HARMLESS = {"reached_max_steps"}


class _Run(NamedTuple):
    ess: float
    gradients: float
    seconds: float  # of the CPU, with warm-up
    error: float
    findings: set[str]

    @property
    def is_flagged(self) -> bool:
        return bool(self.findings - _HARMLESS)


def _runs(name: str, step: Any, database: PosteriorDB | None, seeds: int) -> list[_Run]:
    options: dict[str, Any] = {"cores": 1, "quiet": True, "compute_convergence_checks": False}
    options |= {"step": step, "discard_tuned_samples": False}
    pymc_mala.sample(10, tune=10, chains=1, **options)  # compiles the stored variables
    runs = []
    for seed in range(1, seeds + 1):
        began = time.process_time()
        idata = pymc_mala.sample(random_seed=seed, **options)
        seconds, report = time.process_time() - began, pymc_mala.diagnose(idata)
        ess = min(report.ess_bulk.value, report.ess_tail.value)
        error = measures.reference_error(name, idata.posterior, database)
        kinds = {finding.kind for finding in report.findings}
        runs.append(_Run(ess, gradients(idata), seconds, error, kinds))
    return runs


def _ratios(defaults: Sequence[_Run], others: Sequence[_Run]) -> str:
    """Compare in ESS per second and per gradient, without the others' wrong or flagged runs."""
    kept = [run for run in others if not (run.is_flagged or run.error > LARGEST_ERROR)]
    if not kept:
        return "none right"
    ratios = [
        geometric_mean(run.ess / getattr(run, cost) for run in defaults)
        / geometric_mean(run.ess / getattr(run, cost) for run in kept)
        for cost in ("seconds", "gradients")
    ]
    return f"{ratios[0]:.2f} ({ratios[1]:.2f})"


def defaults(
    names: Sequence[str],
    database: PosteriorDB | None,
    seeds: int,
    against: Sequence[str],
    steps: Sequence[str],
) -> str:
    """Return a table of the defaults' efficiency over that of each plainer setting."""
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    rows = []
    for name in names:
        model = POSTERIORS[name].build(database)
        for method in (x for x in _METHODS if x.__name__ in steps):
            ours, *others = (
                _runs(name, method(model=model, discrete=True, **given), database, seeds)
                for given in ({}, *[PLAINER[each] for each in against])
            )
            rows.append([name, method.__name__, *[_ratios(ours, runs) for runs in others]])
            logging.getLogger(__name__).info(" ".join(rows[-1]))
    title = "The defaults' ESS per CPU second (and per gradient), over that of each setting:"
    return f"{title}\n\n{table(['', '', *against], rows)}\n"


def funnels(names: Sequence[str], database: PosteriorDB | None, seeds: int) -> str:
    """Return a table of how runs end when no change of variables hides the funnel."""
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    rows = []
    for name in names:
        for method in _METHODS:
            step = method(model=POSTERIORS[name].build(database), reparam=False)
            runs = _runs(name, step, database, seeds)
            wrong = [run for run in runs if run.error > LARGEST_ERROR]
            flagged = sum(run.is_flagged for run in wrong)
            counts = len(runs) - len(wrong), flagged, len(wrong) - flagged
            worst = min(run.ess for run in runs), max(run.error for run in runs)
            kinds = findings(Counter(kind for run in runs for kind in run.findings))
            rows.append([name, method.__name__, *map(str, counts), *map(number, worst), kinds])
            logging.getLogger(__name__).info(" ".join(rows[-1]))
    header = ["", "", "right", "wrong and flagged", "wrong and quiet", "ESS", "error", "findings"]
    return table(header, rows) + "\n"
