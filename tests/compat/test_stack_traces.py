"""PyTensor's records of where variables were made stay small while a density is rewritten."""

import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_mala._compat.distributions import stabilised


def test_fair_coins_do_not_multiply_them_and_the_model_keeps_its_own():
    with pm.Model() as model:
        for i in range(10):
            pm.Bernoulli(f"x{i}", 0.5)
    before = [list(x.tag.trace) for x in model.value_vars]
    logp = stabilised(model.logp())
    assert max(len(getattr(x.tag, "trace", [])) for x in ancestors([logp])) < 2**10
    assert [x.tag.trace for x in model.value_vars] == before
