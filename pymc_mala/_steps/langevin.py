"""MALA and KineticMALA as PyMC step methods."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator

from pymc_mala._arguments import flag, positive_number, whole_number
from pymc_mala._chain.chain import Chain, load_kernel
from pymc_mala._chain.settings import MAX_STEPS_PER_DRAW, Settings
from pymc_mala._compat.pymc import StepBase
from pymc_mala._diagnostics.watch import Watch
from pymc_mala._kernel.records import DRAW
from pymc_mala._model.density import Density, Target
from pymc_mala._model.layout import Point, resolve_vars
from pymc_mala._model.start import away_from_default, find_start, jitter_mask
from pymc_mala._preconditioner.preconditioner import (
    Preconditioner,
    resolve_preconditioner,
    wrap_factor,
)

_DRAW_NAMES = tuple(DRAW.names or ())
_STATS: dict[str, Any] = {
    **{name: (DRAW[name].type, []) for name in _DRAW_NAMES},
    "diverging": (bool, []),  # PyMC wants the very same type as NUTS declares
    "target_accept": (np.float64, []),
    "reached_max_steps": (bool, []),
    "unsettled": (bool, []),
    "imprecise": (bool, []),
    "warning": (SamplerWarning, None),
}


@dataclass_state
class _LangevinState(StepMethodState):
    tune: bool
    _saved_chain: dict[str, Any] | None


class _Langevin(StepBase):
    """What the two step methods share: all but the damping."""

    default_blocked = True
    _state_class = _LangevinState
    _progress_columns: ClassVar = {
        "acceptance_rate": ("Acceptance", "0.2f"),
        "step_size": ("Step size", "0.3g"),
        "n_steps": ("Steps/draw", "d"),
    }

    def __new__(cls, vars: Any = None, *args: Any, **kwargs: Any) -> Any:
        # PyMC splits the variables here if blocked=False, so they are resolved first.
        variables = resolve_vars(pm.modelcontext(kwargs.get("model")), vars)
        return super().__new__(cls, variables, *args, **kwargs)

    def _build(
        self,
        variables: Any,
        damping: float | None,
        *,
        step_size: float | None,
        preconditioner: Any,
        steps_per_draw: int | str,
        target_accept: float,
        max_steps_per_draw: int,
        jitter: bool,
        model: pm.Model | None,
        rng: Any,
        initial_point: Point | None,
        compile_kwargs: Mapping[str, Any] | None,
        blocked: bool,
    ) -> None:
        model = pm.modelcontext(model)
        self.vars = resolve_vars(model, variables)
        self.blocked = flag("blocked", blocked)
        self._jitter = flag("jitter", jitter)
        self._target = Target(model, self.vars, initial_point, compile_kwargs)
        self._settings = Settings(
            step_size=None if step_size is None else positive_number("step_size", step_size),
            preconditioner=resolve_preconditioner(preconditioner, self._target.layout),
            steps_per_draw=_steps_per_draw(steps_per_draw),
            target_accept=positive_number("target_accept", target_accept, below=1),
            max_steps_per_draw=whole_number(
                "max_steps_per_draw", max_steps_per_draw, most=MAX_STEPS_PER_DRAW
            ),
            damping=damping,
        )
        self._target.compile()
        load_kernel()
        self._draw = np.empty((1, self._target.layout.size))
        self._stats = np.empty(1, DRAW)
        self.set_rng(get_random_generator(rng))

    @property
    def preconditioner(self) -> Preconditioner | None:
        """The M in use, or None if it is yet to be learnt in this process.

        After ``pm.sample(cores=1)`` it is the last chain's. After any other run, use
        :meth:`Preconditioner.from_trace`.
        """
        factor = self._settings.preconditioner if self._chain is None else self._chain.factor
        return None if isinstance(factor, str) else wrap_factor(factor, self._target.layout)

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Tell PyMC that the step suits any continuous variable with a gradient."""
        usable = has_grad and var.dtype.startswith("float")
        return Competence.COMPATIBLE if usable else Competence.INCOMPATIBLE

    def set_rng(self, rng: Any) -> None:
        """Begin a new chain. PyMC 5 calls this before each one."""
        self.rng = get_random_generator(rng, copy=False)
        self.tune = True
        self.reset_tuning()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Begin a new chain. PyMC 6 calls this before each one."""
        self.set_rng(rng)

    def reset_tuning(self) -> None:
        """Forget the chain and all that was tuned."""
        self._saved_chain = None

    @property
    def _saved_chain(self) -> dict[str, Any] | None:
        if self._chain is None:
            return None
        watch = dict(vars(self._watch))
        return {"chain": self._chain.__getstate__(), "watch": watch, "returned": self._returned}

    @_saved_chain.setter
    def _saved_chain(self, saved: dict[str, Any] | None) -> None:
        self._chain: Chain | None = Chain.restore(saved["chain"]) if saved else None
        self._watch: Watch = Watch(**saved["watch"]) if saved else Watch()
        self._returned: list[bytes] = saved["returned"] if saved else []
        self._density: Density | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_density": None}  # it holds this process's addresses

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Return the next draw, and its statistics."""
        chain, density = self._chain_at(point)
        if chain.tuning and not self.tune:
            chain.stop_tuning(density)
        chain.advance(density, self._draw, self._stats)
        values = self._target.layout.unflatten(self._draw[0])
        self._returned = [value.tobytes() for value in values.values()]

        stats = dict(
            zip(_DRAW_NAMES, self._stats.item(), strict=True), **chain.labels, warning=None
        )
        if "damping" not in self.stats_dtypes_shapes:
            del stats["damping"]
        if not chain.tuning and (problems := self._watch.see(stats)):
            message = " ".join(f"A {type(self).__name__} chain {text}" for text in problems)
            stats["warning"] = SamplerWarning(WarningType.BAD_ACCEPTANCE, message, "warn")
        return {**point, **values}, [stats]

    def _chain_at(self, point: Point) -> tuple[Chain, Density]:
        """Return the chain, started or brought up to date with whatever changed since its draw."""
        target, chain, density = self._target, self._chain, self._density
        if density is None:
            self._density = density = target.bind(point)
            changed = True
        else:
            changed = density.update(point)
        if chain is None:
            position = target.layout.flatten(point)
            target.check_model()
            given = self._named_in_initvals | away_from_default(target, point)
            mask = jitter_mask(target, self._jitter, given)
            start = find_start(target, density, position, mask, self.rng)
            self._chain = chain = Chain(self._settings, density, start, self.rng)
            return chain, density
        moved = self._returned != [
            np.asarray(point[name]).tobytes() for name in target.layout.parts
        ]
        if moved or changed:
            logp = chain.refresh(density, target.layout.flatten(point) if moved else None)
            if not math.isfinite(logp):
                self._returned = []
                raise SamplingError(
                    f"The log density is {logp} at the point given to {type(self).__name__}: "
                    "another step or new data moved it outside the support."
                )
        return chain, density


