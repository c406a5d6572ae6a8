"""PyMC's interface for a step method, which MALA and KineticMALA share."""

import copy
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import Competence
from pymc.util import (
    RandomGenerator,
    get_random_generator,
    get_state_from_generator,
    random_generator_from_state,
)
from pytensor.tensor.variable import TensorVariable

from pymc_mala._arguments import flag
from pymc_mala._chain.chain import Chain, load_kernel
from pymc_mala._chain.plain import check_keys
from pymc_mala._chain.statistics import STUCK, WarmupStats
from pymc_mala._compat.numba import announcing
from pymc_mala._compat.pymc import StepBase
from pymc_mala._compat.threads import compiling
from pymc_mala._kernel import sweep
from pymc_mala._kernel.records import DRAW, DrawStats
from pymc_mala._layout import Point
from pymc_mala._model.density import Density
from pymc_mala._model.start import away_from_default, jitter_mask
from pymc_mala._model.variables import resolve_vars
from pymc_mala._preconditioner.mapped import in_model
from pymc_mala._preconditioner.preconditioner import (
    Preconditioner,
    wrap_factor,
)
from pymc_mala._steps.arguments import build_sampler
from pymc_mala._steps.maps import MapsChangedError
from pymc_mala._steps.sampler import Sampler
from pymc_mala._steps.saved import LangevinState, StepProgress, for_model, pack, unpack
from pymc_mala._storage import migrations

_DRAW_NAMES = tuple(DRAW.names or ())
_OF_SWEEPS = "n_sweeps", "n_discrete_moves"
_DTYPES = {float: np.float64, int: np.int64, bool: bool}  # PyMC wants NUTS's very type for a bool
STATS: dict[str, tuple[type, list[int] | None]] = {
    **{
        name: (_DTYPES[kind], [])
        for name, kind in (DrawStats.__annotations__ | WarmupStats.__annotations__).items()
        if name not in _OF_SWEEPS
    },
    "warning": (SamplerWarning, None),
}
# The attributes that a copy or a pickle builds anew.
_REBUILT = "_sampler", "_vars", "_progress", "_draw", "_stats"


