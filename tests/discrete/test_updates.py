"""Every kind of discrete update leaves a distribution invariant, and the check can fail."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_mala import KineticMALA
from pymc_mala._kernel.updates import UPDATES, Site, update_for
from tests.harness import SEED, assert_mean, run_fast

SHAPES = list(itertools.product([1, 2, 3], [2, 5, 15, 40]))
each_update = pytest.mark.parametrize("update", UPDATES, ids=lambda update: update.name)


def uneven_table(update):
    """Return a log density over a site that gets this update, with an axis for each element."""
    width, count = max(
        (shape for shape in SHAPES if update_for(*shape) is update and shape[1] ** shape[0] < 30),
        key=lambda shape: shape[1],
    )
    return np.random.default_rng(0).uniform(0, 1.5, (count,) * width)


def assert_follows(draws, table):
    states = np.array(list(np.ndindex(table.shape)))
    visits = (draws[..., None, :] == states).all(axis=-1)
    assert_mean(visits, np.exp(table).ravel() / np.exp(table).sum())


@each_update
def test_in_a_model(update):
    table = uneven_table(update)

    def logp(value, *_):
        inside = pt.clip(value, 0, len(table) - 1)
        entry = pt.as_tensor(table)[tuple(inside[..., i] for i in range(table.ndim))]
        return pt.where(pt.eq(value, inside).all(axis=-1), entry, -np.inf)

    with pm.Model():
        if table.ndim == 1:
            pm.Potential("table", logp(pm.DiscreteUniform("k", 0, len(table) - 1, shape=1)))
        else:
            pm.CustomDist("k", np.zeros(table.ndim), logp=logp, signature="(n)->(n)", dtype="int64")
        step = KineticMALA(discrete=True)
        draws = run_fast(step, 3000, tune=200).posterior["k"].to_numpy()
    [variable] = step._sampler.target.bind({}).sweeps.arrays.variables
    assert UPDATES[variable["update"]] is update
    assert_follows(draws, table)


def by_hand(update, table):
    rng = np.random.default_rng([SEED, 1])
    generator, values = rng.bit_generator, np.zeros(table.ndim, int)
    site, draws = Site(width=table.ndim, upper=len(table) - 1), []
    for _ in range(8000):
        site.origin, site.weight = values[0], 1.0
        for turn in range(update.proposals(table.ndim, len(table))):
            update.propose(site, turn, trial := values.copy(), 2.0, generator)
            change = table[tuple(trial)] - table[tuple(values)]
            if (trial != values).any() and update.accept(site, change, generator):
                values = trial
        draws.append(values)
    return np.array([draws])


@each_update
def test_alone_and_with_a_lopsided_proposal(update):
    table, rng = uneven_table(update), np.random.default_rng(SEED)

    def seldom_down(site, turn, values, scale, generator):
        before = values.copy()
        update.propose(site, turn, values, scale, generator)
        if values[0] < before[0] and rng.uniform() < 0.4:
            values[:] = before

    assert_follows(by_hand(update, table), table)
    with pytest.raises(AssertionError, match="is off"):
        assert_follows(by_hand(update._replace(propose=seldom_down), table), table)
