"""The compiled density equals PyMC's own, on models that each lean on a few Ops."""

import pickle
import tracemalloc

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.scan import until

from pymc_mala._model.target import Target
from tests.harness import compiled, logp_at, normals, random_covariance

pytestmark = pytest.mark.slow


def regression():
    rng = np.random.default_rng(0)
    beta = pm.MvNormal("beta", np.ones(5), cov=random_covariance(5, rng))
    data = pm.Data("data", np.asfortranarray(rng.normal(size=(70, 5))))
    pm.Bernoulli("yes", logit_p=data @ beta, observed=rng.integers(2, size=70))
    pm.Poisson("count", pt.exp(beta @ rng.normal(size=(5, 41)) / 5), observed=rng.poisson(2, 41))


def mixture():
    y = np.random.default_rng(0).normal(size=50)
    mu = pm.Normal("mu", shape=3)
    pm.NormalMixture("y", w=np.array([0.2, 0.3, 0.5]), mu=mu, sigma=1.0, observed=y)


def groups():
    rng = np.random.default_rng(0)
    a, b = pm.Normal("a", shape=7), pm.Normal("b", shape=40)
    index = pm.Data("index", rng.integers(-7, 7, size=45))
    mean = a[index] + b[np.sort(rng.integers(40, size=45))]
    pm.Normal("y", mean, pt.exp(b[rng.integers(-40, 40, size=45)]), observed=rng.normal(size=45))


def small_matrices():
    """Both triangles, solved for vectors and for matrices, with junk in the other half."""
    rng = np.random.default_rng(0)
    root, right = pm.Normal("root", shape=(4, 4)), pm.Normal("right", shape=(4, 3))
    square, terms = root @ root.T + np.eye(4), []
    for lower in True, False:
        factor = pt.linalg.cholesky(square, lower=lower)
        terms += [factor * rng.normal(size=(4, 4))]
        terms += [pt.linalg.solve_triangular(factor, x, lower=lower) for x in (right, right[:, 0])]
        terms += [pt.linalg.solve_triangular(root / 9 + np.eye(4), right, lower=lower)]
    pm.Potential("fit", sum(pt.sin(weight * x).sum() for weight, x in enumerate(terms, 1)))


def products():
    """Each product and each solve both ways round, with matrices that are not symmetric."""
    rng = np.random.default_rng(0)
    beta, lower = pm.Normal("beta", shape=5), np.tril(rng.uniform(1, 2, (5, 5)))
    tall, wide = rng.normal(size=(70, 5)), rng.normal(size=(5, 41))
    solves = [pt.linalg.solve_triangular(m, beta, lower=m is lower) for m in (lower, lower.T)]
    terms = [pt.dot(tall, beta), pt.dot(beta, wide), *solves]
    pm.Potential("fit", sum(pt.softplus(weight * x).sum() for weight, x in enumerate(terms, 1)))


def scan(*args, **kwargs):
    return pytensor.scan(*args, **kwargs, return_updates=False)


def time_series():
    """Lags, an integer state, outputs that are not read again, and an Op with no C code."""
    x, y = pm.Normal("x", shape=4), np.random.default_rng(0).normal(size=20)

    def step(y_before, y_now, level_3, level_1, total, count, a, b):
        level = pt.erfinv(pt.tanh(a * level_1 + b * level_3) / 2) + y_before / count
        return level, total + pt.log(1 + pt.exp(level)), count + 1, (y_now - level) ** 2, level_1

    level, total, _, error, late = scan(
        step,
        sequences=[{"input": pt.as_tensor(y), "taps": [-1, 0]}],
        outputs_info=[{"initial": x[:3], "taps": [-3, -1]}, x[0], np.int64(1), None, None],
        non_sequences=[x[2], x[3]],
    )
    pm.Potential("fit", level[-2] - total[-1] - error.sum() + late[::3].sum())


def scan_that_stops_early():
    x = pm.Normal("x", shape=2)
    halved = scan(lambda s: (s / 2, until(s < 1)), outputs_info=[9 + x[0] ** 2], n_steps=30)
    pm.Potential("fit", halved.sum())


def scan_of_a_vector():
    x = pm.Normal("x", shape=2)
    turned = scan(lambda s: pt.sin(s[::-1] + 1), outputs_info=[x], n_steps=5)
    pm.Potential("fit", turned.sum())


@pytest.mark.parametrize(
    "define",
    [
        regression,
        mixture,
        groups,
        small_matrices,
        products,
        time_series,
        scan_that_stops_early,
        scan_of_a_vector,
    ],
)
def test_density_equals_pymcs(define, caplog):
    with pm.Model() as model:
        define()
    target = compiled(model)
    assert "Rewrite failure" not in caplog.text
    target = pickle.loads(cloudpickle.dumps(target))
    density, plain = target.bind({}), {"mode": "FAST_COMPILE"}
    assert density.address
    logp, dlogp = model.compile_logp(**plain), model.compile_dlogp(**plain)
    for position in np.random.default_rng(1).normal(size=(10, 1, target.layout.size)):
        grad, point = np.empty_like(position), target.layout.unflatten(position[0])
        assert density(position, grad) == pytest.approx(logp(point), rel=1e-12)
        np.testing.assert_allclose(grad[0], dlogp(point), rtol=1e-9, atol=1e-11)


