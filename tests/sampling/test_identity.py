"""A store tells its own model from one that differs only where the start does not look."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_mala import KineticMALA
from pymc_mala._sampling.store import identity, npz, recompute
from pymc_mala._sampling.store.store import RUN_KEY
from tests.harness import run_fast
from tests.sampling.runs import assert_same_run
from tests.sampling.test_refusals import assert_refused

pytestmark = pytest.mark.slow

CALL = {"tune": 100, "chains": 2}


def mixture(sign):
    pm.Normal("y", sign(pm.Normal("x"), 2.5 * pm.Bernoulli("z", 0.4)), observed=2.5)


def shifted(sign):
    pm.Deterministic("sum", sign(pm.Normal("x"), 2.5 * pm.Bernoulli("z", 0.4)))


def tails(x, edge, sign):
    first, second = (-1.0, -2.0) if sign is pt.add else (-2.0, -1.0)
    return pt.switch(x > edge, first, 0) + pt.switch(x < -edge, second, 0)


def near_tail(sign):
    pm.Potential("tails", tails(pm.Normal("x"), 1.5, sign))


def far_tail(sign):
    pm.Potential("tails", tails(pm.Normal("x"), 9.0, sign))


def custom_tail(sign):
    pm.CustomDist("x", logp=lambda x: tails(x, 9.0, sign) - x**2)


def step_of(build, *arguments):
    with pm.Model():
        build(*arguments)
        return KineticMALA(discrete=True)


def forget_formulas(path):
    record = npz.decode((path / RUN_KEY).read_bytes())
    del record["identity"]["formulas"]
    (path / RUN_KEY).write_bytes(npz.encode(record))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (mixture, r"log density of \['y'\]"),
        (far_tail, r"formula of \['tails'\]"),
        (custom_tail, r"formula of \['x'\]"),
    ],
)
def test_another_model_is_refused(build, message, tmp_path):
    expected = run_fast(step_of(build, pt.add), 5, store=tmp_path, **CALL)
    assert_refused(tmp_path, f"another model.*{message}", step_of(build, pt.sub), **CALL)
    assert_same_run(run_fast(step_of(build, pt.add), 5, store=tmp_path, **CALL), expected)


@pytest.mark.parametrize(
    ("build", "call", "message"),
    [
        (mixture, {}, "log density at its draws"),
        (mixture, {"var_names": ["x"], "chains": 12}, "where a chain stands"),
        (shifted, {}, "'sum' at its draws"),
        (near_tail, {}, "log density at its draws"),
    ],
)
def test_a_store_with_no_formulas_is_known_by_its_draws(
    build, call, message, tmp_path, monkeypatch
):
    monkeypatch.setattr(identity, "_MOST_MOVED", 0)
    own, call = step_of(build, pt.add), CALL | call
    expected = run_fast(own, 60, store=tmp_path, **call)
    forget_formulas(tmp_path)
    assert_refused(tmp_path, f"another model.*{message}", step_of(build, pt.sub), **call)
    assert_same_run(run_fast(own, 60, store=tmp_path, **call), expected)


def test_the_order_of_a_sum_is_no_change(tmp_path):
    def build(order):
        x = pm.Normal("x", shape=3)
        terms = [2 * x[0], x[1] * x[2], np.arange(2.0)]
        first, second, third = (terms[index] for index in order)
        pm.Normal("y", first + second + third, observed=[0.5, 1.0])

    expected = run_fast(step_of(build, [0, 1, 2]), 5, store=tmp_path, **CALL)
    assert_same_run(run_fast(step_of(build, [2, 1, 0]), 5, store=tmp_path, **CALL), expected)


def awkward():
    edge = pm.Beta("edge", 0.02, 0.02)  # its draws round to 1
    pm.Uniform("within", -1, pm.HalfNormal("top"))
    pm.Dirichlet("shares", np.full(3, 0.1))
    pm.VonMises("angle", 3, 0.1)
    pm.ZeroSumNormal("effects", shape=3)
    count = pm.Poisson("count", 3)
    pm.Deterministic("odds", edge / (1 - edge) + count)
    pm.Deterministic("noise", pm.Bernoulli.dist(0.02))


@pytest.mark.parametrize("names", [None, ["odds"]])
def test_a_store_opens_for_its_own_model_wherever_it_stopped(names, tmp_path, monkeypatch):
    step, compared, differ = step_of(awkward), [], recompute._differ
    monkeypatch.setattr(recompute, "_differ", lambda *x: compared.append(x[0].size) or differ(*x))
    call = CALL | {"var_names": names}
    for draws in 1, 2, 3, 300, 301:
        found = run_fast(step, draws, store=tmp_path, **call)
    assert_same_run(found, run_fast(step, 301, **call))
    assert any(compared) == (names is None)
