"""A reduced likelihood is the model's own, on any data."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor import sparse as symbolic
from scipy import sparse

from pymc_mala import KineticMALA
from pymc_mala._model.tall import tall_terms
from pymc_mala._model.target import Target
from tests.harness import assert_moments, drive, run_fast

RNG = np.random.default_rng(0)
ROWS = 3000
X, Y = RNG.normal(size=(ROWS, 3)), RNG.normal(size=ROWS)
G, H = RNG.integers(40, size=ROWS), RNG.integers(12, size=ROWS)


def normal(name, *shape):
    return pm.Normal(name, shape=shape)


def slopes():
    effects = normal("effects", 41, 2)  # one group has no rows
    return effects[G, 0] + effects[G, 1] * X[:, 0] + effects[G, 1] * (G == 3)


MEANS = {
    "product": lambda: X @ normal("b", 3),
    "transposed": lambda: pt.dot(normal("b", 3), X.T) / 2,
    "columns": lambda: (
        normal("a") - normal("b") * X[:, 0] + pt.exp(normal("c")) * X[:, 1] + X[:, 2]
    ),
    "summed": lambda: (pm.Data("X", X) * normal("b", 3)).sum(axis=1),
    "collinear": lambda: np.c_[X, X[:, 0], 1e-9 * Y + X[:, 1]] @ normal("b", 5),
    "sparse": lambda: symbolic.structured_dot(sparse.csr_matrix(X), normal("b", 3, 1))[:, 0],
    "mean_only": lambda: normal("a"),
    "groups": lambda: normal("a") + pm.HalfNormal("t") * normal("u", 40)[pm.Data("G", G)],
    "crossed": lambda: normal("u", 40)[G] + normal("v", 12)[H] + X @ normal("b", 3),
    "nested": lambda: (normal("u", 40) + normal("v", 10)[np.arange(40) % 10])[G],
    "slopes": slopes,
}


def assert_reduced(model, spread=1.0):
    point = {k: v + spread * RNG.normal(size=v.shape) for k, v in model.initial_point().items()}
    [term] = tall_terms(model, point).values()
    both = [term.logp, model.logp([model["y"]])]
    ours, theirs = model.compile_fn(
        both, inputs=model.value_vars, mode="FAST_COMPILE", on_unused_input="ignore"
    )(point)
    assert ours == pytest.approx(theirs, rel=1e-10)


@pytest.mark.parametrize("name", MEANS)
def test_spellings(name):
    with pm.Model() as model:
        pm.Normal("y", MEANS[name](), pm.HalfNormal("s"), observed=Y)
    assert_reduced(model)


@pytest.mark.parametrize("name", ["collinear", "crossed"])
def test_response_near_a_million(name):
    with pm.Model() as model:
        pm.Normal(
            "y", pm.Normal("level", 1e6) + MEANS[name](), pm.HalfNormal("s"), observed=1e6 + Y
        )
    assert_reduced(model, 1e-3)


def test_weights_logs_and_several_responses():
    with pm.Model() as model:
        scale = pm.HalfNormal("s") * np.exp(X[:, :1])
        pm.LogNormal("y", X @ normal("b", 3, 2), scale, observed=np.exp(X[:, 1:]))
    assert_reduced(model)


@pytest.mark.parametrize(
    "parameters",
    [
        lambda: (pt.tanh(X @ normal("b", 3)), 1),
        lambda: (normal("u", 40)[G] * normal("v", 12)[H], 1),
        lambda: (normal("a"), pt.exp(normal("u", 40))[G]),
        lambda: (normal("each", ROWS), 1),
        lambda: (normal("u", 2)[pm.Bernoulli("z", 0.5, shape=ROWS)], 1),
        lambda: (
            normal("u", 400)[np.arange(ROWS) % 400] + normal("v", 401)[np.arange(ROWS) % 401],
            1,
        ),
    ],
    ids=["curved", "product", "scales", "long", "labels", "no_cheaper"],
)
def test_what_is_left_as_it_is(parameters):
    with pm.Model() as model:
        pm.Normal("y", *parameters(), observed=Y)
    assert not tall_terms(model, model.initial_point())


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        mean = pm.Data("X", X) @ normal("x", 3) + normal("u", 40)[pm.Data("G", G)]
        pm.Normal("y", mean, 1, observed=pm.Data("Y", Y), shape=mean.shape)
    return model


def test_gradient_and_new_data(model):
    target, logp = Target(model, model.value_vars), model.compile_logp(mode="FAST_COMPILE")
    density, dlogp = target.bind({}), model.compile_dlogp(mode="FAST_COMPILE")
    position, grad = RNG.normal(size=(2, 1, 43))
    for rows in 2, 700, ROWS:
        pm.set_data({"X": X[:rows], "G": G[:rows], "Y": Y[:rows]}, model=model)
        assert density.update({})
        point = target.layout.unflatten(position[0])
        assert density(position, grad) == pytest.approx(logp(point), rel=1e-12)
        np.testing.assert_allclose(grad[0], dlogp(point), rtol=1e-9, atol=1e-9)
    assert max(np.size(array) for array in density.source.compiled().data.values) < ROWS / 10


def test_sampling_follows_the_data(model):
    step, design = KineticMALA(model=model), np.c_[X, np.eye(40)[G]]
    covariance = np.linalg.inv(np.eye(43) + design.T @ design)
    point, _, _ = drive(step, model.initial_point(), 200)
    pm.set_data({"Y": Y + X[:, 0]}, model=model)
    mean, sd = (covariance @ design.T @ (Y + X[:, 0]))[:3], np.sqrt(np.diag(covariance))[:3]
    assert_moments(drive(step, point, 2000)[1][None, 1000:], mean, sd)
    assert_moments(run_fast(step).posterior["x"], mean, sd)
    pm.set_data({"G": G + 1}, model=model)
    with pytest.raises(IndexError, match="'G' is out of range"):
        run_fast(step)
    pm.set_data({"G": G, "Y": Y}, model=model)
