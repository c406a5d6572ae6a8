"""JAX and BlackJAX, which are optional, and the conversion of a preconditioner for them."""

from collections.abc import Mapping

import numpy as np

from pymc_mala._kernel.factor import DENSE, DIAGONAL, Factor

try:
    import blackjax
    import jax
    import jax.numpy as jnp
    from jax.flatten_util import ravel_pytree
except ImportError as error:
    raise ImportError(
        "This needs JAX and BlackJAX. Install the `blackjax` extra: "
        'pip install ".[blackjax]" in a checkout of pymc-mala, or just pip install blackjax.'
    ) from error

__all__ = ["blackjax", "inverse_mass_matrix", "jax", "jnp", "named_sizes", "ravel_pytree"]


def inverse_mass_matrix(
    factor: Factor,
) -> "jax.Array | blackjax.mcmc.metrics.LowRankInverseMassMatrix":
    """Return M in the form that BlackJAX takes."""
    if factor.form == DIAGONAL:
        return jnp.asarray(factor.variances())
    if factor.form == DENSE:
        return jnp.asarray(factor.matrix())
    parts = map(jnp.asarray, (factor.scales, factor.basis.T, factor.values))
    return blackjax.mcmc.metrics.LowRankInverseMassMatrix(*parts)


def named_sizes(position: Mapping[str, object]) -> tuple[tuple[str, int], ...]:
    """Return each key of a pytree with its number of elements, in the order that JAX flattens."""
    sizes: dict[str, int] = {}
    for path, leaf in jax.tree_util.tree_leaves_with_path(position):
        sizes[path[0].key] = sizes.get(path[0].key, 0) + np.size(leaf)
    return tuple(sizes.items())
