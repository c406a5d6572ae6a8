"""A drop-in for ``blackjax.mala`` that also takes an ``inverse_mass_matrix``.

``step_size`` is BlackJAX's τ, which is ε²/2 for the ε of :class:`pymc_mala.MALA`.
"""

from collections.abc import Callable
from typing import Any

from pymc_mala._arguments import positive_number
from pymc_mala._preconditioner.jax import blackjax, jax, jnp, ravel_pytree
from pymc_mala._preconditioner.preconditioner import Preconditioner

__all__ = ["mala"]


def _build_kernel() -> Callable[..., tuple[Any, Any]]:
    """Return ``kernel(rng_key, state, logdensity_fn, step_size, inverse_mass_matrix=None)``."""
    # This takes no parameter: BlackJAX's adaptation would hand it an integrator.

    def kernel(
        rng_key: Any,
        state: Any,
        logdensity_fn: Callable[..., Any],
        step_size: Any,
        inverse_mass_matrix: Any = None,
    ) -> tuple[Any, Any]:
        """Make one transition, and return BlackJAX's ``MALAState`` and ``MALAInfo``."""
        noise_key, accept_key = jax.random.split(rng_key)
        x, unravel = ravel_pytree(state.position)
        factor = _factor(inverse_mass_matrix, state.position, x)
        epsilon = jnp.sqrt(2 * jnp.asarray(step_size, x.dtype))
        z = blackjax.util.generate_gaussian_noise(noise_key, x).astype(x.dtype)

        # y = x + (ε²/2) M g(x) + ε R z
        half_step = z + epsilon / 2 * factor(ravel_pytree(state.logdensity_grad)[0], True)
        y = unravel(x + epsilon * factor(half_step, False))
        proposal = blackjax.mcmc.mala.MALAState(y, *jax.value_and_grad(logdensity_fn)(y))

        # log α = log π(y) − log π(x) − ½‖z + (ε/2) Rᵀ(g(x) + g(y))‖² + ½‖z‖²
        end = half_step + epsilon / 2 * factor(ravel_pytree(proposal.logdensity_grad)[0], True)
        log_alpha = (proposal.logdensity - state.logdensity) - jnp.sum((end - z) * (end + z)) / 2
        # A chain that starts outside the support may enter it, as in BlackJAX.
        valid = jnp.isfinite(proposal.logdensity) & ~jnp.isnan(log_alpha)
        state, (accepted, probability, _) = blackjax.mcmc.proposal.static_binomial_sampling(
            accept_key, jnp.where(valid, log_alpha, -jnp.inf), state, proposal
        )
        return state, blackjax.mcmc.mala.MALAInfo(probability, accepted)

    return kernel


def _factor(matrix: Any, tree: Any, position: Any) -> Callable[[Any, bool], Any]:
    """Return ``f(vector, transposed)``, which multiplies by R or Rᵀ in the position's dtype."""
    metrics = blackjax.mcmc.metrics
    if matrix is None:
        return lambda vector, transposed: vector
    if isinstance(matrix, Preconditioner):
        matrix = matrix.to_blackjax(tree)
    if isinstance(matrix, metrics.LowRankInverseMassMatrix):
        matrix = type(matrix)(*[jnp.asarray(part, position.dtype) for part in matrix])
        shape = matrix.sigma.shape
    elif callable(matrix) or isinstance(matrix, metrics.Metric):
        raise TypeError(
            "`inverse_mass_matrix` must be a vector, a matrix or a LowRankInverseMassMatrix. "
            "One that may depend on the position would need another acceptance ratio."
        )
    else:
        matrix = jnp.asarray(matrix, position.dtype)
        shape = matrix.shape
    if shape not in (position.shape, position.shape * 2):
        raise ValueError(
            f"`inverse_mass_matrix` must have shape {position.shape} or {position.shape * 2} to "
            f"suit the flattened position, not {shape}."
        )
    scale = metrics.default_metric(matrix).scale
    return lambda vector, transposed: scale(position, vector, inv=True, trans=transposed)


def _as_top_level_api(
    logdensity_fn: Callable[..., Any], step_size: Any, inverse_mass_matrix: Any = None
) -> Any:
    """Return a BlackJAX ``SamplingAlgorithm``, with ``init`` and ``step``.

    ``inverse_mass_matrix`` is a vector, a matrix, a ``LowRankInverseMassMatrix`` or a
    ``Preconditioner``, in the order of the flattened position.
    """
    # Known values are checked, since a bad one would only show as a chain that never moves.
    leaves = jax.tree.leaves((step_size, inverse_mass_matrix))
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        positive_number("step_size", step_size)
        if inverse_mass_matrix is not None:
            try:
                Preconditioner(inverse_mass_matrix)
            except (TypeError, ValueError) as error:
                message = str(error).replace("`preconditioner`", "`inverse_mass_matrix`")
                raise type(error)(message) from None
    return blackjax.base.build_sampling_algorithm(
        _build_kernel(),
        blackjax.mala.init,
        logdensity_fn,
        kernel_args=(step_size, inverse_mass_matrix),
    )


mala = blackjax.GenerateSamplingAPI(_as_top_level_api, blackjax.mala.init, _build_kernel)
