"""The index checks of a model: of the graph that the user wrote, and of its log density."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_mala._compat.pymc import as_tensor, density_terms
from pymc_mala._compat.threads import exclusive
from pymc_mala._graph.index_checks import IndexChecks


class ModelIndices:
    """Checks that run when data are bound or changed, and never at a gradient."""

    def __init__(self, model: pm.Model) -> None:
        self._model = model
        self._written: tuple[int, IndexChecks] | None = None
        self._densities: list[IndexChecks] = []
        self._examples: dict[Variable, np.ndarray] = {}

    def include(self, terms: Sequence[Variable], example: Mapping[str, np.ndarray]) -> None:
        """Check terms of the log density too, which may index in a distribution's own ``logp``."""
        self._examples = {
            value: np.asarray(example[value.name]) for value in self._model.value_vars
        }
        self._densities.append(IndexChecks(terms, self._name_of))
        self._densities[-1].check(self._examples)

    def check(self) -> None:
        """Raise an ``IndexError`` that names the variable, if today's data hold a bad index."""
        model = self._model
        with exclusive():
            if self._written is None or self._written[0] != len(model.named_vars):
                outputs = [as_tensor(x) for x in (*density_terms(model), *model.deterministics)]
                self._written = len(model.named_vars), IndexChecks(outputs, self._name_of)
            for checks in self._written[1], *self._densities:
                checks.check(self._examples)

    def _name_of(self, variable: Variable) -> str | None:
        name = getattr(self._model.values_to_rvs.get(variable, variable), "name", None)
        return name if name in self._model.named_vars else None
