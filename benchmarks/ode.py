"""Lotka and Volterra's equations: our gradient beside PyMC's, and our fit beside diffrax's."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from benchmarks import costs, measures
from benchmarks.mechanistic import lotka_volterra
from benchmarks.models import POSTERIORS
from benchmarks.posteriordb import PosteriorDB
from benchmarks.report import number, table
from benchmarks.samplers import CHAINS, KINETIC, SAMPLERS
from pymc_mala._compat.ode import TOLERANCE

_MODEL = "predators_ode"
_MEANS = {"theta": [0.55, 0.028, 0.8, 0.024], "z_init": [34, 5.9], "sigma": [0.25, 0.25]}


def _gradients(model: pm.Model) -> str:
    position, count = np.log(np.concatenate([_MEANS[x.name] for x in model.free_RVs])), 20
    ours = costs.gradients(costs.plain_density(model)[0], position, count)
    theirs = model.logp_dlogp_function(ravel_inputs=True)
    theirs.set_extra_values({})
    own, other = costs.microseconds([ours, lambda: [theirs(position) for _ in range(count)]], count)
    return f"A gradient near the posterior mean takes {own:.0f} µs, and PyMC's {other:,.0f} µs."


def _ours(name: str, database: PosteriorDB) -> Callable[[int], Any]:
    model = POSTERIORS[name].build(database)
    return lambda seed: SAMPLERS[KINETIC](model)(seed, None).posterior


def _diffrax(database: PosteriorDB) -> Callable[[int], Any]:
    """NumPyro's NUTS, on a solver of the same order and tolerance as ours."""
    import diffrax
    import jax
    import numpyro
    from numpyro import distributions, infer

    numpyro.enable_x64()
    data, array = database.data("hudson_lynx_hare"), jax.numpy.array

    def model() -> None:
        centres, scales = array([1, 0.05, 1, 0.05]), array([0.5, 0.05, 0.5, 0.05])
        theta = numpyro.sample("theta", distributions.TruncatedNormal(centres, scales, low=0))
        first = numpyro.sample("z_init", distributions.LogNormal(np.log([10, 10])))
        sigma = numpyro.sample("sigma", distributions.LogNormal(-np.ones(2)))
        years = np.arange(len(data["y"]) + 1.0)
        path = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, theta: array(lotka_volterra(y, t, theta))),
            *(diffrax.Dopri8(), 0, years[-1], None, first, theta),
            saveat=diffrax.SaveAt(ts=years),
            stepsize_controller=diffrax.PIDController(TOLERANCE, TOLERANCE),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        ).ys
        seen = np.vstack([data["y_init"], data["y"]])
        numpyro.sample("y", distributions.LogNormal(jax.numpy.log(path), sigma), obs=seen)

    def run(seed: int) -> Any:
        # NumPyro's default start is far out, where a solve takes thousands of steps.
        nuts = infer.NUTS(
            model, forward_mode_differentiation=True, init_strategy=infer.init_to_median
        )
        options = {"num_chains": CHAINS, "chain_method": "sequential", "progress_bar": False}
        mcmc = infer.MCMC(nuts, num_warmup=1000, num_samples=1000, **options)
        mcmc.run(jax.random.key(seed))
        return jax.block_until_ready(mcmc.get_samples(group_by_chain=True))

    return run


def study(database: PosteriorDB | None) -> str:
    """Return the CPU seconds of each fit with its compiling, and the times of the gradients."""
    if database is None:
        raise SystemExit("This study needs --posteriordb.")
    gradients, rows = _gradients(POSTERIORS[_MODEL].build(database)), []
    _ours("pima", database)(0)  # the first use
    fits = {name: _ours(name, database) for name in (_MODEL, "predators_scan")}
    for name, fit in (fits | {"diffrax under NumPyro": _diffrax(database)}).items():
        began = time.process_time()
        posterior, seconds = fit(1), time.process_time() - began
        ess, r_hat = measures.convergence(posterior, _MEANS)
        error = measures.reference_error(_MODEL, posterior, database)
        rows.append([name, number(seconds), number(ess), f"{r_hat:.3f}", number(error)])
    return f"{table(['', 'seconds', 'ESS', 'R-hat', 'error'], rows)}\n\n{gradients}\n"
