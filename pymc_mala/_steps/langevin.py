"""MALA and KineticMALA as PyMC step methods."""

import copy
import logging
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import Competence
from pymc.util import get_random_generator, get_state_from_generator, random_generator_from_state

from pymc_mala._arguments import flag, positive_number, whole_number
from pymc_mala._backend.function import compiling
from pymc_mala._chain.chain import Chain, load_kernel
from pymc_mala._chain.plain import check_keys
from pymc_mala._chain.settings import MAX_STEPS_PER_DRAW, Settings
from pymc_mala._chain.stuck import STUCK
from pymc_mala._compat import migrations
from pymc_mala._compat.numba import announcing
from pymc_mala._compat.pymc import StepBase
from pymc_mala._diagnostics.monitor import ChainMonitor
from pymc_mala._kernel.records import DRAW
from pymc_mala._layout import Point
from pymc_mala._model.density import Density
from pymc_mala._model.start import away_from_default, jitter_mask
from pymc_mala._model.target import Target
from pymc_mala._model.variables import resolve_vars
from pymc_mala._preconditioner.mapped import in_model
from pymc_mala._preconditioner.preconditioner import (
    Preconditioner,
    resolve_preconditioner,
    wrap_factor,
)
from pymc_mala._steps.maps import MapsChangedError
from pymc_mala._steps.sampler import Sampler
from pymc_mala._steps.saved import LangevinState, for_model, pack, unpack

_log = logging.getLogger("pymc.mala")

_DRAW_NAMES = tuple(DRAW.names or ())
_OF_SWEEPS = "n_sweeps", "n_discrete_moves"
_STATS: dict[str, Any] = {
    **{name: (DRAW[name].type, []) for name in _DRAW_NAMES if name not in _OF_SWEEPS},
    "diverging": (bool, []),  # PyMC wants the very same type as NUTS declares
    "target_accept": (np.float64, []),
    "reached_max_steps": (bool, []),
    "unsettled": (bool, []),
    "imprecise": (bool, []),
    "reparameterised": (bool, []),
    "map_gradients": (np.int64, []),
    "warning": (SamplerWarning, None),
}


