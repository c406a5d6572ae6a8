"""Coordinates as arrays that need no pickle, and a warning of what xarray will read differently."""

import warnings
from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from pymc_mala._sampling.store.arrays import ArraySpec

NAME_ATTRIBUTE = "pymc_mala_name"
_PLAIN = (bool | np.bool_, int | np.integer, float | np.floating, bytes)


def storable(variable: xr.Variable) -> np.ndarray:
    """Return the values, with labels that only a pickle could hold as their text."""
    values = np.asarray(variable.values)
    if not values.dtype.hasobject and values.dtype.kind != "T":
        return values
    labels = values.ravel().tolist()
    if any(all(isinstance(label, kind) for label in labels) for kind in _PLAIN) and labels:
        typed = np.array(labels)
        if not typed.dtype.hasobject and typed.tolist() == labels:
            return typed.reshape(values.shape)
    return np.array([str(label) for label in labels], dtype=str).reshape(values.shape)


def _loses_type(variable: xr.Variable, stored: np.dtype) -> bool:
    if getattr(variable.dtype, "tz", None) is not None:
        return True
    return stored.kind == "U" and not all(isinstance(x, str) for x in np.ravel(variable.values))


def warn_of_changes(template: Mapping[str, xr.Dataset], specs: Iterable[ArraySpec]) -> None:
    """Name what a reader of the store alone gets under another name, or with another type."""
    retyped, renamed = set(), {}
    for spec in specs:
        variable = template.get(spec.group, xr.Dataset()).variables.get(spec.name)
        if variable is not None and _loses_type(variable, np.dtype(spec.dtype)):
            retyped.add(spec.name)
        if spec.key != spec.name:
            renamed[spec.name] = spec.key
    if retyped:
        warnings.warn(
            f"Zarr has no type for the labels of the coords {sorted(retyped)}, so xarray reads "
            "them from the store as text, or as times with no zone. PyMC can take that for changed "
            "coords, and predict from the prior. `sample` returns the labels as they were given, "
            "so reopen the store with the same call, or put them back with `assign_coords`.",
            stacklevel=4,
        )
    if renamed:
        warnings.warn(
            f"The store cannot hold some names, so xarray reads them as others: {renamed}. PyMC "
            "predicts from the prior of a variable that it does not find. `sample` returns the "
            "true names, so reopen the store with the same call, or `rename` them.",
            stacklevel=4,
        )
