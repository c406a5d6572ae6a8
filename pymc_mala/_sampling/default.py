"""``as_default``: PyMC's calls are replaced while any block is open, and act only inside one."""

import functools
import inspect
import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import pymc as pm

from pymc_mala._linker.linker import with_our_mode
from pymc_mala._sampling.keywords import take_keywords
from pymc_mala._sampling.redirect import redirect
from pymc_mala._sampling.sample import sample


@dataclass(eq=False)
class _Scope:
    """One ``with as_default():`` block. A task that it started may outlive it."""

    settings: Mapping[str, object]
    is_open: bool = True


# The blocks that this thread or task is inside, the innermost last.
_scopes: ContextVar[tuple[_Scope, ...]] = ContextVar("pymc_mala.as_default", default=())


def _with_our_linker(
    original: Callable[..., object],
    args: Sequence[object],
    kwargs: Mapping[str, object],
    settings: Mapping[str, Any],
) -> object:
    """Make one of PyMC's calls around sampling, on our back end unless the user chose another."""
    call = inspect.signature(original).bind(*args, **kwargs)
    if "compile_kwargs" in call.signature.parameters and not kwargs.get("backend"):
        _, block = take_keywords(
            {"backend": settings.get("backend")}, settings.get("compile_kwargs")
        )
        options = dict(call.arguments.get("compile_kwargs") or {})
        options["mode"] = options.get("mode") or (block or {}).get("mode")
        call.arguments["compile_kwargs"] = with_our_mode(options)
    return original(*call.args, **call.kwargs)


class _Patch:
    """Keeps a function replaced from the first block's start to the last one's end.

    Inside a block, ``run(original, args, kwargs, settings)`` is called in its place.
    """

    def __init__(self, module: ModuleType, name: str, run: Callable[..., object]) -> None:
        self._module, self._name, self._run = module, name, run
        self._lock, self._blocks = threading.Lock(), 0
        self._original = self._replacement = getattr(module, name)
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._renew_lock)

    def _renew_lock(self) -> None:
        self._lock = threading.Lock()  # a forked process lacks the thread that may hold the old one

    def _replacement_for(self, original: Callable[..., object]) -> Callable[..., object]:
        run = self._run

        @functools.wraps(original)  # pymc-marketing reads the signature
        def replacement(*args: object, **kwargs: object) -> object:
            scopes = [scope for scope in _scopes.get() if scope.is_open]
            if not scopes:
                return original(*args, **kwargs)
            settings = {name: value for scope in scopes for name, value in scope.settings.items()}
            token = _scopes.set(())  # `original` may wrap an earlier replacement
            try:
                return run(original, args, kwargs, settings)
            finally:
                _scopes.reset(token)

        replacement.__module__ = self._module.__name__  # where pickle will look for it
        return replacement

    def __enter__(self) -> None:
        with self._lock:
            present = getattr(self._module, self._name)
            if not self._blocks or present is not self._replacement:
                self._original, self._replacement = present, self._replacement_for(present)
                setattr(self._module, self._name, self._replacement)
            self._blocks += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._blocks -= 1
            # Another package may have wrapped ours meanwhile. Then that stays, and ours is idle.
            if not self._blocks and getattr(self._module, self._name) is self._replacement:
                setattr(self._module, self._name, self._original)


_AROUND_SAMPLING = (
    *("sample_prior_predictive", "sample_posterior_predictive"),
    *("compute_log_likelihood", "compute_log_prior"),
)
_patches = [_Patch(pm, "sample", redirect)] + [
    _Patch(module, name, _with_our_linker)
    for module in (pm, pm.stats)
    for name in _AROUND_SAMPLING
    if name in vars(module)
]


@contextmanager
def as_default(**settings: object) -> Iterator[None]:
    """Make ``pm.sample`` run :func:`sample` inside a ``with`` block, whoever calls it.

    Bambi, pymc-marketing and CausalPy call ``pm.sample`` for you. This is how to use MALA with
    them. Keywords that only NUTS understands, such as ``init`` and ``target_accept``, are dropped,
    and one log line names them.

    The block also speeds up ``pm.sample_prior_predictive``, ``pm.sample_posterior_predictive``,
    ``pm.compute_log_likelihood`` and ``pm.stats.compute_log_prior``. They stay PyMC's functions,
    and this package compiles their graphs, unless you give a ``mode`` or a ``backend``.

    Parameters
    ----------
    **settings
        Arguments of :func:`sample`, such as ``min_ess``, ``store``, or the ``target_accept`` of
        KineticMALA. Where a call gives another value than ``pm.sample``'s default, the call's
        is kept. An inner block adds its settings to those of an outer one.

    Raises
    ------
    TypeError
        If :func:`sample` does not take one of the settings.

    See Also
    --------
    sample : What is run.

    Notes
    -----
    PyMC's own ``pm.sample`` still runs a call that names another step, a model with a variable
    that needs one (such as BART, or a variable with no gradient), and a call with ``callback``,
    ``trace`` or ``return_inferencedata=False``.

    Other threads, and tasks that were started outside the block, see no change. Nor does code that
    ran ``from pymc import sample`` before it.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_mala
    >>> def fit():  # as a library might
    ...     with pm.Model():
    ...         pm.Normal("y", pm.Normal("mu"), observed=[0.3, 1.1, 0.8])
    ...         return pm.sample(target_accept=0.9, quiet=True)
    >>> with pymc_mala.as_default(min_ess=1000):
    ...     idata = fit()
    >>> pymc_mala.diagnose(idata).ess_bulk.value >= 1000
    True
    """
    listed = inspect.signature(sample).parameters
    take_keywords({name: value for name, value in settings.items() if name not in listed}, None)
    scope = _Scope(settings)
    with ExitStack() as stack:
        for patch in _patches:
            stack.enter_context(patch)
        _scopes.set((*_scopes.get(), scope))
        try:
            yield
        finally:
            # A token would fail where a notebook or a generator ends the block in another context.
            scope.is_open = False
            _scopes.set(tuple(each for each in _scopes.get() if each.is_open))
