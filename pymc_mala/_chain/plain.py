"""Objects as named, plain data (numbers, strings, arrays and dicts), and back.

A class's annotations say what it holds. A field that is None is left out.
"""

import math
import types
import typing
from typing import Any, TypeVar

import numpy as np

_Kind = TypeVar("_Kind")


def to_plain(value: Any) -> Any:
    """Return the data of an object, which shares its arrays."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and math.isnan(value):
        return np.array(value)  # PyMC compares states, and takes NaN as equal only in an array
    if isinstance(value, int | float | str | np.ndarray):
        return value
    if not isinstance(value, dict):
        value = {name: getattr(value, name) for name in type(value).__annotations__}
    return {name: to_plain(item) for name, item in value.items() if item is not None}


def from_plain(kind: type[_Kind], data: dict[str, Any]) -> _Kind:
    """Return an object of a class from its data, with arrays of its own."""
    hints = kind.__annotations__
    fields = {name: _field(hint, data.get(name)) for name, hint in hints.items()}
    if issubclass(kind, tuple):
        return kind(**fields)
    result = kind.__new__(kind)
    vars(result).update(fields)
    return result


def _field(hint: Any, data: Any) -> Any:
    if isinstance(data, dict):
        options = typing.get_args(hint) if isinstance(hint, types.UnionType) else [hint]
        return from_plain(options[0], data)
    if isinstance(data, np.ndarray):
        return data.item() if hint is float else data.copy()
    return data
