"""A record of a model's graph, names and data, to show that nothing has changed them."""

import zlib

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, NominalVariable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors
from scipy import sparse


def _inner_outputs(op):
    """PyMC 5's own `logp` rewrites the graph inside a distribution whose density it derives."""
    is_kept = isinstance(op, HasInnerGraph) and not getattr(op, "inline_logprob", False)
    return op.inner_outputs if is_kept else []


def _variables(roots):
    found = list(ancestors(roots))
    ops = {id(x.owner.op): x.owner.op for x in found if x.owner}
    inner = [x for op in ops.values() for x in _inner_outputs(op)]
    # All graphs share the placeholders for inner inputs, and PyTensor renames those.
    found = [x for x in found if not isinstance(x, NominalVariable)]
    return found + _variables(inner) if inner else found


def _contents(value):
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if sparse.issparse(value):
        return value.shape, _contents(value.data)
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, zlib.crc32(value.tobytes())
    return repr(value)


def _links(x):
    """Return the objects that a variable is made of."""
    if x.owner is None:
        return []
    op = x.owner.op
    return [x.owner, op, *x.owner.inputs, *x.owner.outputs, *_inner_outputs(op)]


class Snapshot:
    def __init__(self, model):
        self._model, self._tables = model, self._read_tables(model)
        roots = [*model.named_vars.values(), *model.rvs_to_values.values()]
        self._variables = _variables(roots)
        self._links = [_links(x) for x in self._variables]
        self._names = [(x.name, x.type) for x in self._variables]
        self._values = self._read_values()

    @staticmethod
    def _read_tables(model):
        tables = model.named_vars, model.rvs_to_values, model.rvs_to_transforms
        lists = model.free_RVs, model.observed_RVs, model.deterministics, model.potentials
        pairs = [[(key, id(value)) for key, value in table.items()] for table in tables]
        return pairs, [[*map(id, each)] for each in lists], dict(model.coords)

    def _read_values(self):
        return {
            x: _contents(x.data if isinstance(x, Constant) else x.get_value(borrow=True))
            for x in self._variables
            if isinstance(x, Constant | SharedVariable)
        }

    def assert_same_graph(self):
        """Check the variables that the model had. Its owner may have added more, or set data."""
        for x, links, name in zip(self._variables, self._links, self._names, strict=True):
            if isinstance(x, Constant) and name[0] is None:
                continue  # when PyMC compiles, a constant takes the name of what folds to it
            assert (x.name, x.type) == name, f"{name} was renamed to {x.name!r}, or retyped"
            assert [*map(id, _links(x))] == [*map(id, links)], f"the node of {x} was changed"

    def assert_same(self):
        self.assert_same_graph()
        assert self._read_tables(self._model) == self._tables, "the model's tables were changed"
        for x, value in self._read_values().items():
            assert value == self._values[x], f"the value of {x} was changed"
