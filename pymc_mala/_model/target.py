"""A PyMC model's log density and gradient, as a function of the flat vector."""

import logging
import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.exceptions import SamplingError
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_mala._backend.function import FlatFunction, Graph, compiling
from pymc_mala._compat.distributions import STABILISES_LOOPS, like, stabilised
from pymc_mala._compat.pymc import as_tensor, density_terms
from pymc_mala._compat.threads import exclusive
from pymc_mala._discrete.conditional import Conditional, conditionals
from pymc_mala._discrete.sweeps import BoundSweeps
from pymc_mala._discrete.whole import WholeConditional
from pymc_mala._graph.evaluation import substitute
from pymc_mala._graph.stability import with_stable_loops
from pymc_mala._layout import Layout, Point
from pymc_mala._model.check import DensityCheck, Stage
from pymc_mala._model.density import Density
from pymc_mala._model.indices import ModelIndices
from pymc_mala._model.initial_point import InitialPoint
from pymc_mala._model.reference import Reference
from pymc_mala._model.tall import tall_terms
from pymc_mala._model.variables import MAX_SIZE
from pymc_mala._reparam.mapping import BoundMap, Part

_log = logging.getLogger("pymc.mala")

# A reduced term ties all discrete elements together, which pays only if they are this few.
_FEW_DISCRETE = 64
_NO_GRADIENT = (NotImplementedError, NullTypeGradError)


class _Form(NamedTuple):
    """The compiled density, in the model's own coordinates or under a change of variables."""

    function: FlatFunction
    resolution: float  # the relative precision of its coarsest arithmetic
    parts: Sequence[Part] = ()
    describe: FlatFunction | None = None