def test_compiled_density_frees_its_results():
    target = compiled(normals(np.zeros(1000), 1))
    density, (positions, out) = target.bind({}), np.zeros((2, 100, 1000))
    density(positions, out)
    tracemalloc.start()
    density(positions, out)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < out[0].nbytes


def test_matrix_with_no_factor_is_impossible():
    with pm.Model() as model:
        r = pm.Flat("r")
        pm.MvNormal("y", np.zeros(2), cov=pt.stack([[1, r], [r, 1]]), observed=[0.5, 1.0])
    target = compiled(model)
    assert logp_at(target, 0) == pytest.approx(-np.log(2 * np.pi) - 0.625)
    assert not any(logp_at(target, r) > -np.inf for r in (1, -1.5, np.nan))


def test_positive_exponential_is_decided_as_numpy_does():
    edge = -745.1332191019412
    with pm.Model() as model:
        pm.Potential("fit", pt.where(pt.exp(pm.Flat("x")) > 0, 1.0, 0.0))
    target = compiled(model)
    for x in -800, edge, np.nextafter(edge, 0), 0, 800:
        with np.errstate(all="ignore"):
            assert logp_at(target, x) == (np.exp(x) > 0), x


def test_index_can_change_and_is_checked():
    with pm.Model() as model:
        index = pm.Data("index", np.array([0, 1, 1]))
        pm.Potential("fit", -(pm.Flat("x", shape=2)[index] ** 2).sum())
    target = compiled(model)
    model.set_data("index", np.array([-1] * 20 + [0]))
    assert logp_at(target, 1, 2) == -81
    for wrong in 2, -3:
        model.set_data("index", np.array([0, wrong]))
        with pytest.raises(IndexError, match="out of range"):
            logp_at(target, 1, 2)


def test_scan_follows_its_data_and_keeps_its_constants_apart():
    for decay in 0.5, 0.25:  # these must not share their machine code
        with pm.Model() as model:
            y, steps = pm.Data("y", np.ones(3)), pm.Data("steps", np.int64(3))
            level = scan(
                lambda y, level, decay=decay: y + decay * level,
                sequences=[y],
                outputs_info=[pm.Flat("x")],
                n_steps=steps,
            )
            pm.Potential("fit", level[-1])
            target = compiled(model)
            for length in 1, 2, 7:
                pm.set_data({"y": np.ones(7), "steps": np.array(length)})
                expected = 3 * decay**length + (1 - decay**length) / (1 - decay)
                assert logp_at(target, 3) == pytest.approx(expected)
            pm.set_data({"steps": np.array(8)})
            with pytest.raises(ValueError, match="steps is 8"):
                logp_at(target, 3)


SPATIAL = {
    "ICAR": lambda w: pm.ICAR("x", W=w, sigma=pm.HalfNormal("s")),
    "CAR": lambda w: pm.CAR("x", np.zeros(len(w)), w, pm.Beta("a", 2, 2), pm.Gamma("t", 2, 2)),
    "BYM2": lambda w: (
        pt.sqrt(share := pm.Beta("share", 2, 2)) * pm.ICAR("x", W=w)
        + pt.sqrt(1 - share) * pm.Normal("e", shape=len(w))
    ),
}


@pytest.mark.parametrize("name", SPATIAL)
def test_a_dense_adjacency_matrix_costs_work_in_proportion_to_its_edges(name):
    def work(areas):
        ring = np.roll(np.eye(areas, dtype=int), 1, axis=0)
        with pm.Model() as model:
            pm.Poisson("y", pt.exp(SPATIAL[name](ring + ring.T)), observed=np.ones(areas))
        return compiled(model).bind({}).work

    assert 0 < work(400) < 4.5 * work(100)


def test_a_branch_that_is_not_taken_may_overflow_and_hold_further_branches():
    """PyMC 6.3 writes the negative binomial in this way."""
    y = np.arange(9.0)
    with pm.Model() as model:
        x = pm.Flat("x", shape=9)
        mu = pt.exp(x) + 1
        limit = pt.switch(mu > y, y * pt.sqrt(mu), 0) - mu
        pm.Potential("p", pt.switch(x[0] < 0, limit, -(x**2) / 2))
    density, x = Target(model, model.value_vars).bind({}), np.full((1, 9), 1000.0)
    grad = np.empty_like(x)
    assert density(x, grad) == -4.5e6
    assert density.address
    np.testing.assert_allclose(grad, -x)
