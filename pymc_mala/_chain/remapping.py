"""Warm-up's part in a change of variables: when to take up a new map, and when to give one up.

Maps are compared on the points of one window. For each coordinate, s = √(Var z · Var g) is 1 if it
is normal and independent of the others, and a chain's autocorrelation time grows about as the
square of the largest s. Work is counted from the compiled code, so no choice depends on the clock.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_mala._chain.geometry import MAX_RANK, may_be_dense
from pymc_mala._chain.protocols import LogDensity
from pymc_mala._chain.schedule import Mixing

# A map is learnt from about this many rows. Learning holds some twenty arrays of their size, so
# beyond _MOST_VALUES numbers it makes do with fewer.
_ENOUGH_ROWS, _FEWEST_ROWS, _MOST_VALUES = 128, 22, 2**21
# In a window of this many times those rows, a new map is tried on them before all the others.
_LONG_WINDOW = 4
# The least change that is worth a new map, and what noise adds to it for each coordinate.
_WORTHWHILE, _NOISE = 0.1, 5e-4
# A map is given up if that brings the cost below this share, which noise seldom does.
_CLEAR_GAIN = 0.8
# A window misses the tails of a poor form's gradients, so its s counts for more than its square.
_CAUTIOUS_POWER = 3
# Up to this many variables' maps are tried one by one, since each trial takes gradients.
_MOST_TRIALS = 4
# Windows of more draws than the first figure come after the chain has arrived, and can show a
# scale's shape. Only one of the second has seen enough to give up a map.
_FEW_DRAWS, _MANY_DRAWS = 4, 40

NO_MAP = np.zeros(0)  # the parameters that stand for the model as it was written


class Remapped(NamedTuple):
    """A map's parameters, and a window's points and gradients under it."""

    parameters: np.ndarray
    z: np.ndarray
    grad: np.ndarray

    def only(self, rows: slice) -> "Remapped":
        """Return some of the rows."""
        return Remapped(self.parameters, self.z[rows], self.grad[rows])

    def non_normality(self) -> np.ndarray:
        """Return each coordinate's s."""
        return np.sqrt(self.z.var(axis=0) * self.grad.var(axis=0))

    def worst(self, latent: np.ndarray) -> np.ndarray:
        """Return the largest s of the other variables and of the latent ones, and the typical s.

        M undoes the correlations among a few variables, so the first leaves those out.
        """
        each, rest = self.non_normality(), np.flatnonzero(~latent)
        largest = each[rest].max(initial=1)
        if 1 < len(rest) < len(self.z) / 4 and np.isfinite(each).all():
            z, grad = (np.cov(x[:, rest].T, bias=True) for x in (self.z, self.grad))
            largest = np.sqrt(abs(np.linalg.eigvals(z @ grad)).max())
        return np.array([largest, each[latent].max(), np.sqrt(np.mean(each**2))])


class MapUpdate(NamedTuple):
    """What a window showed of the maps."""

    better: Remapped | None = None
    centre: np.ndarray | None = None  # the window's mean, under the map that is chosen
    gradients: int = 0  # that the choice took
    stretch: np.ndarray | float = 1.0  # each coordinate's variance under it, over that before


def update(
    density: LogDensity, rows: np.ndarray, conditions: np.ndarray | None, draws: int, mixing: Mixing
) -> MapUpdate:
    """Look for a better map, from the rows of (z, g, log π) of a window of this many draws."""
    choice = _Choice(density, rows, conditions)
    with np.errstate(all="ignore"):
        choice.learn(settled=draws > _FEW_DRAWS)
        if draws >= _MANY_DRAWS:
            if not mixing.is_good:
                choice.reset_if_harmful()
            choice.drop_if_costly(mixing.usual_transitions)
        old = rows[:, : mixing.size]
        z = choice.best.z if choice.best else old
        stretch = z.var(axis=0) / old.var(axis=0) if choice.best else 1.0
    stretch = np.where((stretch > 0) & (stretch < np.inf), stretch, 1.0)
    return MapUpdate(choice.best, z.mean(axis=0), choice.gradients, stretch)