class Target:
    """The log density over ``variables``, Jacobians included.

    Its ``layout`` holds the ``continuous`` variables, which the chain moves by gradients, and then
    the ``discrete`` ones.
    """

    def __init__(
        self,
        model: pm.Model,
        variables: Sequence[Any],
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        self.model = model
        self._discrete = [x for x in variables if x in model.discrete_value_vars]
        self._continuous = [x for x in variables if x not in self._discrete]
        self.variables = self._continuous + self._discrete
        self._conditionals: list[Conditional] | None = None
        self.compile_kwargs = compile_kwargs
        self._default_point: tuple[list[Any], Any] | None = None
        self._forms: dict[bool, _Form] = {}
        self._off: set[Stage] = set()
        self._checked: dict[bool, list[object]] = {}  # the data on which each form was checked
        self._indices = ModelIndices(model)
        self._indices.check()  # before PyMC's initial point reads them
        self.example = dict(initial_point or {})
        if any(value.name not in self.example for value in model.value_vars):
            self.example = self.default_point() | self.example
        self.layout, self.continuous, self.discrete = (
            Layout([variable.name for variable in each], self.example)
            for each in (self.variables, self._continuous, self._discrete)
        )
        if not 0 < self.layout.size <= MAX_SIZE:
            raise ValueError(
                f"A step samples from 1 to {MAX_SIZE:,} dimensions, and these variables have "
                f"{self.layout.size:,}."
            )
        self._terms = density_terms(model)
        self._own_terms: dict[Any, Any] = {}
        self._reference: Reference | None = None
        with compiling():
            self._tall = tall_terms(model, self.example)
        self._others = [value for value in model.value_vars if value not in self.variables]

    def compile(self, reparam: bool = False) -> list[str]:
        """Compile the density, and return the names of the variables that it maps.

        This is apart from construction so that refusals come first.
        """
        self._check(reparam)
        parts = self._form(reparam).parts
        return list(dict.fromkeys(part.name for part in parts if part.kind.is_latent))

    def _check(self, reparam: bool) -> bool:
        """Turn off each stage that disagrees with PyMC on today's data. Return whether any did."""
        with compiling():
            self._form(reparam)
            if self._reference is None:
                self._reference = Reference(self.model, [*self._pymcs_terms().values()])
            data, count = self._reference.data(), len(self._off)
            if reparam in self._checked and all(map(operator.is_, data, self._checked[reparam])):
                return False
            check = DensityCheck(
                self._reference, self._gradient_reference, self.continuous, self.example
            )
            while (stage := self._wrong_stage(check, reparam)) is not None:
                stage.warn()
                self._turn_off(self._off | {stage})
            self._checked[reparam] = data
            return len(self._off) > count

    def _turn_off(self, stages: set[Stage]) -> None:
        self._off, self._forms, self._conditionals = stages, {}, None

    def _wrong_stage(self, check: DensityCheck, reparam: bool) -> Stage | None:
        density, off = self._bound(self.example, reparam), self._off
        if check.density_agrees(density):
            trusted = density.sweeps is None or Stage.DISCRETE in off
            return None if trusted or check.sweeps_agree(density, self.discrete) else Stage.DISCRETE
        if density.map is not None and check.density_agrees(self._bound(self.example, False)):
            return Stage.MAPS
        if self._tall and Stage.TALL not in off:
            self._turn_off(off | {Stage.TALL})
            helps = check.density_agrees(self._bound(self.example, False))
            self._turn_off(off)
            if helps:
                return Stage.TALL
        return None if density.program is None else Stage.BACK_END

    def _gradient_reference(self) -> Reference:
        variables = [self.model.values_to_rvs[x] for x in self._continuous]
        return Reference(self.model, [self.model.dlogp(variables)])

    def _form(self, reparam: bool) -> _Form:
        reparam = reparam and Stage.MAPS not in self._off
        if reparam not in self._forms:
            with compiling():
                if reparam not in self._forms:
                    self._forms[reparam] = self._mapped_form() if reparam else self._plain_form()
        return self._forms[reparam]

    def _plain_form(self) -> _Form:
        return self._compiled(self._logp(self._terms), self._continuous, [])

    def _mapped_form(self) -> _Form:
        try:
            from pymc_mala._reparam.compose import compose  # it names many of PyTensor's Ops

            composed = compose(self.model, self._continuous, self._discrete, self.example)
            if composed is not None:
                kept = self._logp([term for term in self._terms if term not in composed.priors])
                terms = [
                    *substitute(kept, composed.values),
                    *composed.priors.values(),
                    composed.log_jacobian,
                ]
                inputs = composed.inputs, composed.parameters
                form = self._compiled(terms, *inputs)
                describe = self._flat_function(composed.description, *inputs)
                return form._replace(parts=composed.parts, describe=describe)
        except Exception as error:
            form = self._form(False)  # raises again if the fault is in the model itself
            _log.info("The model is sampled as it was written, since: %s", error)
            return form
        return self._form(False)

    def _logp(self, terms: Sequence[Any], reduced: bool = True) -> list[Any]:
        tall = self._tall if reduced and Stage.TALL not in self._off else {}
        return [tall[x].logp if x in tall else self._pymcs_terms()[x] for x in terms]

    def _pymcs_terms(self) -> dict[Any, Any]:
        if not self._own_terms:
            logps = [as_tensor(term) for term in self.model.logp(self._terms, sum=False)]
            self._indices.include(logps, self.example)
            self._own_terms = dict(zip(self._terms, logps, strict=True))
        return self._own_terms

    def _compiled(self, terms: list[Any], variables: list[Any], further: list[Any]) -> _Form:
        floats = [x.dtype for x in [*terms, *variables] if x.dtype.startswith("float")]
        total = pt.add(*[term.sum(dtype="float64") for term in terms], 0.0)
        logp = stabilised(total if STABILISES_LOOPS else with_stable_loops([total])[0])
        if any(isinstance(x.type, RandomType) for x in graph_inputs([logp])):
            raise ValueError(
                "The model's log density is random (a Minibatch or a Simulator, say), and a "
                "Metropolis test needs an exact one."
            )
        names = [self.model.values_to_rvs[value].name for value in self._continuous]
        grads = _gradients(logp, variables, names) if variables else []
        function = self._flat_function(
            [logp], variables, further, gradients=[*map(as_tensor, grads)]
        )
        return _Form(function, max(float(np.finfo(dtype).eps) for dtype in floats))

    def _inputs(self) -> dict[Any, Any]:
        """Return what the compiled code takes for each value variable: a shape and a wide type."""
        dtypes = dict.fromkeys(self._continuous, "float64") | dict.fromkeys(self._discrete, "int64")
        return {
            x: pt.tensor(dtype=dtypes.get(x, x.type.dtype), shape=np.shape(self.example[x.name]))
            for x in self.model.value_vars
        }

    def _flat_function(
        self,
        outputs: list[Any],
        pieces: Sequence[Any],
        further: Sequence[Any],
        inputs: dict[Any, Any] | None = None,
        gradients: Sequence[Any] = (),
    ) -> FlatFunction:
        """Compile outputs over the flat vector, the value variables outside it, and ``further``."""
        inputs = inputs or self._inputs()
        values = {x: like(tensor.astype(x.type.dtype), x) for x, tensor in inputs.items()}
        pieces = [inputs.get(x, x) for x in pieces]
        others = [*[inputs[x] for x in self._others + self._discrete], *further]
        results = [x.astype("float64") for x in substitute([*outputs, *gradients], values)]
        graph = Graph(pieces, others, results[: len(outputs)], results[len(outputs) :])
        examples = {new: self.example[x.name] for x, new in inputs.items()}
        example = [
            np.array(examples.get(x, np.zeros(x.type.shape)), x.dtype) for x in (*pieces, *others)
        ]
        return FlatFunction(
            self.model, graph, example, self.compile_kwargs, Stage.BACK_END in self._off
        )

    def _compile_conditionals(self) -> list[Conditional]:
        terms = self._logp(self._terms, reduced=self.discrete.size <= _FEW_DISCRETE)
        inputs, logp = self._inputs(), dict(zip(self._terms, terms, strict=True))

        def compile(outputs: list[Any], accepted: Any) -> FlatFunction:
            return self._flat_function(outputs, self._continuous, [accepted], inputs)

        kind = WholeConditional if Stage.DISCRETE in self._off else Conditional
        return conditionals(self.model, self._discrete, inputs, self.example, logp, compile, kind)

    def check_model(self) -> None:
        """Refuse to go on with a density that the model has outgrown, or with bad indices."""
        if added := [term.name for term in density_terms(self.model) if term not in self._terms]:
            raise ValueError(
                f"The model gained {added} after this step was built. Rebuild the step."
            )
        self._indices.check()

    def has_new_data(self) -> bool:
        """Return whether any data that were reduced have changed since."""
        return any(term.is_stale() for term in self._tall.values())

    def take_up_data(self) -> None:
        """Check today's indices, and reduce today's data."""
        self._indices.check()
        for term in self._tall.values():
            term.renew()

    def bind(self, point: Mapping[str, np.ndarray], reparam: bool = False) -> Density:
        """Return the density for one chain, given the other variables' values in ``point``."""
        self._form(reparam)
        self.take_up_data()
        self._check(reparam)
        return self._bound(point, reparam)

    def check_new_data(self, reparam: bool) -> None:
        """Refuse to go on with a chain, if a stage that it uses disagrees on today's data."""
        if self._check(reparam):
            raise SamplingError("This chain cannot go on with the new data. Start another run.")

    def _bound(self, point: Mapping[str, np.ndarray], reparam: bool) -> Density:
        form = self._form(reparam)
        others = [
            np.array(point[value.name], value.type.dtype, order="C") for value in self._others
        ]
        if changed := [
            x.name
            for x in self._others
            if np.shape(point[x.name]) != np.shape(self.example[x.name])
        ]:
            raise ValueError(
                f"The shapes of {changed} changed after this step was built. Rebuild it."
            )
        names, size = [value.name for value in self._others], self.continuous.size
        values = np.tile(self.discrete.flatten(self.example).astype(np.int64), (2, 1))
        others += self.discrete.views(values[0])
        parameters = np.zeros(form.parts[-1].parameters.stop if form.parts else 0)
        inputs = others + [view for part in form.parts for view in part.views(parameters)]
        density = Density(form.function, inputs, size, names, form.resolution, self)
        if form.describe is not None:
            density.map = BoundMap(form.parts, parameters, density, form.describe, size)
        if self.discrete.size:
            with compiling():
                if self._conditionals is None:
                    self._conditionals = self._compile_conditionals()
            describe = density.map.describe if density.map else None
            arguments = self.discrete, values, others, size, describe
            density.sweeps = BoundSweeps(self._conditionals, *arguments)
        return density

    def default_point(self, seed: Any = 0) -> Point:
        """Return where PyMC starts a chain when it is given no ``initvals``."""
        initvals = list(self.model.rvs_to_initial_values.values())
        with exclusive():
            known, function = self._default_point or ([], None)
            same = len(known) == len(initvals) and all(map(operator.is_, known, initvals))
            if function is None or not same:
                function = InitialPoint(self.model)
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
