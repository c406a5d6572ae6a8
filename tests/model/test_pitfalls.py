"""Models that are easy to misread. Each must mean what it means to PyMC, and stay as it was."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.logprob.transforms import LogTransform
from pytensor.graph.rewriting.utils import rewrite_graph
from scipy import stats

from benchmarks.models import POSTERIORS
from pymc_mala import MALA, KineticMALA
from pymc_mala._graph.evaluation import evaluate
from pymc_mala._model.form import MAPPED
from pymc_mala._model.outputs import Outputs, stored_variables
from pymc_mala._model.tall import tall_terms
from pymc_mala._model.target import Target
from tests.harness import assert_mean, assert_moments, compiled, program_of, run_fast
from tests.snapshot import Snapshot

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
ROWS = 2000
U, V, NOISE = RNG.normal(size=(3, ROWS))
# Every other model is watched by conftest.py, in whichever test builds a step for it.
BENCHMARKS = ["pima", "slopes centred", "walk non-centred", "change_point"]
AGE = RNG.integers(18, 90, ROWS)


def density_at(target, position):
    position = np.array([position], dtype=float)
    return target.bind({})(position, grad := np.empty_like(position)), grad[0]


def assert_density(model, position, **tolerance):
    target = Target(model, model.value_vars)
    theirs = model.compile_logp()(target.layout.unflatten(np.array(position, float)))
    ours, grad = density_at(target, position)
    assert np.isfinite([ours, *grad]).all()
    assert ours == pytest.approx(theirs, **tolerance or {"rel": 1e-9})
    return target


def assert_map_keeps_density(model, mapped):
    """Compare the density in the sampler's coordinates with PyMC's, less the log Jacobian."""
    target, logp = Target(model, model.value_vars), model.compile_logp()
    assert target.compile(MAPPED) == mapped
    density, size = target.bind({}, MAPPED), target.layout.size

    def position(z):
        if density.map is None:
            return z
        quantities = density.map.quantities
        quantities(z[None], out := np.empty((1, quantities.out_size)))
        return out[0, :size]

    for z in np.random.default_rng(1).normal(0, 0.7, (4, size)):
        jacobian = [(position(z + h) - position(z - h)) / 2e-6 for h in 1e-6 * np.eye(size)]
        theirs = logp(target.layout.unflatten(position(z))) + np.linalg.slogdet(jacobian)[1]
        assert density(z[None], np.empty((1, size))) == pytest.approx(theirs, abs=1e-6)


# The user's model


def twins():
    with pm.Model() as model:
        d = pm.Data("d", [2.0, 2.0, 2.0])
        dose, other = pm.Deterministic("dose", d / 2), pm.Deterministic("other", d / 2)
        a = pm.Normal("a", dose + 10 * other, pm.HalfNormal("tau"), shape=3)
        pm.Potential("pull", -pt.log1p(pt.exp(a - dose)).sum() / 100 + 0 * other.sum())
    return model


def data_as_expressions():
    """Observations, bounds and starts are graphs too, which PyMC does not copy."""
    with pm.Model() as model:
        d = pm.Data("d", np.abs(U[:200]) + 1)
        half, same = pm.Deterministic("half", d / 2), pm.Deterministic("same", d / 2)
        two, twin = pt.constant(2.0, name="two"), pt.constant(2.0)
        x = pm.Uniform("x", -half[0] * twin, same[0] * two, initval=half[0] - same[0])
        k = pm.Binomial("k", (half[0] + same[0] + two).astype(int), 0.5)
        pm.Normal("y", x + k * half, pm.HalfNormal("s"), observed=d / 2 + d / 2)
        pm.Deterministic("noisy", pm.Normal.dist(x * twin, two))
    return model


def loop():
    with pm.Model() as model:
        shocks, rho = pm.Normal("shocks", shape=6), pm.Beta("rho", 2, 2)
        level = pytensor.scan(
            lambda e, last, rho: rho * last + pt.log(1 + pt.exp(e)) + pt.exp(e) * 1,
            shocks,
            pt.zeros((), "float64"),
            rho,
            return_updates=False,
        )
        pm.Normal("y", pm.Deterministic("level", level), observed=U[:6])
    return model


@pytest.mark.parametrize("build", [twins, data_as_expressions, loop])
def test_building_sampling_and_pickling_leave_the_model_alone(build):
    snapshot = Snapshot(model := build())
    step = KineticMALA(model=model, discrete=True)
    snapshot.assert_same()
    run_fast(step, 20, tune=100, chains=1)
    snapshot.assert_same()
    run_fast(pickle.loads(cloudpickle.dumps(step)), 5, tune=5, chains=1)
    snapshot.assert_same()


@pytest.mark.parametrize("name", BENCHMARKS)
def test_benchmark_model_is_left_alone(name):
    snapshot = Snapshot(model := POSTERIORS[name].build(None))
    step = MALA(model=model, discrete=True)
    run_fast(step, 2, tune=2, chains=1)
    cloudpickle.dumps(step)
    snapshot.assert_same()


def test_an_intervention_after_sampling():
    run_fast(MALA(model=(model := twins())), 5, tune=5, chains=1)
    changed = pm.do(model, {"dose": np.full(3, 100.0)})
    np.testing.assert_array_equal(evaluate(changed["a"].owner.inputs[2], {}), 110)


@pytest.mark.parametrize(
    "change",
    [
        lambda model: rewrite_graph(model["pull"], clone=False),
        lambda model: setattr(model["dose"], "name", "other"),
        lambda model: model["d"].get_value(borrow=True).fill(3),
    ],
    ids=["merged", "renamed", "overwritten"],
)
def test_a_snapshot_sees_a_change(change):
    snapshot = Snapshot(model := twins())
    change(model)
    with pytest.raises(AssertionError, match=r"changed|renamed"):
        snapshot.assert_same()


# Types of data


def regression(predictor, slope=1.0, sd=1.0):
    with pm.Model() as model:
        x = predictor()
        y = slope * np.asarray(evaluate(x, {}), float) + sd * NOISE[: len(evaluate(x, {}))]
        pm.Normal("y", pm.Normal("b") * x, pm.HalfNormal("s"), observed=y)
    return model


@pytest.mark.parametrize("dtype", ["bool", "int8", "uint8", "int16", "int32", "float32"])
@pytest.mark.parametrize("function", [pt.log1p, pt.sqrt, pt.arcsinh, pt.sigmoid, pt.gammaln])
def test_functions_of_narrow_data_are_rounded_once(function, dtype):
    data = AGE[:50].astype(dtype)
    found = evaluate(result := function(pt.constant(data)), {})
    assert found.dtype == result.dtype
    expected = evaluate(function(pt.constant(data.astype(float))), {})
    np.testing.assert_array_equal(found, expected.astype(result.dtype))


@pytest.mark.parametrize(
    "predictor",
    [
        lambda: pt.log(AGE.astype("int8")),
        lambda: pt.log(pytensor.shared(AGE.astype("int8"))),
        lambda: pt.sqrt(pytensor.shared(AGE.astype("uint8"))),
    ],
    ids=["constant", "shared", "root"],
)
def test_tall_regression_on_narrow_integers(predictor):
    model = regression(predictor, sd=0.001)
    assert tall_terms(model, model.initial_point())
    assert_density(model, [1, np.log(0.001)], rel=1e-7)


@pytest.mark.parametrize("rows", [20, ROWS])
def test_regression_on_a_sum_of_booleans(rows):
    model = regression(lambda: (pm.Data("u", U[:rows]) > 0) + (pm.Data("v", V[:rows]) > 0))
    assert not tall_terms(model, model.initial_point())
    assert_density(model, [0.9, 0.1])


@pytest.mark.parametrize(
    "mean",
    [
        lambda b, age: b * (age * age) / 1000,
        lambda b, age: b + (age + age),
        lambda b, age: b * pt.cumsum(age > 80),
        lambda b, age: b + pt.switch(b * U > 0, 100, 50) * 2,
    ],
    ids=["product", "sum", "running_count", "chosen"],
)
def test_integers_that_do_not_fit_their_type(mean):
    with pm.Model() as model:
        pm.Normal("y", mean(pm.Normal("b"), pytensor.shared(AGE.astype("int8"))), observed=NOISE)
    assert_density(model, [0.9])


def test_integers_that_fit_stay_compiled_and_reduced():
    with pm.Model() as model:
        age, b = pytensor.shared(AGE.astype("int8")), pm.Normal("b")
        pm.Normal("y", b * (age + 20), observed=NOISE)
        pm.Potential("steps", 1 - (b > 0) + 3 * (b > 1) - pt.switch(b > 2, 100, 50))
    target = compiled(model)
    assert program_of(target) is not None
    assert tall_terms(model, model.initial_point())
    age.set_value(np.full(ROWS, 120, "int8"))
    with pytest.raises(ValueError, match="no longer fit its type"):
        target.bind({})


def test_a_failed_assertion_on_tall_data_is_not_dropped():
    with pm.Model() as model:
        x = pm.Data("x", U)
        mean = pytensor.raise_op.Assert("x must be positive")(pm.Normal("b") * x, (x > 0).all())
        pm.Normal("y", mean, observed=NOISE)
    assert not tall_terms(model, {"b": np.zeros(())})


def test_support_from_a_sum_of_booleans():
    with pm.Model() as model:
        u = pm.Data("u", [1.0, 1.0])
        pm.Binomial("k", (u[0] > 0) + (u[1] > 0), 0.8)
    logp = model.compile_logp()
    weights = np.exp([logp({"k": k}) for k in range(4)])
    draws = run_fast(MALA(model=model, discrete=True), 1000, chains=2).posterior["k"]
    assert_mean(draws, weights @ np.arange(4) / weights.sum())


# Priors


TILTED = np.array([[1, 0.8], [0, 0.6]])


@pytest.mark.parametrize(
    "prior",
    [
        lambda s: {"mu": 0, "chol": s * TILTED},
        lambda s: {"mu": 0, "chol": s * TILTED, "lower": False},
        lambda s: {"mu": s, "chol": TILTED + TILTED.T / 3},
        lambda s: {"mu": s, "chol": pm.Data("L", TILTED)},
        lambda s: {"mu": 0, "chol": s * np.stack([TILTED, TILTED.T])},
    ],
    ids=["upper", "transposed", "constant", "data", "batched"],
)
def test_factor_that_is_not_lower_triangular(prior):
    with pm.Model() as model:
        pm.MvNormal("b", **prior(pm.HalfNormal("s")), shape=(2, 2))
    assert_map_keeps_density(model, ["b"])


def test_factor_whose_diagonal_may_be_negative():
    with pm.Model() as model:
        pm.MvNormal("b", 0, chol=pm.Normal("s", 1) * TILTED.T, shape=(2, 2))
    z = np.array([[-0.5, 0, 0, 0, 0]])
    theirs = model.compile_logp()({"s": -0.5, "b": np.zeros((2, 2))})
    density = Target(model, model.value_vars).bind({}, MAPPED)
    assert np.isfinite(density(z, np.empty_like(z))) == np.isfinite(theirs)


def narrow(mu, size):
    return pm.Normal.dist(mu, 1, size=size)


def wide(value, mu):
    return pm.logp(pm.Normal.dist(mu, 10), value)


def two_faced(mu=0.0):
    return pm.CustomDist.dist(mu, dist=narrow, logp=wide)


def wrapped():
    return pm.CustomDist.dist(0.0, dist=lambda mu, size: pm.Normal.dist(mu, 3, size=size))


@pytest.mark.parametrize(
    ("prior", "mapped"),
    [
        (lambda s: pm.AR("x", [0.5], s, init_dist=two_faced(), steps=3), ["x"]),
        (lambda s: pm.GaussianRandomWalk("x", 0, s, init_dist=two_faced(s), steps=3), ["x"]),
        (lambda s: pm.GaussianRandomWalk("x", 0, s, init_dist=wrapped(), steps=3), ["x"]),
        (
            lambda s: pm.RandomWalk(
                "x", init_dist=wrapped(), innovation_dist=two_faced(s), steps=3
            ),
            [],
        ),
        (lambda s: pm.CustomDist("x", s, dist=narrow, logp=wide, shape=3), []),
    ],
    ids=["autoregression", "first", "derived", "innovations", "alone"],
)
def test_a_prior_is_what_its_logp_says(prior, mapped):
    with pm.Model() as model:
        prior(pm.HalfNormal("s"))
    assert_map_keeps_density(model, mapped)


def test_first_value_of_a_walk_follows_its_logp():
    with pm.Model() as model:
        pm.GaussianRandomWalk("x", 0, pm.HalfNormal("s"), init_dist=two_faced(), steps=3)
    assert_moments(run_fast(KineticMALA(model=model), 2000).posterior["x"][..., 0], 0, 10)


def test_a_subclass_with_its_own_logp():
    class WideRV(type(pt.random.lognormal)):
        pass

    class Wide(pm.LogNormal):
        rv_op = WideRV()

        def logp(value, mu, sigma):
            return pm.logp(pm.LogNormal.dist(mu, 10 * sigma), value)

    with pm.Model() as model:
        Wide("x", 0, pm.HalfNormal("s"), shape=3)
    assert_map_keeps_density(model, [])


def test_a_subclass_of_the_log_transform():
    class Doubled(LogTransform):
        def forward(self, value, *inputs):
            return pt.log(value) / 2

        def backward(self, value, *inputs):
            return pt.exp(2 * value)

        def log_jac_det(self, value, *inputs):
            return 2 * value + np.log(2)

    with pm.Model() as model:
        pm.LogNormal("x", 0, pm.HalfNormal("s"), shape=3, default_transform=Doubled())
    assert_map_keeps_density(model, [])


def test_a_discrete_prior_that_borrows_a_name():
    def logp(k):
        return pm.logp(pm.Binomial.dist(4, 0.5), k)

    with pm.Model() as model:
        pm.CustomDist("k", logp=logp, class_name="bernoulli", dtype="int64")
    draws = run_fast(MALA(model=model, discrete=True), 1000, chains=2).posterior["k"]
    assert_moments(draws, *np.array(stats.binom(4, 0.5).stats()) ** [1, 0.5])


# Stored variables


def assert_stored(model, position):
    target = Target(model, model.value_vars)
    point = target.layout.unflatten(np.array(position, float))
    outputs = Outputs(target, variables := stored_variables(target, None))
    out = outputs.allocate(layout := outputs.measure(point), 1)
    outputs.writer(layout, out)(np.array([position], float), 0)
    function = model.compile_fn(variables, inputs=model.value_vars, on_unused_input="ignore")
    for variable, theirs in zip(variables, function(point), strict=True):
        assert np.isfinite(theirs).all(), variable.name
        np.testing.assert_allclose(out[variable.name][0], theirs, 1e-12, err_msg=variable.name)


@pytest.mark.parametrize(
    "count",
    [
        lambda x: pt.cumsum(x > 0) * 1.0,
        lambda x: ((x > 0) + (x > 1)) * x,
        lambda x: (x > 0) + (x > 1) + x,
        lambda x: pt.cumsum(pt.switch(x > 0, 100, 1)) * 1.0,
        lambda x: pt.cumsum(x > 0),
        lambda x: (x[0] > 0) + (x[2] > 0),
    ],
    ids=["running", "product", "sum", "int8", "bare", "scalar"],
)
def test_stored_counts(count):
    with pm.Model() as model:
        pm.Deterministic("count", count(pm.Normal("x", shape=4)))
    assert_stored(model, [2, -1, 0.5, 3])


def test_stored_values_that_would_overflow_or_cancel():
    with pm.Model() as model:
        a, b, c = pm.Normal("a", 800), pm.Normal("b", -800), pm.Normal("c")
        pm.Deterministic("ratio", pt.exp(a) * pt.exp(b))
        pm.Deterministic("apart", pt.exp(a) * c * pt.exp(b))
        pm.Deterministic("multiples", 2 * pt.exp(a) * (3 * pt.exp(b)))
        pm.Deterministic("quotient", pt.exp(a) / pt.exp(-b))
        pm.Deterministic("root", pt.sqrt(pt.sqr(a * 1e200)))
        pm.Deterministic("undone", (a * 1e20 + c) - a * 1e20)
        pm.Deterministic("nothing", 0 * pt.exp(a))
    assert_stored(model, [800.5, -800, 0.3])


def test_density_with_a_product_of_exponentials():
    with pm.Model() as model:
        a, b = pm.Normal("a", 800), pm.Normal("b", -800)
        pm.Normal("y", 2 * pt.exp(a) * pt.exp(b), observed=1.0)
    assert_density(model, [800.5, -800])
