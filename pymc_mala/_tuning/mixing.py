"""How many rows of a window it takes each coordinate to forget its past."""

import math

import numpy as np
from scipy import fft

# Columns are transformed this many at a time, which bounds the working memory.
_BLOCK = 4096


def autocorrelation_times(x: np.ndarray) -> np.ndarray:
    """Return the autocorrelation times of each centred column (row 0) and of its |x| (row 1).

    Sums stop at the first autocorrelation that is not positive. A column that never moved gets the
    number of rows.
    """
    blocks = [_times(x[:, start : start + _BLOCK].T) for start in range(0, x.shape[1], _BLOCK)]
    return np.concatenate(blocks, axis=1)


def _times(series: np.ndarray) -> np.ndarray:
    length = series.shape[1]
    distance = np.abs(series)
    series = np.concatenate([series, distance - distance.mean(axis=1, keepdims=True)])
    padded = fft.next_fast_len(length + length // 2, real=True)
    spectrum = fft.rfft(series, padded)
    covariance = fft.irfft(spectrum.real**2 + spectrum.imag**2, padded)[:, : max(length // 2, 1)]
    total = (covariance * np.logical_and.accumulate(covariance > 0, axis=1)).sum(axis=1)
    variance = covariance[:, 0]
    times = np.divide(2 * total, variance, out=np.full_like(total, length + 1), where=variance > 0)
    return (times - 1).reshape(2, -1)


def conditional_time(paths: np.ndarray, lag: int) -> float:
    """Return the slowest autocorrelation time within (draw, row, coordinate) paths.

    Other steps move the target between draws, so this uses distances alone: with correlation ρ at
    ``lag``, the mean square distance over twice the lag is 1 + ρ times that over the lag.
    """
    moves = np.diff(paths[:, ::lag], axis=1)
    first, second = moves[:, :-1], moves[:, 1:]
    spread = (first**2 + second**2).sum(axis=(0, 1))
    product = (first * second).sum(axis=(0, 1))
    correlation = 1 + 4 * np.divide(product, spread, out=np.zeros_like(spread), where=spread > 0)
    # The largest of many estimates is too large by about this much.
    noise = 2 * math.sqrt(2 * math.log(correlation.size) / (first.shape[0] * first.shape[1]))
    slowest = max(correlation.mean(), correlation.max() - noise)
    # One lag says little of times far from it, so the estimate moves in bounded steps.
    return -2 * lag / math.log(min(0.8, max(0.2, slowest)))
