"""Compare what we compiled with PyMC's own graph, at a few points.

Each of our stages rewrites the user's model, and some way of writing one may be misread. Rounding
is no disagreement, and nor is a point where only our more stable form is finite.
"""

import contextlib
import enum
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pymc_mala._faults import report_fault
from pymc_mala._layout import Layout, Point
from pymc_mala._model.density import Density
from pymc_mala._model.reference import Reference

# How far the points lie from the start, in each unconstrained coordinate.
_SPREADS = 0.1, 0.7
# Rounding may move each element by this share of itself, in float64. It may also move it by the
# second figure, since PyTensor works out some constants in float32.
_RELATIVE, _ABSOLUTE = 1e-9, 1e-6
# Cancellation may add to that. It may do this many times as much as is seen in PyMC's own values.
_NOISE_MARGIN = 100


class Stage(enum.Enum):
    """What may be turned off for a model."""

    MAPS = "change of variables"
    TALL = "reduction of tall data"
    DISCRETE = "shortcut for discrete variables"
    BACK_END = "compiled log density"
    OUTPUTS = "compiled function for the stored variables"

    def warn(self) -> None:
        """Say that this stage is turned off."""
        report_fault(
            f"pymc-mala's {self.value} disagrees with PyMC on this model, so it is turned off. "
            "Sampling may be slower."
        )


def near(layout: Layout, start: Point) -> Iterator[Point]:
    """Yield points at which the variables of a layout have moved from a start."""
    rng = np.random.default_rng(0)
    for spread in _SPREADS:
        yield start | layout.unflatten(layout.flatten(start) + rng.normal(0, spread, layout.size))


def _agree(
    ours: Sequence[np.ndarray],
    reference: Reference,
    point: Point,
    compared: Callable[[list[np.ndarray]], list[tuple[np.ndarray, np.ndarray]]],
) -> bool:
    """``compared`` turns PyMC's results into values like ours, each with its tolerance."""
    for evaluate in reference.in_python, reference.as_compiled:
        if (results := evaluate(point)) is None:
            return True
        values, tolerances = zip(*compared(results), strict=True)
        if all(map(_is_within, ours, values, tolerances)):
            return True
        for pair in _either_side(point):
            above, below = map(evaluate, pair)
            if above is not None and below is not None:
                sides = zip(compared(above), compared(below), values, tolerances, strict=True)
                tolerances = tuple(
                    np.fmax(tolerance, _NOISE_MARGIN * abs(1.0 * a + b - 2 * value))
                    for (a, _), (b, _), value, tolerance in sides
                )
        if all(map(_is_within, ours, values, tolerances)):
            return True
    return False


def _is_within(ours: np.ndarray, theirs: np.ndarray, tolerance: np.ndarray) -> bool:
    if np.shape(ours) != np.shape(theirs):
        return False
    return bool(np.all(~np.isfinite(theirs) | (abs(1.0 * ours - theirs) <= tolerance)))


def _either_side(point: Point) -> Iterator[tuple[Point, Point]]:
    """Yield pairs of points so near to one that a second difference there is all rounding."""
    rng = np.random.default_rng(0)
    floats = {name: x for name, x in point.items() if np.asarray(x).dtype.kind == "f"}
    for scale in 0.1, 1, 1, 10:
        steps = {
            name: scale
            * np.sqrt(np.finfo(np.asarray(x).dtype).eps)
            * x
            * rng.normal(size=np.shape(x))
            for name, x in floats.items()
        }
        above, below = (
            {name: point[name] + sign * steps[name] for name in steps} for sign in (1, -1)
        )
        yield point | above, point | below


def _rounding(x: np.ndarray, resolution: float = 0.0) -> np.ndarray:
    own = float(np.finfo(x.dtype).eps) if x.dtype.kind in "fc" else 0.0
    return max(_RELATIVE, 1000 * own, 1000 * resolution) * abs(1.0 * x) + _ABSOLUTE


