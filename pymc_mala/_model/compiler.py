"""Build and compile the graphs of a step's log density, with or without a change of variables."""

import logging
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pymc_mala._backend.context import UnsupportedError
from pymc_mala._backend.function import FlatFunction, Graph
from pymc_mala._compat.distributions import STABILISES_LOOPS, like, stabilised
from pymc_mala._compat.pymc import as_tensor, density_terms
from pymc_mala._compat.threads import compiling
from pymc_mala._discrete.conditional import Conditional, conditionals
from pymc_mala._discrete.whole import WholeConditional
from pymc_mala._faults import report_fault
from pymc_mala._graph.cholesky import with_factors_by_halves
from pymc_mala._graph.evaluation import UnreadableError, substitute
from pymc_mala._graph.late_rewrites import with_late_rewrites
from pymc_mala._graph.ode import rejecting_failures, solver_resolution, with_own_solutions
from pymc_mala._graph.routines import without_own_gradients
from pymc_mala._graph.stability import with_stable_loops
from pymc_mala._layout import Point
from pymc_mala._model.form import Form, Stage
from pymc_mala._model.indices import ModelIndices
from pymc_mala._model.tall import tall_terms
from pymc_mala._reparam.reparameterisation import Placement

_log = logging.getLogger("pymc.mala")

# A reduced term ties all discrete elements together, which pays only if they are this few.
_FEW_DISCRETE = 64
_NO_GRADIENT = (NotImplementedError, NullTypeGradError)


class CompiledDensity(NamedTuple):
    """The compiled density, in the model's own coordinates or under a change of variables."""

    function: FlatFunction
    resolution: float  # the relative precision of its coarsest arithmetic
    placements: Sequence[Placement] = ()
    quantities: FlatFunction | None = None


