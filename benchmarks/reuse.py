"""What a mass matrix from another sampler is worth to MALA, on Pima."""

from typing import Any

import blackjax
import jax
import numpy as np
import nutpie
import pymc as pm
from pymc.sampling.jax import get_jaxified_logp
from pymc.step_methods.hmc.quadpotential import QuadPotentialFullAdapt

import pymc_mala
from benchmarks import measures
from benchmarks.models import SUITE
from benchmarks.report import number, table
from pymc_mala import MALA, Preconditioner

_QUIET: dict[str, Any] = {
    "progressbar": False,
    "compute_convergence_checks": False,
    "random_seed": 1,
}


def _from_advi() -> dict[str, Preconditioner]:
    try:
        fitted = pm.fit(30_000, progressbar=False, random_seed=1).sample(1000, random_seed=1)
    except FloatingPointError:
        print("PyMC's ADVI diverged, so it is skipped.")
        return {}
    return {"from_trace, ADVI": Preconditioner.from_trace(fitted)}


def _sources(model: pm.Model) -> dict[str, Any]:
    logp, start = get_jaxified_logp(model), [jax.numpy.zeros(8)]

    def from_blackjax(adaptation: Any, **options: Any) -> Any:
        result, _ = adaptation(blackjax.nuts, logp, **options).run(jax.random.key(1), start, 1000)
        return result.parameters["inverse_mass_matrix"]

    with model:
        diagonal, dense = pm.NUTS(), pm.NUTS(potential=QuadPotentialFullAdapt(8, np.zeros(8)))
        traces = [pm.sample(step=step, chains=1, cores=1, **_QUIET) for step in (diagonal, dense)]
        peer = nutpie.sample(nutpie.compile_pymc_model(model), seed=1, progress_bar=False)
        return {
            "identity": "identity",
            "PyMC potential, diagonal": diagonal.potential,
            "PyMC potential, dense": dense.potential,
            "BlackJAX, diagonal": from_blackjax(blackjax.window_adaptation),
            "BlackJAX, dense": from_blackjax(
                blackjax.window_adaptation, is_mass_matrix_diagonal=False
            ),
            "BlackJAX, low rank": from_blackjax(blackjax.window_adaptation_low_rank),
            "from_trace, PyMC NUTS": Preconditioner.from_trace(traces[0]),
            "from_trace, nutpie": Preconditioner.from_trace(peer),
            **_from_advi(),
            "from_trace, MALA": Preconditioner.from_trace(pymc_mala.sample(step=MALA(), **_QUIET)),
        }


def study() -> str:
    """Return a table of ESS per gradient after warm-up."""
    model, rows, identity = SUITE["pima"].build(None), [], 0.0
    for name, matrix in _sources(model).items():
        # The identity needs very long draws to reach an ESS that can be measured.
        step = MALA(model=model, preconditioner=matrix, max_steps_per_draw=5000)
        idata = pymc_mala.sample(step=step, **_QUIET)
        ess, r_hat = measures.convergence(idata.posterior, ["beta"])
        efficiency = ess / float(idata.sample_stats["n_gradients"].sum())
        identity = identity or efficiency
        figures = (
            number(ess),
            f"{r_hat:.3f}",
            number(1000 * efficiency),
            number(efficiency / identity),
        )
        rows.append([name, *figures])
    return (
        table(["M", "ESS", "R-hat", "ESS per 1,000 gradients", "times the identity"], rows) + "\n"
    )