class LangevinStep(StepBase):
    """A step that runs one chain at a time, a draw for each call."""

    default_blocked = True
    _state_class = LangevinState
    _progress_columns: ClassVar = {
        "acceptance_rate": ("Acceptance", "0.2f"),
        "step_size": ("Step size", "0.3g"),
        "n_steps": ("Steps/draw", "d"),
    }

    def __new__(cls, vars: object = None, *args: object, **kwargs: object) -> Self:
        # PyMC splits the variables here if blocked=False, so they are resolved first.
        discrete = flag("discrete", kwargs.get("discrete", False))
        variables = resolve_vars(pm.modelcontext(kwargs.get("model")), vars, discrete)
        return super().__new__(cls, variables, *args, **kwargs)

    def _build(self, arguments: Mapping[str, object]) -> None:
        self.blocked = flag("blocked", arguments["blocked"])
        self._use(build_sampler(type(self).__name__, arguments))
        self.set_rng(get_random_generator(arguments["rng"]))

    def _use(self, sampler: Sampler) -> None:
        with compiling(), announcing("Compiling the sampler, once for this installation ..."):
            load_kernel()
            if sampler.target.discrete.size:
                sweep.by_address.address  # noqa: B018  (so that forked workers inherit it too)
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
        chain = self._progress.chain
        factor = settings.preconditioner
        if chain is not None:
            factor, centre = chain.kernel.tuning.factor, chain.centre
            if chain.jumps is not None:
                factor, centre = chain.jumps.factor_in_best_mode(factor)
            if chain.density.map is not None and centre is not None:
                factor = in_model(factor, chain.density.map, centre, str(settings.preconditioner))
        return (
            None
            if isinstance(factor, str) or not target.continuous.size
            else wrap_factor(factor, target.continuous)
        )

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        """Tell PyMC that the step suits any continuous variable with a gradient."""
        usable = has_grad and var.dtype.startswith("float")
        return Competence.COMPATIBLE if usable else Competence.INCOMPATIBLE

    def set_rng(self, rng: RandomGenerator) -> None:
        """Begin a new chain. PyMC 5 calls this before each one."""
        self.rng = get_random_generator(rng, copy=False)
        self.tune = True
        self.reset_tuning()

    def setup_chain(self, rng: RandomGenerator, tune: int, draws: int) -> None:
        """Begin a new chain. PyMC 6 calls this before each one."""
        self.set_rng(rng)

    def reset_tuning(self) -> None:
        """Forget the chain and all that was tuned."""
        self._progress = StepProgress()

    @property
    def sampling_state(self) -> LangevinState:
        """All that another step for the same model needs to go on with this chain, exactly."""
        return LangevinState(
            var_names=[variable.name for variable in self.vars],
            rng=get_state_from_generator(self.rng),
            format=migrations.FORMAT,
            tune=self.tune,
            progress=copy.deepcopy(self._progress.save()),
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
        self._progress = StepProgress.restore(self._sampler, fields["progress"])
        self.rng, self.tune = random_generator_from_state(fields["rng"]), fields["tune"]

    def _extras(self) -> dict[str, object]:
        """Return the attributes that PyMC, a subclass or a user has set."""
        return {name: value for name, value in vars(self).items() if name not in _REBUILT}

    def __reduce__(self) -> tuple[object, ...]:
        state = {"format": migrations.FORMAT, "recipe": pack(self._sampler)}
        state |= {"progress": self._progress.save(), "extras": self._extras()}
        return object.__new__, (type(self),), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrations.step(state)
        check_keys(state, ("format", "recipe", "progress", "extras"), "step")
        self.__dict__.update(state["extras"])
        self._use(unpack(state["recipe"]))
        try:
            self._progress = StepProgress.restore(self._sampler, state["progress"])
        except MapsChangedError as error:  # the same pickle may hold draws, which must still open
            self._progress = StepProgress(refusal=str(error))

    def __copy__(self) -> Self:
        return self.__deepcopy__({})

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """Copy the chain. The model and its compiled density are shared, so the copy is of use."""
        step = object.__new__(type(self))
        step.__dict__.update(self._extras(), rng=copy.deepcopy(self.rng, memo))
        model = memo.get(id(self._sampler.target.model))  # copied just before, in one call
        step._use(self._sampler if model is None else for_model(self._sampler, model))
        step._progress = StepProgress.restore(step._sampler, self._progress.save())
        return step

    def step(self, point: Point) -> tuple[Point, list[dict[str, object]]]:
        """Return the next draw, and its statistics."""
        chain = self._chain_at(point)
        if chain.is_tuning and not self.tune:
            chain.stop_tuning()
        chain.advance(self._draw, self._stats)
        values = self._sampler.target.layout.unflatten(self._draw[0])
        self._progress.returned = b"".join([value.tobytes() for value in values.values()])

        stats = dict(
            zip(_DRAW_NAMES, self._stats.item(), strict=True), **chain.warmup_stats, warning=None
        )
        for name in "damping", *_OF_SWEEPS:
            if name not in self.stats_dtypes_shapes:
                del stats[name]
        if not chain.is_tuning and (problems := self._progress.monitor.update(stats)):
            message = " ".join(f"A {type(self).__name__} chain {text}" for text in problems)
            stats["warning"] = SamplerWarning(WarningType.BAD_ACCEPTANCE, message, "warn")
        return {**point, **values}, [stats]

    def _chain_at(self, point: Point) -> Chain[Density]:
        """Return the chain, started or brought up to date with whatever changed since its draw."""
        (target, _, jitter), progress = self._sampler, self._progress
        if (chain := progress.chain) is None:
            if progress.refusal is not None:
                raise MapsChangedError(progress.refusal)
            target.check_model()
            position = target.layout.flatten(point)
            given = self._named_in_initvals | away_from_default(target, point)
            mask = jitter_mask(target, jitter, given)
            chain = self._sampler.start(point, position, mask, self.rng, self.tune)
            progress.chain, progress.stale = chain, False
            return chain
        changed, progress.stale = chain.density.update(point) or progress.stale, False
        moved = progress.returned != b"".join(
            [np.asarray(point[name]).tobytes() for name in target.layout.parts]
        )
        if moved or changed:
            logp = chain.refresh(
                target.layout.flatten(point) if moved or chain.density.map else None
            )
            if not math.isfinite(logp):
                progress.returned = b""
                raise SamplingError(
                    f"The log density is {logp} at the point given to {type(self).__name__}: "
                    "another step or new data moved it outside the support."
                )
        return chain
