"""A mapped chain's M, as it looks in the model's own coordinates."""

import numpy as np

from pymc_mala._chain import geometry
from pymc_mala._chain.protocols import Map
from pymc_mala._kernel.factor import Factor, triangular

# The step of the differences, in the chain's standard deviations.
_STEP = 1e-4
# Random directions give each variance of a large M to about a tenth.
_PROBES = 200


def in_model(factor: Factor, chain_map: Map, centre: np.ndarray, kind: str) -> Factor:
    """Return J M Jᵀ, where J is the map's Jacobian at ``centre``. A large one is diagonal."""
    size = len(centre)

    def carried(direction: np.ndarray) -> np.ndarray:
        rows = centre + np.outer([_STEP, -_STEP], factor.times(direction))
        chain_map.to_model(rows, np.zeros(2))
        return (rows[0] - rows[1]) / (2 * _STEP)

    if not geometry.may_be_dense("dense" if kind == "dense" else "auto", size):
        rng = np.random.default_rng(0)
        squares = sum(carried(rng.choice([-1.0, 1.0], size)) ** 2 for _ in range(_PROBES))
        return Factor.diagonal(geometry.scales_in_range(np.asarray(squares) / _PROBES))
    root = np.column_stack([carried(direction) for direction in np.eye(size)])
    scales = geometry.scales_in_range((root**2).sum(axis=1))
    if kind == "diag":
        return Factor.diagonal(scales)
    # An element whose scale has underflowed does not move, and M must stay positive definite.
    root = np.hstack([root / scales[:, None], 1e-6 * np.eye(size)])
    if kind == "low_rank":
        vectors, singular, _ = np.linalg.svd(root, full_matrices=False)
        kept = geometry.worth_keeping(2 * np.log(singular), geometry.MAX_RANK, kind)
        return Factor.low_rank(scales, vectors[:, kept], singular[kept] ** 2)
    return Factor.dense(scales[:, None] * triangular(root))
