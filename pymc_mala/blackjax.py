"""A drop-in for ``blackjax.mala`` that also takes an ``inverse_mass_matrix``.

``step_size`` is BlackJAX's τ, which is ε²/2 for the ε of :class:`pymc_mala.MALA`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from pymc_mala._arguments import positive_number
from pymc_mala._kernel.factor import DENSE
from pymc_mala._preconditioner.jax import blackjax, jax, jnp, named_sizes, ravel_pytree
from pymc_mala._preconditioner.jax import inverse_mass_matrix as as_metric
from pymc_mala._preconditioner.preconditioner import LowRankMetric, MatrixLike, Preconditioner

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm
    from blackjax.mcmc.mala import MALAInfo, MALAState
    from blackjax.types import ArrayLikeTree, PRNGKey
    from jax import Array

__all__ = ["mala"]

# f(vector, transposed), which multiplies by R or by Rᵀ, where M = R Rᵀ.
_Multiply: TypeAlias = "Callable[[Array, bool], Array]"


def _build_kernel() -> Callable[..., tuple[MALAState, MALAInfo]]:
    """Return ``kernel(rng_key, state, logdensity_fn, step_size, inverse_mass_matrix=None)``."""
    # This takes no parameter: BlackJAX's adaptation would hand it an integrator.

    def kernel(
        rng_key: PRNGKey,
        state: MALAState,
        logdensity_fn: Callable[[ArrayLikeTree], Array],
        step_size: float | Array,
        inverse_mass_matrix: MatrixLike | None = None,
    ) -> tuple[MALAState, MALAInfo]:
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


def _factor(
    matrix: Array | LowRankMetric | Preconditioner | None, tree: ArrayLikeTree, position: Array
) -> _Multiply:
    """Return the product with R or Rᵀ, in the position's dtype."""
    metrics = blackjax.mcmc.metrics
    if matrix is None:
        return lambda vector, transposed: vector
    if isinstance(matrix, Preconditioner):
        is_named = isinstance(tree, Mapping)
        factor = matrix._in_order(named_sizes(tree)) if is_named else matrix._factor
        if factor.form == DENSE:
            return _by_root(factor.basis, position)
        matrix = as_metric(factor)
    if isinstance(matrix, metrics.LowRankInverseMassMatrix):
        parts = [jnp.asarray(part, position.dtype) for part in matrix]
        matrix, shape = type(matrix)(*parts), parts[0].shape
    elif callable(matrix) or isinstance(matrix, metrics.Metric):
        raise TypeError(
            "`inverse_mass_matrix` must be a vector, a matrix or a LowRankInverseMassMatrix. "
            "One that may depend on the position would need another acceptance ratio."
        )
    elif len(shape := jax.eval_shape(jnp.asarray, matrix).shape) == 2:
        _check_shape(shape, position)
        return _by_root(_cholesky(matrix), position)
    else:
        matrix = jnp.asarray(matrix, position.dtype)
    _check_shape(shape, position)
    scale = metrics.default_metric(matrix).scale
    return lambda vector, transposed: scale(position, vector, inv=True, trans=transposed)


def _cholesky(matrix: Array) -> Array | np.ndarray:
    """Factor M before it is rounded to the position's dtype, which can make it singular."""
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(matrix)):
        try:
            return np.linalg.cholesky(np.asarray(matrix, dtype=np.float64))
        except np.linalg.LinAlgError:
            raise ValueError("`inverse_mass_matrix` must be positive definite.") from None
    # A traced one cannot be refused. If it is singular, widen it: any R gives an exact chain.
    matrix = jnp.asarray(matrix, dtype=float)
    root, rounding = jnp.linalg.cholesky(matrix), 4 * len(matrix) * jnp.finfo(matrix.dtype).eps
    return jax.lax.cond(
        jnp.all(jnp.diag(root) > 0),
        lambda: root,
        lambda: jnp.linalg.cholesky(matrix + rounding * jnp.diag(jnp.diag(matrix))),
    )


def _by_root(root: Array | np.ndarray, position: Array) -> _Multiply:
    _check_shape(root.shape, position)
    root = jnp.asarray(root, position.dtype)
    return lambda vector, transposed: jnp.matmul(
        root.T if transposed else root, vector, precision="highest"
    )


def _check_shape(shape: tuple[int, ...], position: Array) -> None:
    if shape not in (position.shape, position.shape * 2):
        raise ValueError(
            f"`inverse_mass_matrix` must have shape {position.shape} or {position.shape * 2} to "
            f"suit the flattened position, not {shape}."
        )


def _as_top_level_api(
    logdensity_fn: Callable[[ArrayLikeTree], Array],
    step_size: float | Array,
    inverse_mass_matrix: MatrixLike | None = None,
) -> SamplingAlgorithm:
    """MALA for BlackJAX, with an optional preconditioner.

    It can replace ``blackjax.mala`` anywhere, and has the same ``init`` and ``build_kernel``. Since
    it also takes an inverse mass matrix, ``blackjax.window_adaptation`` can tune it.

    Parameters
    ----------
    logdensity_fn : callable
        From a position, which may be any pytree, to its log density.
    step_size : float
        BlackJAX's τ, which is ε²/2 for the ε of :class:`pymc_mala.MALA`.
    inverse_mass_matrix : array, LowRankInverseMassMatrix or Preconditioner, optional
        M, or its diagonal, in the order of the flattened position. By default, the identity.

    Returns
    -------
    blackjax.base.SamplingAlgorithm
        Its ``init`` and ``step`` use BlackJAX's ``MALAState`` and ``MALAInfo``.

    Examples
    --------
    >>> import jax
    >>> import jax.numpy as jnp
    >>> from pymc_mala.blackjax import mala
    >>> variances = jnp.array([1.0, 100.0])
    >>> algorithm = mala(lambda x: -jnp.sum(x**2 / variances) / 2, 0.01, variances)
    >>> state, info = algorithm.step(jax.random.key(0), algorithm.init(jnp.ones(2)))
    >>> bool(info.acceptance_rate > 0.9)
    True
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
vars(mala)["__doc__"] = _as_top_level_api.__doc__  # for help(mala), past a frozen dataclass
