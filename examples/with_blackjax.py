"""BlackJAX's window adaptation tunes the kernel, and many chains run under vmap."""

import sys

import blackjax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

from pymc_mala.blackjax import mala

chains = 100 if "--quick" in sys.argv else 2000


def logdensity(x: jax.Array) -> jax.Array:
    return -((x[0] / 10) ** 2 + (x[1] - x[0] / 2) ** 2) / 2


warmup = blackjax.window_adaptation(
    mala, logdensity, is_mass_matrix_diagonal=False, target_acceptance_rate=0.574
)
(start, tuned), _ = warmup.run(jax.random.key(0), jnp.zeros(2), 2000)
algorithm = mala(logdensity, **tuned)


def last_draw(key: jax.Array) -> jax.Array:
    state, _ = blackjax.util.run_inference_algorithm(key, algorithm, 100, initial_state=start)
    return state.position


draws = jax.vmap(last_draw)(jax.random.split(jax.random.key(1), chains))
figure, axis = plt.subplots(figsize=(5, 3.5), layout="constrained")
axis.plot(*draws.T, ".", markersize=2)
axis.set(title=f"the last draw of {chains} chains")
figure.savefig("with_blackjax.png", dpi=80)
