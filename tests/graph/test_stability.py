"""Graphs that would overflow or cancel are rewritten, and no others."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_mala._graph.stability import stable

AS_WRITTEN = pytensor.compile.Mode("py", None)


@pytest.mark.parametrize(
    ("write", "at", "expected"),
    [
        (lambda x: pt.log(1 + pt.exp(x)), 800.0, 800.0),
        (lambda x: pt.log(pt.sigmoid(x)), -800.0, -800.0),
        (lambda x: 1 - pt.sigmoid(x), 50.0, np.exp(-50)),
        (lambda x: pt.exp(x) - 1, 1e-20, 1e-20),
        (lambda x: pt.exp(x) / (1 + pt.exp(x)), 800.0, 1.0),
    ],
    ids=["softplus", "log_sigmoid", "tail", "expm1", "logistic"],
)
def test_fragile_graph_holds_in_its_tail(write, at, expected):
    x = pt.dscalar()
    [found] = pytensor.function([x], stable([write(x)]), mode=AS_WRITTEN)(at)
    np.testing.assert_allclose(found, expected, rtol=1e-14)


def test_other_graphs_are_left_as_they_are():
    x = pt.dvector()
    plain = 2 * pt.exp(x) * x.sum()
    assert stable([plain, pt.log(1 + x)])[0] is plain
