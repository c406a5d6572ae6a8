"""The rewrites that come before a gradient end, and keep the log density."""

import numpy as np
import pytensor.tensor as pt
import pytest

from pymc_mala._compat.distributions import stabilised
from pymc_mala._graph.evaluation import evaluate
from pymc_mala._graph.stability import stable


@pytest.mark.parametrize("numerator", [lambda x: 0, lambda x: 0 * x], ids=["zero", "product"])
@pytest.mark.parametrize("rewritten", [stabilised, lambda x: stable([x])[0]], ids=["logp", "any"])
def test_zero_divided_by_a_vector(numerator, rewritten):
    x = pt.vector("x", shape=(3,))
    logp = rewritten((numerator(x) / (1 + x) - pt.log(pt.exp(x))).sum())
    assert evaluate(logp, {x: np.arange(3.0)}) == pytest.approx(-3)
