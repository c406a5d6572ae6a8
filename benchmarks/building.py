"""How the time to build a step grows with a model's variables, cells and Deterministics."""

import math
import time
import warnings
from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_mala
from benchmarks.report import number, table


def _scalars(count: int) -> None:
    means = pt.stack([pm.Normal(f"x{i}") for i in range(count)])
    pm.Normal("y", means, pm.HalfNormal("noise"), observed=np.sin(np.arange(count)))


def _latent_scalars(count: int) -> None:
    mu, scale = pm.Normal("mu"), pm.HalfNormal("scale")
    means = pt.stack([pm.Normal(f"x{i}", mu, scale) for i in range(count)])
    pm.Normal("y", means, 1, observed=np.sin(np.arange(count)))


def _chain(count: int) -> None:
    scale, levels = pm.HalfNormal("scale"), [pm.Normal("first")]
    for i in range(count - 1):
        levels.append(pm.Normal(f"x{i}", levels[-1], scale))
    pm.Normal("y", pt.stack(levels), 1, observed=np.sin(np.arange(count)))


def _indicators(count: int) -> None:
    flags = pt.stack([pm.Bernoulli(f"x{i}", 0.5) for i in range(count)])
    pm.Normal("y", pm.Normal("effect") * flags, 1, observed=np.sin(np.arange(count)))


def _table(cells: int) -> None:
    shape = (4,) * round(math.log(cells, 4))
    p = pm.Beta("p", 2, 2, shape=shape)
    counts = np.arange(cells).reshape(shape) % 7
    pm.BetaBinomial("y", n=10, alpha=5 * p, beta=5 * (1 - p), observed=counts)


def _multinomial(cells: int) -> None:
    counts = pm.Multinomial("counts", 3 * cells, pm.Dirichlet("p", np.ones(cells)))
    pm.Normal("y", counts, 1, observed=np.full(cells, 3.0))


def _deterministics(count: int) -> None:
    x = pm.Normal("x", shape=count)
    for i in range(count):
        pm.Deterministic(f"d{i}", pt.exp(x[i]))


# Each model, and its usual size and a larger one.
_MODELS: dict[str, tuple[Callable[[int], None], int, int]] = {
    "scalar variables": (_scalars, 25, 250),
    "scalar variables, each with a map": (_latent_scalars, 25, 250),
    "scalar variables, past the limit of maps": (_latent_scalars, 30, 300),
    "scalar variables, each centred on the last": (_chain, 10, 100),
    "scalar Bernoulli variables": (_indicators, 10, 100),
    "cells of a table with four levels an axis": (_table, 64, 1024),
    "cells of a latent Multinomial": (_multinomial, 50, 500),
    "scalar Deterministics": (_deterministics, 50, 500),
}


def _seconds(define: Callable[[int], None], size: int) -> float:
    """Return the CPU time to build a step and take one draw, which compiles all that is stored."""
    with pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that one draw is too few
        define(size)
        start = time.process_time()
        step = pymc_mala.KineticMALA(discrete=True)
        pymc_mala.sample(1, step=step, tune=0, chains=1, random_seed=0, quiet=True)
        return time.process_time() - start


def study(quick: bool) -> str:
    """Return a table of the CPU seconds at two sizes."""
    rows = []
    for title, (define, usual, large) in _MODELS.items():
        sizes = (4, 16) if quick else (usual, large)
        _seconds(define, 4)  # so that no import is timed
        small, big = (_seconds(define, size) for size in sizes)
        label = f"{sizes[0]:,} and {sizes[1]:,} {title}"
        rows.append([label, number(small), number(big), number(big / small)])
    return table(["CPU seconds to build", "smaller", "larger", "ratio"], rows) + "\n"
