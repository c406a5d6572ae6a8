"""The quickly compiled versions of PyTensor's Ops agree with its own, on every memory layout."""

import numba
import numpy as np
import pytensor.tensor as pt
import pytest
from pymc_mala._compat.conversions import source_for, view_for

from pymc_mala._graph.evaluation import perform


def layouts(shape):
    rng = np.random.default_rng(0)
    strided = rng.normal(size=[2 * n for n in shape])[(slice(None, None, -2),) * len(shape)]
    return rng.normal(size=shape), np.asfortranarray(rng.normal(size=shape)), strided


@pytest.mark.parametrize(
    ("shape", "order"),
    [
        ((3, 4), (1, 0)),
        ((3, 4), (0, "x", 1)),
        ((3, 1), ("x", 0)),
        ((1, 1), ()),
        ((2, 1, 4), (2, "x", 0)),
        ((2, 3, 4), (1, 0, 2)),
    ],
)
def test_views(shape, order):
    node = pt.tensor(shape=shape).dimshuffle(order).owner
    view = view_for(node.op, node)
    # numba indexes by the layout that it was told, and Python by the strides.
    function = numba.njit(lambda x: (view(x), view(x).copy()))
    for x in layouts(shape):
        [expected], found = perform(node, [x]), function(x)
        assert np.shares_memory(found[0], x)
        for each in found:
            np.testing.assert_array_equal(each, expected, strict=True)


def test_view_takes_a_number_and_drops_no_long_axis():
    expand, drop = pt.dscalar().dimshuffle("x", "x"), pt.tensor(shape=(1,)).dimshuffle(())
    expand, drop = (view_for(x.owner.op, x.owner) for x in (expand, drop))
    assert numba.njit(lambda x: expand(x))(2.5).tolist() == [[2.5]]
    with pytest.raises(ValueError, match="shape"):
        numba.njit(lambda x: drop(x))(np.ones(2))


def written(node):
    scope = {"np": np}
    exec(source_for(node.op, node), scope)
    return scope["apply"]  # in Python, since the compiled densities run it through numba


@pytest.mark.parametrize("axis", [None, 0, 2, (0, 1), (0, 2)])
@pytest.mark.parametrize("name", ["sum", "prod", "all", "any"])
def test_reductions(name, axis):
    logical = name in ("all", "any")
    node = getattr(pt.tensor3(dtype="bool" if logical else "float64"), name)(axis).owner
    for x in layouts((2, 3, 4)):
        x = x > (1 if name == "any" else -1) if logical else x
        expected = getattr(x, name)(axis)
        np.testing.assert_allclose(written(node)(x), expected, rtol=1e-12, strict=True)


@pytest.mark.parametrize("axis", [0, -1])
def test_splits(axis):
    node = pt.split(pt.matrix(), pt.lvector(), n_splits=3, axis=axis)[0].owner
    split, x = written(node), layouts((5, 5))[0]
    given = [axis] * (len(node.inputs) - 2)
    for found, expected in zip(split(x, *given, [2, 0, 3]), np.split(x, [2, 2], axis), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)
    for wrong in [2, 0, 2], [2, -1, 4], [2, 3]:
        with pytest.raises(ValueError, match="shape"):
            split(x, *given, wrong)
