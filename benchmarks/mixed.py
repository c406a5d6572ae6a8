"""Models with discrete variables, on simulated data, and the marginalised forms that exist.

Both forms name the same continuous variables.
"""

import itertools
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import stats

Data = dict[str, np.ndarray]


def change_point(_: Data, marginal: bool) -> None:
    years = np.arange(120)
    counts = np.random.default_rng(0).poisson(np.where(years < 40, 3.0, 1.0))
    rates = pm.Exponential("rates", 1, shape=2)
    if marginal:
        before, after = (pm.logp(pm.Poisson.dist(rate), counts) for rate in (rates[0], rates[1]))
        gains = pt.concatenate([[0.0], (before - after)[:-1].cumsum()])
        pm.Potential("y", after.sum() + pt.logsumexp(gains))
    else:
        change = pm.DiscreteUniform("change", 0, len(years) - 1)
        pm.Poisson("y", pt.where(years < change, rates[0], rates[1]), observed=counts)


def labelled_mixture(_: Data, marginal: bool, size: int = 50) -> None:
    rng = np.random.default_rng(0)
    y = rng.normal(np.where(rng.random(size) < 0.4, 2.0, -2.0), 1.0)
    weight, sigma = pm.Beta("weight", 2, 2), pm.HalfNormal("sigma", 2)
    mu = pm.Normal("mu", np.array([-2.0, 2.0]), 1)
    if marginal:
        pm.NormalMixture("y", pt.stack([1 - weight, weight]), mu, sigma, observed=y)
    else:
        pm.Normal("y", mu[pm.Bernoulli("labels", weight, shape=size)], sigma, observed=y)


def zero_inflated(_: Data, marginal: bool) -> None:
    rng = np.random.default_rng(0)
    counts = rng.poisson(2.0, 500) * (rng.random(500) < 0.7)
    share, rate = pm.Beta("share", 1, 1), pm.Gamma("rate", 2, 1)
    if marginal:
        pm.ZeroInflatedPoisson("y", share, rate, observed=counts)
    else:
        present = pm.Bernoulli("present", share, shape=len(counts))
        pm.Poisson("y", present * rate, observed=counts)


def spike_slab_data() -> tuple[np.ndarray, np.ndarray]:
    """Return 12 predictors, of which four matter, and the response. The noise is 1."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(100, 12))
    return design, rng.normal(design[:, :4] @ [1, -0.6, 0.3, 0.2])


def spike_slab(_: Data, marginal: bool) -> None:
    design, y = spike_slab_data()
    beta = pm.Normal("beta", shape=12)
    if marginal:  # over all 4,096 choices
        choices = np.array(list(itertools.product([0.0, 1.0], repeat=12)))
        effects = choices * beta
        fit = effects @ (y @ design) - ((effects @ (design.T @ design)) * effects).sum(axis=1) / 2
        pm.Potential("y", pt.logsumexp(fit + stats.bernoulli(0.3).logpmf(choices).sum(axis=1)))
    else:
        pm.Normal("y", design @ (pm.Bernoulli("included", 0.3, shape=12) * beta), 1, observed=y)


def markov_labels(_: Data, marginal: bool) -> None:
    rng, moves = np.random.default_rng(0), np.full((3, 3), 0.1) + 0.7 * np.eye(3)
    truth = list(itertools.accumulate(range(99), lambda s, _: rng.choice(3, p=moves[s]), initial=0))
    y = rng.normal(np.array([-2.0, 0.0, 2.0])[truth], 0.7)
    mu, sigma = pm.Normal("mu", np.array([-2.0, 0.0, 2.0]), 0.5), pm.HalfNormal("sigma", 1)
    if marginal:

        def forward(seen: Any, before: Any) -> Any:
            return seen + pt.logsumexp(before[:, None] + np.log(moves), axis=0)

        seen = pm.logp(pm.Normal.dist(mu, sigma), y[:, None])
        paths = pytensor.scan(forward, [seen[1:]], [seen[0]], return_updates=False)
        pm.Potential("y", pt.logsumexp(paths[-1]))
    else:
        states = pm.Categorical("states", np.full(3, 1 / 3), shape=len(y))
        pm.Potential("ties", pt.log(pt.as_tensor(moves))[states[:-1], states[1:]].sum())
        pm.Normal("y", mu[states], sigma, observed=y)


def imputed_counts(_: Data, marginal: bool) -> None:
    rng = np.random.default_rng(0)
    x, missing = rng.poisson(4.0, 100), np.arange(100) % 5 == 0
    y = rng.normal(1 + 0.5 * x, 1.0)
    rate, sigma = pm.Gamma("rate", 2, 0.5), pm.HalfNormal("sigma", 2)
    a, b = pm.Normal("a", 0, 5), pm.Normal("b", 0, 5)
    if marginal:  # over counts up to 30, past which lies under 1e-12 of the mass
        pm.Poisson("x", rate, observed=x[~missing])
        pm.Normal("y", a + b * x[~missing], sigma, observed=y[~missing])
        counts = np.arange(31)
        joint = pm.logp(pm.Normal.dist(a + b * counts, sigma), y[missing, None])
        pm.Potential("rest", pt.logsumexp(joint + pm.logp(pm.Poisson.dist(rate), counts), axis=1))
    else:
        imputed = pm.Poisson("x", rate, observed=np.ma.masked_array(x, missing))
        pm.Normal("y", a + b * imputed, sigma, observed=y)
