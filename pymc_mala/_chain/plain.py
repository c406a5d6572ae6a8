"""Objects as named, plain data (numbers, strings, arrays and dicts), and back.

A class's annotations say what it holds. Every field is saved, also one that is None.
"""

import math
import types
import typing
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

_Kind = TypeVar("_Kind")


def check_keys(data: object, names: Iterable[str], what: str) -> None:
    """Raise unless a part of a saved state has exactly these keys."""
    if not isinstance(data, Mapping):
        raise ValueError(f"The saved {what} must be a dict, not {data!r:.80}.")
    expected = set(names)
    wrong = {"lacks the keys": expected - set(data), "has the unknown keys": set(data) - expected}
    if faults := [f"{fault} {sorted(keys, key=str)}" for fault, keys in wrong.items() if keys]:
        raise ValueError(f"The saved {what} {' and '.join(faults)}.")


def check_nested_keys(data: object, example: Mapping[str, object], what: str) -> None:
    """Raise unless it has the keys of an example, at every depth."""
    check_keys(data, example, what)
    for name, part in example.items():
        if isinstance(part, dict) and isinstance(data, Mapping):
            check_nested_keys(data[name], part, f"{what}.{name}")


def to_plain(value: object) -> Any:
    """Return the data of an object, which shares its arrays."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and math.isnan(value):
        return np.array(value)  # PyMC compares states, and takes NaN as equal only in an array
    if isinstance(value, int | float | str | np.ndarray | None):
        return value
    if not isinstance(value, dict):
        value = {name: getattr(value, name) for name in type(value).__annotations__}
    return {name: to_plain(item) for name, item in value.items()}


def from_plain(kind: type[_Kind], data: Mapping[str, object]) -> _Kind:
    """Return an object of a class from its data, with arrays of its own."""
    hints = kind.__annotations__
    check_keys(data, hints, kind.__name__.lstrip("_"))
    fields = {name: _field(hint, data[name]) for name, hint in hints.items()}
    if issubclass(kind, tuple):
        return kind(**fields)
    result = kind.__new__(kind)
    vars(result).update(fields)
    return result


def _field(hint: Any, data: object) -> object:
    if isinstance(data, dict):
        options = typing.get_args(hint) if isinstance(hint, types.UnionType) else [hint]
        return from_plain(options[0], data)
    if isinstance(data, np.ndarray):
        return data.item() if hint is float else data.copy()
    return data
