"""Hierarchies, funnels and time series, each centred and non-centred, as users write them.

Both forms of a model name the same quantities, so that their ESS can be compared.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

Data = dict[str, np.ndarray]


def _normal(name: str, centred: bool, mu: Any, sigma: Any, shape: Any) -> Any:
    if centred:
        return pm.Normal(name, mu, sigma, shape=shape)
    return pm.Deterministic(name, mu + sigma * pm.Normal(f"{name}_raw", shape=shape))


def funnel(_: Data, centred: bool) -> None:
    _normal("x", centred, 0, pt.exp(pm.Normal("v", 0, 3) / 2), 9)


def schools(data: Data, centred: bool) -> None:
    theta = _normal("theta", centred, pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), 8)
    pm.Normal("y", theta, data["sigma"].astype(float), observed=data["y"])


def uneven_data() -> Data:
    """Return 30 groups' estimates, some far surer than the groups' spread and some far less."""
    rng = np.random.default_rng(0)
    errors = np.exp(rng.uniform(np.log(0.02), np.log(8), 30))
    return {"y": rng.normal(rng.normal(1, 0.3, 30), errors), "sigma": errors}


def uneven(_: Data, centred: bool) -> None:
    data = uneven_data()
    theta = _normal("theta", centred, pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 2), 30)
    pm.Normal("y", theta, data["sigma"], observed=data["y"])


def radon(data: Data, centred: bool) -> None:
    mu, s = pm.Normal("mu", 0, 10), pm.HalfNormal("s", 1)
    county = _normal("county", centred, mu, s, int(data["J"]))
    b = pm.Normal("b", 0, 10, shape=2)
    mean = county[data["county_idx"] - 1] + b[0] * data["log_uppm"] + b[1] * data["floor_measure"]
    pm.Normal("y", mean, pm.HalfNormal("sigma", 1), observed=data["log_radon"])


def irt(data: Data, centred: bool) -> None:
    items, people = data["y"].shape
    s = pm.HalfCauchy("s", 2, shape=3)
    theta = _normal("theta", centred, 0, s[0], people)
    if centred:
        a = pm.LogNormal("a", 0, s[1], shape=items)
    else:
        a = pm.Deterministic("a", pt.exp(s[1] * pm.Normal("a_raw", shape=items)))
    b = _normal("b", centred, pm.Normal("m", 0, 5), s[2], items)
    pm.Bernoulli("y", logit_p=a[:, None] * (theta - b[:, None]), observed=data["y"])


def hsgp(_: Data, centred: bool) -> None:
    rng = np.random.default_rng(0)
    t = rng.uniform(-1, 1, 300)
    y = rng.normal(np.sin(5 * t) + t**2, 0.2)
    frequencies = np.pi * np.arange(1, 31) / 3
    basis = np.sin(frequencies * (t[:, None] + 1.5)) / np.sqrt(1.5)
    amplitude, length = pm.HalfNormal("amplitude", 2), pm.LogNormal("length", -1, 0.5)
    scales = (
        amplitude
        * pt.sqrt(np.sqrt(2 * np.pi) * length)
        * pt.exp(-((length * frequencies) ** 2) / 4)
    )
    weights = _normal("weights", centred, 0, scales, 30)
    pm.Normal("y", basis @ weights, pm.HalfNormal("noise", 1), observed=y)


def horseshoe(_: Data, centred: bool) -> None:
    rng = np.random.default_rng(0)
    design = rng.normal(size=(150, 50))
    y = rng.normal(design[:, :4] @ [2, -1.5, 1, 0.4])
    scales = pm.HalfCauchy("tau", 0.05) * pm.HalfCauchy("lambda", 1, shape=50)
    beta = _normal("beta", centred, 0, scales, 50)
    pm.Normal("y", design @ beta, pm.HalfNormal("noise", 2), observed=y)


def random_walk(centred: bool, length: int) -> Any:
    """Return a Gaussian random walk from N(0, 5), whose step has a HalfNormal(0.5) prior."""
    step = pm.HalfNormal("step", 0.5)
    if centred:
        first = pm.Normal.dist(0, 5)
        return pm.GaussianRandomWalk("level", sigma=step, init_dist=first, shape=length)
    moves = pt.concatenate(
        [pm.Normal("first", 0, 5)[None], step * pm.Normal("raw", shape=length - 1)]
    )
    return pm.Deterministic("level", moves.cumsum())


def walk(_: Data, centred: bool) -> None:
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(1.5 + np.r_[0, rng.normal(0, 0.04, 299)].cumsum()))
    pm.Poisson("y", pt.exp(random_walk(centred, 300)), observed=counts)


def still_walk_data() -> np.ndarray:
    """Return 100 unit-noise measurements of a level that never moves."""
    return np.random.default_rng(0).normal(1.5, 1, 100)


def still_walk(_: Data, centred: bool) -> None:
    y = still_walk_data()
    pm.Normal("y", random_walk(centred, len(y)), 1, observed=y)


def slopes(_: Data, centred: bool) -> None:
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(40), rng.integers(2, 31, 40))
    x = rng.normal(size=len(group))
    truth = rng.multivariate_normal([1, 0.5], [[1, 0.1], [0.1, 0.04]], 40, method="cholesky")
    y = rng.normal(truth[group, 0] + truth[group, 1] * x)
    root, _, _ = pm.LKJCholeskyCov("cov", n=2, eta=2, sd_dist=pm.HalfNormal.dist(2, shape=2))
    mu = pm.Normal("mu", 0, 5, shape=2)
    if centred:
        effects = pm.MvNormal("effects", mu, chol=root, shape=(40, 2))
    else:
        effects = pm.Deterministic("effects", mu + (root @ pm.Normal("raw", shape=(2, 40))).T)
    mean = effects[group, 0] + effects[group, 1] * x
    pm.Normal("y", mean, pm.HalfNormal("noise", 2), observed=y)


def returns() -> np.ndarray:
    """Return 1,000 values whose log variance is a stationary AR(1)."""
    rng = np.random.default_rng(0)
    truth = np.empty(1000)
    truth[0] = rng.normal(0, 0.25 / np.sqrt(1 - 0.95**2))
    for t in range(1, len(truth)):
        truth[t] = rng.normal(0.95 * truth[t - 1], 0.25)
    return rng.normal(0, np.exp(truth / 2))


def volatility(_: Data, centred: bool) -> None:
    y = returns()
    mean, phi, s = pm.Normal("mean", 0, 1), pm.Beta("phi", 20, 1.5), pm.HalfNormal("s", 0.5)
    spread = s / pt.sqrt(1 - phi**2)
    if centred:
        rho, first = pt.stack([mean * (1 - phi), phi]), pm.Normal.dist(mean, spread)
        h = pm.AR("h", rho, s, constant=True, init_dist=first, shape=len(y))
    else:
        raw = pm.Normal("raw", shape=len(y))
        later = pytensor.scan(
            lambda shock, previous, phi: phi * previous + shock,
            sequences=[s * raw[1:]],
            outputs_info=[spread * raw[0]],
            non_sequences=[phi],
            return_updates=False,
        )
        h = pm.Deterministic("h", mean + pt.concatenate([(spread * raw[0])[None], later]))
    pm.Normal("y", 0, pt.exp(h / 2), observed=y)
