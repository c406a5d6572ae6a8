"""PyMC's own graphs, evaluated by PyTensor alone, for our results to be compared with."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pymc as pm
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs

from pymc_mala._compat.pymc import compile_for_model
from pymc_mala._compat.pytensor import lowered
from pymc_mala._compat.threads import own_warnings
from pymc_mala._graph.data import DataVersion, data_of
from pymc_mala._graph.evaluation import inlined, with_scans_rebuilt

_Evaluate = Callable[..., list[np.ndarray]]


class Reference:
    """Graphs of a model's value variables. Where they raise an error, they have no value."""

    def __init__(self, model: pm.Model, outputs: Sequence[Variable]) -> None:
        self._model, self._outputs = model, list(outputs)
        leaves = list(graph_inputs(self._outputs))
        self._inputs = [x for x in model.value_vars if x in leaves]
        self._shared = data_of(self._outputs)

    def data(self) -> DataVersion:
        """Return the version of today's data."""
        return DataVersion(self._shared)

    def in_python(self, point: Mapping[str, np.ndarray]) -> list[np.ndarray] | None:
        """Evaluate the graphs as they are written, which takes no compiling."""
        return self._evaluated(lambda: self._unrewritten, point)

    def as_compiled(self, point: Mapping[str, np.ndarray]) -> list[np.ndarray] | None:
        """Evaluate them in the default mode, which decides where PyTensor's modes differ."""
        return self._evaluated(lambda: self._default, point)

    @functools.cached_property
    def _unrewritten(self) -> _Evaluate:
        return self._function(_for_python(lowered(self._outputs)), Mode("py", None))

    @functools.cached_property
    def _default(self) -> _Evaluate:
        return self._function(self._outputs, None)

    def _function(self, outputs: Sequence[Variable], mode: Mode | None) -> _Evaluate:
        return compile_for_model(self._model, self._inputs, outputs, mode, on_unused_input="ignore")

    def _evaluated(
        self, function: Callable[[], _Evaluate], point: Mapping[str, np.ndarray]
    ) -> list[np.ndarray] | None:
        with (
            contextlib.suppress(Exception),
            own_warnings("ignore", Warning),
            np.errstate(all="ignore"),
        ):
            values = [np.array(point[x.name], x.type.dtype) for x in self._inputs]
            return [np.array(x) for x in function()(*values)]
        return None

    def __getstate__(self) -> dict[str, object]:
        return {k: v for k, v in vars(self).items() if k not in ("_unrewritten", "_default")}


def _for_python(outputs: Sequence[Variable]) -> list[Variable]:
    """Return graphs in which no Op would compile a graph of its own."""
    return with_scans_rebuilt(inlined(outputs), _for_python, Mode("py", None))
