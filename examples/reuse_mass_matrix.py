"""Give MALA the mass matrix that NUTS tuned, or a fuller one from the same run's draws."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

from pymc_mala import MALA, Preconditioner, diagnose, sample

rng = np.random.default_rng(1)
x = rng.normal(10, 5, 100)
draws = 200 if "--quick" in sys.argv else 1000

with pm.Model():
    line = pm.Normal("intercept", 0, 10) + pm.Normal("slope", 0, 10) * x
    pm.Normal("y", line, pm.HalfNormal("sigma"), observed=rng.normal(1 + 2 * x))
    nuts = pm.NUTS()
    earlier = pm.sample(draws, tune=draws, step=nuts, chains=2, cores=1, random_seed=1)
    matrices = {
        "identity": "identity",
        "NUTS's potential": nuts.potential,  # tuned here because cores=1
        "from_trace": Preconditioner.from_trace(earlier),
    }
    runs = [sample(draws, step=MALA(preconditioner=m), random_seed=1) for m in matrices.values()]

figure, axis = plt.subplots(figsize=(6, 2.5), layout="constrained")
axis.barh(list(matrices), [diagnose(run).ess_per_gradient for run in runs], log=True)
axis.set(xlabel="ESS per gradient")
figure.savefig("reuse_mass_matrix.png", dpi=80)
