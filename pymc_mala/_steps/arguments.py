"""From a step's arguments, by name, to its sampler. Each setting is checked here, once."""

import logging
import warnings
from collections.abc import Mapping
from typing import Any

import pymc as pm

from pymc_mala._arguments import flag, positive_number, whole_number
from pymc_mala._backend.context import UnsupportedError
from pymc_mala._chain.settings import MAX_RETRIES, MAX_STEPS_PER_DRAW, Settings
from pymc_mala._compat.threads import compiling
from pymc_mala._faults import report_fault
from pymc_mala._graph.evaluation import UnreadableError
from pymc_mala._layout import Layout
from pymc_mala._model.form import MAPPED, UNMAPPED
from pymc_mala._model.target import Target, latent_names
from pymc_mala._model.variables import resolve_vars
from pymc_mala._preconditioner.preconditioner import resolve_preconditioner
from pymc_mala._steps.sampler import Sampler

_log = logging.getLogger("pymc.mala")


def build_sampler(method: str, given: Mapping[str, Any]) -> Sampler:
    """Check the arguments of a step method, and then compile its model."""
    model = pm.modelcontext(given["model"])
    variables = resolve_vars(model, given["vars"], given["discrete"])
    jitter = flag("jitter", given["jitter"])
    target = Target(model, variables, given["initial_point"], given["compile_kwargs"])
    settings = _settings(given, target.continuous)
    sampler = Sampler(target, settings, jitter).with_multistart(given["multistart"])
    if mapped := target.compile(MAPPED if settings.reparam else UNMAPPED):
        _log.info("%s learns the parameterisation of %s", method, ", ".join(mapped))
    is_fixed = not isinstance(settings.preconditioner, str)
    if is_fixed and given["reparam"] and settings.step_size is None:
        _warn_of_lost_maps(method, target)
    return sampler


def _warn_of_lost_maps(method: str, target: Target) -> None:
    """Say so if a given preconditioner is all that keeps the model from its maps."""
    from pymc_mala._reparam.compose import compose  # it names many of PyTensor's Ops

    parts = target.compiler.continuous, target.compiler.discrete
    try:
        with compiling():
            composed = compose(target.model, *parts, target.example)
    except (UnreadableError, UnsupportedError):  # so it would have had no maps anyway
        return
    except Exception as error:
        report_fault("It is not known whether the preconditioner costs this model a map", error)
        return
    if names := latent_names(composed.placements if composed else ()):
        warnings.warn(
            f"With a given `preconditioner`, {method} does not learn the parameterisation of "
            f"{', '.join(names)}, so it may mix many times more slowly. Leave the preconditioner "
            "out: to refit quickly, reuse the step. To keep it, pass `reparam=False`.",
            stacklevel=5,
        )


def _settings(given: Mapping[str, Any], layout: Layout) -> Settings:
    step_size = given["step_size"]
    step_size = None if step_size is None else positive_number("step_size", step_size)
    preconditioner = resolve_preconditioner(given["preconditioner"], layout)
    # A given step size or M is in the model's own coordinates.
    tuned = step_size is None and isinstance(preconditioner, str)
    retries = _count("retries", given["retries"], 0, MAX_RETRIES)
    return Settings(
        step_size=step_size,
        preconditioner=preconditioner,
        steps_per_draw=_count("steps_per_draw", given["steps_per_draw"], 1, MAX_STEPS_PER_DRAW),
        target_accept=positive_number("target_accept", given["target_accept"], below=1),
        max_steps_per_draw=whole_number(
            "max_steps_per_draw", given["max_steps_per_draw"], most=MAX_STEPS_PER_DRAW
        ),
        damping=given["damping"],
        reparam=flag("reparam", given["reparam"]) and tuned,
        retries=0 if retries is None and step_size is not None else retries,
    )


def _count(name: str, value: object, least: int, most: int) -> int | None:
    """Return a whole number, or None for "auto"."""
    if not isinstance(value, str):
        return whole_number(name, value, least, most)
    if value != "auto":
        kind = "positive" if least else "non-negative"
        raise ValueError(f'`{name}` must be "auto" or a {kind} integer, not {value!r}.')
    return None
