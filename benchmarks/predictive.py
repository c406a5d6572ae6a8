"""The CPU time of PyMC's calls around sampling, inside ``as_default()`` and outside it.

The method is that of the ``waiting`` study, so each model is new to its process and to the caches.
"""

import contextlib
import json
import logging
import os
import sys
import warnings
from collections.abc import Sequence

import pymc as pm

import pymc_mala
from benchmarks import everyday, waiting
from benchmarks.models import POSTERIORS

_OURS, _PEER = "`as_default()`", "PyMC's default"
_FIRST = "pima"


def study(names: Sequence[str], cap: float, seeds: int) -> str:
    """Return a table of the seconds for the three calls together."""
    design = waiting.Design(__name__, [_OURS, _PEER], _FIRST)
    tables = waiting.median_seconds(design, names, None, cap, seeds)
    return "\n\n".join(waiting.report(*each, _OURS, _PEER) for each in tables.items()) + "\n"


def _cpu_seconds() -> float:
    return sum(os.times()[:4])  # with those of any C compiler


if __name__ == "__main__":
    name, caller, _, seed = json.loads(sys.argv[1])
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    with everyday.MODELS[name]() if name != _FIRST else POSTERIORS[name].build(None) as model:
        # The calls take as long for any 4,000 draws, so one short chain is repeated.
        idata = pymc_mala.sample(100, tune=200, chains=1, random_seed=seed, quiet=True)
        idata = idata.isel(draw=list(range(100)) * 40)
        idata["posterior"]["draw"] = range(4000)
        with pymc_mala.as_default() if caller == _OURS else contextlib.nullcontext():
            started = _cpu_seconds()
            pm.sample_prior_predictive(random_seed=seed)
            if model.observed_RVs:
                pm.compute_log_likelihood(idata, progressbar=False)
                pm.sample_posterior_predictive(idata, random_seed=seed, progressbar=False)
            print(_cpu_seconds() - started)
