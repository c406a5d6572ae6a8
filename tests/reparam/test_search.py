"""The search guards every kind's exactness, and gives a stored run just the maps that it had."""

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest

from pymc_mala import KineticMALA
from pymc_mala._graph import linearity
from pymc_mala._reparam import find
from pymc_mala._reparam.compose import compose
from pymc_mala._reparam.kinds import KINDS
from pymc_mala._reparam.kinds.gamma import Gamma
from pymc_mala._reparam.kinds.independent import Independent
from pymc_mala._reparam.model_graph import ModelGraph
from pymc_mala._steps.langevin import sampler_of
from tests.harness import drive

Y = np.sin(np.arange(6.0))


def maps(model):
    composed = compose(model, model.value_vars, [], model.initial_point())
    return {x.block.variable.name: x.block.kind for x in composed.placements} if composed else {}


def test_a_map_that_would_depend_on_itself_is_passed_over(monkeypatch):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, pm.HalfNormal("s"), shape=6), 1, observed=Y)
    assert maps(model)["x"] == "Independent"
    monkeypatch.setattr(Independent, "uses", lambda self: [model.rvs_to_values[self.variable]])
    assert maps(model) == {}


def test_every_reader_takes_its_spellings_from_one_table(monkeypatch):
    with pm.Model() as effect:
        pm.Normal("y", pm.HalfNormal("s") * (pm.Normal("x", shape=6) / 3), 1, observed=Y)
    with pm.Model() as series:
        x = pm.AR("x", [0.5, 0.2], pm.HalfNormal("s"), init_dist=pm.Normal.dist(shape=2), shape=6)
        pm.Normal("y", x / 3 + pm.Normal("a"), 1, observed=Y)
    with pm.Model() as regression:
        y = pm.Normal("y", Y * pm.Normal("b") / 3, 1, observed=Y)

    def found():
        graph = ModelGraph(regression, regression.initial_point())
        [matrix] = graph.linear(graph.terms[y].parameters[0], limit=6).matrices.values()
        [*_, last] = compose(series, series.value_vars, [], series.initial_point()).placements
        return maps(effect).get("x"), len(last.block.variables), matrix.shape[1]

    assert found() == ("Independent", 2, 1)
    monkeypatch.delitem(linearity._TABLE, ps.TrueDiv)
    assert found() == (None, 1, 6)


def build_step():
    with pm.Model():
        s, mean = pm.HalfNormal("s"), pm.Normal("mean")
        rates = pm.Gamma("rates", pm.Gamma("shape", 4, 1), 4, shape=6)
        x, raw = pm.Normal("x", mean, s, shape=6), pm.Normal("raw", shape=6)
        pm.Normal("y", x + s * (raw / 3) + pt.log(rates), 1, observed=Y)
        return KineticMALA(rng=0)


@pytest.mark.slow
@pytest.mark.parametrize("new", ["rates", "raw"])
def test_a_run_resumes_with_its_own_maps_where_more_are_now_found(new, monkeypatch):
    with monkeypatch.context() as earlier:
        if new == "rates":
            earlier.setattr(find, "KINDS", [x for x in KINDS if x is not Gamma])
        else:
            earlier.delitem(linearity._TABLE, ps.TrueDiv)
        target = sampler_of(old := build_step()).target
        before, point = maps(target.model), drive(old, target.example, 150)[0]
        state = old.sampling_state
        expected = drive(old, point, 200)[1]
    assert "x" in before
    assert maps(target.model)[new] != before.get(new)
    step = build_step()
    step.sampling_state = state
    np.testing.assert_array_equal(drive(step, point, 200)[1], expected)