def _steps_per_draw(value: Any) -> int | None:
    if not isinstance(value, str):
        return whole_number("steps_per_draw", value, most=MAX_STEPS_PER_DRAW)
    if value != "auto":
        raise ValueError(f'`steps_per_draw` must be "auto" or a positive integer, not {value!r}.')
    return None


class MALA(_Langevin):
    """The Metropolis-adjusted Langevin algorithm: ``pm.sample(step=MALA())``.

    A value that you give is kept, and what you leave out is tuned. All is frozen after warm-up.

    Parameters
    ----------
    vars : variable or list of variables, optional
        Random or value variables. By default, the model's continuous ones.
    step_size : float, optional
        ε in y = x + (ε²/2) M g(x) + ε R z, where M = R Rᵀ.
    preconditioner : str, array, Preconditioner or QuadPotential
        M: a covariance (an inverse mass matrix) in unconstrained space, in the order of ``vars``.
        ``"auto"``, ``"diag"``, ``"low_rank"`` and ``"dense"`` learn it. ``"identity"`` does not.
    steps_per_draw : int or "auto"
        Transitions for each stored draw.
    target_accept : float
        The acceptance rate to which the step size is tuned.
    max_steps_per_draw : int
        The most that ``steps_per_draw="auto"`` may choose. Reaching it is reported.
    jitter : bool
        Disperse the starts of variables that were given no initial value.
    model : pm.Model, optional
        By default, the model in context.
    rng : seed or Generator, optional
        For calling ``step`` directly. ``pm.sample`` replaces it from ``random_seed``.
    initial_point : dict, optional
        A point that gives the variables' shapes. It is not where chains start.
    compile_kwargs : dict, optional
        Passed to ``pytensor.function``. A ``mode`` other than numba is called through Python.
    blocked : bool
        If False, each variable gets a step of its own.
    """

    name = "mala"
    stats_dtypes_shapes: ClassVar = {name: _STATS[name] for name in _STATS if name != "damping"}

    def __init__(
        self,
        vars: Any = None,
        *,
        step_size: float | None = None,
        preconditioner: Any = "auto",
        steps_per_draw: int | str = "auto",
        target_accept: float = 0.574,
        max_steps_per_draw: int = 1024,
        jitter: bool = True,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        self._build(vars, math.inf, **_shared_arguments(locals()))


class KineticMALA(_Langevin):
    """MALA that keeps part of its momentum, still at one gradient a transition.

    It takes the parameters of :class:`MALA`, with a higher default ``target_accept``, and one more.

    Parameters
    ----------
    damping : float, optional
        Each transition keeps the share exp(−damping · step_size) of the momentum.
    """

    name = "kinetic_mala"
    stats_dtypes_shapes: ClassVar = _STATS

    def __init__(
        self,
        vars: Any = None,
        *,
        step_size: float | None = None,
        damping: float | None = None,
        preconditioner: Any = "auto",
        steps_per_draw: int | str = "auto",
        target_accept: float = 0.95,
        max_steps_per_draw: int = 1024,
        jitter: bool = True,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        damping = None if damping is None else positive_number("damping", damping)
        self._build(vars, damping, **_shared_arguments(locals()))


def _shared_arguments(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: arguments[name] for name in arguments.keys() - {"self", "vars", "damping"}}
