"""A chain that no step size can move goes back to where its warm-up began."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_mala import KineticMALA, diagnose
from pymc_mala._chain import chain
from tests.harness import SEED, assert_moments, drive, run_fast

TRAP = np.array(1e4)


@pytest.fixture(scope="module")
def model():
    """A negligible mode has noise that the gradient does not show, as there is from rounding."""
    with pm.Model() as model:
        x = pm.Flat("x")
        noise = 100 + pt.floor(1e9 * pt.sin(1e11 * x) ** 2) / 1e6
        pm.Potential("modes", -pt.switch(x > TRAP / 2, (x - TRAP) ** 2 / 2 + noise, x**2 / 2))
        pm.Potential("edge", pt.switch(x > pm.Data("least", -50.0), 0, -np.inf))
        effects = pm.Normal("effects", 0, pm.HalfNormal("scale"), shape=4)
        pm.Normal("y", effects, observed=[0.3, -1, 2, 0.5])
    return model


def put_in_trap(method, model):
    step = method(model=model, rng=SEED, multistart=False, max_steps_per_draw=16)
    return step, drive(step, model.initial_point(), 2)[0] | {"x": TRAP}


def test_a_trapped_chain_gets_out_and_samples(method, model):
    step, point = put_in_trap(method, model)
    point = drive(step, point, 400)[0]
    step.stop_tuning()
    _, found, rows = drive(step, point, 1500)
    assert rows[-1]["reparameterised"]
    assert_moments(found[None], 0, 1)


def test_it_stays_if_it_may_not_go_back(method, model, monkeypatch):
    monkeypatch.setattr(chain, "_MOST_RETURNS", 0)
    assert drive(*put_in_trap(method, model), 400)[1].min() > 50


def test_a_saved_chain_goes_back_at_the_same_draw(model):
    step, point = put_in_trap(KineticMALA, model)
    point = drive(step, point, 1)[0]
    state, expected = step.sampling_state, drive(step, point, 200)[1]
    assert expected[0] > 50 > expected[-1]
    step.sampling_state = state
    np.testing.assert_array_equal(drive(step, point, 200)[1], expected)


def test_it_does_not_go_back_to_a_point_that_new_data_rule_out(model):
    step, point = put_in_trap(KineticMALA, model)
    pm.set_data({"least": 50.0}, model)
    try:
        _, found, rows = drive(step, point, 200)
    finally:
        pm.set_data({"least": -50.0}, model)
    assert found.min() > 50
    assert np.isfinite([row["lp"] for row in rows]).all()


def test_a_start_in_the_trap_is_given_up_on_and_reported(model, monkeypatch):
    returns, go_back = [], chain.Chain._go_back
    monkeypatch.setattr(chain.Chain, "_go_back", lambda *x: returns.append(go_back(*x)))
    step = KineticMALA(model=model, multistart=False, max_steps_per_draw=16)
    idata = run_fast(step, 100, tune=600, chains=1, initvals={"x": TRAP})
    assert len(returns) == chain._MOST_RETURNS
    assert not diagnose(idata).ok