def outputs_agree(ours: Sequence[np.ndarray], reference: Reference, point: Point) -> bool:
    """Return whether stored variables are PyMC's."""
    with np.errstate(all="ignore"):
        return _agree(ours, reference, point, lambda results: [(x, _rounding(x)) for x in results])


class DensityCheck:
    """``terms`` gives those of PyMC's log density, and ``gradient`` makes a reference for that."""

    def __init__(
        self,
        terms: Reference,
        gradient: Callable[[], Reference],
        continuous: Layout,
        discrete: Layout,
        start: Point,
    ) -> None:
        self._terms, self._gradient, self._start = terms, gradient, start
        self._continuous, self._discrete = continuous, discrete

    def wrong_stage(
        self,
        without: Callable[[frozenset[Stage], bool], Density],
        off: frozenset[Stage],
        has_tall_data: bool,
    ) -> Stage | None:
        """Return a stage that disagrees with PyMC, beyond those that are already off.

        ``without`` gives the density without some stages, and with or without its map.
        """
        if self._density_agrees(density := without(off, True)):
            trusted = density.sweeps is None or Stage.DISCRETE in off
            return None if trusted or self._sweeps_agree(density) else Stage.DISCRETE
        if density.map is not None and self._density_agrees(without(off, False)):
            return Stage.MAPS
        is_reduced = has_tall_data and Stage.TALL not in off
        if is_reduced and self._density_agrees(without(off | {Stage.TALL}, False)):
            return Stage.TALL
        return None if density.program is None else Stage.BACK_END

    def _is_pymcs(self, logp: float, point: Point, resolution: float) -> bool:
        def total(terms: list[np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
            rounding = sum(_rounding(x, resolution).sum() for x in terms)
            return [(np.array(sum(x.sum(dtype=float) for x in terms)), np.array(rounding))]

        return _agree([np.array(logp)], self._terms, point, total)

    def _density_agrees(self, density: Density) -> bool:
        """Return whether a density is PyMC's, and has a finite gradient where PyMC's has."""
        with np.errstate(all="ignore"):
            return all(self._agrees_at(density, x) for x in near(self._continuous, self._start))

    def _agrees_at(self, density: Density, point: Point) -> bool:
        position = self._continuous.flatten(point)[None]
        gradient, logp = np.zeros_like(position), np.full(1, np.nan)
        with contextlib.suppress(Exception):  # which is a disagreement, unless PyMC's raises too
            z = position
            if density.map is not None:
                z = density.map.from_model(position[0], np.zeros(position.size))[None]
                if not np.isfinite(z).all():  # no z leads there, so a chain starts elsewhere
                    return True
            logp[0] = density(z, gradient)
            if density.map is not None:
                density.map.to_model(position := z.copy(), logp)
        point = point | self._continuous.unflatten(position[0])
        if not self._is_pymcs(logp[0], point, density.resolution):
            return False
        if np.isfinite(gradient).all() or not np.isfinite(logp[0]):
            return True
        theirs = self._gradient().as_compiled(point)
        return theirs is None or not all(np.isfinite(x).all() for x in theirs)

    def _sweeps_agree(self, density: Density) -> bool:
        """Return whether trial values of discrete variables change the density as in PyMC."""
        point, discrete = next(near(self._continuous, self._start)), self._discrete

        def agree_from(before: list[np.ndarray] | None) -> bool:
            assert density.sweeps is not None
            logp = np.nan if before is None else sum(x.sum(dtype=float) for x in before)
            trials = density.sweeps.trials(self._continuous.flatten(point), discrete.flatten(point))
            return not np.isfinite(logp) or all(
                self._is_pymcs(
                    logp + change, point | discrete.unflatten(values), density.resolution
                )
                for values, change in trials
                if np.array_equal(
                    discrete.flatten(discrete.unflatten(values)), values
                )  # in its type
            )

        with np.errstate(all="ignore"):
            modes = self._terms.in_python, self._terms.as_compiled
            return any(agree_from(evaluate(point)) for evaluate in modes)
