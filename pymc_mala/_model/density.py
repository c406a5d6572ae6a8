"""A PyMC model's log density and gradient, as a function of the flat vector."""

import functools
import logging
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_mala._compat.distributions import like, make_initial_point_fn, stabilised
from pymc_mala._compat.pymc import as_tensor, compile_for_model, density_terms
from pymc_mala._compat.threads import exclusive
from pymc_mala._compiler.evaluation import substitute
from pymc_mala._compiler.function import BoundFunction, FlatFunction, compiling
from pymc_mala._model.indices import ModelIndices
from pymc_mala._model.latent.mapping import BoundMap, Part
from pymc_mala._model.layout import MAX_SIZE, Layout, Point

_log = logging.getLogger("pymc.mala")

# Raised by a density at points where it is not defined. Any other error is the user's to see.
_OUTSIDE_SUPPORT = (np.linalg.LinAlgError, ArithmeticError)
_NO_GRADIENT = (NotImplementedError, NullTypeGradError)


class Density(BoundFunction):
    """One chain's view of the log density, with other steps' variables held fixed."""

    resolution: float
    is_conditional: bool
    map: BoundMap | None = None
    _names: list[str]  # of the other steps' variables
    _check_indices: Callable[[], None]

    def update(self, point: Mapping[str, np.ndarray]) -> bool:
        """Take up other variables' values and new data. Return whether either may have changed."""
        for name, value in zip(self._names, self.others, strict=False):
            value[...] = point[name]
        if not self.is_stale() and not (self.map and self.map.describe.is_stale()):
            return self.is_conditional
        self._check_indices()
        self.bind_data()
        if self.map:
            self.map.describe.bind_data()
        return True

    def through_python(self, position: np.ndarray, out: np.ndarray) -> float:
        self.table[0] = 0
        if np.isfinite(position).all():
            try:
                with np.errstate(all="ignore"):
                    return super().through_python(position, out)
            except _OUTSIDE_SUPPORT:
                pass
        out[:] = np.nan
        return np.nan


class _Form(NamedTuple):
    """The compiled density, in the model's own coordinates or under a change of variables."""

    function: FlatFunction
    resolution: float  # the relative precision of its coarsest arithmetic
    parts: Sequence[Part] = ()
    describe: FlatFunction | None = None


