"""Whether numbers are PyMC's. Rounding is no disagreement, and nor is a more stable form."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pymc_mala._graph.rounding import UNITS
from pymc_mala._layout import Layout, Point
from pymc_mala._model.reference import Reference

# How far the first points lie from the start, in each unconstrained coordinate.
_SPREADS = 0.1, 0.7
# Rounding may move each element by this share of itself, in float64. It may also move it by the
# second figure, since PyTensor works out some constants in float32.
_RELATIVE, _ABSOLUTE = 1e-9, 1e-6
# Cancellation may add to that. It may do 100 times as much as random changes of one unit do.
_NOISE_MARGIN = 100 / UNITS
# If a rougher solve of a differential equation moves a value by so many tolerances, as in the log
# of a state that has died out, then PyMC's own value is only the error of its solver.
_SOLVER_AT_A_LOSS = 100

# From PyMC's results to values like ours, each with its tolerance.
_Compared = Callable[[list[np.ndarray]], list[tuple[np.ndarray, np.ndarray]]]


def near(layout: Layout, start: Point) -> Iterator[Point]:
    """Yield points at which the variables of a layout have moved from a start."""
    rng = np.random.default_rng(0)
    for spread in _SPREADS:
        yield start | layout.unflatten(layout.flatten(start) + rng.normal(0, spread, layout.size))


def total(terms: Sequence[np.ndarray]) -> float:
    """Return the log density that has these terms."""
    return float(sum(x.sum(dtype=float) for x in terms))


def outputs_agree(ours: Sequence[np.ndarray], reference: Reference, point: Point) -> bool:
    """Return whether stored variables are PyMC's."""

    def each(results: list[np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(x, _rounding(x, reference.resolution)) for x in results]

    return _agree(ours, reference, point, each)


def logp_agrees(
    logp: float, terms: Reference, point: Point, resolution: float, floor: float = -np.inf
) -> bool:
    """Return whether a log density is PyMC's, or else both are below ``floor``."""

    def summed(results: list[np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
        theirs, rounding = total(results), total([_rounding(x, resolution) for x in results])
        matters = theirs >= floor or floor <= logp < np.inf
        return [(np.array(theirs if matters else np.nan), np.array(rounding))]

    return _agree([np.array(logp)], terms, point, summed)


@np.errstate(all="ignore")
def _agree(
    ours: Sequence[np.ndarray], reference: Reference, point: Point, compared: _Compared
) -> bool:
    def agrees_with(results: list[np.ndarray] | None, noise: Sequence[np.ndarray | float]) -> bool:
        return results is None or all(
            _is_within(own, value, np.fmax(tolerance, _NOISE_MARGIN * more))
            for own, (value, tolerance), more in zip(ours, compared(results), noise, strict=True)
        )

    noise: list[np.ndarray | float] = [0.0] * len(ours)
    if agrees_with(plain := reference.in_python(point), noise):
        return True
    assert plain is not None
    for other in reference.with_other_roundings(point):
        for i, ((a, own), (b, _)) in enumerate(zip(compared(plain), compared(other), strict=True)):
            if a.shape == b.shape:
                change = abs(1.0 * a - b)
                if is_solved := bool(reference.resolution):
                    change = np.where(change <= _SOLVER_AT_A_LOSS * own, change, np.inf)
                noise[i] = np.fmax(noise[i], np.where(np.isfinite(b) | is_solved, change, 0))
    return agrees_with(plain, noise) or agrees_with(reference.as_compiled(point), noise)


def _is_within(ours: np.ndarray, theirs: np.ndarray, tolerance: np.ndarray) -> bool:
    if np.shape(ours) != np.shape(theirs):
        return False
    is_unknown = ~np.isfinite(theirs) | np.isinf(tolerance)
    return bool(np.all(is_unknown | (abs(1.0 * ours - theirs) <= tolerance)))


def _rounding(x: np.ndarray, resolution: float = 0.0) -> np.ndarray:
    own = float(np.finfo(x.dtype).eps) if x.dtype.kind in "fc" else 0.0
    return max(_RELATIVE, 1000 * own, 1000 * resolution) * abs(1.0 * x) + _ABSOLUTE
