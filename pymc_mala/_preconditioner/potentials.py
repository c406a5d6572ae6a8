"""Convert between a preconditioner's factor and the potentials of PyMC's NUTS and HMC."""

import copy
import warnings
from typing import Any

import numpy as np
import pytensor
from pymc.step_methods.hmc.quadpotential import QuadPotential, QuadPotentialDiag, QuadPotentialFull

from pymc_mala._chain.plain import from_plain, to_plain
from pymc_mala._compat.pymc import is_untuned
from pymc_mala._kernel.factor import DENSE, DIAGONAL, Factor, check_dense_size
from pymc_mala._preconditioner import matrices
from pymc_mala._storage import migrations

_UNTUNED = (
    "This potential has not been tuned in this process: after sampling on several cores, the tuned "
    "ones stay in the workers. Use `preconditioner=Preconditioner.from_trace(idata)`."
)


class _LowRankPotential(QuadPotential):
    """A low-rank M for NUTS, at O(d · rank) a step."""

    def __init__(self, factor: Factor) -> None:
        super().__init__()
        self.factor = factor
        self.dtype = pytensor.config.floatX

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "format": migrations.FORMAT, "factor": to_plain(self.factor)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = migrations.potential(state)
        self.__dict__.update(state, factor=from_plain(Factor, state["factor"]))

    def _power(self, vector: np.ndarray, exponent: float) -> np.ndarray:
        basis = self.factor.basis
        return vector + ((self.factor.values**exponent - 1) * (basis @ vector)) @ basis

    def velocity(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(len(x), self.dtype) if out is None else out
        out[:] = self.factor.scales * self._power(self.factor.scales * x, 1)
        return out

    def random(self) -> np.ndarray:
        noise = self.rng.normal(size=len(self.factor.scales))
        return (self._power(noise, -0.5) / self.factor.scales).astype(self.dtype)

    def energy(self, x: np.ndarray, velocity: np.ndarray | None = None) -> float:
        return float(0.5 * x @ (self.velocity(x) if velocity is None else velocity))

    def velocity_energy(self, x: np.ndarray, v_out: np.ndarray) -> float:
        return self.energy(x, self.velocity(x, v_out))


def to_potential(factor: Factor) -> QuadPotential:
    """Return a fixed potential whose inverse mass matrix is M."""
    if factor.form == DIAGONAL:
        return QuadPotentialDiag(factor.variances())
    return QuadPotentialFull(factor.matrix()) if factor.form == DENSE else _LowRankPotential(factor)


def from_potential(potential: QuadPotential) -> Factor:
    """Read M from any kind of potential, through the velocities M p that it gives."""
    if isinstance(potential, _LowRankPotential):
        return potential.factor
    probe = copy.copy(potential)
    probe.rng = np.random.default_rng(0)  # leaves the potential's own generator alone
    momentum = probe.random()
    matrix = potential.velocity(np.ones_like(momentum))
    if not np.array_equal(matrix * momentum, potential.velocity(momentum)):  # not diagonal
        check_dense_size(len(momentum))
        units = np.eye(len(momentum), dtype=momentum.dtype)
        matrix = np.array([potential.velocity(unit) for unit in units])
    if is_untuned(potential):
        if matrix.ndim == 1 and (matrix == 1).all():
            raise ValueError(f"`preconditioner` is still the identity. {_UNTUNED}")
        warnings.warn(f"`preconditioner` is at its initial value. {_UNTUNED}", stacklevel=2)
    return matrices.from_array(matrix)
