"""The public ``sample``: check the arguments, run the chains, and build the result."""

import logging
import os
import pickle
import time
import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fns_per_chain
from pymc.stats.convergence import log_warnings, run_convergence_checks
from pymc.util import get_random_generator

from pymc_mala._arguments import whole_number
from pymc_mala._chain.blas import one_blas_thread
from pymc_mala._compat.pymc import named_in_initvals, to_inference_data
from pymc_mala._model.density import Target
from pymc_mala._model.layout import Point, claimed_by_other_steps
from pymc_mala._model.outputs import Outputs, stored_variables
from pymc_mala._model.start import jitter_mask
from pymc_mala._sampling.job import Compiled, Task
from pymc_mala._sampling.runners import as_executor, run_on_executor, run_on_threads
from pymc_mala._steps.langevin import MALA, KineticMALA, recipe_of

_log = logging.getLogger("pymc.mala")

# Compiled outputs by the names that they store, for as long as their step lives.
_outputs: weakref.WeakKeyDictionary[Target, dict[tuple[str, ...], Outputs]] = (
    weakref.WeakKeyDictionary()
)


class _ChainError(RuntimeError):
    """A chain raised. ``chain`` is its index. ``idata`` holds the finished chains, if any."""

    chain: int
    idata: Any


def sample(
    draws: int = 1000,
    *,
    tune: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    step: MALA | KineticMALA | None = None,
    random_seed: Any = None,
    initvals: Mapping[Any, Any] | Sequence[Mapping[Any, Any] | None] | None = None,
    var_names: Sequence[str] | None = None,
    progressbar: bool = True,
    discard_tuned_samples: bool = True,
    compute_convergence_checks: bool = True,
    executor: Any = None,
    model: pm.Model | None = None,
) -> Any:
    """Run the chains that ``pm.sample`` would, without its per-draw Python loop.

    Parameters
    ----------
    draws, tune, chains : int
        Stored draws and warm-up draws in each chain, and the number of chains.
    cores : int, optional
        Threads. By default, one for each chain, up to the number of CPUs.
    step : MALA or KineticMALA, optional
        Over all of the model's variables. By default, ``KineticMALA()``. A step that is passed
        again is not compiled again.
    random_seed : int or Generator, optional
        One seed gives the same draws on any number of threads and on any executor.
    initvals : dict, or a list of one dict a chain, optional
        Starting values, which are not jittered.
    var_names : list of str, optional
        The free variables and Deterministics to store. By default, all.
    progressbar, discard_tuned_samples, compute_convergence_checks : bool
        As in ``pm.sample``.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the chains in place of this process's threads.
    model : pm.Model, optional
        By default, the model in context, or else the step's.

    Returns
    -------
    InferenceData (PyMC 5) or DataTree (PyMC 6)
        What ``pm.sample`` returns. After Ctrl-C, the draws so far.

    Raises
    ------
    RuntimeError
        If a chain raised. Its ``chain`` is the index, its ``idata`` holds the chains that
        finished, and its cause is the chain's own error.
    """
    draws, tune = whole_number("draws", draws), whole_number("tune", tune, least=0)
    chains = whole_number("chains", chains)
    threads = min(chains, _cpus() if cores is None else whole_number("cores", cores))
    executor = as_executor(executor)
    step = _resolve_step(step, model)
    target, _, jitter = recipe = recipe_of(step)
    target.check_model()
    compiled = Compiled(recipe, _compiled_outputs(target, var_names))

    # Seeds and starts are derived as in pm.sample, so that both give the same chains.
    rngs = get_random_generator(random_seed).spawn(chains)
    starts = _starts(target, initvals, [rng.integers(2**30) for rng in rngs], jitter)
    positions = [target.layout.flatten(point) for point, _ in starts]
    layout = compiled.outputs.measure(starts[0][0])
    run = layout, tune, draws, not discard_tuned_samples
    tasks = [
        Task(*run, position, mask, pickle.dumps(rng))
        for position, (_, mask), rng in zip(positions, starts, rngs, strict=True)
    ]

    started = time.perf_counter()
    # threadpoolctl ignores the chains' threads while this one has set a limit of its own.
    with one_blas_thread():
        if executor is None:
            collected = run_on_threads(compiled, tasks, threads, bool(progressbar))
        else:
            collected = run_on_executor(compiled, tasks, executor, bool(progressbar))
    results, errors, interrupted = collected
    elapsed = time.perf_counter() - started

    stored = {}
    for index, (values, stats, warnings) in results.items():
        for text in warnings:
            _log.warning("%s chain %d %s", type(step).__name__, index, text)
        if len(stats["lp"]):
            stored[index] = values, {n: stats[n] for n in stats if n in step.stats_dtypes_shapes}
    idata = None
    if stored:
        variables, keep_warmup = compiled.outputs.variables, not discard_tuned_samples
        idata = to_inference_data(target.model, variables, stored, tune, keep_warmup, elapsed)
    if errors:
        raise _chain_error(errors, len(stored), idata) from errors[min(errors)]
    if idata is None:
        raise KeyboardInterrupt("Sampling was interrupted before any draw was stored.")
    if interrupted:
        _log.warning("Sampling was interrupted. The result holds the draws so far.")
    elif compute_convergence_checks:
        _check_convergence(idata, target.model)
    return idata


