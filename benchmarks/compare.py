"""Run samplers on models: each model in a process of its own, on one core, with capped runs."""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parent.parent
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


class Options(NamedTuple):
    """How a comparison is run."""

    seeds: int
    cap: float  # seconds, for each run
    patience: float  # seconds of a sampler's runs on a model, after which it gets no more seeds
    posteriordb: str | None


def _records(model: str, samplers: Sequence[str], options: Options) -> Iterator[dict[str, Any]]:
    """Yield a record for each sampler, up to the first that is capped or fails."""
    job = json.dumps([model, samplers, options.seeds, options.patience, options.posteriordb])
    command = [sys.executable, "-m", "benchmarks.worker", job]
    waiting, runs, capped = list(samplers), [], threading.Event()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, cwd=ROOT, env=os.environ | ONE_THREAD
    ) as process:
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(process.pid, {min(os.sched_getaffinity(0))})

        def stop() -> None:
            capped.set()
            process.kill()

        timer = threading.Timer(options.cap, stop)
        for line in process.stdout or ():
            if line == "started\n":
                timer = threading.Timer(options.cap, stop)
                timer.start()
            elif line == "returned\n":
                timer.cancel()
            elif line.startswith("{"):
                runs.append(json.loads(line))
            elif line == "finished\n":
                yield {"model": model, "sampler": waiting.pop(0), "status": "done", "runs": runs}
                runs = []
        timer.cancel()
    if waiting:
        status = "capped" if capped.is_set() else "failed"
        yield {"model": model, "sampler": waiting[0], "status": status, "runs": runs}


def compare(plan: Mapping[str, Sequence[str]], options: Options, log: Path) -> list[dict[str, Any]]:
    """Return a record for each model and each of its samplers, also added to ``log`` as it ends."""
    records = []
    log.write_text("")
    for model, samplers in plan.items():
        waiting = list(samplers)
        while waiting:
            for record in _records(model, waiting, options):
                waiting.remove(record["sampler"])
                records.append(record)
                with log.open("a") as file:
                    print(json.dumps(record), file=file)
                scores = [f"{run['score']:.4g}" for run in record["runs"]]
                print(model, record["sampler"], record["status"], *scores, file=sys.stderr)
    return records
