"""Run a call that was written for ``pm.sample`` and NUTS, as its caller meant it."""

import inspect
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import pymc as pm

from pymc_mala._compat.assignment import lacks_gradient, step_names
from pymc_mala._model.variables import claimed_by_other_steps
from pymc_mala._sampling.keywords import is_same, quietly, take_keywords
from pymc_mala._sampling.results import IDATA_KWARGS
from pymc_mala._sampling.sample import TUNE, sample
from pymc_mala._steps.langevin import MALA, KineticMALA

_log = logging.getLogger("pymc.mala")

_OF_NUTS = {
    # Of pm.sample itself.
    *("init", "jitter_max_retries", "n_init", "nuts", "nuts_sampler", "nuts_sampler_kwargs"),
    # What it hands to pm.NUTS.
    *("Emax", "adapt_step_size", "blocked", "dtype", "early_max_treedepth", "gamma", "is_cov", "k"),
    *("max_treedepth", "potential", "scaling", "step_rand", "step_scale", "t0", "target_accept"),
    # What PyMC 5 hands to NumPyro and BlackJAX.
    *("chain_method", "jitter", "keep_untransformed", "nuts_kwargs", "postprocessing_backend"),
    *("postprocessing_chunks", "postprocessing_vectorize"),
}
_OF_PROCESSES = {"blas_cores", "mp_ctx"}  # `sample` runs threads
_OF_COMPILER = {"backend", "compile_kwargs"}
_OF_SAMPLE_ALONE = {"executor", "max_draws", "min_ess", "store"}

_PYMC_DEFAULTS = {
    name: parameter.default for name, parameter in inspect.signature(pm.sample).parameters.items()
} | {"tune": TUNE}


def redirect(
    pymc_sample: Callable[..., object],
    args: Sequence[object],
    kwargs: Mapping[str, object],
    settings: Mapping[str, object],
) -> object:
    """Run ``sample`` where that can do what the call asks, and else PyMC's own function."""
    call = _chosen_arguments(args, kwargs)
    shared = {
        name: value
        for name, value in settings.items()
        if name not in {"step", "target_accept", *_OF_COMPILER, *_OF_SAMPLE_ALONE}
    }
    options: dict[str, Any] = shared | call
    own: dict[str, Any] = {name: settings[name] for name in _OF_SAMPLE_ALONE & settings.keys()}

    def leave_to_pymc(reason: str, options: Mapping[str, object]) -> object:
        unused = f" It cannot use {_listed(own)}." if own else ""
        level = logging.WARNING if own else logging.INFO
        if own or not options.get("quiet"):
            _log.log(level, "PyMC's own `pm.sample` runs this call, since %s.%s", reason, unused)
        return pymc_sample(**options)

    # What the call would be outside the block, with the settings that PyMC knows.
    unchanged = {name: value for name, value in kwargs.items() if name != "start"} | options
    model = pm.modelcontext(options.get("model"))
    step = call.get("step") or settings.get("step")
    if isinstance(step, list | tuple) and len(step) == 1:
        [step] = step
    if step is not None and not _covers(step, model):
        return leave_to_pymc("it names steps of its own", unchanged | {"step": step})
    claimed = claimed_by_other_steps(model)
    if len(claimed) == len(model.value_vars):
        return leave_to_pymc("the model has no variable for MALA", unchanged)

    dropped = _OF_NUTS & options.keys()
    if options.get("nuts_sampler", "pymc") != "pymc":  # they are then that library's options
        dropped |= _OF_COMPILER & options.keys()
    options = {name: value for name, value in options.items() if name not in dropped}
    other_steps = options.keys() & step_names()
    if step is None:
        try:
            with quietly(bool(options.get("quiet"))):
                step = _default_step(model, {**settings, **options}, discrete=not other_steps)
        except ValueError:
            if not lacks_gradient(model):
                raise
            return leave_to_pymc("a variable has no gradient", unchanged)
    options["step"] = step

    if reason := next(iter(claimed.values()), None) or _beyond_sample(options, other_steps):
        _log_dropped(dropped, options)
        return leave_to_pymc(reason, options)
    dropped |= _OF_PROCESSES & options.keys()
    if isinstance(options.get("progressbar_theme"), str):  # a style sheet, for PyMC's own bar
        dropped.add("progressbar_theme")
    _log_dropped(dropped, options)
    options = {"tune": None, "chains": None} | options | own  # with None, it chooses as PyMC does
    return sample(**{name: options[name] for name in options.keys() - dropped - _OF_COMPILER})


def _chosen_arguments(args: Sequence[object], kwargs: Mapping[str, object]) -> dict[str, object]:
    """Return a call's arguments by name, less the defaults, which libraries pass on as well."""
    if len(args) > 1 or (args and "draws" in kwargs):
        raise TypeError("pm.sample() takes `draws` once, and every other argument by name.")
    call = dict(zip(["draws"], args, strict=False)) | dict(kwargs)
    if "start" in call and call.get("initvals") is None:  # its older name
        call["initvals"] = call.pop("start")
    return {
        name: value
        for name, value in call.items()
        if value is not None and not is_same(value, _PYMC_DEFAULTS.get(name))
    }


def _covers(step: object, model: pm.Model) -> bool:
    return isinstance(step, MALA | KineticMALA) and set(step.vars) == set(model.value_vars)


def _default_step(model: pm.Model, options: Mapping[str, Any], discrete: bool) -> KineticMALA:
    backend = {"backend": options.get("backend")}
    _, compile_kwargs = take_keywords(backend, options.get("compile_kwargs"))
    given = {name: options[name] for name in ["target_accept"] if options.get(name) is not None}
    return KineticMALA(model=model, discrete=discrete, compile_kwargs=compile_kwargs, **given)


def _beyond_sample(options: Mapping[str, Any], other_steps: set[str]) -> str | None:
    """Say what a call asks for that only PyMC's loop over draws can give."""
    names = other_steps | (options.keys() & {"callback", "trace"})
    if options.get("keep_warning_stat"):
        names.add("keep_warning_stat")
    if not options.get("return_inferencedata", True):
        names.add("return_inferencedata=False")
    if is_same(options.get("draws"), 0):
        names.add("draws=0")
    if isinstance(given := options.get("idata_kwargs"), Mapping):
        names |= {f"idata_kwargs[{name!r}]" for name in given.keys() - set(IDATA_KWARGS)}
    return f"it has {_listed(names)}" if names else None


def _log_dropped(names: set[str], options: Mapping[str, object]) -> None:
    if names and not options.get("quiet"):
        method = type(options["step"]).__name__
        _log.info("%s runs in place of NUTS, and does not use %s.", method, _listed(names))


def _listed(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in sorted(names))
