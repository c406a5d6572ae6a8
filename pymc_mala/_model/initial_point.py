"""PyMC's initial points, without the draws that it makes only to learn a variable's shape.

Those compile ten seconds of C for an LKJ prior, and walk through a whole time series in Python.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.util import get_transformed_name
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs

from pymc_mala._backend.context import UnsupportedError
from pymc_mala._backend.translate import from_data_alone
from pymc_mala._compat.pymc import initial_point_function, initial_point_graphs
from pymc_mala._compat.pytensor import lowered
from pymc_mala._compat.threads import compiling
from pymc_mala._faults import report_fault
from pymc_mala._layout import Point


class InitialPoint:
    """A function from a seed to the start of a chain, with these ``initvals`` and no jitter."""

    def __init__(self, model: pm.Model, initvals: Mapping[Any, Any] | None = None) -> None:
        self._model, self._initvals = model, initvals
        self._drawn: Callable[[int], Point] | None = None
        with compiling():
            self._graphs = lowered(initial_point_graphs(model, initvals))
        self._shared = [x for x in graph_inputs(self._graphs) if isinstance(x, SharedVariable)]
        self._names = [
            x.name
            if (own := model.rvs_to_transforms[x]) is None
            else get_transformed_name(x.name, own)
            for x in model.free_RVs
        ]

    def __call__(self, seed: Any = 0) -> Point:
        with compiling():
            if self._drawn is None:
                try:
                    values = from_data_alone(self._graphs, self._shared)
                    return dict(zip(self._names, map(np.array, values), strict=True))
                except Exception as error:
                    self._drawn = initial_point_function(self._model, self._initvals)
                    self._drawn(seed)  # which raises if the fault is in the model
                    if not isinstance(error, UnsupportedError):  # as for a start that is random
                        report_fault("PyMC's slower function finds the starts", error)
            return self._drawn(seed)


def initial_points(model: pm.Model, initvals: Any, chains: int) -> list[InitialPoint]:
    """Return one for each chain, given ``initvals`` as ``pm.sample`` takes them."""
    if initvals is None or isinstance(initvals, Mapping):
        return [InitialPoint(model, initvals)] * chains
    if not isinstance(initvals, Sequence) or len(initvals) != chains:
        raise ValueError(
            f"Number of initval dicts ({len(initvals)}) must match the number of chains ({chains})."
        )
    return [InitialPoint(model, each) for each in initvals]