class Compiler:
    """It compiles each form when first asked, and keeps it.

    Each takes the ``continuous`` value variables as its position. Its further inputs are the
    ``others``, which other steps own, then the ``discrete`` ones, and then any map's parameters.
    """

    def __init__(
        self,
        model: pm.Model,
        continuous: list[Variable],
        discrete: list[Variable],
        example: Point,
        indices: ModelIndices,
        compile_kwargs: Mapping[str, object] | None,
    ) -> None:
        self.model, self.continuous, self.discrete = model, continuous, discrete
        self.others = [x for x in model.value_vars if x not in continuous + discrete]
        self.terms = density_terms(model)
        self._example, self._indices, self._compile_kwargs = example, indices, compile_kwargs
        self._pymcs_terms: dict[TensorVariable, TensorVariable] = {}
        with compiling():
            self.tall = tall_terms(model, example)
        self._densities: dict[Form, CompiledDensity] = {}
        self._conditionals: dict[Form, list[Conditional]] = {}

    def density(self, form: Form) -> CompiledDensity:
        """Return the density in a form."""
        with compiling():
            if form not in self._densities:
                self._densities[form] = (self._mapped if form.has(Stage.MAPS) else self._plain)(
                    form
                )
            return self._densities[form]

    def _plain(self, form: Form) -> CompiledDensity:
        return self._compiled(form, self._logp(form, self.terms), self.continuous, [])

    def _mapped(self, form: Form) -> CompiledDensity:
        from pymc_mala._reparam.compose import compose  # it names many of PyTensor's Ops

        try:
            composed = compose(self.model, self.continuous, self.discrete, self._example, form.only)
            if composed is not None:
                kept = self._logp(form, [x for x in self.terms if x not in composed.priors])
                terms = [
                    *substitute(kept, composed.values),
                    *composed.priors.values(),
                    composed.log_jacobian,
                ]
                inputs = composed.inputs, composed.parameters
                density = self._compiled(form, terms, *inputs, composed.has_branches)
                outputs = [pt.constant(0.0), *composed.quantities]
                quantities = self._flat_function(form, outputs, *inputs)
                return density._replace(placements=composed.placements, quantities=quantities)
        except Exception as error:
            self.density(form.without(Stage.MAPS))  # which raises if the fault is in the model
            if isinstance(error, UnreadableError | UnsupportedError):
                _log.info("The model is sampled as it was written, since %s.", error)
            else:
                report_fault("The model is sampled as it was written", error)
        return self.density(form.without(Stage.MAPS))

    def _logp(self, form: Form, terms: Sequence[TensorVariable]) -> list[TensorVariable]:
        tall = self.tall if form.has(Stage.TALL) else {}
        return [tall[x].logp if x in tall else self.pymcs_terms()[x] for x in terms]

    def pymcs_terms(self) -> dict[TensorVariable, TensorVariable]:
        """Return the log density of each random variable and Potential, as PyMC builds it."""
        if not self._pymcs_terms:
            logps = [as_tensor(term) for term in self.model.logp(self.terms, sum=False)]
            self._indices.include(logps, self._example)
            self._pymcs_terms = dict(zip(self.terms, rejecting_failures(logps), strict=True))
        return self._pymcs_terms

    def _compiled(
        self,
        form: Form,
        terms: list[TensorVariable],
        variables: list[Variable],
        further: list[TensorVariable],
        without_nan: bool = False,
    ) -> CompiledDensity:
        floats = [x.dtype for x in [*terms, *variables] if x.dtype.startswith("float")]
        total = pt.add(*[term.sum(dtype="float64") for term in terms], 0.0)
        logp = stabilised(total if STABILISES_LOOPS else with_stable_loops([total])[0])
        if any(isinstance(x.type, RandomType) for x in graph_inputs([logp])):
            raise ValueError(
                "The model's log density is random (a Minibatch or a Simulator, say), and a "
                "Metropolis test needs an exact one."
            )
        names = [self.model.values_to_rvs[value].name for value in self.continuous]
        if form.has(Stage.BACK_END):
            [logp] = with_late_rewrites([logp], lambda graphs: [*map(stabilised, graphs)])
        # JAX cannot slice at a computed place.
        if form.has(Stage.BACK_END) and "mode" not in (self._compile_kwargs or {}):
            example = {x: self._example[x.name] for x in self.model.value_vars}
            logp = with_factors_by_halves(logp, example)
        [logp] = with_own_solutions([logp], steers=True)
        grads = _gradients(logp, variables, names) if variables else []
        logp, *grads = without_own_gradients([logp, *grads])
        if without_nan:  # any finite gradient keeps the chain exact
            grads = [pt.where(pt.isnan(x), 0.0, x) for x in map(as_tensor, grads)]
        function = self._flat_function(
            form, [logp], variables, further, gradients=[*map(as_tensor, grads)]
        )
        rounding = max(float(np.finfo(dtype).eps) for dtype in floats)
        return CompiledDensity(function, max(rounding, solver_resolution([logp])))

    def _inputs(self) -> dict[Variable, TensorVariable]:
        """Return what the compiled code takes for each value variable: a shape and a wide type."""
        dtypes = dict.fromkeys(self.continuous, "float64") | dict.fromkeys(self.discrete, "int64")
        return {
            x: pt.tensor(dtype=dtypes.get(x, x.type.dtype), shape=np.shape(self._example[x.name]))
            for x in self.model.value_vars
        }

    def _flat_function(
        self,
        form: Form,
        outputs: list[TensorVariable],
        pieces: Sequence[Variable],
        further: Sequence[TensorVariable],
        inputs: dict[Variable, TensorVariable] | None = None,
        gradients: Sequence[TensorVariable] = (),
    ) -> FlatFunction:
        """Compile outputs over the flat vector, the value variables outside it, and ``further``."""
        inputs = inputs or self._inputs()
        values = {x: like(tensor.astype(x.type.dtype), x) for x, tensor in inputs.items()}
        pieces = [inputs.get(x, x) for x in pieces]
        others = [*[inputs[x] for x in self.others + self.discrete], *further]
        results = [x.astype("float64") for x in substitute([*outputs, *gradients], values)]
        graph = Graph(pieces, others, results[: len(outputs)], results[len(outputs) :])
        examples = {new: self._example[x.name] for x, new in inputs.items()}
        example = [
            np.array(examples.get(x, np.zeros(x.type.shape)), x.dtype) for x in (*pieces, *others)
        ]
        return FlatFunction(
            self.model, graph, example, self._compile_kwargs, not form.has(Stage.BACK_END)
        )

    def conditionals(self, form: Form) -> list[Conditional]:
        """Return the terms that each discrete variable touches. No map enters into them."""
        with compiling():
            if (form := form.without(Stage.MAPS)) not in self._conditionals:
                self._conditionals[form] = self._compile_conditionals(form)
            return self._conditionals[form]

    def _compile_conditionals(self, form: Form) -> list[Conditional]:
        size = sum(np.size(self._example[x.name]) for x in self.discrete)
        terms = self._logp(form if size <= _FEW_DISCRETE else form.without(Stage.TALL), self.terms)
        inputs, logp = self._inputs(), dict(zip(self.terms, terms, strict=True))

        def compile(outputs: list[TensorVariable], accepted: TensorVariable) -> FlatFunction:
            return self._flat_function(form, outputs, self.continuous, [accepted], inputs)

        kind = Conditional if form.has(Stage.DISCRETE) else WholeConditional
        return conditionals(self.model, self.discrete, inputs, self._example, logp, compile, kind)


def _gradients(
    logp: TensorVariable, variables: Sequence[Variable], names: Sequence[str]
) -> list[Variable]:
    def gradients(variables: Sequence[Variable]) -> list[Variable]:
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