class _Langevin(StepBase):
    """What the two step methods share: all but the damping."""

    _chain: Chain | None
    _density: Density | None
    _refusal: str | None  # why the chain that was unpickled cannot go on

    default_blocked = True
    _state_class = LangevinState
    _progress_columns: ClassVar = {
        "acceptance_rate": ("Acceptance", "0.2f"),
        "step_size": ("Step size", "0.3g"),
        "n_steps": ("Steps/draw", "d"),
    }

    def __new__(cls, vars: Any = None, *args: Any, **kwargs: Any) -> Any:
        # PyMC splits the variables here if blocked=False, so they are resolved first.
        discrete = flag("discrete", kwargs.get("discrete", False))
        variables = resolve_vars(pm.modelcontext(kwargs.get("model")), vars, discrete)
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
        reparam: bool,
        discrete: bool,
        model: pm.Model | None,
        rng: Any,
        initial_point: Point | None,
        compile_kwargs: Mapping[str, Any] | None,
        blocked: bool,
    ) -> None:
        model = pm.modelcontext(model)
        variables = resolve_vars(model, variables, discrete)
        self.blocked = flag("blocked", blocked)
        jitter = flag("jitter", jitter)
        target = Target(model, variables, initial_point, compile_kwargs)
        settings = Settings(
            step_size=None if step_size is None else positive_number("step_size", step_size),
            preconditioner=resolve_preconditioner(preconditioner, target.continuous),
            steps_per_draw=_steps_per_draw(steps_per_draw),
            target_accept=positive_number("target_accept", target_accept, below=1),
            max_steps_per_draw=whole_number(
                "max_steps_per_draw", max_steps_per_draw, most=MAX_STEPS_PER_DRAW
            ),
            damping=damping,
        )
        # A given step size or M is in the model's own coordinates.
        tuned = step_size is None and isinstance(settings.preconditioner, str)
        settings = settings._replace(reparam=flag("reparam", reparam) and tuned)
        with compiling():
            mapped = target.compile(settings.reparam)
        if mapped:
            _log.info(
                "%s learns the parameterisation of %s", type(self).__name__, ", ".join(mapped)
            )
        self._follow(Sampler(target, settings, jitter))
        self.set_rng(get_random_generator(rng))

    def _follow(self, sampler: Sampler) -> None:
        with compiling(), announcing("Compiling the sampler, once for this installation ..."):
            load_kernel()
        self._sampler, self.vars = sampler, list(sampler.target.variables)
        self._draw, self._stats = np.empty((1, sampler.target.layout.size)), np.empty(1, DRAW)
        declared = dict(type(self).stats_dtypes_shapes)
        parts = sampler.target.discrete.parts.items()
        if names := [name for name, (_, shape, _) in parts if math.prod(shape)]:
            declared |= dict.fromkeys(
                [*_OF_SWEEPS, *[STUCK + name for name in names]], (np.int64, [])
            )
        self.__dict__.update(stats_dtypes_shapes=declared)
        self.stats_dtypes = [{name: kind for name, (kind, _) in declared.items()}]

    @property
    def preconditioner(self) -> Preconditioner | None:
        """The M in use, or None if it is yet to be learnt in this process.

        It is in the model's own coordinates, also under a learnt change of variables.
        After ``pm.sample(cores=1)`` it is the last chain's. After any other run, use
        :meth:`Preconditioner.from_trace`.
        """
        target, settings, _ = self._sampler
        chain, family = self._chain, self._density and self._density.map
        factor = settings.preconditioner if chain is None else chain.factor
        if chain and family and chain.centre is not None:
            factor = in_model(chain.factor, family, chain.centre, str(settings.preconditioner))
        return (
            None
            if isinstance(factor, str) or not target.continuous.size
            else wrap_factor(factor, target.continuous)
        )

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
        self._resume({})

    def _save(self) -> dict[str, Any]:
        if self._chain is None:
            return {} if self._refusal is None else {"refusal": self._refusal}
        watch, returned = dict(vars(self._monitor)), np.frombuffer(self._returned, np.uint8)
        return {"chain": self._chain.save(), "watch": watch, "returned": returned}

    def _resume(self, saved: Mapping[str, Any]) -> None:
        refusal = None
        if set(saved) == {"refusal"}:
            refusal, saved = saved["refusal"], {}
        elif saved:
            check_keys(saved, ("chain", "watch", "returned"), "progress")
            check_keys(saved["watch"], vars(ChainMonitor()), "watch")
        self._chain, self._density = self._sampler.resume(saved["chain"]) if saved else (None, None)
        self._refusal = refusal
        self._monitor = ChainMonitor(**saved["watch"]) if saved else ChainMonitor()
        self._returned = saved["returned"].tobytes() if saved else b""
        self._stale = True  # the data or other steps' variables may differ from what it last saw

    @property
    def sampling_state(self) -> LangevinState:
        """All that another step for the same model needs to go on with this chain, exactly."""
        return LangevinState(
            var_names=[variable.name for variable in self.vars],
            rng=get_state_from_generator(self.rng),
            format=migrations.FORMAT,
            tune=self.tune,
            progress=copy.deepcopy(self._save()),
        )

    @sampling_state.setter
    def sampling_state(self, state: LangevinState) -> None:
        if not isinstance(state, LangevinState):
            raise TypeError(f"{state!r:.80} is not the `sampling_state` of MALA or KineticMALA.")
        fields = migrations.sampling_state(state.__dict__)
        check_keys(fields, ("var_names", "rng", "format", "tune", "progress"), "`sampling_state`")
        names = [variable.name for variable in self.vars]
        if fields["var_names"] != names:
            raise ValueError(
                f"This `sampling_state` is for {fields['var_names']}, and the step samples {names}."
            )
        self._resume(fields["progress"])
        self.rng, self.tune = random_generator_from_state(fields["rng"]), fields["tune"]

    def _extras(self) -> dict[str, Any]:
        """Return the attributes that PyMC, a subclass or a user has set."""
        private = (
            "_sampler",
            "_vars",
            "_chain",
            "_monitor",
            "_returned",
            "_density",
            "_draw",
            "_stats",
            "_stale",
            "_refusal",
        )
        return {name: value for name, value in vars(self).items() if name not in private}

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"format": migrations.FORMAT, "recipe": pack(self._sampler)}
        state |= {"progress": self._save(), "extras": self._extras()}
        return object.__new__, (type(self),), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrations.step(state)
        check_keys(state, ("format", "recipe", "progress", "extras"), "step")
        self.__dict__.update(state["extras"])
        self._follow(unpack(state["recipe"]))
        try:
            self._resume(state["progress"])
        except MapsChangedError as error:  # the same pickle may hold draws, which must still open
            self._resume({"refusal": str(error)})

    def __copy__(self) -> Self:
        return self.__deepcopy__({})

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copy the chain. The model and its compiled density are shared, so the copy is of use."""
        step = object.__new__(type(self))
        step.__dict__.update(self._extras(), rng=copy.deepcopy(self.rng, memo))
        model = memo.get(id(self._sampler.target.model))  # copied just before, in one call
        step._follow(self._sampler if model is None else for_model(self._sampler, model))
        step._resume(self._save())
        return step

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Return the next draw, and its statistics."""
        chain, density = self._chain_at(point)
        if chain.tuning and not self.tune:
            chain.stop_tuning(density)
        chain.advance(density, self._draw, self._stats)
        values = self._sampler.target.layout.unflatten(self._draw[0])
        self._returned = b"".join([value.tobytes() for value in values.values()])

        stats = dict(
            zip(_DRAW_NAMES, self._stats.item(), strict=True), **chain.labels, warning=None
        )
        for name in "damping", *_OF_SWEEPS:
            if name not in self.stats_dtypes_shapes:
                del stats[name]
        if not chain.tuning and (problems := self._monitor.update(stats)):
            message = " ".join(f"A {type(self).__name__} chain {text}" for text in problems)
            stats["warning"] = SamplerWarning(WarningType.BAD_ACCEPTANCE, message, "warn")
        return {**point, **values}, [stats]

    def _chain_at(self, point: Point) -> tuple[Chain, Density]:
        """Return the chain, started or brought up to date with whatever changed since its draw."""
        (target, _, jitter), chain, density = self._sampler, self._chain, self._density
        if chain is None or density is None:
            if self._refusal is not None:
                raise MapsChangedError(self._refusal)
            target.check_model()
            position = target.layout.flatten(point)
            given = self._named_in_initvals | away_from_default(target, point)
            mask = jitter_mask(target, jitter, given)
            chain, density = self._sampler.start(point, position, mask, self.rng, self.tune)
            self._chain, self._density, self._stale = chain, density, False
            return chain, density
        changed, self._stale = density.update(point) or self._stale, False
        moved = self._returned != b"".join(
            [np.asarray(point[name]).tobytes() for name in target.layout.parts]
        )
        if moved or changed:
            logp = chain.refresh(
                density, target.layout.flatten(point) if moved or density.map else None
            )
            if not math.isfinite(logp):
                self._returned = b""
                raise SamplingError(
                    f"The log density is {logp} at the point given to {type(self).__name__}: "
                    "another step or new data moved it outside the support."
                )
        return chain, density


def sampler_of(step: _Langevin) -> Sampler:
    """Return what it takes to run a step's chains without the step."""
    return step._sampler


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
    reparam : bool
        Learn a change of variables for hierarchies, funnels and time series. A given
        ``step_size`` or a fixed ``preconditioner`` turns it off.
    discrete : bool
        Update the discrete variables too, inside the compiled loop. Otherwise PyMC gives them
        steps of their own.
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
        reparam: bool = True,
        discrete: bool = False,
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
        reparam: bool = True,
        discrete: bool = False,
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
