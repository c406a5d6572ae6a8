"""Regressions on predictors as people record them, where a unit of jitter is a very long way."""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_mala
from benchmarks.report import table

_ROWS, _GROUPS = 400, 40
_LIKELIHOODS: dict[str, Callable[[Any, Any], Any]] = {
    "Poisson": lambda eta, rng: pm.Poisson(
        "y", pt.exp(eta[0]), observed=rng.poisson(np.exp(eta[1]))
    ),
    "negative binomial": lambda eta, rng: pm.NegativeBinomial(
        "y",
        pt.exp(eta[0]),
        pm.Exponential("alpha", 0.2),
        observed=rng.negative_binomial(5, 5 / (5 + np.exp(eta[1]))),
    ),
    "logistic": lambda eta, rng: pm.Bernoulli(
        "y", logit_p=eta[0], observed=rng.logistic(size=_ROWS) < eta[1]
    ),
    "log-normal": lambda eta, rng: pm.LogNormal(
        "y", eta[0], pm.HalfNormal("noise", 1), observed=rng.lognormal(eta[1], 0.5)
    ),
}


def regression(family: str) -> pm.Model:
    """Return a model with group effects, on a year, an income and a height in centimetres."""
    rng = np.random.default_rng(0)
    columns = (
        rng.integers(1990, 2025, _ROWS),
        rng.lognormal(10.5, 0.6, _ROWS),
        rng.normal(170, 10, _ROWS),
    )
    design, group = np.column_stack(columns), rng.integers(_GROUPS, size=_ROWS)
    truth = (design - design.mean(axis=0)) @ [0.02, 8e-6, -0.02] + rng.normal(0.7, 0.5, _GROUPS)[
        group
    ]
    with pm.Model() as model:
        effects = pm.HalfNormal("s", 1) * pm.Normal("z", shape=_GROUPS)
        eta = pm.Normal("a", 0, 100) + design @ pm.Normal("b", shape=3) + effects[group]
        _LIKELIHOODS[family]((eta, truth), rng)
    return model


def lost_chains(idata: Any) -> int:
    """Count the chains whose log density stays far below the best chain's."""
    lp = idata.sample_stats["lp"].to_numpy()
    best = lp[np.argmax(lp.mean(axis=1))]
    return int((lp.mean(axis=1) < best.mean() - 2 * best.std()).sum())


def study(seeds: int) -> str:
    """Return a table of the chains that are lost at the defaults."""
    rows = []
    for family in _LIKELIHOODS:
        model = regression(family)
        for method in pymc_mala.MALA, pymc_mala.KineticMALA:
            step, lost, r_hat = method(model=model), 0, 0.0
            for seed in range(1, seeds + 1):
                idata = pymc_mala.sample(step=step, random_seed=seed, quiet=True)
                lost += lost_chains(idata)
                r_hat = max(r_hat, pymc_mala.diagnose(idata).r_hat.value)
            rows.append([family, method.__name__, str(lost), f"{r_hat:.3f}"])
            logging.getLogger(__name__).info(" ".join(rows[-1]))
    return table(["", "", f"chains lost of {4 * seeds}", "largest R-hat"], rows) + "\n"
