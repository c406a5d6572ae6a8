"""Sweeps are exact, safe, and part of a chain like any other."""

import itertools
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.extra_ops import to_one_hot
from pytensor.tensor.special import softmax
from scipy import stats

from benchmarks import mixed
from pymc_mala import MALA, KineticMALA, diagnose, sample
from pymc_mala._discrete import conditional
from tests.harness import QUIET, SEED, assert_mean, assert_moments, drive, run, run_fast


def swept(model, **options):
    return KineticMALA(model=model, discrete=True, **options)


def test_every_kind_of_support():
    cases = {
        "bernoulli": (lambda name: pm.Bernoulli(name, 0.5, shape=(2, 1)), stats.bernoulli(0.5)),
        "uniform": (lambda name: pm.DiscreteUniform(name, -3, 90), stats.randint(-3, 91)),
        "binomial": (lambda name: pm.Binomial(name, [2, 9], 0.3), stats.binom([2, 9], 0.3)),
        "poisson": (lambda name: pm.Poisson(name, [0.5, 1e4]), stats.poisson([0.5, 1e4])),
        "negative": (lambda name: pm.NegativeBinomial(name, n=3, p=0.2), stats.nbinom(3, 0.2)),
        "rows": (lambda name: pm.Multinomial(name, 9, [0.2, 0.8]), stats.binom(9, [0.2, 0.8])),
        "custom": (
            lambda name: pm.CustomDist(name, logp=lambda k: -0.5 * abs(k), dtype="int32"),
            stats.dlaplace(0.5),
        ),
    }
    with pm.Model():
        for name, (define, _) in cases.items():
            define(name)
        pm.Categorical("categorical", [0.1, 0, 0.6, 0.3])
        pm.Poisson("empty", 3, shape=0)
        idata = sample(random_seed=SEED, **QUIET)
    assert_mean(idata.posterior["bernoulli"], 0.5)
    for name, (_, truth) in list(cases.items())[1:]:
        assert_moments(idata.posterior[name], truth.mean(), truth.std())
    labels = idata.posterior["categorical"].to_numpy()
    assert_mean(labels[..., None] == [0, 2, 3], [0.1, 0.6, 0.3])
    assert (labels != 1).all()
    assert (labels.dtype, idata.posterior["custom"].dtype) == (np.int64, np.int32)
    assert diagnose(idata).ok


@pytest.fixture(scope="module")
def ring():
    """Four labels, of which data say which are tied."""
    with pm.Model() as model:
        z, partner = pm.Bernoulli("z", 0.4, shape=4), pm.Data("partner", np.array([1, 2, 3, 0]))
        pm.Potential("ties", 1.2 * pt.eq(z, z[partner]).sum())
        pm.Normal("x", z[0], 1)
    return model


def assert_ring(idata, partner=(1, 2, 3, 0)):
    states = np.array(list(itertools.product([0, 1], repeat=4)))
    weights = np.exp(
        1.2 * (states == states[:, partner]).sum(1) + np.log(0.4 / 0.6) * states.sum(1)
    )
    weights, z = weights / weights.sum(), idata.posterior["z"].to_numpy()
    assert_mean(z == z[..., partner], weights @ (states == states[:, partner]))
    assert_mean(z, weights @ states)
    assert_mean(idata.posterior["x"], weights @ states[:, 0])


@pytest.mark.parametrize("sampler", [run, run_fast])
def test_tied_labels(method, sampler, ring):
    with ring:
        idata = sampler(method(discrete=True), 2000)
    assert_ring(idata)
    counts = idata.sample_stats
    assert 0 < counts["n_discrete_moves"].sum() < 4 * counts["n_sweeps"].sum()
    assert (counts["stuck_z"] == -1).all()


def test_updating_tied_labels_together_fails(ring, monkeypatch):
    monkeypatch.setattr(conditional, "colours", lambda matrix: np.zeros(matrix.shape[1], int))
    with pytest.raises(AssertionError, match="is off"):
        assert_ring(run_fast(swept(ring), 2000))


def test_new_data_renew_the_proof(ring):
    step = swept(ring)
    point, _, _ = drive(step, ring.initial_point(), 5)
    try:
        pm.set_data({"partner": [2, 3, 0, 1]}, model=ring)
        assert_ring(run_fast(step, 2000), (2, 3, 0, 1))
        z = np.array([(point := step.step(point)[0])["z"] for _ in range(3000)])
        same = 0.52 * np.exp(2.4)
        assert_mean([z[:, 1] == z[:, 3]], same / (same + 0.48))
    finally:
        pm.set_data({"partner": [1, 2, 3, 0]}, model=ring)


