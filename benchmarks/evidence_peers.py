"""The CPU seconds in which we, PyMC's SMC, nautilus and dynesty reach an error of 0.05.

Each peer gets the least effort, on a ladder, at which its own error is that small and its estimate
is within twice that of the known value. Only that run counts, with the compiling that it needs.
"""

import math
import os
import signal
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numba
import numpy as np
import pymc as pm
from scipy import special

import pymc_mala
from benchmarks import multimodal
from benchmarks.report import number, table
from pymc_mala._chain.chain import load_kernel

_ERROR = 0.05
_LONGEST = 300  # seconds, after which a run is stopped


class _Problem(NamedTuple):
    name: str
    known: float
    size: int
    from_cube: Callable[[np.ndarray], np.ndarray]  # to a draw of the prior
    log_likelihood: Callable[[np.ndarray], float]  # for numba to compile

    def model(self) -> pm.Model:
        with pm.Model() as model:
            multimodal.MODELS[self.name]({})
        return model


def _problems() -> Iterator[_Problem]:
    speeds = multimodal.galaxy_speeds()

    def from_cube(u: np.ndarray) -> np.ndarray:
        root = math.sqrt(u[6])
        weights = [1 - root, root * u[7], root * (1 - u[7])]
        means, variances = 20 + 10 * special.ndtri(u[:3]), 20 / special.gammaincinv(3, u[3:6])
        return np.concatenate([means, variances, weights[:2]])

    def mixture(x: np.ndarray) -> float:
        weights, total = (x[6], x[7], 1 - x[6] - x[7]), np.full(len(speeds), 1e-300)
        for k in range(3):
            height = weights[k] / np.sqrt(2 * np.pi * x[3 + k])
            total += height * np.exp(-((speeds - x[k]) ** 2) / (2 * x[3 + k]))
        return np.log(total).sum()

    def eggs(x: np.ndarray) -> float:
        return (2 + np.cos(x[0] / 2) * np.cos(x[1] / 2)) ** 5

    yield _Problem("galaxy", -226.78, 8, from_cube, mixture)
    yield _Problem("eggbox", 235.856, 2, lambda u: 10 * np.pi * u, eggs)


def _ours(problem: _Problem, _: int) -> tuple[float, float]:
    result = pymc_mala.log_marginal_likelihood(problem.model(), random_seed=0, quiet=True)
    return result.value, result.se


def _smc(problem: _Problem, effort: int) -> tuple[float, float]:
    options: dict[str, Any] = {"chains": 4, "cores": 1, "random_seed": 0, "progressbar": False}
    idata = pm.sample_smc(
        effort, model=problem.model(), compute_convergence_checks=False, **options
    )
    by_chain = np.reshape(idata.sample_stats["log_marginal_likelihood"].values, (4, -1))
    stages = [np.hstack(chain).astype(float) for chain in by_chain]
    values = np.array([x[np.isfinite(x)][-1] for x in stages])
    return special.logsumexp(values, b=1 / 4), values.std(ddof=1) / 2


def _nautilus(problem: _Problem, effort: int) -> tuple[float, float]:
    import nautilus

    likelihood = numba.njit(problem.log_likelihood)
    sampler = nautilus.Sampler(problem.from_cube, likelihood, problem.size, effort, seed=0)
    sampler.run(n_eff=_ERROR**-2)
    return sampler.log_z, sampler.n_eff**-0.5


def _dynesty(problem: _Problem, effort: int) -> tuple[float, float]:
    import dynesty

    likelihood, rng = numba.njit(problem.log_likelihood), np.random.default_rng(0)
    sampler = dynesty.NestedSampler(likelihood, problem.from_cube, problem.size, effort, rstate=rng)
    sampler.run_nested(print_progress=False)
    return sampler.results.logz[-1], sampler.results.logzerr[-1]


def _cpu_seconds() -> float:
    times = os.times()  # PyMC's SMC runs in a child process
    return times.user + times.system + times.children_user + times.children_system


def _stop(*_: object) -> None:
    raise TimeoutError


def _seconds(method: Callable[..., tuple[float, float]], problem: _Problem, cap: float) -> str:
    signal.signal(signal.SIGALRM, _stop)
    for effort in 500 * 2 ** np.arange(10):
        began = _cpu_seconds()
        signal.alarm(_LONGEST)
        try:
            value, error = method(problem, int(effort))
        except TimeoutError:
            return f"over {number(_cpu_seconds() - began)}"
        finally:
            signal.alarm(0)
        seconds = _cpu_seconds() - began
        if error <= _ERROR and abs(value - problem.known) <= 2 * _ERROR:
            return number(seconds)
        if seconds > cap:
            break
    return f"over {number(seconds)}"


def study(cap: float) -> str:
    """Return the table. A peer gets no more effort once a run has taken ``cap`` seconds."""
    load_kernel()
    methods = {"ours": _ours, "SMC": _smc, "nautilus": _nautilus, "dynesty": _dynesty}
    rows = [[x.name, *(_seconds(each, x, cap) for each in methods.values())] for x in _problems()]
    return table(["model", *methods], rows) + "\n"
