"""Where random walk, MALA and HMC propose to go from x = 2 on a standard normal."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

x, epsilon = 2.0, 0.6
# The gradient is −x, so a leapfrog step is a linear map of (position, momentum).
leapfrog = np.array([[1 - epsilon**2 / 2, epsilon], [epsilon**3 / 4 - epsilon, 1 - epsilon**2 / 2]])
proposals = {"random walk": stats.norm(x, epsilon)}
for name, steps in ("MALA (one leapfrog step)", 1), ("HMC, three steps", 3):
    pull, spread = np.linalg.matrix_power(leapfrog, steps)[0]
    proposals[name] = stats.norm(pull * x, abs(spread))

grid = np.linspace(-4, 5, 400)
figure, axis = plt.subplots(figsize=(7, 3.5), layout="constrained")
axis.fill_between(grid, stats.norm.pdf(grid), color="0.85", label="target")
for name, proposal in proposals.items():
    axis.plot(grid, proposal.pdf(grid), label=name)
axis.axvline(x, color="black", linestyle=":", label="current point")
axis.set(xlabel="proposal", ylabel="density", title=f"step size {epsilon}")
axis.legend()
figure.savefig("proposals.png", dpi=80)
