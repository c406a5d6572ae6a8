"""A part of a graph as PyMC would have compiled it, for what the back end leaves to PyTensor."""

import functools
from collections.abc import Sequence
from typing import Any

import pymc as pm
from pytensor.compile import Function, In
from pytensor.graph.basic import Variable

from pymc_mala._compat.pymc import compile_for_model
from pymc_mala._compat.threads import compiling
from pymc_mala._graph.evaluation import substitute


class InDefaultMode:
    """It is compiled when it is first called. It may change the inputs that are ``spent``."""

    def __init__(
        self,
        model: pm.Model,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        spent: Sequence[Variable] = (),
    ) -> None:
        self._model, self._inputs, self._outputs, self._spent = model, inputs, outputs, spent

    @functools.cached_property
    def _function(self) -> Function:
        new = {x: x.type() for x in self._inputs}
        inputs = [In(new[x], mutable=x in self._spent) for x in self._inputs]
        options = {"on_unused_input": "ignore", "accept_inplace": True, "trust_input": True}
        with compiling():
            outputs = substitute(self._outputs, new)
            return compile_for_model(self._model, inputs, outputs, None, **options)

    def __call__(self, *values: Any) -> list[Any]:
        return self._function(*values)
