"""Retries are exact: chains that start from exact draws of a funnel keep its distribution."""

import copy
import functools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_mala import MALA, KineticMALA
from pymc_mala._chain.saved import save
from pymc_mala._kernel import kernel, loop, records, retries
from tests.harness import SEED, STANDARD_ERRORS, preconditioner_of_kind, run, run_fast
from tests.kernel.test_exactness import rebuild_kernel

CASES = "plain", "bounded", "not finite", "discrete"
SIZE, CHAINS = 5, 15_000


@functools.cache
def funnel(case):
    with pm.Model() as model:
        shift = 2 * pm.Bernoulli("k", 0.3) if case == "discrete" else 0
        v = pm.Normal("v", 0, 3)
        x = pm.Normal("x", 0, pt.exp((v - shift) / 2), shape=SIZE - 1, initval=np.ones(SIZE - 1))
        if case == "bounded":
            pm.Potential("edges", pt.where((x[0] < 0) | (v < -6), -np.inf, 0))
        if case == "not finite":
            pm.Potential("holes", pt.where(x[0] < 0, np.nan, pt.where(v < -6, np.inf, 0)))
    return model


def exact_draws(case, count, rng):
    """Return rows of v, x and, if the model has it, k."""
    v, k = rng.normal(0, 3, (3 * count, 1)), rng.binomial(1, 0.3, (3 * count, 1))
    x = rng.normal(size=(len(v), SIZE - 1)) * np.exp(v / 2 - k * (case == "discrete"))
    rows = np.hstack([v, x, k] if case == "discrete" else [v, x])
    cut = case in ("bounded", "not finite")
    return rows[((x[:, 0] > 0) & (v[:, 0] > -6)) | (not cut)][:count]


def start(method, case, kind, steps):
    rng = np.random.default_rng(0)
    options = {"damping": 0.5} if method is KineticMALA else {}
    options |= {"preconditioner": preconditioner_of_kind(kind, SIZE, rng)[0], "retries": 3}
    step = method(step_size=0.8, steps_per_draw=steps, model=funnel(case), discrete=True, **options)
    [position] = exact_draws(case, 1, rng)
    chain = step._sampler.start({}, position, np.zeros(SIZE, bool), rng, False)
    chain.stop_tuning()
    return step._sampler, chain


def check_stays_put(method, case, kind="identity", interval=1):
    _, chain = start(method, case, kind, 30)
    chain.kernel.state.tuning.retry_interval, rng = interval, np.random.default_rng(SEED)
    before, expected = exact_draws(case, CHAINS, rng), exact_draws(case, 10 * CHAINS, rng)
    after, counts = np.empty_like(before), np.empty(CHAINS, records.DRAW)
    for i, position in enumerate(before):
        # The momentum and the uniform stay: they are independent of where the last run ended.
        chain.refresh(position)
        chain.advance(after[i : i + 1], counts[i : i + 1])

    def features(rows):
        return (
            rows[:, 0],
            rows[:, 1],
            (rows[:, 1:SIZE] ** 2).sum(1) / np.exp(rows[:, 0]),
            rows[:, -1],
        )

    for found, truth in zip(features(after), features(expected), strict=True):
        p_value = stats.ks_2samp(found, truth, method="asymp").pvalue
        assert p_value > 2 * stats.norm.sf(STANDARD_ERRORS), f"KS test is off: p = {p_value:.1g}"
    in_neck = before[:, 0] < -4  # where plain transitions would stay put by never moving
    assert (after[in_neck, 0] != before[in_neck, 0]).mean() > 0.5
    assert counts["n_retried"].sum() > 0.2 / interval * counts["n_steps"].sum()


@pytest.mark.parametrize("case", CASES)
def test_exact_draws_stay_exact(method, case):
    check_stays_put(method, case)


@pytest.mark.parametrize(("kind", "interval"), [("dense", 1), ("low_rank", 1), ("diag", 3)])
def test_so_they_do_with_any_preconditioner_and_interval(method, kind, interval):
    check_stays_put(method, "plain", kind, interval)


def test_they_do_not_without_the_reverse_check(monkeypatch):
    right, last_step = retries.judge_step, retries._steps_in_try
    accepted, undecided = retries.ACCEPTED, retries.UNDECIDED

    def judge_without_the_way_back(state, points, log_alpha):
        outcome = right(state, points, log_alpha)
        return (
            accepted if outcome == undecided and state.retry.steps == last_step(state) else outcome
        )

    rebuild_kernel(monkeypatch, judge_step=judge_without_the_way_back)
    assert loop.judge_step is not right
    for method in MALA, KineticMALA:
        for case in CASES:
            with pytest.raises(AssertionError, match="is off"):
                check_stays_put(method, case)


@pytest.mark.parametrize("through_python", [False, True])
@pytest.mark.parametrize(("case", "kind"), [("not finite", "dense"), ("discrete", "diag")])
def test_chain_may_be_saved_at_any_step_of_a_retry(method, case, kind, through_python, monkeypatch):
    sampler, chain = start(method, case, kind, 5)
    saved = copy.deepcopy(save(chain))
    expected, counts = np.empty((25, sampler.target.layout.size)), np.empty(25, records.DRAW)
    chain.advance(expected, counts)

    monkeypatch.setattr(kernel, "_ATTENTION_SPAN", 0.0)
    found, own_counts, done, stages = np.empty_like(expected), np.empty_like(counts), 0, set()
    while done < len(found):
        chain = sampler.resume(saved)
        chain.density.address *= not through_python
        done += chain.advance(found[done:], own_counts[done:], lambda _: False)
        saved = save(chain)
        retry = saved["retry"]
        stages.add((retry["number"], retry["steps"]))
    assert {(1, 0), (1, 2), (1, 4)} <= stages  # at a try's start, within it, and on the way back
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(own_counts, counts)


def test_auto_retries_only_with_a_tuned_step_size(method):
    def retried(tune=100, **options):
        options["target_accept"] = 0.6  # so steps fail badly often, wherever the chain is
        step = method(reparam=False, steps_per_draw=50, model=funnel("plain"), **options)
        counts = run_fast(step, 200, tune=tune, chains=2).sample_stats
        assert (counts["n_steps"] == 50).all()
        assert ((counts["n_gradients"] > 50) == (counts["n_retried"] > 0)).all()
        return counts["n_retried"].any()

    assert retried()
    assert retried(step_size=1.0, retries=2)
    assert not retried(step_size=1.0)
    assert not retried(retries=0)
    assert not retried(tune=0)


def test_pm_sample_and_sample_retry_alike(method):
    with funnel("plain"):
        step = method(reparam=False, max_steps_per_draw=32)
        slow, fast = (each(step, 100, tune=500, chains=2) for each in (run, run_fast))
    assert fast.sample_stats["n_retried"].any()
    np.testing.assert_array_equal(slow.posterior["v"], fast.posterior["v"])
    np.testing.assert_array_equal(
        slow.sample_stats["n_gradients"], fast.sample_stats["n_gradients"]
    )
