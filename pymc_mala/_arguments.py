"""Checks of users' numbers and flags, whose errors name the argument."""

import math
import numbers

import numpy as np


def positive_number(name: str, value: object, below: float = math.inf) -> float:
    """Return ``value`` as a float in (0, below), or raise an error that names the argument."""
    expected = "a positive, finite number" if below == math.inf else f"between 0 and {below:g}"
    number = _scalar(value)
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"`{name}` must be {expected}, not {value!r}.")
    if not 0 < float(number) < below:
        raise ValueError(f"`{name}` must be {expected}, not {value!r}.")
    return float(number)


def whole_number(name: str, value: object, least: int = 1, most: int | None = None) -> int:
    """Return ``value`` as an int in [least, most], or raise an error that names the argument."""
    limits = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    message = f"`{name}` must be an integer {limits}, not {value!r}."
    number = _scalar(value)
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(message)
    real = float(number)
    if not real.is_integer() or real < least or (most is not None and real > most):
        raise ValueError(message)
    return int(real)


def _scalar(value: object) -> object:
    return np.asarray(value).item() if getattr(value, "shape", None) == () else value


def flag(name: str, value: object) -> bool:
    """Return ``value`` as a bool, or raise an error that names the argument."""
    if _scalar(value) not in (True, False):
        raise TypeError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)
