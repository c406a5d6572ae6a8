"""Check both samplers, at their defaults, against the bar that every run should meet."""

import logging
from collections.abc import Sequence

import numpy as np

import pymc_mala
from benchmarks import measures
from benchmarks.models import SUITE
from benchmarks.posteriordb import PosteriorDB
from benchmarks.report import number, table

LEAST_ESS, LARGEST_R_HAT, LARGEST_ERROR = 400, 1.01, 4.5


def study(names: Sequence[str], database: PosteriorDB | None, seeds: int) -> str:
    """Return a table of the worst figures over the seeds."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    rows = []
    for name in names:
        model = SUITE[name].build(database)
        for method in pymc_mala.MALA, pymc_mala.KineticMALA:
            step, runs = method(model=model), []
            for seed in range(1, seeds + 1):
                idata = pymc_mala.sample(
                    step=step, random_seed=seed, progressbar=False, compute_convergence_checks=False
                )
                free = [variable.name for variable in model.free_RVs]
                error = measures.reference_error(name, idata.posterior, database)
                flagged = not pymc_mala.diagnose(idata).ok
                runs.append([*measures.convergence(idata.posterior, free), error, flagged])
            ess, r_hat, errors, flags = np.transpose(runs)
            met = (ess >= LEAST_ESS) & (r_hat <= LARGEST_R_HAT) & ~(errors > LARGEST_ERROR)
            worst = number(ess.min()), f"{r_hat.max():.3f}", number(errors.max())
            rows.append([name, method.__name__, *worst, str(met.sum()), f"{flags.sum():.0f}"])
            logging.getLogger(__name__).info(" ".join(rows[-1]))
    header = ["", "", "ESS", "R-hat", "error", f"seeds of {seeds} that meet the bar", "flagged"]
    return table(header, rows) + "\n"
