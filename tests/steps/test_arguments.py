"""Bad settings are refused by name, and equal settings give equal draws."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import sparse

from pymc_mala import MALA, KineticMALA
from tests.harness import normals, run, run_fast


@pytest.fixture(scope="module")
def model():
    return normals([0, 0], 1)


NUMBERS = ["step_size", "steps_per_draw", "target_accept", "max_steps_per_draw", "damping"]


@pytest.mark.parametrize("value", [-1, 0, np.nan, np.inf, "many", True, [1]])
@pytest.mark.parametrize("argument", NUMBERS)
def test_bad_numbers(model, argument, value):
    with pytest.raises((ValueError, TypeError), match=f"`{argument}` must be"):
        KineticMALA(model=model, **{argument: value})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stepsize": 0.1}, "stepsize"),
        ({"target_accept": 1}, "between 0 and 1"),
        ({"steps_per_draw": 2.5}, "an integer"),
        ({"steps_per_draw": 10**10}, "1,000,000,000"),
        ({"retries": -1}, "`retries` must be an integer from 0 to 10"),
        ({"retries": True}, "`retries` must be an integer"),
        ({"retries": "on"}, '`retries` must be "auto" or'),
        ({"jitter": "no"}, "`jitter` must be True or False"),
        ({"preconditioner": "diagonal"}, "`preconditioner`.*'diagonal'.*'diag'"),
        ({"preconditioner": None}, "`preconditioner` must be an array"),
        ({"preconditioner": 2.0}, "vector or a square matrix"),
        ({"preconditioner": np.ones((2, 3))}, "vector or a square matrix"),
        ({"preconditioner": np.ones(3)}, r"must have size 2.*x \(2\).*size 3"),
        ({"preconditioner": [1, 0]}, "positive definite"),
        ({"preconditioner": [1, np.nan]}, "finite"),
        ({"preconditioner": [1j, 1]}, "real numbers"),
        ({"preconditioner": [[1, 2], [2, 1]]}, "positive definite"),
        ({"preconditioner": [[1, 0.5], [0.1, 1]]}, "symmetric"),
    ],
)
def test_bad_settings(method, model, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        method(model=model, **options)


def test_bad_vars(method):
    with pm.Model():
        stranger = pm.Normal("stranger")
        foreign_step = method()
    with pm.Model() as model:
        scale, count = pm.HalfNormal("scale"), pm.Poisson("count", 1)
        double, seen = pm.Deterministic("double", 2 * scale), pm.Normal("seen", observed=0.0)
        for variables, message in [
            ([], "`vars` is empty"),
            ([stranger], "'stranger', which belongs to another model"),
            ([double], "'double', which is a Deterministic"),
            ([count], "'count', which is discrete"),
            ([seen], "'seen', which is observed"),
            ([scale, scale], "'scale' twice"),
            (["scale"], "the model's variables"),
        ]:
            with pytest.raises((ValueError, TypeError), match=message):
                method(variables)
        with pytest.raises(ValueError, match="stranger"):
            run(foreign_step)
        value = model.rvs_to_values[scale]
        assert method(scale).vars == method(vars=[value]).vars == [value]
    with pm.Model():
        pm.Poisson("count", 1)
        with pytest.raises(ValueError, match="no continuous"):
            method()


MATRIX = np.array([[4.0, 1.0], [1.0, 2.0]])


def as_jax(matrix):
    import jax

    return jax.numpy.asarray(matrix)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        lambda matrix: matrix.astype(int),
        lambda matrix: matrix.astype(np.float32),
        np.asfortranarray,
        pd.DataFrame,
        sparse.csr_array,
        lambda matrix: matrix + np.array([[0, 2.0**-40], [-(2.0**-40), 0]]),
        pytest.param(as_jax, marks=pytest.mark.jax),
    ],
)
def test_equal_matrices_give_equal_draws(model, convert):
    given = convert(MATRIX.copy())
    expected, found = (
        run_fast(MALA(model=model, preconditioner=matrix), 20, tune=20).posterior["x"]
        for matrix in (MATRIX, given)
    )
    np.testing.assert_array_equal(found, expected)


def test_matrix_is_copied_and_left_alone(model):
    given = MATRIX.copy()
    step = MALA(model=model, preconditioner=given)
    run_fast(step, 20, tune=20)
    np.testing.assert_array_equal(given, MATRIX)
    given[0, 0] = -1
    np.testing.assert_allclose(step.preconditioner.to_array(), MATRIX)


@pytest.mark.parametrize(
    ("size", "kind", "message"),
    [(100_000, "dense", r'5,000 dimensions.*"low_rank"'), (10**7 + 1, "auto", "10,000,000")],
)
def test_sizes_past_the_limits_are_refused(size, kind, message):
    with pm.Model():
        pm.Flat("x", shape=size)
        with pytest.raises(ValueError, match=message):
            MALA(preconditioner=kind)


def test_target_accept_of_pm_sample_is_refused(method, model):
    with model, pytest.raises(ValueError, match="nuts"):
        run(method(), target_accept=0.9)