@pytest.mark.slow
def test_spike_and_slab_by_enumeration():
    with pm.Model():
        mixed.spike_slab({}, False)
        included = sample(random_seed=SEED, **QUIET).posterior["included"].to_numpy()
    (design, y), choices = (
        mixed.spike_slab_data(),
        np.array([*itertools.product([0, 1], repeat=12)]),
    )
    precision = np.eye(12) + design.T @ design * choices[:, None] * choices[..., None]
    natural = (choices * (y @ design))[..., None]
    logp = (natural * np.linalg.solve(precision, natural)).sum((1, 2)) - np.linalg.slogdet(
        precision
    )[1]
    weights = np.exp((logp - logp.max()) / 2 + np.log(0.3 / 0.7) * choices.sum(1))
    truth = weights @ choices / weights.sum()
    open_ = (truth > 0.03) & (truth < 0.97)
    assert open_.sum() > 4
    assert_mean(included[..., open_], truth[open_])


@pytest.mark.slow
def test_with_a_learnt_map_and_a_bound_that_moves(method):
    with pm.Model():
        s = pm.Gamma("s", 4, 4)
        x = pm.Normal("x", 0, s, shape=2)
        total = pm.Poisson("total", 6)
        pm.Binomial("part", total, pm.math.sigmoid(x[0]))
        idata = run_fast(method(discrete=True), 2000)
    assert idata.sample_stats["reparameterised"].all()
    assert_moments(idata.posterior["s"], 1, 0.5)
    assert_moments(idata.posterior["total"], 6, np.sqrt(6))
    assert_mean(idata.posterior["part"], 3)


@pytest.mark.slow
def test_beside_another_step_and_left_to_pymc_by_default(ring):
    with ring:
        assert [variable.name for variable in MALA().vars] == ["x"]
        assert_ring(run([MALA([ring["z"]], discrete=True), pm.Slice([ring["x"]])], 3000, tune=100))
        with pytest.raises(ValueError, match="discrete=True"):
            sample(step=MALA())


def test_one_seed_gives_one_result_anywhere(ring):
    step, options = swept(ring), {"tune": 100, "chains": 2}
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool, ring:
        runs = [
            run_fast(step, 50, executor=pool, **options),
            run_fast(step, 50, cores=2, **options),
        ]
        runs.append(run(step, 50, **options))
    for other in runs[1:]:
        assert other.posterior["z"].equals(runs[0].posterior["z"])
        assert other.posterior["x"].equals(runs[0].posterior["x"])


@pytest.mark.parametrize("draws", [3, 200])
def test_resumes_exactly(ring, draws):
    step = swept(ring, rng=1)
    point, _, _ = drive(step, ring.initial_point(), draws)
    other, copy = swept(ring), pickle.loads(cloudpickle.dumps(step))
    other.sampling_state = pickle.loads(pickle.dumps(step.sampling_state))
    expected = drive(step, point, 50)[1]
    for each in other, copy:
        np.testing.assert_array_equal(drive(each, point, 50)[1], expected)


def test_store_resumes_exactly(ring, tmp_path):
    step = swept(ring)
    run_fast(step, 20, tune=50, store=tmp_path)
    extended, whole = run_fast(step, 60, tune=50, store=tmp_path), run_fast(step, 60, tune=50)
    np.testing.assert_array_equal(extended.posterior["z"], whole.posterior["z"], strict=True)


