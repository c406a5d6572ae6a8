"""What the check against PyMC adds to the wait along the chains, and whether it cries wolf."""

import gc
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from statistics import median
from typing import Any
from unittest import mock

import pymc_mala
from benchmarks import large
from benchmarks.models import POSTERIORS
from benchmarks.posteriordb import PosteriorDB
from benchmarks.report import number, table
from pymc_mala._chain.chain import Chain, load_kernel
from pymc_mala._model.outputs import Outputs

_SLOW = {"tall_logistic", "spike_slab marginalised", *large.MODELS}
_SLOW |= {"discoveries centred", "discoveries non-centred", "stiff", "doses", "genes"}
_FIRST_NAMES = {model: name for name, model in reversed(POSTERIORS.items())}  # a few have two
MODELS = [name for name in POSTERIORS if name in _FIRST_NAMES.values() and name not in _SLOW]


@contextmanager
def _timing_checks() -> Iterator[list[float]]:
    spent: list[float] = []

    def timed(method: Callable[..., None]) -> Callable[..., None]:
        def call(*arguments: Any) -> None:
            began = time.thread_time()
            method(*arguments)
            spent.append(time.thread_time() - began)

        return call

    with ExitStack() as stack:
        for owner, name in (Chain, "_check"), (Outputs, "_check_draws"):
            stack.enter_context(mock.patch.object(owner, name, timed(getattr(owner, name))))
        yield spent


def _run(name: str, database: PosteriorDB | None, seed: int) -> tuple[float, float, int]:
    """Return the seconds from call to result on one core, those of the checks, and the alarms."""
    model = POSTERIORS[name].build(database)
    gc.collect()  # the earlier models' graphs, or that may fall within a check and outweigh it
    with _timing_checks() as spent, warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        began = time.process_time()
        idata = pymc_mala.sample(model=model, random_seed=seed, cores=1, quiet=True)
        seconds = time.process_time() - began
    stats = idata.sample_stats
    alarms = sum("report this fault" in str(each.message) for each in warned)
    return seconds, sum(spent), alarms + int((stats["invalid_term"] > 0).any())


def study(names: Sequence[str], database: PosteriorDB | None, seeds: int) -> str:
    """Return a table of each model's median share, and of its alarms over all seeds."""
    load_kernel()
    rows, shares = [], []
    for name in names:
        runs = [_run(name, database, seed) for seed in range(seeds)]
        shares.append(median(spent / (seconds - spent) for seconds, spent, _ in runs))
        seconds, alarms = median(run[0] for run in runs), sum(run[2] for run in runs)
        rows.append([name, number(seconds), f"{shares[-1]:.1%}", str(alarms)])
    header = ["model", "seconds", "added by the checks", "alarms"]
    return f"{table(header, rows)}\n\nThe median added is {median(shares):.1%}.\n"