class Target:
    """The log density over ``variables``, Jacobians included."""

    def __init__(
        self,
        model: pm.Model,
        variables: Sequence[Any],
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        self.model = model
        self.variables = list(variables)
        self.compile_kwargs = compile_kwargs
        self._default_point: tuple[list[Any], Any] | None = None
        self._forms: dict[bool, _Form] = {}
        self._indices = ModelIndices(model)
        self._indices.check()  # before PyMC's initial point reads them
        self.example = dict(initial_point or {})
        if any(value.name not in self.example for value in model.value_vars):
            self.example = self.default_point() | self.example
        self.layout = Layout([variable.name for variable in variables], self.example)
        if not 0 < self.layout.size <= MAX_SIZE:
            raise ValueError(
                f"A step samples from 1 to {MAX_SIZE:,} dimensions, and these variables have "
                f"{self.layout.size:,}."
            )
        self._terms = density_terms(model)
        self._others = [value for value in model.value_vars if value not in self.variables]

    def compile(self, reparam: bool = False) -> list[str]:
        """Compile the density, and return the names of the variables that it maps.

        This is apart from construction so that refusals come first.
        """
        return list(dict.fromkeys(part.name for part in self._form(reparam).parts))

    def _form(self, reparam: bool) -> _Form:
        if reparam not in self._forms:
            with compiling():
                if reparam not in self._forms:
                    self._forms[reparam] = self._mapped_form() if reparam else self._plain_form()
        return self._forms[reparam]

    def _plain_form(self) -> _Form:
        return self._compiled(self._logp(self._terms), self.variables, self._others)

    def _mapped_form(self) -> _Form:
        try:
            from pymc_mala._model.latent.compose import compose  # it names many of PyTensor's Ops

            composed = compose(self.model, self.variables, self.layout, self.example)
            if composed is not None:
                kept = self._logp([term for term in self._terms if term not in composed.priors])
                terms = [*substitute(kept, composed.values), *composed.priors.values()]
                others = [*self._others, *composed.parameters]
                form = self._compiled(terms, composed.inputs, others)
                describe = self.flat_function(composed.description, composed.inputs, others)
                return form._replace(parts=composed.parts, describe=describe)
        except Exception as error:
            form = self._form(False)  # raises again if the fault is in the model itself
            _log.info("The model is sampled as it was written, since: %s", error)
            return form
        return self._form(False)

    def _logp(self, terms: Sequence[Any]) -> list[Any]:
        logps = [as_tensor(term) for term in self.model.logp(terms, sum=False)] if terms else []
        self._indices.include(logps, self.example)
        return logps

    def _compiled(self, terms: list[Any], variables: list[Any], others: list[Any]) -> _Form:
        floats = [x.dtype for x in [*terms, *variables] if x.dtype.startswith("float")]
        logp = stabilised(pt.add(*[term.sum(dtype="float64") for term in terms], 0.0))
        if any(isinstance(x.type, RandomType) for x in graph_inputs([logp])):
            raise ValueError(
                "The model's log density is random (a Minibatch or a Simulator, say), and a "
                "Metropolis test needs an exact one."
            )
        names = [self.model.values_to_rvs[value].name for value in self.variables]
        grads = _gradients(logp, variables, names)
        function = self.flat_function([logp, *map(as_tensor, grads)], variables, others)
        return _Form(function, max(float(np.finfo(dtype).eps) for dtype in floats))

    def flat_function(
        self, outputs: list[Any], variables: Sequence[Any], others: Sequence[Any]
    ) -> FlatFunction:
        """Compile outputs over the flat vector, which holds ``variables``, and over ``others``."""
        pieces, values = list(variables), {}
        for i, x in enumerate(variables):
            if x in self.model.values_to_rvs:  # any other is already a piece
                pieces[i] = pt.tensor(x.name, dtype="float64", shape=np.shape(self.example[x.name]))
                values[x] = like(pieces[i].astype(x.type.dtype), x)
        compile = functools.partial(compile_for_model, self.model)
        outputs = substitute(outputs, values)
        return FlatFunction(compile, pieces, others, outputs, self.compile_kwargs)

    def check_model(self) -> None:
        """Refuse to go on with a density that the model has outgrown, or with bad indices."""
        if added := [term.name for term in density_terms(self.model) if term not in self._terms]:
            raise ValueError(
                f"The model gained {added} after this step was built. Rebuild the step."
            )
        self._indices.check()

    def bind(self, point: Mapping[str, np.ndarray], reparam: bool = False) -> Density:
        """Return the density for one chain, given the other variables' values in ``point``."""
        form = self._form(reparam)
        self._indices.check()
        others = [
            np.array(point[value.name], value.type.dtype, order="C") for value in self._others
        ]
        if form.describe is not None:
            parameters = np.zeros(form.parts[-1].parameters.stop)
            others += [view for part in form.parts for view in part.views(parameters)]
        density = Density(form.function, others, self.layout.size)
        density.resolution, density.is_conditional = form.resolution, bool(self._others)
        density._names = [value.name for value in self._others]
        density._check_indices = self._indices.check
        if form.describe is not None:
            density.map = BoundMap(form.parts, parameters, density, form.describe, self.layout.size)
        return density

    def default_point(self, seed: Any = 0) -> Point:
        """Return where PyMC starts a chain when it is given no ``initvals``."""
        initvals = list(self.model.rvs_to_initial_values.values())
        with exclusive():
            known, function = self._default_point or ([], None)
            if len(known) != len(initvals) or any(map(operator.is_not, known, initvals)):
                function = make_initial_point_fn(model=self.model)
                self._default_point = initvals, function
            return function(seed)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_default_point": None}


def _gradients(logp: Any, variables: Sequence[Any], names: Sequence[str]) -> list[Any]:
    def gradients(variables: Sequence[Any]) -> Any:
        return pytensor.grad(logp, variables, disconnected_inputs="ignore")

    try:
        return gradients(variables)
    except _NO_GRADIENT as error:
        with_gradient, without = [], []
        for variable, name in zip(variables, names, strict=True):
            try:
                gradients([variable])
                with_gradient.append(name)
            except _NO_GRADIENT:
                without.append(name)
        steps = [f"MALA([{', '.join(with_gradient)}])"] if with_gradient else []
        steps.append(f"pm.Slice([{', '.join(without)}])")
        raise ValueError(
            f"The log density has no gradient with respect to {', '.join(map(repr, without))}. "
            f"Give the Op a gradient, or split the model: pm.sample(step=[{', '.join(steps)}])."
        ) from error
