"""Run a chain for one leg, wherever it is asked to: from its start, or from a saved state."""

import hashlib
import math
import pickle
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_mala._chain.blas import one_blas_thread
from pymc_mala._chain.chain import Chain
from pymc_mala._kernel.records import DRAW
from pymc_mala._layout import Layout, Point
from pymc_mala._model.outputs import Outputs
from pymc_mala._steps.sampler import Sampler

# Draws are made and converted in batches of about this many numbers, 4 MB.
_BATCH_VALUES = 2**19
# The compiled models that a worker keeps for later chains.
_KEPT_MODELS = 4


class Compiled(NamedTuple):
    """The model's functions."""

    sampler: Sampler
    outputs: Outputs


class Task(NamedTuple):
    """All else that a chain needs. Running leaves it as it is, so a rerun gives the same draws."""

    layout: Layout  # of the computed outputs
    stats: dict[str, np.dtype]
    tune: int
    keep_warmup: bool
    position: np.ndarray
    jitter_mask: np.ndarray
    generator: bytes  # pickled
    output_seed: int  # for random Deterministics


class Mark(NamedTuple):
    """How far a chain has got."""

    done: int = 0  # draws, with warm-up
    saved: dict[str, Any] | None = None  # its state, unless it is yet to start or will not go on


class Limits(NamedTuple):
    """What ends a leg early. Where it ends has no effect on the draws."""

    seconds: float = math.inf
    values: float = math.inf  # the numbers in its stored rows
    keeps_state: bool = True


class Order(NamedTuple):
    """A leg to run."""

    task: Task
    mark: Mark
    until: int  # draws, with warm-up
    limits: Limits


class Leg(NamedTuple):
    """The rows that a chain stored, and where it then stood."""

    values: Point
    stats: Point
    mark: Mark


def run_leg(
    compiled: Compiled, order: Order, keep_going: Callable[[int], bool] = lambda _: True
) -> Leg:
    """Run a leg. ``keep_going`` is told the chain's draws so far, and stops it with False."""
    (sampler, outputs), (task, (done, saved), until, limits) = compiled, order
    size, first_stored = sampler.target.layout.size, 0 if task.keep_warmup else task.tune
    first = max(done, first_stored)  # the first draw that this leg stores
    width = sum(row.size for row in outputs.allocate(task.layout, 1).values()) + len(task.stats)
    until = int(min(until, first + max(1, limits.values / width)))
    values = outputs.allocate(task.layout, until - first)
    write = outputs.writer(task.layout, values, task.output_seed, first)
    stats = {name: np.empty(until - first, dtype) for name, dtype in task.stats.items()}
    rows = max(1, min(until - done, _BATCH_VALUES // (size + task.layout.size + len(task.stats))))
    batch, records = np.empty((rows, size)), np.empty(rows, DRAW)

    with one_blas_thread():
        if saved is None:
            rng = pickle.loads(task.generator)
            chain, density = sampler.start({}, task.position, task.jitter_mask, rng, task.tune > 0)
        else:
            chain, density = sampler.resume(saved)
        labels, deadline, going = _Labels(chain, stats), time.monotonic() + limits.seconds, True

        def attend(count: int) -> bool:
            nonlocal going
            labels.see(done + count - first)
            going = keep_going(done + count) and time.monotonic() < deadline
            return going

        while going and done < until:
            if done == task.tune and chain.tuning:
                chain.stop_tuning(density)
            count = min(rows, (task.tune if chain.tuning else until) - done, until - done)
            count = chain.advance(
                density, batch[:count], records[:count], attend, done < first_stored
            )
            if done >= first_stored and count:
                write(batch[:count], done - first)
                for name in stats.keys() & set(DRAW.names or ()):
                    stats[name][done - first : done - first + count] = records[name][:count]
            done += count

    labels.fill()
    values, stats = ({k: v[: max(0, done - first)] for k, v in d.items()} for d in (values, stats))
    return Leg(values, stats, Mark(done, chain.save() if limits.keeps_state else None))


class _Labels:
    """Gives each row the labels that its chain had when it finished that draw."""

    def __init__(self, chain: Chain, stats: Point) -> None:
        self._chain, self._stats = chain, stats
        self._labels: dict[str, Any] = {}
        self._start = self._end = 0  # the rows that have these labels

    def see(self, rows: int) -> None:
        if rows > self._end:
            if self._chain.warmup_stats != self._labels:
                self.fill()
                self._labels = dict(self._chain.warmup_stats)
            self._end = rows

    def fill(self) -> None:
        for name in self._labels.keys() & self._stats.keys():
            self._stats[name][self._start : self._end] = self._labels[name]
        self._start = self._end


_models: dict[bytes, Compiled] = {}
_models_lock = threading.Lock()


def model_key(pickled: bytes) -> bytes:
    return hashlib.sha256(pickled).digest()


def run_leg_in_worker(key: bytes, pickled: bytes | None, order: Order) -> Leg | None:
    """Run a leg in a worker, which compiles each model only once.

    Return None if the model was not sent, and this worker does not have it.
    """
    with _models_lock:
        if key not in _models:
            if pickled is None:
                return None
            if len(_models) == _KEPT_MODELS:
                del _models[next(iter(_models))]
            _models[key] = pickle.loads(pickled)
        model = _models[key]
    return run_leg(model, order)
