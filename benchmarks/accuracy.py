"""Check both samplers, at their defaults, against the bar that every run should meet."""

import functools
import logging
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

import pymc_mala
from benchmarks import fields, funnels, gallery, measures, mechanistic, smoothing
from benchmarks.models import FORMS, MIXED, POSTERIORS, SUITE
from benchmarks.posteriordb import PosteriorDB
from benchmarks.report import LARGEST_R_HAT, number, table
from benchmarks.samplers import gradients

LEAST_ESS, LARGEST_ERROR = 400, 4.5
_FUNNELS = [f"{name} centred" for name in ("funnel", "schools", "uneven", "still_walk")]
_FIELDS = [f"{name} {form}" for name in fields.MODELS for form in FORMS]
_GALLERY = [name for name in gallery.MODELS if name != "genes"]  # on which no sampler converges
MODELS = [*SUITE, *_FUNNELS, *funnels.MODELS, *_FIELDS, *MIXED, *smoothing.MODELS]
MODELS += ["predators_ode", "sarimax unbounded", *mechanistic.MODELS, *_GALLERY]
# For models with no exact answer: a form that NUTS samples cleanly.
_CLEAN_FORMS = {
    **{name: f"{name} marginalised" for name in MIXED},
    **{name: f"{name.split()[0]} non-centred" for name in _FIELDS if not name.startswith("gas")},
    **{x.__name__: f"{x.__name__} clean" for x in mechanistic.CLEAN},
    **{name: name for name in ("transitions", "sarimax")},
}


@functools.cache
def _long_run(name: str) -> dict[str, np.ndarray]:
    """Return a long run of nutpie on a model."""
    import nutpie

    model = POSTERIORS[name].build(None)
    options: dict[str, Any] = {"draws": 5000, "chains": 4, "seed": 0, "progress_bar": False}
    idata = nutpie.sample(nutpie.compile_pymc_model(model), target_accept=0.95, **options)
    return measures.scalars(idata.posterior, measures.parameters(model))


def findings(kinds: Counter[str]) -> str:
    """Return each kind of finding, with the number of runs that had it."""
    return ", ".join(f"{kind} ({count})" for kind, count in kinds.items()) or "none"


def study(
    names: Sequence[str], database: PosteriorDB | None, seeds: int, steps: Sequence[str]
) -> str:
    """Return a table of the worst figures over the seeds."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    rows = []
    for name in names:
        model = POSTERIORS[name].build(database)
        reference = name in _CLEAN_FORMS and _long_run(_CLEAN_FORMS[name])
        for method in (getattr(pymc_mala, step) for step in steps):
            step, runs, kinds = method(model=model, discrete=True), [], Counter[str]()
            for seed in range(1, seeds + 1):
                idata = pymc_mala.sample(
                    step=step, random_seed=seed, quiet=True, discard_tuned_samples=False
                )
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
                runs.append([least, report.r_hat.value, error, 1000 * least / gradients(idata)])
                kinds.update({finding.kind for finding in report.findings})
            ess, r_hat, errors, rates = np.transpose(runs)
            met = (ess >= LEAST_ESS) & (r_hat <= LARGEST_R_HAT) & ~(errors > LARGEST_ERROR)
            worst = number(ess.min()), f"{r_hat.max():.3f}", number(errors.max())
            rows.append(
                [
                    name,
                    method.__name__,
                    *worst,
                    number(rates.min()),
                    str(met.sum()),
                    findings(kinds),
                ]
            )
            logging.getLogger(__name__).info(" ".join(rows[-1]))
    header = ["", "", "ESS", "R-hat", "error", "ESS per 1,000 gradients"]
    header += [f"seeds of {seeds} that meet the bar", "findings"]
    return table(header, rows) + "\n"