def _cpus() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _resolve_step(step: Any, model: pm.Model | None) -> MALA | KineticMALA:
    if step is not None and not isinstance(step, MALA | KineticMALA):
        raise TypeError(
            f"`step` must be one MALA() or KineticMALA(), not {step!r}. "
            "For other steps or several, use `pm.sample(step=...)`."
        )
    if step is not None and model is None:
        model = pm.Model.get_context(error_if_none=False) or recipe_of(step).target.model
    model = pm.modelcontext(model)
    if model.discrete_value_vars:
        names = [variable.name for variable in model.discrete_value_vars]
        raise ValueError(
            f"The model has discrete variables, {names}. Use `pm.sample(step=KineticMALA())`, "
            "which gives them a step of their own."
        )
    if claimed := claimed_by_other_steps(model):
        raise ValueError(
            f"{'. '.join(claimed.values())}. Use `pm.sample(step=KineticMALA())`, which assigns it."
        )
    if step is None:
        return KineticMALA(model=model)
    if foreign := [variable.name for variable in step.vars if variable not in model.value_vars]:
        raise ValueError(
            f"`step` was built for another model: this one does not hold its {foreign}."
        )
    if left := [variable.name for variable in model.value_vars if variable not in step.vars]:
        raise ValueError(f"`step` leaves out {left}. To combine steps, use `pm.sample(step=...)`.")
    return step


def _compiled_outputs(target: Target, var_names: Sequence[str] | None) -> Outputs:
    variables = stored_variables(target, var_names)
    known, names = _outputs.setdefault(target, {}), tuple(variable.name for variable in variables)
    if names not in known:
        known[names] = Outputs(target, variables)
    return known[names]


def _starts(
    target: Target, initvals: Any, seeds: Sequence[int], jitter: bool
) -> list[tuple[Point, np.ndarray]]:
    """Return each chain's initial point, and the coordinates of it to jitter."""
    functions = [target.default_point] * len(seeds)
    if isinstance(initvals, Mapping):
        initvals = dict(initvals)
    given = named_in_initvals(initvals, len(seeds))
    free = [variable.name for variable in target.model.free_RVs]
    # As in PyMC, the model's other variables are passed over: find_MAP returns Deterministics too.
    if unknown := sorted(set().union(*given) - set(target.model.named_vars)):
        raise ValueError(f"`initvals` names {unknown}, and the model's free variables are {free}.")
    if initvals is not None:
        functions = make_initial_point_fns_per_chain(
            model=target.model, overrides=initvals, jitter_rvs=set(), chains=len(seeds)
        )
    points = [function(seed) for function, seed in zip(functions, seeds, strict=True)]
    return [
        (point, jitter_mask(target, jitter, names))
        for point, names in zip(points, given, strict=True)
    ]


def _chain_error(errors: Mapping[int, BaseException], finished: int, idata: Any) -> _ChainError:
    first = min(errors)
    others = f" So did chains {sorted(errors)[1:]}." if len(errors) > 1 else ""
    kept = f" The {finished} that finished are in this error's `idata`." if finished else ""
    cause = f"{type(errors[first]).__name__}: {errors[first]}".partition("\n")[0].rstrip(".")
    error = _ChainError(f"Chain {first} failed with {cause}.{others}{kept}")
    error.chain, error.idata = first, idata
    return error


def _check_convergence(idata: Any, model: pm.Model) -> None:
    # PyMC checks the free variables, and fails if `var_names` stored none of them.
    if any(variable.name in idata.posterior for variable in model.free_RVs):
        log_warnings(run_convergence_checks(idata, model))
