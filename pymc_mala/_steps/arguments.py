"""From a step's arguments, by name, to its sampler. Each setting is checked here, once."""

import logging
from collections.abc import Mapping
from typing import Any

import pymc as pm

from pymc_mala._arguments import flag, positive_number, whole_number
from pymc_mala._chain.settings import MAX_RETRIES, MAX_STEPS_PER_DRAW, Settings
from pymc_mala._layout import Layout
from pymc_mala._model.form import MAPPED, UNMAPPED
from pymc_mala._model.target import Target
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
    return sampler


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
