"""Run every sampler on every model, each pair in processes of its own on one core."""

import json
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.samplers import BLACKJAX

# A short run first fills the disk caches. Compiling with empty ones may take this long.
_PRIMING_DRAWS, _PRIMING_SECONDS = 5, 600
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


class Options(NamedTuple):
    """How a comparison is run."""

    seeds: int
    cap: float  # seconds from call to result, for each run
    jobs: int
    posteriordb: str | None


def _run(jobs: list[list[Any]], cap: float, cpu: int | None) -> tuple[list[dict[str, float]], str]:
    """Return a worker's runs, and "capped" or "failed" if it did not finish them."""
    command = [sys.executable, "-m", "benchmarks.worker", *map(json.dumps, jobs)]
    root = Path(__file__).parent.parent
    runs, capped = [], threading.Event()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, cwd=root, env=os.environ | _ONE_THREAD
    ) as process:
        if cpu is not None:
            os.sched_setaffinity(process.pid, {cpu})

        def stop() -> None:
            capped.set()
            process.kill()

        timer = threading.Timer(cap, stop)
        for line in process.stdout or ():
            if line == "started\n":
                timer = threading.Timer(cap, stop)
                timer.start()
            elif line == "returned\n":
                timer.cancel()
            elif line.startswith("{"):
                runs.append(json.loads(line))
        timer.cancel()
    return runs, "capped" if capped.is_set() else "failed" if process.returncode else "done"


def compare(pairs: Sequence[tuple[str, str]], options: Options, log: Path) -> list[dict[str, Any]]:
    """Return a record for each (model, sampler), which is also added to ``log`` as it ends."""
    cpus: queue.Queue[int | None] = queue.Queue()
    pinned = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    if pinned and options.jobs > len(pinned):
        raise ValueError(f"--jobs is {options.jobs}, and there are only {len(pinned)} cores.")
    for job in range(options.jobs):
        cpus.put(pinned[job] if pinned else None)
    log.write_text("")

    def run(jobs: list[list[Any]], cap: float) -> tuple[list[dict[str, float]], str]:
        cpu = cpus.get()
        try:
            return _run(jobs, cap, cpu)
        finally:
            cpus.put(cpu)

    def prime(model: str) -> None:
        samplers = [s for m, s in pairs if m == model and s != BLACKJAX]  # JAX has no disk cache
        run(
            [[model, s, [0], _PRIMING_DRAWS, options.posteriordb] for s in samplers],
            _PRIMING_SECONDS,
        )

    def measure(pair: tuple[str, str]) -> dict[str, Any]:
        cap = options.cap * (2 if pair[0] == "volatility" else 1)  # by far the largest model
        seeds = list(range(1, options.seeds + 1))
        runs, status = run([[*pair, seeds, None, options.posteriordb]], cap)
        record = {"model": pair[0], "sampler": pair[1], "status": status, "runs": runs}
        with log.open("a") as file:
            print(json.dumps(record), file=file)
        print(*pair, status, *[f"{run['score']:.4g}" for run in runs], file=sys.stderr, flush=True)
        return record

    with ThreadPoolExecutor(options.jobs) as pool:
        list(pool.map(prime, dict.fromkeys(model for model, _ in pairs)))
        return list(pool.map(measure, pairs))