class _Choice:
    """The best map so far for a window's rows. It counts the gradients spent."""

    def __init__(
        self, density: LogDensity, rows: np.ndarray, conditions: np.ndarray | None
    ) -> None:
        assert density.map is not None
        size = rows.shape[1] // 2
        self._density, self._map, self._conditions = density, density.map, conditions
        self._present = Remapped(density.map.parameters, rows[:, :size], rows[:, size:-1])
        by_row = conditions is None or len(conditions) == len(rows)
        wanted = min(_ENOUGH_ROWS, max(_FEWEST_ROWS, _MOST_VALUES // size))
        wanted = min(wanted, max(_FEWEST_ROWS // 2, 20 * _MOST_VALUES // density.map.width))
        self._few = slice(None, None, math.ceil(len(rows) / wanted) if by_row else 1)
        self.best: Remapped | None = None  # if it is not the present one
        self.gradients = 0

    def _conditions_of(self, rows: slice) -> np.ndarray | None:
        return None if self._conditions is None else self._conditions[rows]

    def _under(self, parameters: np.ndarray, rows: slice, z: np.ndarray | None = None) -> Remapped:
        """Return some of the window's rows under other parameters, given their z if it is known."""
        density, conditions, old = self._density, self._conditions_of(rows), self._present.z[rows]
        if parameters is NO_MAP:
            z = self._map.positions(old, conditions)
            grad = self._map.gradients(density.unmapped(), z, self._map.parameters, conditions)
        else:
            z = self._map.translate(old, parameters, conditions) if z is None else z
            grad = self._map.gradients(density, z, parameters, conditions)
        self.gradients += len(z)
        return Remapped(parameters, z, grad)

    def _best_on_few(self) -> np.ndarray:
        return (self.best or self._present).only(self._few).worst(self._map.is_latent)

    def _take(self, parameters: np.ndarray) -> None:
        if np.isfinite((trial := self._under(parameters, slice(None))).grad).all():
            self.best = trial

    def learn(self, settled: bool) -> None:
        """Fit the parameters to the window, and keep them if its points look more normal."""
        (_, z, grad), few = self._present, self._few
        moved = (z[-1] != z[0]).any()
        fit = (
            self._map.learn(z[few], grad[few], self._conditions_of(few), settled) if moved else None
        )
        if fit is None:
            return
        parameters, new_z = fit
        if not _differ(z[few], new_z) and not self._map.reshapes(parameters):
            return
        if len(z) > _LONG_WINDOW * len(new_z) and not self._helps(
            self._under(parameters, few, new_z), few
        ):
            return
        trial = self._under(parameters, slice(None), new_z if len(new_z) == len(z) else None)
        if self._helps(trial, slice(None)) and np.isfinite(trial.grad).all():
            self.best = trial

    def _helps(self, trial: Remapped, rows: slice) -> bool:
        change = 2 * np.log(trial.non_normality() / self._present.only(rows).non_normality())
        # A map that frees the scales is worth correlations among its own elements, which M undoes.
        return not change.sum() > 0 or change[~self._map.is_latent].sum() < -_WORTHWHILE

    def reset_if_harmful(self) -> None:
        """Put a variable's parameters back to 0, if they clearly hold the other variables back."""
        parameters = (self.best or self._present).parameters
        learnt = [own for own in self._map.latent_parameters() if parameters[own].any()]
        for own in learnt if len(learnt) <= _MOST_TRIALS else [np.concatenate(learnt)]:
            parameters, before = (self.best or self._present).parameters.copy(), self._best_on_few()
            parameters[own] = 0
            after = self._under(parameters, self._few).worst(self._map.is_latent)
            if after[0] < _CLEAR_GAIN * before[0] and after.max() <= before.max():
                self._take(parameters)

    def drop_if_costly(self, transitions: float) -> None:
        """Give up the whole map, if it gains less than its work over this many transitions.

        That takes a second compiled density, so a short run keeps its map whatever it costs.
        A map of scales alone costs next to nothing.
        """
        density, latent = self._density, self._map.is_latent
        if not (latent.any() and density.work * transitions > density.compile_work):
            return
        slowdown = (
            np.max(self._under(NO_MAP, self._few).worst(latent) / self._best_on_few())
            ** _CAUTIOUS_POWER
        )
        own = _kernel_work(latent.size)
        if slowdown * (density.unmapped().work + own) < _CLEAR_GAIN * (density.work + own):
            self._take(NO_MAP)


def _kernel_work(size: int) -> float:
    """Return about the cycles that a transition takes beyond its gradient, most of them for M."""
    return size * (20 + (size / 2 if may_be_dense("auto", size) else 2 * MAX_RANK))


def _differ(old: np.ndarray, new: np.ndarray) -> bool:
    """Return whether coordinates are more than rescalings of one another, by 1 − ρ²."""
    old, new = old - old.mean(axis=0), new - new.mean(axis=0)
    products = [np.einsum("ij,ij->j", *pair) for pair in [(old, new), (old, old), (new, new)]]
    each = (1 - products[0] ** 2 / (products[1] * products[2]))[products[1] > 0]
    return bool(each.max() > _WORTHWHILE or each.sum() > _WORTHWHILE + _NOISE * each.size)
