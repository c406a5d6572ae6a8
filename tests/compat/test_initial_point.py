"""Initial points equal PyMC's, and draw nothing unless they are asked to."""

import numpy as np
import pymc as pm
import pytest
from pytensor.scan.op import Scan

from pymc_mala._model.initial_point import InitialPoint, initial_points


def shaped_by_draws(initval):
    with pm.Model() as model:
        pm.AR("h", [0.5], pm.HalfNormal("s", 0.3), init_dist=pm.Normal.dist(1.7), shape=30)
        pm.ZeroSumNormal("z", shape=4)
        pm.Normal("x", 0.1, initval=initval)
    return model


@pytest.mark.parametrize("initval", [None, "prior"])
def test_points_equal_pymcs(initval):
    model = shaped_by_draws(initval)
    expected = model.initial_point(random_seed=3)
    assert (expected["x"] == 0.1) == (initval is None)
    for function in InitialPoint(model), *initial_points(model, {}, 1):
        np.testing.assert_equal(function(3), expected)


def test_no_series_is_drawn_for_its_shape(monkeypatch):
    with shaped_by_draws(None) as model:
        pm.LKJCholeskyCov("cov", n=3, eta=2, sd_dist=pm.HalfNormal.dist(shape=3))
    monkeypatch.setattr(Scan, "make_thunk", lambda *_, **__: pytest.fail("a scan was compiled"))
    assert InitialPoint(model)(0)["cov_cholesky-cov-packed__"].shape == (6,)
