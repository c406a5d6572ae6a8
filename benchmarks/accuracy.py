"""Check both samplers, at their defaults, against the bar that every run should meet."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

import pymc_mala
from benchmarks import measures
from benchmarks.models import MIXED, POSTERIORS, SUITE
from benchmarks.posteriordb import PosteriorDB
from benchmarks.report import number, table

LEAST_ESS, LARGEST_R_HAT, LARGEST_ERROR = 400, 1.01, 4.5
_FUNNELS = [f"{name} centred" for name in ("funnel", "schools", "uneven", "still_walk")]
MODELS = [*SUITE, *_FUNNELS, *MIXED]


def _marginalised(name: str) -> dict[str, np.ndarray]:
    """Return a long run of nutpie on the form without discrete variables."""
    import nutpie

    model = POSTERIORS[f"{name} marginalised"].build(None)
    options: dict[str, Any] = {"draws": 5000, "chains": 4, "seed": 0, "progress_bar": False}
    idata = nutpie.sample(nutpie.compile_pymc_model(model), target_accept=0.95, **options)
    return measures.scalars(idata.posterior, [variable.name for variable in model.free_RVs])


def study(names: Sequence[str], database: PosteriorDB | None, seeds: int) -> str:
    """Return a table of the worst figures over the seeds."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    rows = []
    for name in names:
        model, reference = POSTERIORS[name].build(database), name in MIXED and _marginalised(name)
        for method in pymc_mala.MALA, pymc_mala.KineticMALA:
            step, runs = method(model=model, discrete=True), []
            for seed in range(1, seeds + 1):
                idata = pymc_mala.sample(step=step, random_seed=seed, quiet=True)
                error = measures.reference_error(name, idata.posterior, database)
                if reference:
                    ours = measures.scalars(
                        idata.posterior, {key.partition("[")[0] for key in reference}
                    )
                    error = measures.difference(
                        [ours[key] for key in reference], [*reference.values()]
                    )
                report = pymc_mala.diagnose(idata)
                least = min(report.ess_bulk.value, report.ess_tail.value)
                runs.append([least, report.r_hat.value, error, not report.ok])
            ess, r_hat, errors, flags = np.transpose(runs)
            met = (ess >= LEAST_ESS) & (r_hat <= LARGEST_R_HAT) & ~(errors > LARGEST_ERROR)
            worst = number(ess.min()), f"{r_hat.max():.3f}", number(errors.max())
            rows.append([name, method.__name__, *worst, str(met.sum()), f"{flags.sum():.0f}"])
            logging.getLogger(__name__).info(" ".join(rows[-1]))
    header = ["", "", "ESS", "R-hat", "error", f"seeds of {seeds} that meet the bar", "flagged"]
    return table(header, rows) + "\n"
