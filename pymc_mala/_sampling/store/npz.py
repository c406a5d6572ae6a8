"""Nested plain data as the bytes of an ``.npz`` file, which has checksums and needs no pickle."""

import io
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

_TREE, _ARRAY = "tree", "$array"


def encode(data: Mapping[str, object]) -> bytes:
    """Return the file. Its array ``tree`` is JSON text, which refers to the others by name."""
    arrays: dict[str, Any] = {}

    def refer(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.hasobject:
            raise TypeError(f"{value!r:.80} is not plain data.")
        name = str(len(arrays))
        arrays[name] = value
        return {_ARRAY: name}

    text = json.dumps(data, default=refer)
    arrays[_TREE] = np.frombuffer(text.encode(), np.uint8)
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def decode(file: bytes) -> dict[str, Any]:
    """Return the data. Tuples come back as lists."""
    with np.load(io.BytesIO(file), allow_pickle=False) as arrays:
        return json.loads(
            arrays[_TREE].tobytes(),
            object_hook=lambda node: arrays[node[_ARRAY]] if set(node) == {_ARRAY} else node,
        )
