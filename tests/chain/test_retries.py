"""Warm-up makes retries rare where they do not pay, and relies on them in a funnel."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from benchmarks import funnels
from benchmarks.models import POSTERIORS
from pymc_mala import MALA, diagnose
from pymc_mala._chain import funnel as tuning_for_funnels
from tests.harness import assert_mean, run_fast

pytestmark = pytest.mark.slow(pymc=5)

ORDINARY = {
    "one dimension": lambda: pm.Normal("x"),
    "many dimensions": lambda: pm.StudentT("x", nu=5, shape=150),
    "hard edges": lambda: pm.HalfNormal("x", shape=3, default_transform=None),
    "a cliff": lambda: pm.Potential("p", pt.where(pm.Normal("x", shape=3) > 0.3, -20, 0)),
    "a far start": lambda: pm.Poisson(
        "y", pt.exp(pm.Normal("x", initval=25.0)), observed=np.arange(30)
    ),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_retries_add_few_gradients_to_an_ordinary_posterior(method, name):
    with pm.Model():
        ORDINARY[name]()
        idata = run_fast(method(), discard_tuned_samples=False)
    groups = idata.warmup_sample_stats, idata.sample_stats
    steps, gradients = (
        sum(int(g[key].sum()) for g in groups) for key in ("n_steps", "n_gradients")
    )
    assert steps <= gradients < 1.15 * steps
    assert "out_of_tries" not in {finding.kind for finding in diagnose(idata).findings}


def test_hidden_funnel_is_right(method):
    idata = run_fast(method(model=POSTERIORS["hidden_funnel"].build(None)), cores=2)
    [scale] = funnels.log_scales("hidden_funnel")
    assert_mean(scale.errors(idata.posterior), 0, least_ess=400)
    assert idata.sample_stats["n_retried"].sum() > 0.03 * idata.sample_stats["n_steps"].sum()


def test_draws_are_shortened_where_retries_are_very_costly(monkeypatch):
    monkeypatch.setattr(tuning_for_funnels, "_MOST_GRADIENTS", 1)
    step = MALA(model=POSTERIORS["hidden_funnel"].build(None))
    counts = run_fast(step, 50).sample_stats
    shortened = counts["n_gradients"].mean("draw") > 3 * counts["n_steps"].mean("draw")
    assert shortened.any()
    assert (counts["n_steps"][shortened] < 1024 / 2).all()
