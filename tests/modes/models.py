"""Small posteriors with several modes, whose answers are known."""

import functools

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_mala import KineticMALA


def two_normals(weight=0.3):
    """Around −6 with this weight, and around 6 with the rest. The weight is data."""
    with pm.Model() as model:
        x, first = pm.Normal("x", 0, 100, shape=2), pm.Data("weight", weight)
        low = pt.log(first) + pm.logp(pm.Normal.dist(-6, [0.5, 1]), x).sum()
        high = pt.log1p(-first) + pm.logp(pm.Normal.dist(6, [1, 0.2]), x).sum()
        pm.Potential("mixture", pt.logaddexp(low, high))
    return model


@functools.cache
def two_normals_step():
    return KineticMALA(model=two_normals())


def opposite_skews(weight):
    """Each mode is skewed its own way in 80 dimensions, so no jump succeeds."""
    with pm.Model() as model:
        side, x = pm.Normal("side", 0, 100), pm.Normal("x", 0, 100, shape=80)
        parts = [
            np.log(share)
            + pm.logp(pm.Normal.dist(8, 0.5), sign * side)
            + pm.logp(pm.SkewNormal.dist(mu=0, sigma=2, alpha=6), sign * x).sum()
            for sign, share in [(-1, weight), (1, 1 - weight)]
        ]
        pm.Potential("mixture", pt.logaddexp(*parts))
    return model


def kinds(report):
    return [finding.kind for finding in report.findings]
