"""Run a call that was written for ``pm.sample`` and NUTS, as its caller meant it."""

import inspect
import logging
import traceback
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import pymc as pm
import pytensor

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
# The `compile_kwargs` that are not for nutpie's compiler, which PyMC 6 picks unasked.
_OF_PYTENSOR = {"random_seed", *inspect.signature(pytensor.function).parameters}
_OF_SAMPLE_ALONE = {"executor", "max_draws", "min_ess", "store"}
# Of these, PyMC asks only whether they are true.
_FLAGS = {"discard_tuned_samples", "keep_warning_stat", "quiet", "return_inferencedata"}

_DISCRETE = "MALA cannot sample its discrete variables"
_BAMBI_STORE = (
    "The store holds the PyMC model's variables, before Bambi converts them. Its intercept is that "
    "of the centred predictors, so do not predict from what xarray reads. To get Bambi's result "
    "back, repeat `model.fit(...)` under `as_default` with the same `store`, which samples nothing."
)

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
        if name not in {"step", "target_accept", "multistart", *_OF_COMPILER, *_OF_SAMPLE_ALONE}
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
    dropped |= _leave_out_nutpies(options)
    other_steps, reason = options.keys() & step_names(), next(iter(claimed.values()), None)
    if step is None:
        try:
            with quietly(bool(options.get("quiet"))):
                step = _default_step(model, {**settings, **options}, discrete=not other_steps)
        except (ValueError, TypeError):
            if not model.continuous_value_vars:
                return leave_to_pymc(_DISCRETE, unchanged)
            if not lacks_gradient(model):
                raise
            return leave_to_pymc("a variable has no gradient", unchanged)
        if not (reason or other_steps or _covers(step, model)):
            reason = _DISCRETE
    options["step"] = step

    if reason := reason or _beyond_sample(options, other_steps):
        _log_dropped(dropped, options)
        return leave_to_pymc(reason, options)
    dropped |= _OF_PROCESSES & options.keys()
    if isinstance(options.get("progressbar_theme"), str):  # a style sheet, for PyMC's own bar
        dropped.add("progressbar_theme")
    _log_dropped(dropped, options)
    if "var_names" in options:
        options["var_names"] = _stored_names(model, options)
    if own.get("store") is not None and _is_called_by_bambi():
        warnings.warn(_BAMBI_STORE, stacklevel=3)
    if "multistart" in settings:  # also for a step that the call names
        options.setdefault("multistart", settings["multistart"])
    options = {"tune": None, "chains": None} | options | own  # with None, it chooses as PyMC does
    return sample(**{name: options[name] for name in options.keys() - dropped - _OF_COMPILER})


def _chosen_arguments(args: Sequence[object], kwargs: Mapping[str, object]) -> dict[str, object]:
    """Return a call's arguments by name, less the defaults, which libraries pass on as well."""
    if len(args) > 1 or (args and "draws" in kwargs):
        raise TypeError("pm.sample() takes `draws` once, and every other argument by name.")
    call = dict(zip(["draws"], args, strict=False)) | dict(kwargs)
    if "start" in call and call.get("initvals") is None:  # its older name
        call["initvals"] = call.pop("start")
    call |= {name: bool(call[name]) for name in _FLAGS if call.get(name) is not None}
    return {
        name: value
        for name, value in call.items()
        if value is not None and not is_same(value, _PYMC_DEFAULTS.get(name))
    }


def _leave_out_nutpies(options: dict[str, Any]) -> set[str]:
    """Take out of ``compile_kwargs`` what only nutpie knows, and name what is then lost."""
    if not isinstance(given := options.get("compile_kwargs"), Mapping):
        return set()
    options["compile_kwargs"] = {key: given[key] for key in given.keys() & _OF_PYTENSOR}
    if given.get("initial_points"):
        options.setdefault("initvals", given["initial_points"])
    return {f"compile_kwargs[{key!r}]" for key in given.keys() - _OF_PYTENSOR - {"initial_points"}}


def _stored_names(model: pm.Model, options: Mapping[str, Any]) -> list[str]:
    """Return ``var_names`` as nutpie reads them: it skips data, and keeps the free variables."""
    given, asked = options["var_names"], options.get("idata_kwargs")
    asked = asked if isinstance(asked, Mapping) else {}
    skipped = {x.name for x in [*model.named_vars.values(), *model.value_vars]}
    skipped -= {x.name for x in model.unobserved_RVs}
    names = [name for name in ([given] if isinstance(given, str) else given) if name not in skipped]
    if not names or any(asked.get(kind) for kind in ("log_likelihood", "log_prior")):
        names += [variable.name for variable in model.free_RVs]
    return names


def _is_called_by_bambi() -> bool:
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    return any(name.startswith("bambi.") for name in modules)


def _covers(step: object, model: pm.Model) -> bool:
    return isinstance(step, MALA | KineticMALA) and set(step.vars) == set(model.value_vars)


def _default_step(model: pm.Model, options: Mapping[str, Any], discrete: bool) -> KineticMALA:
    backend = {"backend": options.get("backend")}
    _, compile_kwargs = take_keywords(backend, options.get("compile_kwargs"))
    names = "target_accept", "multistart"
    given = {name: options[name] for name in names if options.get(name) is not None}
    try:
        return KineticMALA(model=model, discrete=discrete, compile_kwargs=compile_kwargs, **given)
    except (ValueError, TypeError):
        if not (discrete and model.discrete_value_vars and model.continuous_value_vars):
            raise
    return _default_step(model, options, discrete=False)  # any other cause is raised again here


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
        for dim in {"chain", "draw"}.intersection(given.get("coords") or ()):
            names.add(f"idata_kwargs['coords'][{dim!r}]")
    return f"it has {_listed(names)}" if names else None


def _log_dropped(names: set[str], options: Mapping[str, object]) -> None:
    if names and not options.get("quiet"):
        method = type(options["step"]).__name__
        _log.info("%s runs in place of NUTS, and does not use %s.", method, _listed(names))


def _listed(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in sorted(names))
