"""Neal's funnel, written centred, with and without the learnt parameterisation."""

import sys

import matplotlib.pyplot as plt
import pymc as pm

from pymc_mala import KineticMALA, sample

draws = 100 if "--quick" in sys.argv else 1000
figure, axes = plt.subplots(1, 2, figsize=(8, 3.8), layout="constrained", sharex=True, sharey=True)
with pm.Model():
    pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 0, 3) / 2), shape=9)
    for axis, reparam in zip(axes, [False, True], strict=True):
        step = KineticMALA(reparam=reparam)
        posterior = sample(draws, step=step, random_seed=1, quiet=True).posterior
        v = posterior["v"].to_numpy().ravel()
        axis.plot(posterior["x"][..., 0].to_numpy().ravel(), v, ".", markersize=2, alpha=0.5)
        axis.axhline(-5, color="black", linewidth=0.7)
        axis.set(title=f"reparam={reparam}: {(v < -5).mean():.1%} below the line", xlabel="x[0]")
axes[0].set(xlim=(-20, 20), ylim=(-11, 11), ylabel="v, of which 4.8% lies below −5")
figure.savefig("funnel.png", dpi=80)
