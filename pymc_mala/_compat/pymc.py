"""What this package needs from PyMC's internals, alike for PyMC 5 and 6."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import StartDict
from pymc.step_methods.compound import BlockedStep
from pymc.step_methods.hmc.quadpotential import QuadPotential
from pymc.util import get_untransformed_name, is_transformed_name
from pytensor.compile import Function, Mode
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable
from rich.progress import TextColumn
from rich.table import Column

from pymc_mala._compat.lookup import first_missing, private

# Starting values for all chains, or for each.
InitVals: TypeAlias = StartDict | Sequence[StartDict | None] | None

_find_observations = private("pymc.backends.arviz.find_observations")
_find_constants = private("pymc.backends.arviz.find_constants")
_by_variable = private("pymc.initial_point.convert_str_to_rv_dict")
_initial_expression = private("pymc.initial_point.make_initial_point_expression")
_initial_function = private("pymc.initial_point.make_initial_point_fn")
_default_transform = private("pymc.distributions.transforms._default_transform")
_SAMPLE_CODE = inspect.unwrap(pm.sample).__code__


def as_tensor(variable: Variable) -> TensorVariable:
    """Return a plain tensor, also for a variable with named dimensions."""
    return pt.as_tensor(variable, allow_xtensor_conversion=True)


def density_terms(model: pm.Model) -> list[Variable]:
    """Return the random variables and potentials that make up the log density, each once.

    PyMC 5's ``sample_posterior_predictive`` leaves further entries in ``observed_RVs``.
    """
    variables = [variable for variable in model.basic_RVs if variable in model.rvs_to_values]
    return list(dict.fromkeys(variables + model.potentials))


def has_default_transform(model: pm.Model, variable: Variable) -> bool:
    """Return whether a variable has the transform that PyMC gives it unasked, or none."""
    own, default = (
        model.rvs_to_transforms[variable],
        _default_transform(variable.owner.op, variable),
    )
    return own is None or own is default


def without_initvals(model: pm.Model) -> pm.Model:
    """Return a view of the model that PyMC will copy: it has no initial values, and no parent."""
    view = object.__new__(type(model))
    vars(view).update(vars(model), rvs_to_initial_values=dict.fromkeys(model.rvs_to_initial_values))
    view._parent = None
    return view


def compile_for_model(
    model: pm.Model,
    inputs: Sequence[Variable],
    outputs: Sequence[Variable],
    mode: Mode | str | None,
    **options: object,
) -> Function:
    """Compile as PyMC does, so that a failed parameter check gives −inf."""
    with model:
        return pm.compile(list(inputs), list(outputs), mode=mode, **options)


def initial_point_graphs(model: pm.Model, initvals: StartDict | None) -> list[Variable]:
    """Return a graph for the transformed start of each free variable, with no jitter."""
    return _initial_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values | _by_variable(model, initvals or {}),
        jitter_rvs=set(),
        default_strategy="support_point",
        return_transformed=True,
    )


def initial_point_function(
    model: pm.Model, initvals: StartDict | None
) -> Callable[[int], dict[str, np.ndarray]]:
    """Return PyMC's own function from a seed to a start, with no jitter."""
    return _initial_function(model=model, overrides=initvals)


def is_untuned(potential: QuadPotential) -> bool:
    """Return whether a potential adapts, and has seen no draw in this process."""
    return getattr(potential, "_n_samples", None) == 0


def named_in_initvals(model: pm.Model, initvals: InitVals, chains: int = 1) -> list[set[str]]:
    """Return, for each chain, the names of the random variables that ``initvals`` sets."""

    def name_of(key: Variable | str) -> str:
        name = key if isinstance(key, str) else key.name
        name = get_untransformed_name(name) if is_transformed_name(name) else name
        is_short = name not in model.named_vars and name in model  # it lacks the model's prefix
        return model.name_for(name) if is_short else name

    per_chain = initvals if isinstance(initvals, Sequence) else [initvals] * chains
    return [set(map(name_of, values or ())) for values in per_chain]


class StepBase(BlockedStep):
    """A step that shows statistics in PyMC's progress bar, and knows ``pm.sample``'s initvals."""

    # The variables that initvals sets in every chain.
    _named_in_initvals: frozenset[str] = frozenset()

    # For each statistic: its column's header, and its format.
    _progress_columns: ClassVar[dict[str, tuple[str, str]]]

    @property
    def vars(self) -> list[Variable]:
        """The value variables that the step samples."""
        # pm.sample never tells a step about initvals, and one that equals the default could not be
        # told from none. It does ask every step for its variables, so its argument is read then.
        frame = inspect.currentframe()
        while frame is not None and frame.f_code is not _SAMPLE_CODE:
            frame = frame.f_back
        if frame is not None:
            model = pm.modelcontext(frame.f_locals["model"])
            named = named_in_initvals(model, frame.f_locals["initvals"] or None)
            self._named_in_initvals = frozenset(set.intersection(*named))
        return self._vars

    @vars.setter
    def vars(self, variables: list[Variable]) -> None:
        self._vars = variables

    @classmethod
    def _progressbar_config(
        cls, n_chains: int = 1
    ) -> tuple[list[TextColumn], dict[str, list[int]]]:
        columns = [
            TextColumn(f"{{task.fields[{name}]:{form}}}", table_column=Column(header, ratio=1))
            for name, (header, form) in cls._progress_columns.items()
        ]
        return columns, {name: [0] * n_chains for name in cls._progress_columns}

    @classmethod
    def _make_progressbar_update_functions(cls) -> tuple[Callable[..., dict[str, object]]]:
        def update(stats: Mapping[str, object]) -> dict[str, object]:
            columns = {name: stats[name] for name in cls._progress_columns}
            return {**columns, "failing": stats["diverging"]}

        return (update,)


def fixed_groups(model: pm.Model) -> dict[str, dict[str, np.ndarray]]:
    """Return the arrays of the ``observed_data`` and ``constant_data`` groups."""
    if (missing := first_missing(_find_observations, _find_constants)) is not None:
        missing.warn("The result is built through ArviZ, which is slower.")
        idata = pm.to_inference_data(prior={}, model=model)
        groups = {name: getattr(idata, name, None) for name in ("observed_data", "constant_data")}
        return {
            name: {} if group is None else {k: v.values for k, v in group.data_vars.items()}
            for name, group in groups.items()
        }
    return {"observed_data": _find_observations(model), "constant_data": _find_constants(model)}
