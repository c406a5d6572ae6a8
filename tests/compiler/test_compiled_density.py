"""The compiled density's cache on disk."""

import numpy as np
import pymc as pm
import pytest

from pymc_mala._model.density import Target
from tests.harness import normals


def test_compiled_model_is_read_from_the_disk_cache():
    for _ in range(2):
        model = normals([0, 0], 1)
        target = Target(model, model.value_vars)
        target.compile()
    assert target._form(False).function._entry.cache_hits == 1


def test_other_data_reuse_the_compiled_model():
    for mean in np.arange(10.0), np.sqrt(np.arange(10.0)):
        with pm.Model() as model:
            pm.Normal("x", mean)
        target, grad = Target(model, model.value_vars), np.empty((1, 10))
        target.bind({})(np.zeros((1, 10)), grad)
        np.testing.assert_allclose(grad[0], mean)
    assert target._form(False).function._entry.cache_hits == 1


def test_models_that_differ_in_a_constant_do_not_share_a_cache_entry():
    for mean in 1.5, 2.5:
        with pm.Model() as model:
            pm.Normal("x", mean)
        target, grad = Target(model, model.value_vars), np.empty((1, 1))
        target.compile()
        target.bind({})(np.zeros((1, 1)), grad)
        assert grad.item() == pytest.approx(mean)
