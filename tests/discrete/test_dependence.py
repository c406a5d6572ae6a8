"""The proof of independence, against brute force. Nothing is compiled here."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import sparse

from benchmarks import mixed
from pymc_mala._discrete.conditional import conditionals
from pymc_mala._discrete.dependence import Dependence, colours
from pymc_mala._discrete.terms import split
from pymc_mala._graph.evaluation import evaluate, inlined

N = 6


def steps(rng, z, k):
    """Return functions from a vector of N to another. ``k`` is some other variable."""
    order, table, cube = rng.permutation(N), rng.normal(size=(3, N)), rng.normal(size=(3, 2, 3))
    picks, mask = rng.integers(N, size=N), rng.random(N) < 0.5
    table, cube = pt.as_tensor(table), pt.as_tensor(cube)
    return [
        pt.sin,
        lambda x: x * z[order],
        lambda x: x[::-1] + x,
        lambda x: x[picks],
        lambda x: x + table[z, np.arange(N)],
        lambda x: x * table[z[picks]][:, 0],
        lambda x: x + cube[z[:2], :, z[2:4]].repeat(3).reshape((N, 2)).prod(axis=1),
        lambda x: x[z],
        lambda x: x + x[k],
        lambda x: x.reshape((2, 3))[k % 2].repeat(2),
        lambda x: x.reshape((2, 3))[:, z[:3]].ravel(),
        lambda x: x + x[: k + 1].sum(),
        lambda x: x + x[z > 0].sum(),
        lambda x: x + x[pt.arange(k + 1)].sum(),
        lambda x: x + x[np.flatnonzero(mask)].sum(),
        lambda x: x.reshape((3, 2)).T.ravel(),
        lambda x: (x.reshape((3, 2)) - x.reshape((3, 2)).max(axis=1, keepdims=True)).ravel(),
        lambda x: x.reshape((2, 3)).cumsum(axis=0).ravel(),
        lambda x: pt.special.softmax(x.reshape((3, 2)), axis=-1).ravel(),
        lambda x: pt.logsumexp(pt.stack([x, x[order]]), axis=0),
        lambda x: (x.reshape((3, 2)) @ table[:2, :2]).ravel(),
        lambda x: (table[:, :3] @ x.reshape((3, 2))).ravel(),
        lambda x: pt.concatenate([[0.5], x[:-1]]),
        lambda x: pt.stack([x[i] * x[picks[i]] for i in range(N)]),
        lambda x: x[picks].inc(x),
        lambda x: x[1:3].set(x[4]),
        lambda x: pt.zeros(N)[z].inc(x),
        lambda x: pt.zeros((N, 3))[np.arange(N), z].set(x) @ table[:, 0],
        lambda x: x.reshape((3, 2))[z[:2], [1, 0]].inc(x[4:]).ravel(),
        lambda x: x.reshape((2, 3))[:, z[0]].set(x[k]).ravel(),
        lambda x: pt.where(mask, x, z),
        lambda x: x + x.reshape((2, 3)).argmax(axis=1).repeat(3),
        pt.sort,
        lambda x: pt.linalg.solve(table[:2, :2], x.reshape((3, 2)), b_ndim=1).ravel(),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(120))
def test_generated_graphs(seed):
    rng = np.random.default_rng(seed)
    z, k = pt.tensor("z", dtype="int64", shape=(N,)), pt.lscalar("k")
    x, choices = pt.as_tensor(rng.normal(size=3))[z] + rng.normal(size=N), steps(rng, z, k)
    for choice in [seed % len(choices), *rng.integers(len(choices), size=seed // len(choices) % 3)]:
        x = choices[choice](x)
    [x] = inlined([x])
    matrix = Dependence([x], [z], 1, {z: np.zeros(N, int), k: np.array(0)}).matrices[x]
    claimed = np.ones((N, N), bool) if matrix is None else matrix.toarray() > 0
    seen = np.zeros((N, N), bool)
    for _ in range(6):
        point = {z: rng.integers(3, size=N), k: np.array(rng.integers(N))}
        before = evaluate(x, dict(point))
        for i, shift in itertools.product(range(N), (1, 2)):
            moved = (point[z] + shift * (np.arange(N) == i)) % 3
            seen[:, i] |= evaluate(x, point | {z: moved}) != before
    assert seen.any()
    assert not (seen & ~claimed).any()


@pytest.mark.parametrize("seed", range(10))
def test_no_entry_has_two_units_of_one_colour(seed):
    matrix = sparse.csr_array(np.random.default_rng(seed).random((40, 30)) < 0.02 * (1 + seed))
    found = colours(matrix)
    for row in matrix.toarray():
        assert len(set(found[row])) == row.sum()


def test_split_terms_change_as_their_total_does():
    z, rng = pt.tensor("z", dtype="int64", shape=(4,)), np.random.default_rng(0)
    x = pt.as_tensor([0.3, -1.0, 2.0])[z]
    terms = [
        2 * (x.sum() - (x[1:] * x[:-1]).sum()) - 1,
        pt.broadcast_to(pm.logp(pm.Normal.dist(0, x), 1.0), (3, 4)),
        -(x[:, None] + np.ones(2)).mean(),
        pt.stack([x[0], (x**2).sum()]),
        (z > 0).sum(),
    ]
    parts = split(terms, [z], checks=True)
    assert len(parts) > len(terms)

    def total(graphs, value):
        return sum(evaluate(graph, {z: value}).sum() for graph in graphs)

    values = 2 * rng.integers(2, size=(8, 4))
    np.testing.assert_allclose(*[np.diff([total(g, v) for v in values]) for g in (parts, terms)])
    assert not np.isfinite(total(parts, np.array([0, 1, 0, 0])))  # the scale is negative


def colour_counts(model):
    point = model.initial_point()
    inputs = {x: pt.tensor(dtype=x.dtype, shape=point[x.name].shape) for x in model.value_vars}
    terms = model.basic_RVs + model.potentials
    logp = dict(zip(terms, model.logp(terms, sum=False), strict=True))
    found = conditionals(model, model.discrete_value_vars, inputs, point, logp, lambda *_: None)
    return [each.scheme().colours.max() + 1 for each in found]


@pytest.mark.filterwarnings("ignore:Data in")
@pytest.mark.parametrize(
    ("name", "count"),
    {
        "labelled_mixture": 1,
        "zero_inflated": 1,
        "imputed_counts": 1,
        "markov_labels": 2,
        "spike_slab": 12,
    }.items(),
)
def test_independence_is_found(name, count):
    with pm.Model() as model:
        getattr(mixed, name)({}, False)
    assert colour_counts(model) == [count]


def test_independence_is_found_through_other_spellings():
    y = np.random.default_rng(0).normal(size=(20, 2))
    with pm.Model(coords={"row": range(20), "kind": range(3)}) as model:
        z = pm.Categorical("z", pm.Dirichlet("w", np.ones(3), dims="kind"), dims="row")
        mu, sigma = pm.Normal("mu", shape=(3, 2)), pm.HalfNormal("sigma", dims="kind")
        pm.Normal("a", mu[z], sigma[z][:, None], observed=pm.Data("y", y))
        pm.MvNormal("b", mu[z], np.eye(2), observed=y)
        pm.Categorical("c", pm.Dirichlet("p", np.ones((3, 2)))[z], observed=y[:, 0] > 0)
        pm.NormalMixture("d", [0.5, 0.5], mu[z], 1, observed=y[:, 1])
        pm.Censored("e", pm.Normal.dist(mu[z, 0], 1), -9, None, observed=y[:, 1])
    assert colour_counts(model) == [1]
