"""A discrete change point beside continuous rates, all in one compiled loop."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

from pymc_mala import diagnose, sample

years = np.arange(100)
counts = np.random.default_rng(1).poisson(np.where(years < 40, 3.0, 1.0))

with pm.Model():
    change = pm.DiscreteUniform("change", 0, 99)
    rates = pm.Exponential("rates", 1, shape=2)
    pm.Poisson("counts", pm.math.where(years < change, rates[0], rates[1]), observed=counts)
    idata = sample(200 if "--quick" in sys.argv else 2000, random_seed=1)
print(diagnose(idata))
moves, sweeps = (idata.sample_stats[name].sum().item() for name in ("n_discrete_moves", "n_sweeps"))
print(f"The change point moved in {moves / sweeps:.0%} of its sweeps.")

posterior = idata.posterior
before = posterior["change"].to_numpy()[..., None] > years
rate = np.where(before, *np.split(posterior["rates"].to_numpy(), 2, axis=-1))
figure, axis = plt.subplots(figsize=(7, 3.5), layout="constrained")
axis.plot(years, counts, "k.", label="counts")
axis.fill_between(years, *np.quantile(rate, [0.05, 0.95], axis=(0, 1)), label="rate, 90% interval")
axis.set(xlabel="year")
axis.legend()
figure.savefig("mixed_model.png", dpi=80)
