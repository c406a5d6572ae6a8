"""Mass matrices in from other samplers, and out to them."""

import numpy as np
import nutpie
import pymc as pm
import pytest
from pymc.step_methods.hmc import quadpotential

from pymc_mala import MALA, Preconditioner, diagnose
from tests.harness import (
    KINDS,
    assert_moments,
    assert_pima,
    gaussian,
    normals,
    preconditioner_of_kind,
    random_covariance,
    run,
    run_fast,
)

MATRIX = np.array([[4.0, 1.0], [1.0, 2.0]])


@pytest.mark.parametrize("kind", KINDS[1:])
def test_round_trips(kind):
    given, matrix = preconditioner_of_kind(kind, 6, np.random.default_rng(0))
    preconditioner = Preconditioner(given)
    assert (preconditioner.kind, preconditioner.size) == (kind, 6)
    np.testing.assert_allclose(preconditioner, matrix)
    np.testing.assert_allclose(preconditioner.diagonal(), np.diag(matrix))
    potential = preconditioner.to_potential()
    np.testing.assert_allclose(potential.velocity(np.arange(6.0)), matrix @ np.arange(6.0))
    np.testing.assert_allclose(Preconditioner(potential), matrix)


@pytest.mark.slow
def test_low_rank_preconditioner_serves_nuts():
    given, matrix = preconditioner_of_kind("low_rank", 2, np.random.default_rng(0))
    with gaussian([0, 0], matrix):
        idata = run(pm.NUTS(potential=given.to_potential()), tune=200)
    assert_moments(idata.posterior["x"], 0, np.sqrt(np.diag(matrix)))


@pytest.mark.parametrize(
    ("potential", "matrix"),
    [
        (quadpotential.QuadPotentialDiag(np.array([4.0, 2.0])), np.diag([4.0, 2.0])),
        (quadpotential.QuadPotentialFull(MATRIX), MATRIX),
        (quadpotential.QuadPotentialFullInv(np.linalg.inv(MATRIX)), MATRIX),
    ],
)
def test_fixed_potentials(potential, matrix):
    before = potential.rng.bit_generator.state
    step = MALA(preconditioner=potential, model=normals([0, 0], 1))
    np.testing.assert_allclose(step.preconditioner, matrix)
    assert potential.rng.bit_generator.state == before


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:QuadPotentialFullAdapt")
@pytest.mark.parametrize(
    "build",
    [
        lambda: quadpotential.QuadPotentialDiagAdapt(2, np.zeros(2), np.ones(2), 10),
        lambda: quadpotential.QuadPotentialDiagAdaptExp(2, np.zeros(2), alpha=0.02, use_grads=True),
        lambda: quadpotential.QuadPotentialFullAdapt(2, np.zeros(2)),
    ],
)
def test_adapted_potentials_and_the_untuned_parent(build):
    with gaussian([0, 0], MATRIX):
        nuts = pm.NUTS(potential=build())
        run(nuts, 5, tune=200, cores=2, mp_ctx="fork")
        with pytest.raises(ValueError, match="from_trace"):
            MALA(preconditioner=nuts.potential)
        run(nuts, 5, tune=200, chains=1)
        taken = MALA(preconditioner=nuts.potential).preconditioner.to_array()
    np.testing.assert_allclose(taken @ [1.0, 2.0], nuts.potential.velocity(np.array([1.0, 2.0])))
    assert not np.allclose(taken, np.eye(2))


def test_adaptive_potential_at_a_chosen_initial_value_warns():
    potential = quadpotential.QuadPotentialDiagAdapt(2, np.zeros(2), np.array([4.0, 2.0]))
    with pytest.warns(UserWarning, match="from_trace"):
        np.testing.assert_allclose(Preconditioner(potential).diagonal(), [4, 2])


@pytest.fixture(scope="module")
def log_normal():
    """Gaussian in unconstrained space, with variances 9, 0.25 and 0.01."""
    with pm.Model() as model:
        pm.Normal("b", 0, 3)
        pm.LogNormal("a", 1, np.array([0.5, 0.1]))
    return model, run_fast(MALA(model=model), 100)


