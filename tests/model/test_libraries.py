"""The models that people write, and that other libraries build, are compiled whole."""

import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pytensor.compile.mode import Mode

from benchmarks import everyday
from benchmarks.models import NEEDS, POSTERIORS
from pymc_mala import MALA
from pymc_mala._backend.op_calls import OpRoutine
from pymc_mala._model.form import MAPPED
from pymc_mala._model.outputs import Outputs, stored_variables
from pymc_mala._model.target import Target
from tests.harness import assert_mean, run_fast

pytestmark = pytest.mark.slow


def check_compiled_whole(model):
    target = Target(model, model.value_vars)
    density = target.bind({})
    programs = [density.program, target.bind({}, MAPPED).program]
    if (outputs := Outputs(target, stored_variables(target, None)))._computed:
        programs.append(outputs._bound().program)
    for program in programs:
        assert program is not None
        assert not [x.op for x in program.entries if isinstance(x, OpRoutine)]

    rng = np.random.default_rng(0)
    position = target.layout.flatten(target.example) + rng.normal(0, 0.1, target.layout.size)
    logp = density(position[None], grad := np.empty((1, position.size)))
    point = {name: x[0] for name, x in target.layout.unflatten(position[None]).items()}
    reference = model.compile_logp(mode=Mode("py", "o3"))
    assert logp == pytest.approx(reference(point), rel=1e-9)
    direction = rng.normal(size=position.size)
    above, below = (
        density((position + h * direction)[None], np.empty_like(grad)) for h in (1e-6, -1e-6)
    )
    assert grad[0] @ direction == pytest.approx((above - below) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("name", [*everyday.MODELS, "sarimax"])
def test_everyday_model(name):
    if name in NEEDS:
        pytest.importorskip(NEEDS[name])
    check_compiled_whole(POSTERIORS[name].build(None))


def test_seasonal_state_space_model_with_missing_data():
    structural = pytest.importorskip("pymc_extras.statespace").structural
    trend = getattr(structural, "LevelTrend", None) or structural.LevelTrendComponent
    parts = trend(name="trend", order=1, innovations_order=1) + structural.TimeSeasonality(
        season_length=7, name="week"
    )
    space = (parts + structural.MeasurementError(name="noise")).build(verbose=False)
    values = np.random.default_rng(0).normal(size=30)
    values[[4, 17]] = np.nan
    with pm.Model(coords=space.coords) as model:
        pm.Deterministic("P0", pm.math.constant(np.eye(7)), dims=space.param_dims["P0"])
        for name in set(space.param_names) - {"P0"}:
            prior = pm.HalfNormal if name.startswith("sigma") else pm.Normal
            prior(name, dims=space.param_dims.get(name))
        index = pd.date_range("2020-01-01", periods=30)
        with pytest.warns(match="missing values"):
            space.build_statespace_graph(pd.DataFrame({"data": values}, index))
    check_compiled_whole(model)


@pytest.mark.filterwarnings("ignore:Support point not defined")
@pytest.mark.parametrize("form", ["plain", "unknown_table", "wrapped"])
def test_markov_chain_matches_enumeration(form):
    chain = pytest.importorskip("pymc_extras.distributions").DiscreteMarkovChain
    table = np.array([[0.6, 0.3, 0.1], [0.2, 0.5, 0.3], [0.3, 0.2, 0.5]])
    first, y = np.array([0.5, 0.3, 0.2]), np.array([0.1, 1.2, 1.9, 0.4, 1.1])
    with pm.Model() as model:
        start = pm.Categorical.dist(first)
        if form == "wrapped":

            def dist(table, size):
                return chain.dist(P=table, init_dist=pm.Categorical.dist(first), steps=4)

            states = pm.CustomDist("s", table, dist=dist, signature="(k,k)->(t)")
        else:  # the weight of the table's own copy changes nothing
            weight = pm.Beta("w", 2, 2) if form == "unknown_table" else 0.5
            states = chain("s", P=weight * table + (1 - weight) * table, init_dist=start, steps=4)
        pm.Normal("y", states, 1, observed=y)
    paths = np.array([*itertools.product(range(3), repeat=5)])
    weights = first[paths[:, 0]] * table[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    weights *= np.exp(-((y - paths) ** 2).sum(axis=1) / 2)
    exact = np.tensordot(weights / weights.sum(), paths[..., None] == np.arange(3), 1)
    draws = run_fast(MALA(model=model, discrete=True), 2000).posterior["s"].values
    assert np.isin(draws, range(3)).all()
    assert_mean(draws[..., None] == np.arange(3), exact)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x + (x | g)", "t"),
        ("count ~ bs(x, df=5) + (1 | g)", "negativebinomial"),
        ("kind ~ x", "categorical"),
        ("kind ~ x", "cumulative"),
        ("y ~ hsgp(x, m=8, c=1.5)", "gaussian"),
    ],
)
def test_bambi_model(formula, family):
    bambi = pytest.importorskip("bambi")
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=60), "y": rng.normal(size=60)})
    data["g"], data["count"] = rng.choice(list("abcdefg"), 60), rng.poisson(3, 60)
    data["kind"] = pd.Categorical(rng.choice(list("uvw"), 60), ordered=True)
    model = bambi.Model(formula, data, family=family)
    try:
        model.build()
    except TypeError as error:
        if "drop_first" not in str(error):
            raise
        pytest.skip("Bambi gives HSGP an argument that this PyMC no longer takes")
    check_compiled_whole(model.backend.model)
