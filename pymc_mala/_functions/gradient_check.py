"""Compare a hand-written gradient with finite differences."""

from collections.abc import Callable

import numpy as np

# The density's scale is unknown, so each of these relative steps is tried, and the surest is used.
_STEPS = (1e-3, 1e-5, 1e-7, 1e-9)
_TOLERANCE = 1e-4
# Up to this many coordinates are checked one by one. Random directions cover any others.
_MOST_COORDINATES, _DIRECTIONS = 16, 2

Function = Callable[[np.ndarray], tuple[float, np.ndarray]]


def check_gradient(
    function: Function, start: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> None:
    """Raise a ValueError if the gradient is wrong at the start, or just beside it."""
    rng = np.random.default_rng(0)
    # A start at the mode has a zero gradient, which hides a wrong sign or factor.
    beside = start + 1e-2 * _reach(start, lower, upper) * rng.uniform(-1, 1, start.shape)
    for point, where in (start, "at `initial`"), (beside, "near `initial`"):
        logp, grad = _evaluate(function, point)
        if np.isfinite(logp) and np.isfinite(grad).all():
            _check_at(function, point, logp, grad, _reach(point, lower, upper), where, rng)


def _evaluate(function: Function, point: np.ndarray) -> tuple[float, np.ndarray]:
    try:
        with np.errstate(all="ignore"):
            return function(point)
    except (np.linalg.LinAlgError, ArithmeticError):  # outside the support, as in sampling
        return np.nan, point


def _reach(point: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(1.0, np.abs(point)), np.minimum(point - lower, upper - point))


def _check_at(
    function: Function,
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
        name = [int(i) for i in np.unravel_index(index, point.shape)]
        directions[f"in coordinate {name or [0]}"] = unit, float(np.ravel(reach)[index])
    if point.size > _MOST_COORDINATES:
        for k in range(_DIRECTIONS):
            directions[f"along random direction {k}"] = (
                reach * rng.choice([-1, 1], point.shape),
                1.0,
            )

    given = np.array([np.vdot(grad, direction) for direction, _ in directions.values()])
    found, error = np.transpose(
        [_slope(function, point, logp, *way) for way in directions.values()]
    )
    allowed = error + _TOLERANCE * np.abs(found)
    wrong = np.abs(given - found) > allowed
    if not wrong.any():
        return
    first = int(wrong.argmax())
    detail = (
        f"{list(directions)[first]} {where} it gives {given[first]:.6g}, and finite differences of "
        f"the log density give {found[first]:.6g}."
    )
    if abs(given[first] + found[first]) <= allowed[first]:
        raise ValueError(f"The gradient has the wrong sign: {detail}")
    raise ValueError(f"The gradient does not match the log density: {detail}")


def _slope(
    function: Function, point: np.ndarray, logp: float, direction: np.ndarray, reach: float
) -> tuple[float, float]:
    """Return a directional derivative and a bound on its error, infinite if none is found."""
    best = 0.0, np.inf
    for step in np.multiply(_STEPS, reach):
        ahead, behind = (_evaluate(function, point + move * direction)[0] for move in (step, -step))
        values = np.array([behind, logp, ahead])
        with np.errstate(all="ignore"):
            single = (values.astype(np.float32) == values).all()  # computed in float32, it seems
            rounding = np.finfo(np.float32 if single else np.float64).eps * np.abs(values).max()
            # The true slope lies between the one-sided ones, even at a kink.
            error = float((abs(ahead - 2 * logp + behind) + 50 * rounding) / step)
        if behind == logp == ahead and np.isfinite(best[1]):  # too small a step to register
            break
        if error < best[1]:
            best = (ahead - behind) / (2 * step), error
    return best
