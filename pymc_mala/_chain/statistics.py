"""The sampler statistics that warm-up sets. The kernel's own are in its ``DrawStats``."""

import functools
from typing import NamedTuple

import numpy as np

from pymc_mala._chain.protocols import LogDensity

# The start of the name of a statistic, for each discrete variable.
STUCK = "stuck_"
# The bytes of text in a number, which is then exact as a float too, and the most such numbers.
_PIECE, _MOST_PIECES = 5, 64
# A row of the table of modes is one such number: the label, the share in steps of 0.01 nats, and
# the log density as a float32.
_SHARE_BITS, _SHARE_STEP = 12, 0.01
_GOLDEN = (5**0.5 - 1) / 2


class WarmupStats(NamedTuple):
    """Every draw reports these. All but ``disagrees`` stay the same once warm-up ends."""

    target_accept: float
    reached_max_steps: bool = False
    unsettled: bool = False
    imprecise: bool = False
    reparameterised: bool = False
    map_gradients: int = 0
    disagrees: bool = False
    mode_status: int = 0


def stuck_names(density: LogDensity) -> list[str]:
    """Return the further statistics of a chain that has discrete variables."""
    return [STUCK + name for name in density.sweeps.names] if density.sweeps else []


@functools.lru_cache(maxsize=16)
def _pieces(text: str) -> np.ndarray:
    data = text.encode(errors="replace")[: _PIECE * _MOST_PIECES]
    pieces = [data[i : i + _PIECE].ljust(_PIECE) for i in range(0, len(data), _PIECE)]
    return np.array([int.from_bytes(bytes([i]) + piece) for i, piece in enumerate(pieces)])


def text_as_numbers(text: str, draws: np.ndarray) -> np.ndarray:
    """Return a numbered piece of a text for each draw, since a step's statistics are numbers."""
    return in_rotation(_pieces(text), draws)


def in_rotation(pieces: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Return a piece for each draw, in no fixed cycle, so that a thinned run has them all too."""
    return pieces[((draws % 2**16) ** 2 * _GOLDEN % 1 * len(pieces)).astype(int)]


def numbers_as_text(numbers: np.ndarray) -> str:
    """Put those pieces together. A draw with no text has 0."""
    pieces = [int(x).to_bytes(1 + _PIECE)[1:] for x in np.unique(numbers) if x > 0]
    return b"".join(pieces).decode(errors="replace").rstrip()


def modes_as_numbers(labels: np.ndarray, log_shares: np.ndarray, logps: np.ndarray) -> np.ndarray:
    """Return the values of the statistic ``mode_table``, one for each mode."""
    steps = np.minimum(np.rint(-log_shares / _SHARE_STEP), 2**_SHARE_BITS - 1).astype(np.int64)
    with np.errstate(over="ignore"):
        bits = logps.astype(np.float32).view(np.uint32)
    return ((labels + 1 << _SHARE_BITS) + steps << 32) + bits


def numbers_as_modes(numbers: np.ndarray) -> dict[int, tuple[float, float]]:
    """Return each label's share and log density. A draw with no table has 0."""
    rows = np.unique(numbers[numbers > 0]).astype(np.int64)
    labels, steps = np.divmod(rows >> 32, 2**_SHARE_BITS)
    shares, logps = np.exp(-_SHARE_STEP * steps), rows.astype(np.uint32).view(np.float32)
    return {int(k) - 1: (float(a), float(b)) for k, a, b in zip(labels, shares, logps, strict=True)}