class Lookup(Op):
    """A table in Python, which shows ``hook`` each index first."""

    def __init__(self, hook):
        self.hook = hook

    def make_node(self, k):
        return Apply(self, [k], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        self.hook(int(inputs[0]))
        outputs[0][0] = np.array([0.0, 1.0, -1.0][inputs[0]])


@pytest.fixture(scope="module")
def in_python():
    """A prior whose bounds cannot be read, and an Op that indexes by it."""
    with pm.Model() as model:
        k = pm.CustomDist(
            "k", logp=lambda k: pt.where((k >= 0) & (k < 3), 0, -np.inf), dtype="int64"
        )
        pm.Potential("table", (op := Lookup(lambda _: None))(k))
    return swept(model), op


def test_no_value_outside_the_support_is_an_index(in_python):
    (step, op), seen = in_python, set()
    op.hook = seen.add
    k = run_fast(step, 400, tune=50).posterior["k"].to_numpy()
    assert seen == {0, 1, 2}
    assert_mean(k == 1, np.e / (1 + np.e + 1 / np.e))


@pytest.mark.parametrize("error", [KeyboardInterrupt, LookupError])
def test_an_error_in_a_sweep_is_raised_and_the_chain_goes_on(in_python, error):
    step, op = in_python
    op.hook = lambda _: None
    step.set_rng(1)
    point, _ = step.step({"k": np.array(0)})

    def fail(_):
        raise error

    op.hook = fail
    with pytest.raises(error):
        step.step(point)
    op.hook = lambda _: None
    seen = {int((point := step.step(point)[0])["k"]) for _ in range(100)}
    assert seen == {0, 1, 2}


def test_a_support_that_overruns_its_table_is_an_error():
    with pm.Model():
        pm.Potential("table", pt.as_tensor([0.0, 1.0, 2.0])[pm.DiscreteUniform("k", 1, 3)])
        with pytest.raises(RuntimeError, match=r"'k' is 3.*out of range"):
            sample(**QUIET)


def test_an_impossible_start_is_mended_or_named():
    with pm.Model():
        counts, p = pm.Data("counts", np.array([0, 3, 40])), pm.Data("p", np.float64(0.3))
        z, total = pm.Bernoulli("z", p, shape=3), pm.Poisson("total", 5, shape=3)
        pm.Binomial("y", z * total, 0.5, observed=counts)
        step = swept(None)
        idata = run_fast(step)
        assert (idata.posterior["z"][..., 1:] == 1).all()
        assert_moments(idata.posterior["total"][..., 1:] - [3, 40], 2.5, np.sqrt(2.5))
        assert_mean(idata.posterior["z"][..., 0], 1 / (1 + 0.7 / 0.3 * np.exp(2.5)))
        assert diagnose(idata).ok  # the data force two of the indicators
        pm.set_data({"p": 0.0})
        with pytest.raises(RuntimeError, match="No value of 'z'") as raised:
            run_fast(step)
    assert isinstance(raised.value.__cause__, SamplingError)


def test_stuck_is_told_from_forced():
    with pm.Model():
        forced, tight = pm.Bernoulli("forced", 0.5, shape=2), pm.Bernoulli("tight", 0.5)
        pm.Normal("y", pm.Normal("mu", 10, 0.5) * forced, 1, observed=[0, 10.0])
        pm.Normal("x", 5 * tight, 0.01)
        tied = pm.Bernoulli("tied", 0.5, shape=2)
        only = pm.DiscreteUniform("only", 0, 2)  # the probe tries 2, which would overrun the table
        pm.Potential("table", pt.as_tensor([0, 0, -99.0])[only + forced[0]])
        pm.Potential("rule", pt.where(pt.eq(only, 1), 0, -np.inf))
        pm.Potential("tie", pt.where(pt.eq(tied[0], tied[1]), 0, -np.inf))
        idata = sample(200, random_seed=SEED, **QUIET)
    assert not idata.sample_stats["n_discrete_moves"].any()
    stuck = [
        finding.message.split()[0]
        for finding in diagnose(idata).findings
        if finding.kind == "stuck"
    ]
    assert sorted(stuck) == ["tied[0]", "tight"]


@pytest.mark.slow
@pytest.mark.parametrize("weights", [lambda k: pt.ones(k) / k, lambda k: softmax(pt.zeros(6)[:k])])
def test_a_variable_sets_the_number_of_categories(weights):
    with pm.Model() as model:
        pm.Categorical("z", weights(pm.DiscreteUniform("k", 1, 6, initval=2)))
    z = run_fast(swept(model), 600, tune=100, chains=2).posterior["z"].to_numpy()
    assert_mean(z[..., None] == np.arange(6), np.cumsum(1 / np.arange(6, 0, -1))[::-1] / 6)


@pytest.mark.slow
def test_no_size_comes_from_a_value_that_the_prior_rules_out():
    levels, y = np.array([-1.0, 0, 1]), np.array([-1, 0.2, 0.4, 1])
    with pm.Model() as model:
        counts = pm.Multinomial("counts", 4, np.ones(3) / 3)
        pm.Normal("y", pt.repeat(levels, counts), 1, observed=y)
    states = np.array([x for x in itertools.product(range(5), repeat=3) if sum(x) == 4])
    weights = stats.multinomial(4, np.ones(3) / 3).pmf(states)
    weights *= [stats.norm.pdf(y, np.repeat(levels, x)).prod() for x in states]
    idata = run_fast(swept(model), 600, tune=100, chains=2)
    assert_mean(idata.posterior["counts"], weights @ states / weights.sum())


@pytest.mark.slow
def test_many_scalars_are_swept_as_one():
    y = np.linspace(-1, 2, 10)
    with pm.Model() as model:
        labels = []
        for i in range(10):
            labels.append(pm.Bernoulli(f"z{i}", 0.3))
            pm.Poisson(f"k{i}", 1 + labels[-1])
        pm.Normal("y", pt.stack(labels), 1, observed=y)
    step = swept(model)
    arrays = step._sampler.target.bind({}).sweeps.arrays
    assert (len(arrays.variables), len(arrays.colours) - 1) == (2, 2)
    posterior, shares = run_fast(step).posterior, 1 / (1 + 7 / 3 * np.exp(0.5 - y))
    for i, share in enumerate(shares):
        assert_mean(posterior[f"z{i}"], share)
        assert_mean(posterior[f"k{i}"], 1 + share)


def test_one_hot_labels_share_no_term():
    with pm.Model() as model:
        z = pm.Categorical("z", np.ones(3) / 3, shape=50)
        pm.Normal("y", to_one_hot(z, 3) @ pm.Normal("mu", shape=3), observed=np.zeros(50))
    assert not swept(model)._sampler.target.bind({}).sweeps.are_tied


def test_bounds_follow_data_that_change_in_place():
    with pm.Model() as model:
        trials = pm.Data("trials", np.array([2, 2]))
        pm.Binomial("k", trials, 0.5)
    step = swept(model)
    run_fast(step, 5, tune=5)
    trials.get_value(borrow=True)[:] = 8
    assert_moments(run_fast(step).posterior["k"], 4, np.sqrt(2))
