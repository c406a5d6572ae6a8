"""Run samplers on models in a new process, and print a line of JSON for each seed."""

import json
import logging
import resource
import sys
import time
import warnings

from benchmarks import measures
from benchmarks.models import POSTERIORS
from benchmarks.posteriordb import PosteriorDB
from benchmarks.samplers import SAMPLERS


def main(name: str, sampler: str, seeds: list[int], draws: int | None, root: str | None) -> None:
    """Print "started" before each run and "returned" after it, so that the run can be capped."""
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    database = PosteriorDB(root) if root else None
    model = POSTERIORS[name].build(database)
    compiled = None
    for seed in seeds:
        print("started", flush=True)
        called = time.perf_counter()
        compiled = compiled or SAMPLERS[sampler](model)
        run = compiled(seed, draws)
        to_result = time.perf_counter() - called
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print("returned", flush=True)
        if draws is not None:  # a short run that only fills the caches
            continue
        ess, r_hat = measures.convergence(run.posterior, [rv.name for rv in model.free_RVs])
        result = {
            "score": ess / run.seconds,
            "ess_per_gradient": ess / run.gradients,
            "ess": ess,
            "r_hat": r_hat,
            "error": measures.reference_error(name, run.posterior, database),
            "compile": to_result - run.seconds,
            "to_result": to_result,
            "megabytes": megabytes,
        }
        print(json.dumps(result), flush=True)


if __name__ == "__main__":
    for arguments in sys.argv[1:]:
        main(*json.loads(arguments))
