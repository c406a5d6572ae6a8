"""Run samplers on models: each model in a process and on a core of its own, with capped runs."""

import json
import os
import queue
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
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
    jobs: int = 1  # models that are run at once


class Entry(NamedTuple):
    """The samplers to run on a model, and how many times the usual cap they get."""

    samplers: Sequence[str]
    allowance: float = 1


def cores() -> list[int]:
    """Return the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def _records(
    model: str, samplers: Sequence[str], options: Options, core: int, cache: str
) -> Iterator[dict[str, Any]]:
    """Yield a record for each sampler, up to the first that is capped or fails."""
    job = json.dumps([model, samplers, options.seeds, options.patience, options.posteriordb])
    command = [sys.executable, "-m", "benchmarks.worker", job]
    waiting, runs, capped = list(samplers), [], threading.Event()
    environment = os.environ | ONE_THREAD | {"PYTENSOR_FLAGS": f"base_compiledir={cache}"}
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, cwd=ROOT, env=environment
    ) as process:
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(process.pid, {core})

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


def compare(plan: Mapping[str, Entry], options: Options, log: Path) -> list[dict[str, Any]]:
    """Return a record for each model and each of its samplers, also added to ``log`` as it ends."""
    free, writing = queue.SimpleQueue[int](), threading.Lock()
    for core in cores()[: options.jobs]:
        free.put(core)

    def run(model: str) -> list[dict[str, Any]]:
        (samplers, allowance), core = plan[model], free.get()
        own, records = options._replace(cap=options.cap * allowance), list[dict[str, Any]]()
        try:
            while waiting := samplers[len(records) :]:
                for record in _records(model, waiting, own, core, cache):
                    records.append(record)
                    scores = [f"{run['score']:.4g}" for run in record["runs"]]
                    with writing, log.open("a") as file:
                        print(json.dumps(record), file=file)
                        print(model, record["sampler"], record["status"], *scores, file=sys.stderr)
        finally:
            free.put(core)
        return records

    log.write_text("")
    # PyTensor's cache starts empty, so that no model has been compiled before.
    with tempfile.TemporaryDirectory() as cache, ThreadPoolExecutor(options.jobs) as pool:
        return [record for records in pool.map(run, plan) for record in records]
