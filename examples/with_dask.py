"""Many chains on a Dask cluster. The seed gives the same draws as it would on threads."""

import sys

import matplotlib.pyplot as plt
import pymc as pm
from dask.distributed import Client, LocalCluster

from pymc_mala import sample

if __name__ == "__main__":
    with pm.Model() as model:
        pm.Gamma("rate", 3, 1)
    with LocalCluster(n_workers=2, dashboard_address=None) as cluster, Client(cluster) as client:
        chains = 4 if "--quick" in sys.argv else 32
        idata = sample(chains=chains, executor=client, model=model, random_seed=1)

    figure, axis = plt.subplots(figsize=(6, 3.5), layout="constrained")
    for chain in idata.posterior["rate"]:
        axis.ecdf(chain, linewidth=0.5)
    axis.set(xlabel="rate", ylabel="cumulative probability", title=f"{chains} chains")
    figure.savefig("with_dask.png", dpi=80)
