"""An SIR model of influenza in a boarding school of 763 boys, with PyMC's differential equations.

The counts of boys in bed are from the British Medical Journal of 4 March 1978, page 587.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

from pymc_mala import diagnose, sample

BOYS = 763
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


def sir(y: np.ndarray, t: float, rates: np.ndarray) -> list:
    """Return how fast the shares of the susceptible and the infected change."""
    infections = rates[0] * y[0] * y[1]
    return [-infections, infections - rates[1] * y[1]]


if __name__ == "__main__":
    days = np.arange(1, len(IN_BED) + 1)
    equation = pm.ode.DifferentialEquation(sir, days, n_states=2, n_theta=2)
    with pm.Model():
        contacts, recovery = pm.LogNormal("contacts", 0.5, 1), pm.LogNormal("recovery", -1, 1)
        first = pm.Beta("first", 1, 300)
        ill = pm.Deterministic(
            "ill", BOYS * equation([1 - first, first], [contacts, recovery])[:, 1]
        )
        pm.NegativeBinomial("in_bed", ill, pm.Gamma("alpha", 2, 0.1), observed=IN_BED)
        pm.Deterministic("R0", contacts / recovery)
        idata = sample(200 if "--quick" in sys.argv else 1000, random_seed=1)
    print(diagnose(idata))

    figure, (course, spread) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    low, middle, high = np.quantile(idata.posterior["ill"], [0.05, 0.5, 0.95], axis=(0, 1))
    course.fill_between(days, low, high, alpha=0.3, label="90% interval of the mean")
    course.plot(days, middle)
    course.plot(days, IN_BED, "ko", label="counted")
    course.set(xlabel="day", ylabel="boys in bed")
    course.legend()
    spread.hist(idata.posterior["R0"].values.ravel(), bins=50, color="0.6")
    spread.set(xlabel="basic reproduction number", yticks=[])
    figure.savefig("outbreak.png", dpi=80)
    print("\nSaved the picture as outbreak.png")
