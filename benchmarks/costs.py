"""What a transition costs beyond its gradient, and what a second thread gains."""

import math
import timeit
from collections.abc import Callable, Sequence
from statistics import median
from typing import Any

import numba
import numpy as np
import pymc as pm

import pymc_mala
from benchmarks.models import SUITE
from benchmarks.posteriordb import PosteriorDB
from benchmarks.report import number, table
from pymc_mala._chain.chain import Chain
from pymc_mala._chain.descent import Start
from pymc_mala._chain.settings import Settings
from pymc_mala._compat.numba import as_bit_generator
from pymc_mala._kernel import noise
from pymc_mala._kernel.factor import Factor
from pymc_mala._kernel.records import DRAW, new_points
from pymc_mala._model.target import Target

_REPEATS = 15


@numba.njit
def _draw_noise(addresses: np.ndarray, out: np.ndarray, size: int, times: int) -> None:
    generator = as_bit_generator(addresses[1], addresses[2], addresses[3])
    for _ in range(times):
        noise.draw(generator, out, size)


def microseconds(actions: Sequence[Callable[[], Any]], count: int) -> list[float]:
    """Time actions that each do ``count`` things. They take turns, so noise affects all alike."""
    times = [[timeit.timeit(action, number=1) for action in actions] for _ in range(_REPEATS)]
    return list(np.min(times, axis=0) / count * 1e6)


def plain_density(model: pm.Model) -> Any:
    """Return the density with no maps, and the model's initial position."""
    target = Target(model, model.value_vars)
    target.compile()
    return target.bind({}), target.layout.flatten(target.example)


def transition_actions(model: pm.Model, count: int) -> list[Callable[[], Any]]:
    """Return ``count`` bare gradients, draws of the noise, and transitions with a diagonal M."""
    density, position = plain_density(model)
    size, rng = len(position), np.random.Generator(np.random.SFC64(0))
    start = Start.at(density, position)
    settings = Settings(None, Factor.diagonal(np.ones(size)), count, 0.574, count, math.inf)
    chain = Chain.start(settings, density, start, rng)
    draws, stats = np.empty((1, size)), np.empty(1, DRAW)
    chain.advance(draws, stats)
    chain.stop_tuning()
    noise = new_points(size)[0, 0]
    return [
        gradients(density, draws[0].copy(), count),
        lambda: _draw_noise(chain.kernel.addresses, noise, size, count),
        lambda: chain.advance(draws, stats),
    ]


def gradients(density: Any, position: np.ndarray, count: int) -> Callable[[], Any]:
    # Every row is the same memory, which stays in the cache as the kernel's does.
    rows = [
        np.lib.stride_tricks.as_strided(vector, (count, len(position)), (0, 8))
        for vector in (position, np.empty_like(position))
    ]
    return lambda: density(*rows)


def study(names: Sequence[str], database: PosteriorDB | None) -> str:
    """Return tables of the costs."""
    rows = []
    for name in names:
        model, count = SUITE[name].build(database), 1000
        gradient, noise, transition = times = microseconds(transition_actions(model, count), count)
        rows.append([name, *map(number, times), f"{(transition - noise) / gradient:.2f}"])
    header = ["µs", "gradient", "noise", "transition"]
    text = table([*header, "(transition − noise) / gradient"], rows) + "\n"
    return text + (_threads(database) if "irt" in names else "")


def _threads(database: PosteriorDB | None) -> str:
    step = pymc_mala.KineticMALA(model=SUITE["irt"].build(database))

    def seconds(cores: int, seed: int) -> float:
        options: dict[str, Any] = {"progressbar": False, "compute_convergence_checks": False}
        idata = pymc_mala.sample(step=step, cores=cores, random_seed=seed, **options)
        return idata.posterior.attrs["sampling_time"]

    gains = [seconds(1, seed) / seconds(2, seed) for seed in range(1, 10)]
    each = ", ".join(f"{gain:.2f}" for gain in gains)
    return (
        f"\nOn irt, two threads are {median(gains):.2f} times as fast as one (median of {each}).\n"
    )
