"""The JAX kernel. JAX is imported inside the tests, which run after all that fork."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest

from pymc_mala import MALA, Preconditioner
from pymc_mala._kernel import leapfrog, records
from pymc_mala._kernel.factor import DIAGONAL
from tests.harness import (
    KINDS,
    SEED,
    assert_mean,
    assert_moments,
    ess,
    gaussian,
    preconditioner_of_kind,
    run,
)

pytestmark = pytest.mark.jax
COVARIANCE = np.array([[4.0, 1.8, 0.0], [1.8, 1.0, 0.0], [0.0, 0.0, 0.01]])


@pytest.fixture(autouse=True)
def _import_jax():
    global blackjax, jax, jnp, mala
    import blackjax
    import jax
    import jax.numpy as jnp

    from pymc_mala.blackjax import mala

    with jax.enable_x64(True):
        yield


def density(x):
    return -x @ jnp.asarray(np.linalg.inv(COVARIANCE), x.dtype) @ x / 2


def chain(algorithm, position, steps, seed=SEED):
    _, (states, info) = blackjax.util.run_inference_algorithm(
        jax.random.key(seed), algorithm, steps, initial_position=position
    )
    return states, info


def test_without_a_matrix_it_is_blackjax_mala():
    def tree_density(tree):
        return jnp.sum(2 * tree["b"] - jnp.exp(tree["b"])) - tree["a"][0] ** 2

    start = {"b": jnp.zeros((2, 2)), "a": (1.0,)}
    ours, theirs = (chain(api(tree_density, 0.4), start, 300) for api in (mala, blackjax.mala))
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for found, expected in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)
    assert 0.2 < ours[1].is_accepted.mean() < 0.9


@pytest.mark.slow(pymc=5)
@pytest.mark.parametrize("kind", KINDS[1:])
def test_blackjax_adapts_it_and_pymc_takes_the_result(kind):
    options = {"target_acceptance_rate": 0.574}
    if kind == "low_rank":
        adaptation = blackjax.window_adaptation_low_rank(mala, density, max_rank=3, **options)
    else:
        adaptation = blackjax.window_adaptation(mala, density, kind == "diag", **options)
    (state, tuned), _ = adaptation.run(jax.random.key(1), jnp.ones(3), 3000)
    states, _ = chain(mala(density, **tuned), state.position, 40_000)
    assert_moments(states.position[None], 0, np.sqrt(np.diag(COVARIANCE)))
    with gaussian(np.zeros(3), COVARIANCE):
        step = MALA(preconditioner=tuned["inverse_mass_matrix"])
        assert_moments(run(step).posterior["x"], 0, np.sqrt(np.diag(COVARIANCE)))
    assert step.preconditioner.kind == kind


@pytest.mark.slow(pymc=5)
def test_tempered_smc():
    particles, observed = 4000, 2.0
    smc = blackjax.tempered_smc(
        lambda x: -jnp.sum(x**2) / 2,
        lambda x: -jnp.sum((x - observed) ** 2) / 2,
        mala.build_kernel(),
        mala.init,
        blackjax.smc.extend_params({"step_size": 0.5, "inverse_mass_matrix": jnp.full(2, 0.7)}),
        blackjax.smc.resampling.systematic,
        num_mcmc_steps=20,
    )
    state, step = smc.init(jax.random.normal(jax.random.key(0), (particles, 2))), jax.jit(smc.step)
    for seed, temperature in enumerate([0.25, 0.5, 0.75, 1.0, 1.0], start=1):
        state, _ = step(jax.random.key(seed), state, temperature)
    assert_moments(state.particles[None], 1.0, np.sqrt(0.5))


@pytest.mark.slow(pymc=5)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_thousand_chains_sharded_over_devices(dtype):
    algorithm = mala(density, np.float64(0.8), COVARIANCE)

    def last_position(key, start):
        def move(state, key):
            return algorithm.step(key, state)[0], None

        return jax.lax.scan(move, algorithm.init(start), jax.random.split(key, 100))[0].position

    inputs = jax.random.split(jax.random.key(0), 1000), jnp.zeros((1000, 3), dtype)
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("chains",))
    sharding = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("chains"))
    result = jax.jit(jax.vmap(last_position))(*jax.device_put(inputs, sharding))
    assert result.dtype == dtype
    assert len(result.sharding.device_set) == 4
    assert_moments(np.asarray(result)[None], 0, np.sqrt(np.diag(COVARIANCE)))


@pytest.mark.parametrize("kind", KINDS)
def test_both_kernels_make_the_same_transition(kind):
    def skewed(x):
        return jnp.sum(2 * x - jnp.exp(x)) - x.sum() ** 2 / 50

    rng, epsilon = np.random.default_rng(0), 0.7
    given, _ = preconditioner_of_kind(kind, 7, rng)
    preconditioner = Preconditioner(np.ones(7) if kind == "identity" else given)
    form, *factor = preconditioner._factor
    matrix = None if kind == "identity" else preconditioner.to_blackjax()
    outcomes = SimpleNamespace(accepted=0, uncertain=0)
    for key in jax.random.split(jax.random.key(0), 15):
        before = mala.init(jnp.asarray(rng.normal(0.5, 0.7, 7)), skewed)
        after, info = mala.build_kernel()(key, before, skewed, epsilon**2 / 2, matrix)

        state = np.rec.array(np.zeros(1, records.STATE))[0]
        here, there = np.zeros((2, records.POINT_ROWS, 7))
        state["tuning"]["form"], now = form, state["transition"]
        now["step_size"], now["logp"] = epsilon, before.logdensity
        here[records.POSITION], here[records.GRAD] = before.position, before.logdensity_grad
        there[records.MOMENTUM] = jax.random.normal(jax.random.split(key)[0], (7,))
        leapfrog.whiten(form, tuple(factor), here, there[records.SCRATCH])
        leapfrog.propose(state, tuple(factor), here, there, 0.0)
        if form != DIAGONAL:
            leapfrog.drift(form, tuple(factor), here, there, epsilon)
        proposal = there[records.POSITION].copy()
        logp, there[records.GRAD] = jax.value_and_grad(skewed)(proposal)
        state["caller"]["proposal_logp"] = logp
        leapfrog.whiten(form, tuple(factor), there, here[records.SCRATCH])
        log_alpha = leapfrog.log_acceptance(state, tuple(factor), there, epsilon)

        assert info.acceptance_rate == pytest.approx(min(1, np.exp(log_alpha)), rel=1e-9)
        np.testing.assert_allclose(
            after.position, proposal if info.is_accepted else before.position
        )
        outcomes.accepted += bool(info.is_accepted)
        outcomes.uncertain += log_alpha < 0
    assert min(outcomes.accepted, outcomes.uncertain) >= 2


@pytest.mark.slow
def test_pymc_model_through_its_jax_density():
    from pymc.sampling.jax import get_jaxified_logp

    with pm.Model() as model:
        pm.Gamma("gamma", 3, 2)
        pm.Dirichlet("simplex", [1.0, 2.0, 3.0])
        pm.LKJCholeskyCov(
            "cov", n=2, eta=2, sd_dist=pm.Gamma.dist(6, 2, shape=2), compute_corr=False
        )
        idata = run(MALA(), 3000, idata_kwargs={"include_transformed": True})
        learnt = Preconditioner.from_trace(idata)
    names, logp = [value.name for value in model.value_vars], get_jaxified_logp(model)
    algorithm = mala(lambda tree: logp([tree[name] for name in names]), 0.3, learnt)
    states, _ = chain(algorithm, model.initial_point(), 100_000)
    for name in names:
        for power in 1, 2:
            reference = idata.posterior[name].to_numpy().reshape(2, 3000, -1) ** power
            sizes = [ess(column) for column in np.moveaxis(reference, -1, 0)]
            error = reference.std(axis=(0, 1)) / np.sqrt(sizes)
            found = np.asarray(states.position[name]).reshape(1, 100_000, -1) ** power
            assert_mean(found, reference.mean(axis=(0, 1)), truth_error=error)


@pytest.mark.parametrize("kind", KINDS[1:])
def test_pytree_order(kind):
    given, matrix = preconditioner_of_kind(kind, 3, np.random.default_rng(0))
    with pm.Model() as model:
        pm.Normal("b")
        pm.Normal("a", shape=2)
        position, tuned = model.initial_point(), Preconditioner(given).to_blackjax()
        taken = MALA(preconditioner=Preconditioner.from_blackjax(tuned, position)).preconditioner
    np.testing.assert_allclose(taken, matrix[np.ix_([2, 0, 1], [2, 0, 1])])
    np.testing.assert_allclose(Preconditioner(taken.to_blackjax(position)), matrix)


@pytest.mark.slow(pymc=5)
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_nonfinite_proposals_are_rejected(value):
    states, _ = chain(mala(lambda x: jnp.where(x > 1, value, -(x**2) / 2), 0.5), 0.0, 500)
    assert 0.5 < states.position.max() <= 1


@pytest.mark.slow(pymc=5)
@pytest.mark.parametrize("x64", [False, True])
def test_nearly_singular_matrix_in_single_precision(x64):
    gap = 1e-8
    matrix = np.array([[1, 1 - gap], [1 - gap, 1]])

    def ridge(x):
        return -((x[0] + x[1]) ** 2 / (2 - gap) + (x[0] - x[1]) ** 2 / gap) / 4

    with jax.enable_x64(x64):
        start = jnp.zeros(2, "float32")
        for given in matrix, matrix.tolist(), Preconditioner(matrix):
            states, _ = chain(mala(ridge, 0.8, given), start, 4000)
            assert states.position.dtype == "float32"
            x = np.asarray(states.position, float)
            axes = np.stack([x[:, 0] + x[:, 1], x[:, 0] - x[:, 1]], axis=-1)
            assert_moments(axes[None], 0, np.sqrt([4, 2 * gap]))
        rounded, state = jnp.asarray(matrix, "float32"), mala.init(start, ridge)
        with pytest.raises(ValueError, match="positive definite"):
            mala(ridge, 0.8, rounded)
        with pytest.raises(ValueError, match="positive definite"):
            mala.build_kernel()(jax.random.key(0), state, ridge, 0.8, rounded)
        traced = jax.jit(lambda m: chain(mala(ridge, 0.005, m), start, 200)[1].is_accepted)
        assert traced(rounded).any()


def test_refusals():
    with pytest.raises(ValueError, match=r"`inverse_mass_matrix` must have shape \(3,\)"):
        chain(mala(density, 0.1, jnp.ones(2)), jnp.zeros(3), 1)
    with pytest.raises(ValueError, match="`inverse_mass_matrix` must be positive definite"):
        mala(density, 0.1, -jnp.eye(3))
    with pytest.raises(ValueError, match="`step_size`"):
        mala(density, -0.1)
