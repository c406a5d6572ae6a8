"""Priors on differences. ``test_maps.py`` tests the map's exactness, with its broken control."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor import sparse
from pytensor.graph.traversal import explicit_graph_inputs
from scipy.sparse import csr_matrix

from benchmarks import smoothing
from benchmarks.models import Posterior
from pymc_mala import KineticMALA
from pymc_mala._graph.evaluation import evaluate
from pymc_mala._reparam.compose import compose
from tests.harness import assert_mean, ess, run_fast

SIZE = 12
Y, SECOND = np.sin(np.arange(SIZE)), np.diff(np.eye(SIZE), 2, axis=0)


def normal(differences, s):
    return pm.logp(pm.Normal.dist(0, s), differences)


def block_of(penalty, prior=lambda: pm.Flat("x", shape=SIZE), mean=lambda x: x):
    with pm.Model() as model:
        s, x = pm.HalfNormal("s"), prior()
        pm.Potential("penalty", penalty(x, s))
        pm.Normal("y", mean(x), pm.HalfNormal("noise"), observed=Y)
    composed = compose(model, model.continuous_value_vars, [], model.initial_point())
    blocks = [each.block for each in composed.placements] if composed else []
    return next((x for x in blocks if x.kind == "Differences"), None)


def at_a_scale(expression):
    """Return an expression of the one scalar, at s = 0.3."""
    [s] = (x for x in explicit_graph_inputs([expression]) if not x.ndim)
    return evaluate(expression, {s: np.array(0.3)})


SPELLINGS = {
    "diff": (1, lambda x, s: normal(pt.diff(x), s)),
    "diff twice": (2, lambda x, s: normal(pt.diff(pt.diff(x)), s).sum()),
    "third": (3, lambda x, s: normal(pt.diff(x, 3), s)),
    "slices": (2, lambda x, s: normal(x[2:] - 2 * x[1:-1] + x[:-2], s)),
    "conditional": (2, lambda x, s: pm.logp(pm.Normal.dist(2 * x[1:-1] - x[:-2], s), x[2:])),
    "matrix": (2, lambda x, s: normal(SECOND @ x, s)),
    "data": (2, lambda x, s: normal(pt.dot(pm.Data("matrix", SECOND), x), s)),
    "sparse": (2, lambda x, s: normal(sparse.structured_dot(csr_matrix(SECOND), x[:, None]), s)),
    "squares": (1, lambda x, s: -0.5 * pt.sum((pt.diff(x) / s) ** 2) - (SIZE - 1) * pt.log(s)),
    "no log": (1, lambda x, s: -pt.sqr(x[:-1] - x[1:]).sum() / (2 * s**2)),
    "precision": (1, lambda x, s: pm.logp(pm.Normal.dist(0, tau=s**-2), pt.diff(x))),
    "quadratic form": (2, lambda x, s: -0.5 / s**2 * (x @ (SECOND.T @ SECOND) @ x)),
}
OTHERS = {
    "heavy tails": lambda x, s: pm.logp(pm.StudentT.dist(3, sigma=s), pt.diff(x)),
    "a drift": lambda x, s: normal(pt.diff(x) - 1, s),
    "a scale for each": lambda x, s: normal(pt.diff(x), pm.HalfNormal("each", shape=SIZE - 1)),
    "a ring": lambda x, s: normal(x - pt.roll(x, 1), s),
    "no differences": lambda x, s: normal(x, s),
    "a constraint": lambda x, s: pt.where(x[0] < x[1] + s, 0, -np.inf),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_gives_the_order_and_the_scale(name):
    order, penalty = SPELLINGS[name]
    block = block_of(penalty)
    assert block.order == order
    assert at_a_scale(block.scale) == pytest.approx(0.3)


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
def test_other_potentials_are_left_alone(name):
    assert block_of(OTHERS[name]) is None


def test_a_vague_vector_follows_the_noise_and_what_is_added_to_it():
    vague, shifted = lambda: pm.Normal("x", 0, 10, shape=SIZE), lambda x: pm.Normal("mean") + x
    block = block_of(SPELLINGS["slices"][1], vague, shifted)
    assert block.weight is not None
    assert block.shift is not None


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [smoothing.Smooth(2, None, 60), smoothing.Smooth(2, 12, 100)])
def test_a_trend_has_its_exact_posterior_and_mixes_fast(smooth):
    idata = run_fast(KineticMALA(model=Posterior(smooth.define).build(None)), tune=400)
    assert_mean(smoothing.exact(smooth).errors(idata.posterior), 0)
    gradients = idata.sample_stats["n_gradients"].values.sum()
    assert 1000 * ess(np.log(idata.posterior["step"].values)) / gradients > 20
