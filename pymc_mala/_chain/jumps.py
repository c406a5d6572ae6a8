"""A chain's density over a mode's label and z, and its moves from one label to another."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_mala._chain.plain import check_keys
from pymc_mala._kernel import sweep
from pymc_mala._kernel.factor import DENSE, Factor, triangular
from pymc_mala._kernel.records import DRAW
from pymc_mala._modes import warp
from pymc_mala._modes.calls import Differentiable, Link
from pymc_mala._modes.laplace import Mode
from pymc_mala._modes.peaks import EVENLY, LARGE_SHARE, are_large, log_shares

_SAVED = "labels centres logps choleskys is_doubtful place moves"


class Jumps:
    """The density that ``_modes/warp.py`` describes, as the kernel and warm-up take it.

    The kernel records the label's ``place`` among the ``modes`` as it would a discrete value. The
    map of the density beneath stays as it is.
    """

    angles = np.zeros(0, int)  # in z

    def __init__(self, density: Differentiable, modes: Sequence[Mode]) -> None:
        self.modes, count, size = list(modes), len(modes), modes[0].centre.size
        self.labels = np.array([mode.label for mode in modes])
        floors = np.array([LARGE_SHARE * mode.is_doubtful for mode in modes])
        self.weights = np.maximum(np.exp(log_shares(modes)), floors)
        self.weights /= self.weights.sum()
        self._warp = own = warp.Warp(
            centres=np.array([mode.centre for mode in modes]),
            choleskys=np.array([mode.cholesky for mode in modes]),
            inverses=np.array([mode.inverse() for mode in modes]),
            numbers=np.zeros((warp.NUMBERS, count)),
            work=np.zeros((warp.WHITENED + count, size)),
        )
        own.numbers[warp.LOG_WEIGHT] = np.log(self.weights)
        own.numbers[warp.LOG_VOLUME] = [mode.log_volume for mode in modes]
        own.numbers[warp.PROPOSAL] = (1 - EVENLY) * self.weights + EVENLY / count
        own.numbers[warp.MODE] = self.labels
        own.work[warp.IS_ANGLE, density.angles] = 1
        self.table = np.zeros(warp.MOVES + 2 * count, np.int64)
        addresses = [array.ctypes.data for array in own]
        self.table[warp.COUNT : warp.LABEL] = *own.choleskys.shape, *addresses
        self.link, self.resolution = Link(density, size, self.table), density.resolution
        self.address, self.jump_address = warp.density.address, warp.jump.address
        self._place = self.table[warp.LABEL : warp.MOVES].reshape(2, 1)
        self.moves = self.table[warp.MOVES :].reshape(2, count)  # into each mode, and out of it
        self.arrays = sweep.NO_VARIABLES._replace(values=self._place)

    @property
    def place(self) -> int:
        """Which of the modes the chain is in."""
        return int(self._place[0, 0])

    @place.setter
    def place(self, place: int) -> None:
        self._place[:] = place

    @property
    def are_working(self) -> bool:
        """Whether the chain has both entered and left each mode with a large share of the mass."""
        large = self.labels[are_large(self.modes)]
        return bool((self.moves @ np.equal.outer(self.labels, large)).all())

    def through_python(self, position: np.ndarray, out: np.ndarray) -> float:
        """Return the log density, and write its gradient. What the model raised is raised here."""
        logp = warp.density(position, out, self.table)
        self.link.raise_any_error()
        return logp

    def __call__(self, positions: np.ndarray, out: np.ndarray) -> float:
        return [self.through_python(*rows) for rows in zip(positions, out, strict=True)][-1]

    def to_positions(self, rows: np.ndarray, stats: np.ndarray) -> None:
        """Turn draws of z, with their ``mode`` and ``lp``, into those of the density beneath."""
        warp.to_positions(self.table, rows, stats)
        stats["mode"] = self.labels[stats["mode"]]

    def position(self, z: np.ndarray) -> np.ndarray:
        """Return the x of a z, or of each row of them, under the present label."""
        rows = np.array(z, order="C", ndmin=2)
        stats = np.zeros(len(rows), DRAW)
        stats["mode"] = self.place
        self.to_positions(rows, stats)
        return rows.reshape(z.shape)

    def enter(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw a label for a position, which counts as no move, and return its z."""
        z, moves = x.copy(), self.moves.copy()
        warp.from_position(self.table, z, rng.random())
        self.moves[:] = moves
        return z

    def factor_in_best_mode(self, factor: Factor) -> tuple[Factor, np.ndarray]:
        """Return what an M over z is over x, in the mode with the most mass, and that centre."""
        best = int(self.weights.argmax())
        inverse, centre = self._warp.inverses[best], self._warp.centres[best]
        if len(inverse) > 1 or factor.form == DENSE:
            root = np.column_stack([factor.times(x) for x in np.eye(centre.size)])
            root = inverse.T @ root if len(inverse) > 1 else inverse.T * root
            return Factor.dense(triangular(root)), centre
        return factor._replace(scales=factor.scales * inverse[0]), centre

    def save(self) -> dict[str, Any]:
        """Return plain data, from which ``restore`` builds the same again."""
        fields = map(np.array, zip(*self.modes, strict=True))
        return dict(zip(_SAVED.split(), [*fields, self.place, self.moves], strict=True))

    @classmethod
    def restore(cls, saved: Mapping[str, Any], density: Differentiable) -> "Jumps":
        check_keys(saved, _SAVED.split(), "jumps")
        fields = (saved[name].copy() for name in _SAVED.split()[: len(Mode._fields)])
        jumps = cls(density, [Mode(*each) for each in zip(*fields, strict=True)])
        jumps.place, jumps.moves[:] = saved["place"], saved["moves"]
        return jumps
