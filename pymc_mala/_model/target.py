"""A PyMC model's log density and gradient, as a function of the flat vector."""

import operator
from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Variable

from pymc_mala._backend.function import FlatFunction, compiling
from pymc_mala._compat.pymc import density_terms
from pymc_mala._compat.threads import exclusive
from pymc_mala._discrete.sweeps import BoundSweeps
from pymc_mala._graph.data import DataVersion, WatchedData, data_of
from pymc_mala._layout import Layout, Point
from pymc_mala._model.check import DensityCheck, Stage
from pymc_mala._model.compiler import Compiler
from pymc_mala._model.density import Density
from pymc_mala._model.indices import ModelIndices
from pymc_mala._model.initial_point import InitialPoint
from pymc_mala._model.reference import Reference
from pymc_mala._model.variables import MAX_SIZE
from pymc_mala._reparam.reparameterisation import Reparameterisation, Selection


class Target:
    """The log density over ``variables``, Jacobians included.

    Its ``layout`` holds the ``continuous`` variables, which the chain moves by gradients, and then
    the ``discrete`` ones.
    """

    def __init__(
        self,
        model: pm.Model,
        variables: Sequence[Variable],
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, object] | None = None,
    ) -> None:
        self.model = model
        discrete = [x for x in variables if x in model.discrete_value_vars]
        continuous = [x for x in variables if x not in discrete]
        self.variables, self.compile_kwargs = continuous + discrete, compile_kwargs
        self._default_point: tuple[list[object], InitialPoint] | None = None
        self._checked: dict[bool | Selection, DataVersion] = {}  # the data, for each form
        self._indices = ModelIndices(model)
        self._indices.check()  # before PyMC's initial point reads them
        self.example = dict(initial_point or {})
        if any(value.name not in self.example for value in model.value_vars):
            self.example = self.default_point() | self.example
        self.layout, self.continuous, self.discrete = (
            Layout([variable.name for variable in each], self.example)
            for each in (self.variables, continuous, discrete)
        )
        if not 0 < self.layout.size <= MAX_SIZE:
            raise ValueError(
                f"A step samples from 1 to {MAX_SIZE:,} dimensions, and these variables have "
                f"{self.layout.size:,}."
            )
        self._reference: Reference | None = None
        self.compiler = Compiler(
            model, continuous, discrete, self.example, self._indices, compile_kwargs
        )

    def compile(self, reparam: bool = False) -> list[str]:
        """Compile the density, and return the names of the variables that it maps.

        This is apart from construction so that refusals come first.
        """
        self._check(reparam)
        blocks = [each.block for each in self.compiler.form(reparam).placements]
        return list(
            dict.fromkeys(x.name for block in blocks if block.is_latent for x in block.variables)
        )

    def _check(self, reparam: bool | Selection) -> bool:
        """Turn off each stage that disagrees with PyMC on today's data. Return whether any did."""
        compiler = self.compiler

        def without(stages: frozenset[Stage], mapped: bool) -> Density:
            if stages != compiler.off:
                compiler.turn_off(stages)
            return self._bound(self.example, mapped and reparam)

        with compiling():
            compiler.form(reparam)
            if self._reference is None:
                self._reference = Reference(self.model, [*compiler.pymcs_terms().values()])
            if reparam in self._checked and self._checked[reparam].is_current():
                return False
            data, before = self._reference.data(), compiler.off
            layouts = self.continuous, self.discrete
            check = DensityCheck(self._reference, self._gradient_reference, *layouts, self.example)
            off = before
            while (stage := check.wrong_stage(without, off, bool(compiler.tall))) is not None:
                stage.warn()
                off |= {stage}
            if off != compiler.off:
                compiler.turn_off(off)
            self._checked[reparam] = data
            return off != before

    def _gradient_reference(self) -> Reference:
        variables = [self.model.values_to_rvs[x] for x in self.compiler.continuous]
        return Reference(self.model, [self.model.dlogp(variables)])

    def check_model(self) -> None:
        """Refuse to go on with a density that the model has outgrown, or with bad indices."""
        if added := [
            term.name for term in density_terms(self.model) if term not in self.compiler.terms
        ]:
            raise ValueError(
                f"The model gained {added} after this step was built. Rebuild the step."
            )
        self._indices.check()

    def watch_data(self) -> WatchedData:
        """Return the version of today's data."""
        return WatchedData(data_of([*self.compiler.pymcs_terms().values()]))

    def take_up_data(self) -> None:
        """Check today's indices, and reduce today's data."""
        self._indices.check()
        for term in self.compiler.tall.values():
            term.renew()

    def bind(self, point: Mapping[str, np.ndarray], reparam: bool | Selection = False) -> Density:
        """Return the density for one chain, given the other variables' values in ``point``."""
        self.compiler.form(reparam)
        self.take_up_data()
        self._check(reparam)
        return self._bound(point, reparam)

    def plain_function(self) -> FlatFunction:
        """Return the density of the model as it was written, checked against PyMC."""
        self._check(False)
        return self.compiler.form(False).function

    def check_new_data(self, reparam: bool | Selection) -> None:
        """Refuse to go on with a chain, if a stage that it uses disagrees on today's data."""
        if self._check(reparam):
            raise SamplingError("This chain cannot go on with the new data. Start another run.")

    def _bound(self, point: Mapping[str, np.ndarray], reparam: bool | Selection) -> Density:
        form, fixed = self.compiler.form(reparam), self.compiler.others
        if changed := [
            x.name for x in fixed if np.shape(point[x.name]) != np.shape(self.example[x.name])
        ]:
            raise ValueError(
                f"The shapes of {changed} changed after this step was built. Rebuild it."
            )
        others = [np.array(point[x.name], x.type.dtype, order="C") for x in fixed]
        values = np.tile(self.discrete.flatten(self.example).astype(np.int64), (2, 1))
        others += self.discrete.views(values[0])
        size, chain_map = self.continuous.size, None
        if form.quantities is not None:
            chain_map = Reparameterisation(form.placements, form.quantities, others, size)
        inputs, names = chain_map.inputs if chain_map else others, [x.name for x in fixed]
        density = Density(form.function, inputs, size, names, form.resolution, self)
        density.map, density.reparam = chain_map, reparam
        if self.discrete.size:
            to_model = chain_map.quantities if chain_map else None
            arguments = self.discrete, values, others, size, to_model
            density.sweeps = BoundSweeps(self.compiler.conditionals(), *arguments)
        return density

    def default_point(self, seed: int = 0) -> Point:
        """Return where PyMC starts a chain when it is given no ``initvals``."""
        initvals = list(self.model.rvs_to_initial_values.values())
        with exclusive():
            known, function = self._default_point or ([], None)
            same = len(known) == len(initvals) and all(map(operator.is_, known, initvals))
            if function is None or not same:
                function = InitialPoint(self.model)
                self._default_point = initvals, function
            return function(seed)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_default_point": None}
