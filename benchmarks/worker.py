"""Run samplers on one model in a new process, and print a line of JSON for each seed."""

import json
import logging
import sys
import time
import warnings

from benchmarks import measures
from benchmarks.models import POSTERIORS
from benchmarks.posteriordb import PosteriorDB
from benchmarks.samplers import SAMPLERS

# A first run of this many draws is not scored. It compiles, and imports what the result needs.
_PRIMING_DRAWS = 5


def main(name: str, samplers: list[str], seeds: int, patience: float, root: str | None) -> None:
    """Print "started" before each run and "returned" after it, so that the run can be capped."""
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    database = PosteriorDB(root) if root else None
    model = POSTERIORS[name].build(database)
    for sampler in samplers:
        began = time.perf_counter()
        compiled, spent = SAMPLERS[sampler](model), 0.0
        compiled(0, _PRIMING_DRAWS)
        compiling = time.perf_counter() - began
        for seed in range(1, seeds + 1):
            print("started", flush=True)
            called = time.perf_counter()
            run = compiled(seed, None)
            seconds = time.perf_counter() - called
            print("returned", flush=True)
            ess, r_hat = measures.convergence(run.posterior, measures.parameters(model))
            result = {
                "score": ess / seconds,
                "ess_per_gradient": ess / run.gradients,
                "ess": ess,
                "r_hat": r_hat,
                "error": measures.reference_error(name, run.posterior, database),
                "seconds": seconds,
                "wait": compiling + seconds,
            }
            print(json.dumps(result), flush=True)
            if (spent := spent + seconds) > patience:
                break
        print("finished", flush=True)


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
