"""The keywords of ``pm.sample`` that ``sample`` does not list. None is ignored."""

import logging
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from rich.theme import Theme

_STARTS = "Chains start at `initvals`, or else at PyMC's initial point, with the step's `jitter`."
_NUTS = "This runs no NUTS. Pass `target_accept`, or `step=KineticMALA(...)` with its settings."

# For each: the values that ask for what `sample` does anyway, and what to do instead of any other.
_FIXED: dict[str, tuple[tuple[object, ...], str]] = {
    "blas_cores": (("auto", 1), "BLAS is held to one thread. Set `cores`."),
    "callback": ((None,), "Use `min_ess` to stop a run, `store` to watch one, or `pm.sample`."),
    "init": (("auto",), f"{_STARTS} Choose M with `step=KineticMALA(preconditioner=...)`."),
    "jitter_max_retries": ((10,), f"The jitter shrinks until a start is valid. {_STARTS}"),
    "keep_warning_stat": ((False,), "Warnings are logged. Call `diagnose` on the result."),
    "mp_ctx": ((None,), "Pass `executor=ProcessPoolExecutor(mp_context=...)`."),
    "n_init": ((200_000,), f"No ADVI is run. {_STARTS}"),
    "nuts": ((None, {}), _NUTS),
    "nuts_sampler": ((None, "pymc"), "Leave it out, or use `pm.sample` to run NUTS."),
    "nuts_sampler_kwargs": ((None, {}), _NUTS),
    "return_inferencedata": ((True,), "Use `pm.sample(step=KineticMALA())` for a MultiTrace."),
    "start": ((None,), "Pass it as `initvals`."),
    "trace": ((None,), "Pass `store` to keep a run on disk."),
}
_OTHERS = (
    "Give a step's settings to the step, as in `step=KineticMALA(step_size=0.1)`. For other "
    "steps, use `pm.sample`."
)


def is_same(value: object, default: object) -> bool:
    """Return whether a value is a plain default. An array is never compared."""
    return type(value) is type(default) and value == default


def take_keywords(
    keywords: Mapping[str, object], compile_kwargs: Mapping[str, object] | None
) -> tuple[Theme | None, dict[str, object] | None]:
    """Return the progress bar's theme, and ``compile_kwargs`` with the backend. Refuse the rest."""
    rest = dict(keywords)
    theme, backend = rest.pop("progressbar_theme", None), rest.pop("backend", None)
    for name, value in rest.items():
        if name not in _FIXED:
            raise TypeError(f"sample() got an unexpected keyword argument {name!r}. {_OTHERS}")
        harmless, advice = _FIXED[name]
        if not any(is_same(value, same) for same in harmless):
            raise TypeError(f"sample() cannot honour `{name}={value!r:.60}`. {advice}")
    if not isinstance(theme, Theme | None):
        raise TypeError(f"`progressbar_theme` must be a rich.theme.Theme, not {theme!r:.60}.")
    if not isinstance(compile_kwargs, Mapping | None):
        raise TypeError(f"`compile_kwargs` must be a dict, not {compile_kwargs!r:.60}.")
    options = dict(compile_kwargs or {})
    if backend is not None:
        if "mode" in options:
            raise ValueError("Give `backend` or `compile_kwargs['mode']`, and not both.")
        if not isinstance(backend, str):
            raise TypeError(f'`backend` must be a name such as "numba", not {backend!r:.60}.')
        options["mode"] = "CVM" if backend == "c" else backend.upper()
    return theme, options or None


@contextmanager
def quietly(quiet: bool) -> Iterator[None]:
    """If ``quiet``, drop what this thread logs. Other threads' runs are still heard."""
    log, thread = logging.getLogger("pymc.mala"), threading.get_ident()

    def is_heard(record: logging.LogRecord) -> bool:
        return not quiet or record.thread != thread

    log.addFilter(is_heard)
    try:
        yield
    finally:
        log.removeFilter(is_heard)
