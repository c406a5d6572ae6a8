"""Sample a model with a map, a discrete variable and a store, and compare with its exact answer."""

import tempfile

import arviz as az
import numpy as np
import pymc as pm

import pymc_mala

with pm.Model(), tempfile.TemporaryDirectory() as folder:
    scale = pm.LogNormal("scale", 0, 0.5)
    pm.Deterministic("total", pm.Normal("effects", 0, scale, shape=9).sum())
    pm.Binomial("count", 5, 0.4)
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    results = [
        pm.sample(step=pymc_mala.MALA(discrete=True), **options),
        pymc_mala.sample(**options),
        pymc_mala.sample(store=f"{folder}/run.zarr", **options),
    ]
    for idata in results:
        for name, mean in {"scale": np.exp(0.125), "total": 0, "count": 2}.items():
            draws = idata.posterior[name].to_numpy().astype(float)
            assert abs(draws.mean() - mean) < 5 * az.mcse(draws), name
        print(pymc_mala.diagnose(idata))
