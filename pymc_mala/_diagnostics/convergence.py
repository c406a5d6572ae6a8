"""ESS and R-hat of many coordinates at once (Vehtari and others, arXiv:1903.08008).

The values are ArviZ's to rounding, which a test checks. These are here because every ``sample``
waits for them: ArviZ takes 3 ms a coordinate, ten times as long, and 0.8 s to import under PyMC 6.
That would add a fifth to a third to a run of 100 or 1,000 coordinates, before the import.

Arrays are (coordinate, chain, draw).
"""

import functools

import numpy as np
from scipy import fft, special

MEASURED_VALUES = 2**16  # at once, so that they stay in the processor's cache


def measures(draws: np.ndarray, with_tail: bool = True) -> np.ndarray:
    """Return the bulk ESS, the tail ESS and R-hat as three rows. One chain is split in two."""
    with np.errstate(all="ignore"):  # a stuck chain has no variance
        halves = _split(draws)
        scores = _normal_scores(halves)
        bulk = _ess(scores[0])
        tail = _tail_ess(draws) if with_tail else bulk * np.nan
        if draws.shape[1] == 1:
            scores = _normal_scores(_split(halves))
        return np.array([bulk, tail, np.fmax(*map(_r_hat, scores))])


def _split(draws: np.ndarray) -> np.ndarray:
    """Return each chain's two halves as chains of their own."""
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


@functools.lru_cache(maxsize=1)
def _scores(size: int) -> np.ndarray:
    """Return the normal scores of the ranks 1, 1½, 2, ..., with Blom's offset of 3/8."""
    return special.ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))


def _normal_scores(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the normal scores of split chains' draws, and of their distances from the median."""
    count, size = len(draws), draws[0].size
    starts = size * np.arange(count)[:, None]
    order = draws.reshape(count, size).argsort(axis=1) + starts
    ordered = draws.take(order)
    distances = np.abs(ordered - ordered[:, size // 2 - 1 : size // 2 + 1].mean(1, keepdims=True))
    outwards = distances.argsort(axis=1, kind="stable") + starts  # it only merges two runs
    folded = _scored(order.take(outwards), distances.take(outwards))
    return _scored(order, ordered).reshape(draws.shape), folded.reshape(draws.shape)


def _scored(order: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """Score sorted rows, whose entries came from the places in ``order``. Ties share a rank."""
    size, scores = order.shape[1], np.empty(order.size)
    scores[order] = _scores(size)[::2]
    row, place = np.nonzero(ordered[:, 1:] == ordered[:, :-1])
    if len(row):
        tied = row * size + place  # each equals the next
        begins = np.diff(tied, prepend=-2) > 1
        first, last = place[begins], place[np.roll(begins, -1)] + 1
        shared = _scores(size)[first + last][begins.cumsum() - 1]
        scores[order.take(tied)] = scores[order.take(tied + 1)] = shared
    return scores


def _ess(draws: np.ndarray) -> np.ndarray:
    """Return the ESS of the mean, by Geyer's initial monotone sequence."""
    count, chains, length = draws.shape
    means, size = draws.mean(axis=2, keepdims=True), fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(draws - means, size)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, size)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    total = covariance[:, :1] + means.var(axis=1, ddof=1)
    rho = 1 - (within - covariance) / total
    rho[:, 0] = 1
    last = max(0, (length - 3) // 2)
    pairs = rho[:, 0 : 2 * last + 1 : 2] + rho[:, 1 : 2 * last + 2 : 2]
    ends = pairs <= 0
    ends[:, last] = True
    end, each = ends.argmax(axis=1), np.arange(count)
    kept = np.minimum.accumulate(pairs, axis=1) * (np.arange(last + 1) < end[:, None])
    even = rho[each, 2 * end]
    time = 2 * kept.sum(axis=1) - 1 + even * ((even > 0) | (pairs[each, end] >= 0))
    time = np.maximum(time, 1 / np.log10(chains * length))
    return chains * length / np.where(total[:, 0] > 0, time, 1)


def _tail_ess(draws: np.ndarray) -> np.ndarray:
    """Return the smaller ESS of the 5% and 95% quantiles."""
    quantiles = np.quantile(draws, [0.05, 0.95], axis=(1, 2), keepdims=True)
    low, high = (_ess(_split(draws <= quantile).astype(float)) for quantile in quantiles)
    return np.minimum(low, high)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    between, within = draws.mean(axis=2).var(axis=1, ddof=1), draws.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + 1 - 1 / draws.shape[2])