@pytest.mark.parametrize("kind", ["auto", *KINDS])
def test_from_trace_works_in_unconstrained_space(log_normal, kind):
    model, idata = log_normal
    expected = np.eye(3) if kind == "identity" else np.diag([9, 0.25, 0.01])
    np.testing.assert_allclose(
        Preconditioner.from_trace(idata, model, kind=kind), expected, atol=1e-7
    )


def test_from_trace_knows_its_variables(log_normal):
    model, idata = log_normal
    with model:
        learnt, a, b = Preconditioner.from_trace(idata), model["a"], model["b"]
        reordered = MALA([a, b], preconditioner=learnt).preconditioner
        np.testing.assert_allclose(reordered, np.diag([0.25, 0.01, 9]), atol=1e-7)
        np.testing.assert_allclose(Preconditioner.from_trace(idata, vars=[b]), [[9]])
    with normals(np.zeros(3), 1), pytest.raises(ValueError, match=r"is for b \(1\), a_log__ \(2\)"):
        MALA(preconditioner=learnt)


def test_from_trace_refusals(log_normal):
    model, idata = log_normal
    with pytest.raises(ValueError, match="no draws of the model's free variable 'x'"):
        Preconditioner.from_trace(idata, normals([0, 0], 1))
    with pytest.raises(ValueError, match="two different draws"):
        Preconditioner.from_trace(idata.isel(draw=[0]), model)
    with pytest.raises(ValueError, match="`kind` names an unknown kind"):
        Preconditioner.from_trace(idata, model, kind="full")
    with pytest.raises(TypeError, match="`posterior` group"):
        Preconditioner.from_trace(np.zeros(3), model)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["nuts", "nutpie", "advi"])
def test_from_trace_of_other_samplers(source):
    covariance = random_covariance(2, np.random.default_rng(0), 2)
    with gaussian([1, 2], covariance) as model:
        if source == "nuts":
            idata = run(pm.NUTS(), 100, tune=100)
        elif source == "nutpie":
            idata = nutpie.sample(
                nutpie.compile_pymc_model(model), chains=2, seed=1, progress_bar=False
            )
        else:  # the gradients make up for a poor approximation
            idata = pm.fit(100, progressbar=False, random_seed=1).sample(100, random_seed=1)
        np.testing.assert_allclose(Preconditioner.from_trace(idata), covariance, atol=1e-9)


def test_learnt_matrix_beats_the_identity_on_pima(pima):
    with pima:
        learnt = run_fast(MALA(preconditioner=Preconditioner.from_trace(run_fast(MALA()))))
        plain = run_fast(MALA(preconditioner="identity", steps_per_draw=100))
    assert_pima(learnt.posterior["beta"])
    assert diagnose(learnt).ess_per_gradient > 100 * diagnose(plain).ess_per_gradient


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (([1, 1], [[1], [1]], [2]), "orthonormal"),
        (([1, 1], [[1], [0]], [-2]), "positive"),
        (([1, 1], [[1, 0]], [2]), "shapes"),
    ],
)
def test_bad_low_rank_parts(parts, message):
    with pytest.raises(ValueError, match=message):
        Preconditioner.from_low_rank(*parts)


def test_a_warning_says_when_a_given_matrix_costs_the_maps(recwarn):
    with pm.Model():
        pm.Normal("x", shape=3)
        MALA(preconditioner=np.ones(3))
    with pm.Model():
        pm.Normal("effects", 0, pm.HalfNormal("scale"), shape=2)
        MALA(preconditioner=np.ones(3), reparam=False)
        assert not [each for each in recwarn if "preconditioner" in str(each.message)]
        with pytest.warns(UserWarning, match="parameterisation of effects") as caught:
            MALA(preconditioner=np.ones(3))
    assert caught[0].filename == __file__
