"""Deterministics that are random, of any type, or computed by a user's Python Op."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from dask.distributed import Client, LocalCluster
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import stats

from pymc_mala import MALA
from tests.harness import assert_distribution, assert_mean, run_fast
from tests.sampling.runs import CALL, assert_same_run

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def noisy():
    with pm.Model():
        x = pm.Normal("x")
        pm.Deterministic("replicate", x + pm.Normal.dist(0, 2))
        pm.Deterministic("complex", 1 + 1j * x)
        pm.Deterministic("large", 2**60 + (x > 0).astype("int64"))
        return MALA()


def test_noise_is_independent_and_every_type_is_kept(noisy):
    posterior = run_fast(noisy, chains=2).posterior
    x = posterior["x"].to_numpy()
    noise = posterior["replicate"].to_numpy() - x
    assert_distribution(noise, stats.norm(0, 2))
    assert_mean(np.stack([noise[:1] * noise[1:], noise[:1] * x[:1]], axis=-1), 0)
    np.testing.assert_array_equal(posterior["complex"], 1 + 1j * x)
    np.testing.assert_array_equal(posterior["large"] - 2**60, x > 0)
    other = run_fast(noisy, chains=2, random_seed=2).posterior
    assert not np.isclose(other["replicate"] - other["x"], noise, rtol=1e-9, atol=0).any()


def test_a_seed_fixes_the_noise_anywhere(noisy, processes, client, tmp_path, frequent_saves):
    expected = run_fast(noisy, 300, **CALL)
    for executor in None, processes, client:
        assert_same_run(run_fast(noisy, 300, cores=2, executor=executor, **CALL), expected)
    run_fast(noisy, 77, store=tmp_path, **CALL)
    assert_same_run(run_fast(noisy, 300, store=tmp_path, **CALL), expected)
    kept = run_fast(noisy, 300, **CALL | {"discard_tuned_samples": True}).posterior
    np.testing.assert_array_equal(kept["replicate"], expected.posterior["replicate"])


class Doubles(Op):
    """Keeps a work array, and lets other threads run while it is in use."""

    work = np.zeros(2)

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        self.work[:] = inputs[0]
        time.sleep(1e-5)
        outputs[0][0] = 2 * self.work

    def pullback(self, inputs, outputs, cotangents):
        return [2 * cotangents[0]]

    L_op = pullback


def test_python_op_is_entered_by_one_thread_at_a_time(monkeypatch):
    monkeypatch.setattr(
        "pymc_mala._sampling.segment._BATCH_VALUES", 200
    )  # so that outputs interleave
    with pm.Model():
        doubled = pm.Deterministic("doubled", Doubles()(pm.Normal("x", shape=2)))
        pm.Normal("y", doubled, observed=[0.0, 1.0])
        step = MALA(steps_per_draw=1, compile_kwargs={"mode": "FAST_COMPILE"})
    call = {"tune": 20, "chains": 4}
    expected = run_fast(step, 100, **call)
    np.testing.assert_array_equal(expected.posterior["doubled"], 2 * expected.posterior["x"])
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "processes": False,
        "protocol": "tcp",
    }
    with (
        ThreadPoolExecutor(4) as pool,
        LocalCluster(n_workers=1, threads_per_worker=4, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        for executor in None, pool, client:
            assert_same_run(run_fast(step, 100, cores=4, executor=executor, **call), expected)
