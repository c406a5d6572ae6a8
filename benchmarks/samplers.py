"""Each sampler at its defaults, on four chains and one core, behind one interface."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

import pymc_mala

CHAINS = 4
# blackjax.mala has no defaults to follow. It thins by this much, in warm-up and after it.
_BLACKJAX_THINNING = 50


class Run(NamedTuple):
    """A result, and the gradients that its warm-up and sampling took."""

    posterior: Any
    gradients: float


# From a seed, and a number of draws (None for the defaults), to a run.
Compiled = Callable[[int, int | None], Run]


def _lengths(draws: int | None) -> dict[str, int]:
    return {} if draws is None else {"draws": draws, "tune": draws}


def gradients(idata: Any) -> float:
    """Return the gradients of warm-up and sampling, or NaN if the sampler does not count them."""
    groups = idata.warmup_sample_stats, idata.sample_stats
    name = "n_gradients" if "n_gradients" in idata.sample_stats else "n_steps"
    counted = name in idata.sample_stats
    total = sum(group[name].values.sum() for group in groups) if counted else np.nan
    if "map_gradients" in idata.sample_stats:
        total += idata.sample_stats["map_gradients"].values[:, -1].sum()
    return float(total)


def _run(idata: Any) -> Run:
    return Run(idata.posterior, gradients(idata))


def _through(sample: Callable[..., Any], step: Any, model: pm.Model, **options: Any) -> Compiled:
    with model:
        step = step and step()

    def run(seed: int, draws: int | None) -> Run:
        return _run(
            sample(
                step=step,
                model=model,
                chains=CHAINS,
                cores=1,
                random_seed=seed,
                progressbar=False,
                compute_convergence_checks=False,
                discard_tuned_samples=False,
                **_lengths(draws),
                **options,
            )
        )

    return run


@functools.cache
def _compiled_for_nutpie(model: pm.Model) -> Any:
    import nutpie

    return nutpie.compile_pymc_model(model)


def _nutpie(model: pm.Model, low_rank: bool) -> Compiled:
    import nutpie

    compiled = _compiled_for_nutpie(model)
    options: dict[str, Any] = {"chains": CHAINS, "cores": 1, "progress_bar": False}
    if low_rank:
        legacy = "adaptation" not in nutpie.sample.__code__.co_varnames
        options |= {"low_rank_modified_mass_matrix": True} if legacy else {"adaptation": "low_rank"}
    return lambda seed, draws: _run(
        nutpie.sample(compiled, seed=seed, **_lengths(draws), **options)
    )


def _blackjax(model: pm.Model) -> Compiled:
    import blackjax
    import jax
    from blackjax.adaptation.step_size import dual_averaging_adaptation
    from jax.flatten_util import ravel_pytree
    from pymc.sampling.jax import get_jaxified_graph, get_jaxified_logp

    point = model.initial_point()
    centre, unravel = ravel_pytree([point[value.name] for value in model.value_vars])
    logp = get_jaxified_logp(model)
    stored = [v for v in model.unobserved_value_vars if not v.name.endswith("__")]
    constrain = get_jaxified_graph(model.value_vars, stored)
    kernel = blackjax.mala.build_kernel()
    begin, adapt, finish = dual_averaging_adaptation(0.574)

    def density(position: Any) -> Any:
        return logp(unravel(position))

    def tune(carry: Any, key: Any) -> Any:
        state, tuning = carry
        state, info = kernel(key, state, density, jax.numpy.exp(tuning.log_step_size))
        return (state, adapt(tuning, info.acceptance_rate)), None

    def chain(key: Any, draws: int) -> Any:
        start, warmup, sampling = jax.random.split(key, 3)
        position = centre + jax.random.uniform(start, centre.shape, minval=-1, maxval=1)
        carry = blackjax.mala.init(position, density), begin(0.01)
        keys = jax.random.split(warmup, draws * _BLACKJAX_THINNING)
        (state, tuning), _ = jax.lax.scan(tune, carry, keys)

        def move(state: Any, key: Any) -> Any:
            return kernel(key, state, density, finish(tuning))[0], None

        def draw(state: Any, keys: Any) -> Any:
            state, _ = jax.lax.scan(move, state, keys)
            return state, constrain(*unravel(state.position))

        return jax.lax.scan(draw, state, jax.random.split(sampling, (draws, _BLACKJAX_THINNING)))[1]

    @functools.cache
    def compiled(draws: int) -> Any:
        return jax.jit(functools.partial(chain, draws=draws)).lower(jax.random.key(0)).compile()

    def run(seed: int, draws: int | None) -> Run:
        draws = 1000  # JAX compiles for each length, so the short first run is a full one
        function, keys = compiled(draws), jax.random.split(jax.random.key(seed), CHAINS)
        chains = jax.block_until_ready([function(key) for key in keys])
        posterior = {v.name: np.stack([c[i] for c in chains]) for i, v in enumerate(stored)}
        return Run(posterior, 2.0 * CHAINS * draws * _BLACKJAX_THINNING)

    return run


MALA_STEP, KINETIC_STEP = "pm.sample MALA", "pm.sample Kinetic"
MALA, KINETIC = "sample MALA", "sample Kinetic"
NUTS, NUTPIE, NUTPIE_LOW_RANK = "PyMC", "nutpie", "nutpie low rank"
BLACKJAX, METROPOLIS = "blackjax.mala", "Metropolis"
NUTPIES = NUTPIE, NUTPIE_LOW_RANK

_KINETIC = functools.partial(pymc_mala.KineticMALA, discrete=True)
_MALA = functools.partial(pymc_mala.MALA, discrete=True)
SAMPLERS: dict[str, Callable[[pm.Model], Compiled]] = {
    KINETIC: functools.partial(_through, pymc_mala.sample, _KINETIC),
    MALA: functools.partial(_through, pymc_mala.sample, _MALA),
    KINETIC_STEP: functools.partial(_through, pm.sample, _KINETIC),
    MALA_STEP: functools.partial(_through, pm.sample, _MALA),
    NUTPIE: functools.partial(_nutpie, low_rank=False),
    NUTPIE_LOW_RANK: functools.partial(_nutpie, low_rank=True),
    # PyMC's own NUTS, with its default steps for any discrete variables.
    NUTS: functools.partial(_through, pm.sample, None, nuts_sampler="pymc"),
    BLACKJAX: _blackjax,
    METROPOLIS: functools.partial(_through, pm.sample, pm.Metropolis),
}
