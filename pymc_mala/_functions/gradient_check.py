"""Compare a hand-written gradient with finite differences."""

from collections.abc import Callable

import numpy as np

# The density's scale is unknown, so each of these relative steps is tried.
_STEPS = (1e-3, 1e-5, 1e-7, 1e-9, 1e-11)
_TOLERANCE = 1e-3
# Up to this many coordinates are checked one by one. Random directions cover any others.
_MOST_COORDINATES, _DIRECTIONS = 16, 2

LogDensityAndGrad = Callable[[np.ndarray], tuple[float, np.ndarray]]


def check_gradient(
    function: LogDensityAndGrad, start: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> None:
    """Raise a ValueError if the gradient is wrong at the start, or just beside it."""
    rng = np.random.default_rng(0)
    # A start at the mode has a zero gradient, which hides a wrong sign or factor.
    beside = start + 1e-2 * _reach(start, lower, upper) * rng.uniform(-1, 1, start.shape)
    for point, where in (start, "at `initial`"), (beside, "near `initial`"):
        logp, grad = _evaluate(function, point)
        if np.isfinite(logp) and np.isfinite(grad).all():
            _check_at(function, point, logp, grad, _reach(point, lower, upper), where, rng)


def _evaluate(function: LogDensityAndGrad, point: np.ndarray) -> tuple[float, np.ndarray]:
    try:
        with np.errstate(all="ignore"):
            return function(point)
    except (np.linalg.LinAlgError, ArithmeticError):  # outside the support, as in sampling
        return np.nan, point


def _reach(point: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(1.0, np.abs(point)), np.minimum(point - lower, upper - point))


def _check_at(
    function: LogDensityAndGrad,
    point: np.ndarray,
    logp: float,
    grad: np.ndarray,
    reach: np.ndarray,
    where: str,
    rng: np.random.Generator,
) -> None:
    directions = {}
    for index in np.linspace(0, point.size - 1, min(point.size, _MOST_COORDINATES)).astype(int):
        unit = np.arange(point.size).reshape(point.shape) == index
        coordinate = [int(i) for i in np.unravel_index(index, point.shape)]
        directions[f"in coordinate {coordinate or [0]}"] = unit, float(np.ravel(reach)[index])
    if point.size > _MOST_COORDINATES:
        for k in range(_DIRECTIONS):
            directions[f"along random direction {k}"] = (
                reach * rng.choice([-1, 1], point.shape),
                1.0,
            )

    for name, (direction, step_scale) in directions.items():
        given = float(np.vdot(grad, direction))
        slopes = _slopes(function, point, logp, direction, step_scale)
        if not slopes or _agrees(given, slopes):
            continue
        detail = (
            f"{name} {where} it gives {given:.6g}, and finite differences of the log density give "
            f"{min(slopes)[1]:.6g}."
        )
        if _agrees(-given, slopes):
            raise ValueError(f"The gradient has the wrong sign: {detail}")
        raise ValueError(f"The gradient does not match the log density: {detail}")


def _agrees(given: float, slopes: list[tuple[float, float]]) -> bool:
    """Return whether any step confirms the slope, or the surest one cannot rule it out."""
    error, surest = min(slopes)
    confirmed = any(abs(given - slope) <= _TOLERANCE * abs(slope) for _, slope in slopes if slope)
    return confirmed or abs(given - surest) <= error


def _slopes(
    function: LogDensityAndGrad,
    point: np.ndarray,
    logp: float,
    direction: np.ndarray,
    step_scale: float,
) -> list[tuple[float, float]]:
    """Return (a bound on its error, a directional derivative) for each step that gives one."""
    slopes: list[tuple[float, float]] = []
    for step in np.multiply(_STEPS, step_scale):
        ahead, behind = (_evaluate(function, point + move * direction)[0] for move in (step, -step))
        values = np.array([behind, logp, ahead])
        if slopes and behind == logp == ahead:  # too small a step to register
            break
        if np.isfinite(values).all():
            with np.errstate(over="ignore"):
                single = (values.astype(np.float32) == values).all()  # so computed in float32
            rounding = np.finfo(np.float32 if single else np.float64).eps * np.abs(values).max()
            # The true slope lies between the one-sided ones, even at a kink.
            error = (abs(ahead - 2 * logp + behind) + 50 * float(rounding)) / step
            slopes.append((error, (ahead - behind) / (2 * step)))
    return slopes
