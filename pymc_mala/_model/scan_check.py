"""A long ``scan``, for the check against PyMC.

Python takes as long over one Kalman filter as a chain does over all its gradients. So after the
first few points, our back end runs the loop, and Python repeats some of its steps from the same
states. If any differs, Python takes them all.
"""

import contextlib
import zlib
from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan

from pymc_mala._backend.context import Context, UnsupportedError, translating
from pymc_mala._backend.indexing import c_strides
from pymc_mala._backend.memory import Buffer, Storage
from pymc_mala._backend.op_calls import Performer
from pymc_mala._backend.program import Program, Workspace
from pymc_mala._backend.rules import is_dense
from pymc_mala._backend.tensors import Known, Stored
from pymc_mala._backend.translate import applied
from pymc_mala._backend.values import constant
from pymc_mala._graph.evaluation import substitute
from pymc_mala._graph.routines import OwnOp

_WHOLE_POINTS = 2  # at which Python takes every step
_LEAST_NODES = 2000  # over all the steps, for which Python takes about 30 ms
_RANDOM_STEPS = 3  # that are repeated, besides the first, the last, and the first with no value


class _SpotChecked(OwnOp):
    def __init__(self, node: Apply, check_bounds: bool) -> None:
        self._python, self._check_bounds, self._points = Performer(node), check_bounds, 0
        info = node.op.info
        self._sequences, self._nodes = info.n_seqs, len(list(toposort(node.op.inner_outputs)))
        self._lags = [-min(taps) for taps in info.mit_sot_in_slices + info.sit_sot_in_slices]
        self._lags += [0] * info.n_nit_sot
        self._compiled: tuple[object, Program | None] = None, None

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, inputs, [x.type() for x in self._python.node.outputs])

    def compute(self, node: Apply, *given: np.ndarray) -> list[np.ndarray]:
        inputs, self._points = [np.array(x, order="C") for x in given], self._points + 1
        is_long = self._points > _WHOLE_POINTS and int(inputs[0]) * self._nodes >= _LEAST_NODES
        if is_long and (program := self._program(inputs)) is not None:
            with contextlib.suppress(Exception):  # the model's own, which Python then raises
                Workspace(program, inputs).run(np.zeros(0), out := np.empty(program.out_size))
                results = program.arrays(out)
                if all(self._agrees(t, inputs, results) for t in self._steps(inputs, results)):
                    return results
        return self._python(given)

    def _program(self, inputs: Sequence[np.ndarray]) -> Program | None:
        """Compile the loop for these shapes and counts."""
        counts = {i: int(x) for i, x in enumerate(inputs) if x.dtype.kind in "iu" and not x.ndim}
        if self._compiled[0] != (key := (counts, [x.shape for x in inputs])):
            self._compiled = key, None
            tensors = (
                Known(x)
                if i in counts
                else Stored(
                    Buffer(Storage(x.dtype.name, x.size, None, i)), x.shape, c_strides(x.shape)
                )
                for i, x in enumerate(inputs)
            )
            with translating(Context(self._check_bounds)), contextlib.suppress(UnsupportedError):
                outputs = applied(self._python.node, list(tensors))
                self._compiled = key, Program(constant(0, "float64"), outputs, len(inputs))
        return self._compiled[1]

    def _steps(self, inputs: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> set[int]:
        count = int(inputs[0])
        rows = [x[lag:].reshape(count, -1) for x, lag in zip(results, self._lags, strict=True)]
        is_finite = np.isfinite(np.hstack(rows)).all(axis=1)
        rng = np.random.default_rng(zlib.crc32(rows[0].tobytes()))
        return {0, count - 1, int(is_finite.argmin()), *rng.integers(count, size=_RANDOM_STEPS)}

    def _agrees(self, t: int, inputs: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> bool:
        """Return whether Python takes step t as we did."""
        first, pairs = 1 + self._sequences, list(zip(results, self._lags, strict=True))
        one, own = np.ones_like(inputs[0]), [x[t : t + 1] for x in inputs[1:first]]
        own += [x[t : t + lag + 1].copy() if lag else one for x, lag in pairs]
        theirs = self._python([one, *own, *inputs[first + len(pairs) :]])
        return all(
            np.allclose(x[t + lag], other[-1], rtol=1e-9, atol=1e-12, equal_nan=True)
            for (x, lag), other in zip(pairs, theirs, strict=True)
        )


def with_spot_checks(outputs: Sequence[Variable], check_bounds: bool) -> list[Variable]:
    """Return graphs that check in this way each ``scan`` that keeps all of its steps."""
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        if isinstance(node.op, Scan) and all(is_dense(x.type) for x in node.inputs):
            info = node.op.info
            if not (info.as_while or info.n_mit_mot or info.n_untraced_sit_sot):
                op, inputs = _SpotChecked(node, check_bounds), substitute(node.inputs, new)
                new.update(zip(node.outputs, op.make_node(*inputs).outputs, strict=True))
    return substitute(outputs, new)
