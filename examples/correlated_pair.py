"""A correlated pair from a far start, with and without a preconditioner."""

import sys

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import stats

from pymc_mala import MALA, sample

covariance = np.array([[1.0, 0.8], [0.8, 1.0]])
draws = 200 if "--quick" in sys.argv else 1000
grid = np.dstack(np.meshgrid(*[np.linspace(-4, 4, 100)] * 2))
figure, axes = plt.subplots(2, 2, figsize=(8, 7), layout="constrained")

with pm.Model():
    pm.MvNormal("x", np.zeros(2), cov=covariance)
    for column, (name, matrix) in zip(axes.T, [("I", np.eye(2)), ("Σ", covariance)], strict=True):
        step = MALA(step_size=0.2**0.5, preconditioner=matrix, steps_per_draw=1)
        idata = sample(draws, tune=0, chains=1, step=step, initvals={"x": [5, 50]}, random_seed=1)
        path = np.vstack([[5, 50], idata.posterior["x"][0]])
        for axis in column:
            axis.plot(*path.T, ".-", markersize=2, linewidth=0.5)
            density = stats.multivariate_normal(cov=covariance).pdf(grid)
            axis.contour(grid[..., 0], grid[..., 1], density, 5, colors="black", linewidths=0.7)
        ess = az.ess(idata.isel(draw=slice(100, None)))["x"].min()
        column[0].set(title=f"M = {name}: the whole path")
        column[1].set(title=f"near the mode: ESS {ess:.0f}", xlim=(-4, 4), ylim=(-4, 4))

figure.savefig("correlated_pair.png", dpi=80)
