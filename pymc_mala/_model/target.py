"""A PyMC model's log density and gradient, as a function of the flat vector."""

import functools
import operator
from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable

from pymc_mala._compat.pymc import density_terms
from pymc_mala._compat.threads import compiling, exclusive
from pymc_mala._graph.data import DataVersion, data_of
from pymc_mala._layout import Layout, Point
from pymc_mala._model.check import DensityCheck
from pymc_mala._model.compiler import Compiler
from pymc_mala._model.density import Density
from pymc_mala._model.form import UNMAPPED, Form
from pymc_mala._model.indices import ModelIndices
from pymc_mala._model.initial_point import InitialPoint
from pymc_mala._model.multistart import Multistart
from pymc_mala._model.variables import angles_of, check_declared_size, check_size, is_discrete
from pymc_mala._reparam.reparameterisation import Placement


def latent_names(placements: Sequence[Placement]) -> list[str]:
    """Return the names of the latent variables that these maps are for."""
    blocks = [each.block for each in placements if each.block.is_latent]
    return list(dict.fromkeys(x.name for block in blocks for x in block.variables))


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
        discrete = [x for x in variables if is_discrete(x)]
        continuous = [x for x in variables if x not in discrete]
        self.variables, self.compile_kwargs = continuous + discrete, compile_kwargs
        self._default_point: tuple[list[object], InitialPoint] | None = None
        self._checked: dict[Form, tuple[DataVersion, Form]] = {}
        check_declared_size(model, variables)
        self._indices = ModelIndices(model)
        self._indices.check()  # before PyMC's initial point reads them
        self.example = dict(initial_point or {})
        if any(value.name not in self.example for value in model.value_vars):
            self.example = self.default_point() | self.example
        self.layout, self.continuous, self.discrete = (
            Layout([variable.name for variable in each], self.example)
            for each in (self.variables, continuous, discrete)
        )
        check_size(self.layout.size)
        self.angles = angles_of(model, self.continuous)
        self.compiler = Compiler(
            model, continuous, discrete, self.example, self._indices, compile_kwargs
        )

    def compile(self, form: Form = UNMAPPED) -> list[str]:
        """Compile the density, and return the names of the variables that it maps.

        This is apart from construction so that refusals come first.
        """
        return latent_names(self.compiler.density(self.checked(form)).placements)

    def bind(self, point: Mapping[str, np.ndarray], form: Form = UNMAPPED) -> Density:
        """Return the density for one chain, given the other variables' values in ``point``."""
        return self._bound(point, self.checked(form))

    @functools.cached_property
    def check(self) -> DensityCheck:
        """What compares a density with PyMC's."""
        return DensityCheck(self.model, self.compiler.pymcs_terms(), self.continuous, self.discrete)

    @functools.cached_property
    def multistart(self) -> Multistart | None:
        """What searches for modes, unless discrete variables or other steps rule that out."""
        is_alone = self.continuous.size and not (self.discrete.size or self.compiler.others)
        with compiling():
            return Multistart(self) if is_alone else None

    @functools.cached_property
    def data(self) -> list[SharedVariable]:
        """The shared variables that the density reads."""
        return data_of(list(self.compiler.pymcs_terms().values()))

    def checked(self, wanted: Form) -> Form:
        """Take up today's data. Return a form, less the stages that disagree with PyMC on them."""
        with compiling():
            if wanted not in self._checked or not self._checked[wanted][0].is_current():
                self.compiler.density(form := wanted)
                self._indices.check()
                for term in self.compiler.tall.values():
                    term.renew()
                while fault := self.check.near_start(self._bound(self.example, form), self.example):
                    fault.stage.warn(fault.error)
                    form = form.without(fault.stage)
                self._checked[wanted] = self._checked[form] = DataVersion(self.data), form
            return self._checked[wanted][1]

    def check_model(self) -> None:
        """Refuse to go on with a density that the model has outgrown, or with bad indices."""
        if added := [
            term.name for term in density_terms(self.model) if term not in self.compiler.terms
        ]:
            raise ValueError(
                f"The model gained {added} after this step was built. Rebuild the step."
            )
        self._indices.check()

    def _bound(self, point: Mapping[str, np.ndarray], form: Form) -> Density:
        fixed = self.compiler.others
        if changed := [
            x.name for x in fixed if np.shape(point[x.name]) != np.shape(self.example[x.name])
        ]:
            raise ValueError(
                f"The shapes of {changed} changed after this step was built. Rebuild it."
            )
        others = {x.name: np.array(point[x.name], x.type.dtype, order="C") for x in fixed}
        values = np.tile(self.discrete.flatten(self.example).astype(np.int64), (2, 1))
        return Density(self, form, others, values)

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
