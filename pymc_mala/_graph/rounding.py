"""Round a graph's arithmetic at random, which shows how much of its result is rounding error."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_mala._graph.evaluation import substitute
from pymc_mala._graph.routines import OwnOp

# A smaller whole number is likely to be exact, and may be compared or used as an index.
_EXACT_BELOW = 2**24
# Changes are about this many units in the last place. Smaller ones would often round away.
UNITS = 10


class OtherRounding(OwnOp):
    """Change each number in its last digits. Give ``rng`` before evaluating a graph."""

    rng: np.random.Generator

    def make_node(self, x: Variable) -> Apply:
        return Apply(self, [x], [x.type()])

    def compute(self, node: Apply, *inputs: np.ndarray) -> list[np.ndarray]:
        [x] = inputs
        is_exact = (x == np.rint(x)) & (abs(x) < _EXACT_BELOW)
        change = UNITS * np.finfo(x.dtype).eps * self.rng.normal(size=x.shape)
        return [np.where(is_exact, x, x * (1 + change)).astype(x.dtype)]

    def after_each_step(self, outputs: Sequence[Variable]) -> list[Variable]:
        """Return graphs with this Op after all their elementwise arithmetic."""
        new: dict[Variable, Variable] = {}
        for node in toposort(outputs):
            result = node.outputs[0]
            if isinstance(node.op, Elemwise) and result.dtype in ("float32", "float64"):
                new[result] = self(substitute([result], new)[0])
        return substitute(outputs, new)
