"""Run one whole chain, wherever it is asked to."""

import hashlib
import pickle
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_mala._chain.blas import one_blas_thread
from pymc_mala._chain.chain import Chain
from pymc_mala._diagnostics.watch import Watch
from pymc_mala._kernel.records import DRAW
from pymc_mala._model.layout import Layout, Point
from pymc_mala._model.outputs import Outputs
from pymc_mala._steps.recipe import Recipe

# Draws are made and converted in batches of about this many numbers, 4 MB.
_BATCH_VALUES = 2**19
# The compiled models that a worker keeps for later chains.
_KEPT_MODELS = 4


class Compiled(NamedTuple):
    """The model's functions."""

    recipe: Recipe
    outputs: Outputs


class Task(NamedTuple):
    """All else that a chain needs. Running leaves it as it is, so a rerun gives the same draws."""

    layout: Layout  # of the computed outputs
    tune: int
    draws: int
    keep_warmup: bool
    position: np.ndarray
    jitter_mask: np.ndarray
    generator: bytes  # pickled


class Result(NamedTuple):
    """A chain's stored draws, as far as it got."""

    values: Point
    stats: dict[str, np.ndarray]
    warnings: list[str]


def run_chain(
    compiled: Compiled, task: Task, keep_going: Callable[[int], bool] = lambda _: True
) -> Result:
    """Run a chain. ``keep_going`` is told the draws so far, and stops it by returning False."""
    recipe, outputs = compiled
    target, rng = recipe.target, pickle.loads(task.generator)
    first_stored, total = 0 if task.keep_warmup else task.tune, task.tune + task.draws
    values = outputs.allocate(task.layout, total - first_stored)
    write = outputs.writer(task.layout, values)
    stats = np.empty(total, DRAW)
    rows = max(1, min(total, _BATCH_VALUES // (target.layout.size + task.layout.size)))
    batch = np.empty((rows, target.layout.size))
    done = 0
    with one_blas_thread():
        chain, density = recipe.start({}, task.position, task.jitter_mask, rng, task.tune > 0)
        warmup_labels = dict(chain.labels)
        while done < total and keep_going(done):
            if done == task.tune and chain.tuning:
                chain.stop_tuning(density)
            count = min(rows, (task.tune if chain.tuning else total) - done)
            count = chain.advance(
                density,
                batch[:count],
                stats[done : done + count],
                lambda more, before=done: keep_going(before + more),  # type: ignore[misc]
            )
            if done >= first_stored:
                write(batch[:count], done - first_stored)
            done += count

    columns = {name: stats[name][first_stored:done].copy() for name in DRAW.names or ()}
    in_warmup = np.arange(first_stored, max(first_stored, done)) < task.tune
    for name, label in chain.labels.items():
        columns[name] = np.where(in_warmup, warmup_labels[name], label)
    values = {name: array[: len(in_warmup)] for name, array in values.items()}
    return Result(values, columns, _warnings(chain, stats[task.tune : done]))


def _warnings(chain: Chain, stats: np.ndarray) -> list[str]:
    if not len(stats):
        return []
    totals = {name: int(stats[name].sum()) for name in ("n_steps", "n_accepted")}
    totals |= {name: int(stats[name].max()) for name in ("longest_stall", "stall_limit")}
    return Watch().see(totals | chain.labels)


_models: dict[bytes, Compiled] = {}
_models_lock = threading.Lock()


def run_pickled_chain(compiled: bytes, task: Task) -> Result:
    """Run a chain in a worker, which compiles each model that it is sent only once."""
    key = hashlib.sha256(compiled).digest()
    with _models_lock:
        if key not in _models:
            if len(_models) == _KEPT_MODELS:
                del _models[next(iter(_models))]
            _models[key] = pickle.loads(compiled)
        model = _models[key]
    return run_chain(model, task)
