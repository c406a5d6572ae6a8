"""Evaluate a graph with the back end and with PyTensor's own Ops in Python, and compare."""

import contextlib
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort

from pymc_mala._backend.function import BoundFunction, FlatFunction, Graph
from pymc_mala._backend.op_calls import OpRoutine

KINDS = "position", "argument", "shared", "constant"


@contextlib.contextmanager
def in_python():
    """Have PyTensor compile nothing, not even the graph inside an Op."""
    with (
        pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""),
        np.errstate(all="ignore"),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        yield


def performed(outputs, values):
    """Run each Op as it was written. ``values`` has the inputs' values, and gains all others."""

    def value_of(x):
        if x in values:
            return values[x]
        assert isinstance(x, Constant | SharedVariable), x
        return x.data if isinstance(x, Constant) else x.get_value()

    for node in toposort(outputs, blockers=list(values)):
        cells = {x: [value_of(x)] for x in node.inputs} | {x: [None] for x in node.outputs}
        done = {x: [x in node.inputs] for x in cells}
        name = type(node.op).__name__
        # PyMC 5 sums a scalar along an axis, and relies on a rewrite to remove that.
        if name.endswith(("FromXTensor", "XTensorFromTensor")) or (
            name == "Sum" and not node.inputs[0].ndim and node.op.axis
        ):
            cells[node.outputs[0]] = cells[node.inputs[0]]
        else:
            # PyTensor 2 rewrites the graph inside an Op when it runs it.
            op = node.op.clone() if isinstance(node.op, HasInnerGraph) else node.op
            op.make_thunk(node, cells, done, [], impl="py")()
        values.update({x: cells[x][0] for x in node.outputs})
    return [np.asarray(value_of(x)) for x in outputs]


def assert_all_compiled(bound):
    """Any error in a rule leads to PyTensor's own function, which would agree with itself."""
    assert bound.program is not None, bound.source._said
    assert [str(x.op) for x in bound.program.entries if isinstance(x, OpRoutine)] == []


def assert_same(found, expected, tolerance, label=""):
    """Floats may differ by ``tolerance`` of the largest, or of 1. All else must be equal."""
    assert found.shape == expected.shape, label
    if found.dtype.kind != "f":
        np.testing.assert_array_equal(found, expected, err_msg=label)
        return
    scale = float(np.abs(expected[np.isfinite(expected)]).max(initial=1))
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * scale, err_msg=label)


class Inputs:
    """The inputs of one graph. ``values`` also gains those of what is computed from them."""

    def __init__(self):
        self.pieces, self.others, self.values = [], [], {}

    def add(self, value, kind="position"):
        value = np.array(value, order="C")
        if kind == "constant":
            return pt.constant(value, dtype=value.dtype.name)
        if kind == "shared":
            return pytensor.shared(value, shape=[1 if n == 1 else None for n in value.shape])
        x = pt.tensor(dtype=value.dtype.name, shape=value.shape)
        (self.pieces if kind == "position" and x.dtype == "float64" else self.others).append(x)
        self.values[x] = value
        return x

    @property
    def position(self):
        return np.concatenate([np.zeros(0), *[self.values[x].ravel() for x in self.pieces]])

    def bound(self, outputs, gradients=(), density=0.0):
        graph = Graph(self.pieces, self.others, [pt.as_tensor(density), *outputs], gradients)
        example = [self.values[x] for x in self.pieces + self.others]
        bound = BoundFunction(FlatFunction(pm.Model(), graph, example), example[len(self.pieces) :])
        assert_all_compiled(bound)
        return bound

    def evaluated(self, outputs, gradients=()):
        bound = self.bound(outputs, gradients)
        return bound.arrays(self.position, bound.others)

    def gradients(self, outputs):
        """Return the gradients of a sum in which every element has another weight."""
        cost = pt.constant(0.0, dtype="float64")
        for x, value in zip(outputs, performed(outputs, self.values), strict=True):
            if x.dtype.startswith("float"):
                cost += (x * np.cos(np.arange(value.size) + 1.0).reshape(value.shape)).sum()
        return pytensor.grad(cost, self.pieces, disconnected_inputs="ignore")

    def check(self, outputs, gradients=(), tolerance=1e-12):
        """A gradient may be a number where PyTensor's, which is not rewritten here, is none."""
        wanted = [*outputs, *gradients]
        expected, found = performed(wanted, self.values), self.evaluated(outputs, gradients)
        for i, (x, own, other) in enumerate(zip(wanted, found, expected, strict=True)):
            assert own.dtype == x.dtype
            if i >= len(outputs):
                assert own.shape == other.shape
                own, other = own[np.isfinite(other)], other[np.isfinite(other)]
            assert_same(own, other, tolerance, f"result {i} of {len(outputs)} and the gradients")
        return found


def compare(build, *values, kinds=(), gradient=False, tolerance=1e-12):
    """Check ``build(*inputs)``, and return its values. Inputs vary unless ``kinds`` says not."""
    inputs, kinds = Inputs(), [*kinds, *["position"] * len(values)]
    with in_python():
        outputs = build(*map(inputs.add, values, kinds))
        outputs = list(outputs) if isinstance(outputs, list | tuple) else [outputs]
        gradients = inputs.gradients(outputs) if gradient and inputs.pieces else []
        return inputs.check(outputs, gradients, tolerance)
