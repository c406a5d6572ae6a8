"""Random walk against MALA on one wavy coordinate among 4,999 standard normals."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import integrate

from pymc_mala import MALA, sample

size, steps = 5000, 2000 if "--quick" in sys.argv else 40_000


def wavy(first: np.ndarray) -> np.ndarray:
    return np.sin(8.5 * first) ** 2 * np.exp(first)


with pm.Model():
    first = pm.Uniform("first", 0, 1, default_transform=None, initval=0.4)
    pm.Potential("waves", pm.math.log(wavy(first)))
    pm.Normal("rest", shape=size - 1, initval=np.zeros(size - 1))
    step = MALA(step_size=0.16, preconditioner="identity", steps_per_draw=1)
    idata = sample(steps, tune=0, chains=1, step=step, var_names=["first"], random_seed=1)

# The random walk moves all coordinates at once. It starts in the typical set, to be fair to it.
rng, walk = np.random.default_rng(1), np.empty(steps)
x = np.r_[0.4, rng.normal(size=size - 1)]
for t in range(steps):
    y = x + 0.03 * rng.normal(size=size)
    ratio = wavy(y[0]) / wavy(x[0]) * np.exp((x[1:] @ x[1:] - y[1:] @ y[1:]) / 2)
    if 0 < y[0] < 1 and rng.random() < ratio:
        x = y
    walk[t] = x[0]

grid = np.linspace(0, 1, 400)
figure, axes = plt.subplots(2, 3, figsize=(11, 5.5), layout="constrained", sharey="col")
chains = {"random walk": walk, "MALA": idata.posterior["first"][0].to_numpy()}
for (histogram, trace, lags), (name, chain) in zip(axes, chains.items(), strict=True):
    histogram.hist(chain, 60, (0, 1), density=True)
    histogram.plot(grid, wavy(grid) / integrate.trapezoid(wavy(grid), grid), "k")
    histogram.set(title=f"{name}: rejects {np.mean(np.diff(chain) == 0):.2f}")
    trace.plot(chain, linewidth=0.4)
    trace.set(title="trace", xlabel="transition")
    lags.acorr(chain - chain.mean(), maxlags=1000, usevlines=False, marker="", linestyle="-")
    lags.set(title="autocorrelation", xlabel="lag", xlim=(0, 1000))
figure.savefig("high_dimensions.png", dpi=80)
