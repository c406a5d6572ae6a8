"""How many rows of a window it takes each coordinate to forget its past."""

import math

import numpy as np

from pymc_mala._compat.numba import compiled, jit_without_allocation

# Columns are copied this many at a time, which reads whole cache lines.
_CHUNK = 8
# With this many columns for each row, the longest times are mostly chance, within this factor.
_MANY, _MARGIN = 8, 1.5


def autocorrelation_times(x: np.ndarray) -> np.ndarray:
    """Return the autocorrelation times of each centred column (row 0) and of its |x| (row 1).

    Sums stop at the first autocorrelation that is not positive. A column that never moved gets the
    number of rows.
    """
    rows, columns = x.shape
    times = np.empty((2, columns))
    _fill_times(np.ascontiguousarray(x), np.empty((_CHUNK, rows)), times)
    return np.array([_without_flukes(each) for each in times]) if columns > _MANY * rows else times


def load() -> None:
    """Compile what ``autocorrelation_times`` calls, or read it from disk."""
    autocorrelation_times(np.zeros((2, 1)))


def _without_flukes(times: np.ndarray) -> np.ndarray:
    """Lower the times that are no longer than chance would make the longest of so many.

    Left alone, they would space the next window's rows further apart, and so grow without end.
    """
    high, higher = np.quantile(times, [0.9, 0.99])
    # Each tenfold rarity lengthens an estimate by about the same factor as the one before.
    ceiling = _MARGIN * higher * (higher / high) ** math.log10(times.size / 100)
    return np.where(times < ceiling, np.minimum(times, high), times)


@compiled
def _fill_times(x: np.ndarray, chunk: np.ndarray, times: np.ndarray) -> None:
    rows, columns = x.shape
    for start in range(0, columns, _CHUNK):
        count = min(_CHUNK, columns - start)
        for i in range(rows):
            for j in range(count):
                chunk[j, i] = x[i, start + j]
        for j in range(count):
            series, total = chunk[j], 0.0
            times[0, start + j] = _time(series)
            for i in range(rows):
                total += abs(series[i])
            for i in range(rows):
                series[i] = abs(series[i]) - total / rows
            times[1, start + j] = _time(series)


@jit_without_allocation
def _time(series: np.ndarray) -> float:
    # Few lags are usually needed, so plain sums cost less than a Fourier transform.
    variance = total = 0.0
    for lag in range(max(1, series.size // 2)):
        later, covariance = series[lag:], 0.0
        for i in range(later.size):
            covariance += series[i] * later[i]
        if not covariance > 0:
            break
        variance = covariance if lag == 0 else variance
        total += covariance
    return 2 * total / variance - 1 if variance > 0 else float(series.size)


def nonlinearity(x: np.ndarray, g: np.ndarray) -> float:
    """Return the share of centred gradients' variance that no linear function of x explains.

    It is one minus their mean squared canonical correlation: 0 for any normal, whatever M is.
    """
    cross = x.T @ g
    try:
        slopes = np.linalg.solve(x.T @ x, cross), np.linalg.solve(g.T @ g, cross.T)
    except np.linalg.LinAlgError:  # a direction is flat, or never moved
        return 0.0
    explained = np.vdot(slopes[0], slopes[1].T) / len(cross)
    return float(1 - explained) if 0 <= explained <= 1 else 0.0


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
