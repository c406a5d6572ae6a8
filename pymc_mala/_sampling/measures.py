"""The worst ESS and R-hat among a run's coordinates, in memory that does not grow with the run."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_mala._diagnostics import convergence
from pymc_mala._sampling.chunks import chunk_slices

# Each variable's draws, as (chain, draw, ...). A store's are read only where they are indexed.
Posterior = Mapping[str, np.ndarray | xr.Variable]

BULK, TAIL, R_HAT = "ess_bulk", "ess_tail", "r_hat"
# The numbers that are read at once, 32 MB, and those that are measured at once.
_READ_VALUES, _MEASURED_VALUES = 2**22, convergence.MEASURED_VALUES
# Once it is known that a run must go on, measuring stops when it has seen this many numbers.
_PATIENCE = 2**20
# The measures need four draws in a chain, and one chain is split in two.
_FEWEST_TO_MEASURE = 8


class WorstCoordinate(NamedTuple):
    """A measure's worst value, and the coordinate that has it."""

    value: float
    name: str
    place: Sequence[int]


class Convergence(NamedTuple):
    """The worst of each measure. It is empty if every coordinate is constant."""

    worst: dict[str, WorstCoordinate]
    complete: bool  # or it stopped early, and others may be worse still


def measure(
    posterior: Posterior,
    measures: Sequence[str],
    is_bad: Callable[[Mapping[str, WorstCoordinate]], bool] = lambda _: False,
    suspects: Sequence[WorstCoordinate] = (),
) -> Convergence:
    """Measure arrays of (chain, draw, ...), the chunks with ``suspects`` first."""
    worst: dict[str, WorstCoordinate] = {}
    seen = 0
    for name, places, columns in _columns(posterior, suspects):
        if seen > _PATIENCE and is_bad(worst):
            return Convergence(worst, complete=False)
        seen += columns.size
        for kind, values in _values(measures, columns).items():
            sign = -1 if kind == R_HAT else 1
            at = np.argmin(sign * values)
            if kind not in worst or sign * values[at] < sign * worst[kind].value:
                worst[kind] = WorstCoordinate(float(values[at]), name, places[at].tolist())
    return Convergence(worst, complete=True)


def _columns(
    posterior: Posterior, suspects: Sequence[WorstCoordinate]
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield a few coordinates that are not constant: their variable, their places, their draws."""

    def is_clear(part: tuple[str, tuple[slice, ...]]) -> bool:
        name, chunk = part
        return not any(
            all(side.start <= at < side.stop for side, at in zip(chunk, place, strict=True))
            for _, suspect, place in suspects
            if suspect == name
        )

    chains, draws = next(iter(posterior.values())).shape[:2]
    read, step = (max(1, most // (chains * draws)) for most in (_READ_VALUES, _MEASURED_VALUES))
    parts = [
        (name, b) for name, array in posterior.items() for b in chunk_slices(array.shape[2:], read)
    ]
    for name, chunk in sorted(parts, key=is_clear):
        values = np.asarray(posterior[name][(slice(None), slice(None), *chunk)])
        places = np.argwhere(np.ones(values.shape[2:])) + [side.start for side in chunk]
        values = values.reshape(chains, draws, -1)
        # Too few draws cannot show that a coordinate is constant.
        varying = np.flatnonzero(
            (values != values[0, 0]).any(axis=(0, 1)) | (draws < _FEWEST_TO_MEASURE)
        )
        for start in range(0, len(varying), step):
            some = varying[start : start + step]
            yield (
                name,
                places[some].astype(int),
                np.moveaxis(values[..., some], 2, 0).astype(float, "C"),
            )
        del values


def _values(kinds: Sequence[str], columns: np.ndarray) -> dict[str, np.ndarray]:
    """Return measures of each column. Where one cannot be judged, it is the worst possible."""
    rows = np.full((3, len(columns)), np.nan)
    if columns.shape[2] >= _FEWEST_TO_MEASURE:
        rows = convergence.measures(columns, with_tail=TAIL in kinds)
    judged = np.isfinite(columns).all(axis=(1, 2)) & ~np.isnan(rows)
    rows = np.where(judged, rows, np.array([[0], [0], [math.inf]]))
    return {k: row for k, row in zip((BULK, TAIL, R_HAT), rows, strict=True) if k in kinds}
