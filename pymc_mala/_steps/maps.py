"""The list of maps in a saved chain, and whether a step has the same ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_mala._chain.plain import check_keys
from pymc_mala._model.density import Density

# By position, as text: each map's kind and variable, its places, and its number of parameters.
Maps = dict[str, dict[str, Any]]
_FIELDS = "kind", "variable", "places", "parameters"


class MapsChangedError(ValueError):
    """A chain moved under a change of variables that the step does not have."""


def cannot_resume(reason: str) -> MapsChangedError:
    """Return the error for a chain whose maps differ from the step's in this way."""
    return MapsChangedError(
        "This chain cannot be resumed, since its change of variables does not fit the step's "
        f"model: {reason}. If the step is for the model that the chain came from, start a new run."
    )


def maps_of(density: Density) -> Maps:
    """Return what the parameters of a density's change of variables belong to, in their order."""
    return {
        str(index): {
            "kind": part.kind.__name__,
            "variable": part.name,
            "places": part.places.astype(np.int64),
            "parameters": part.parameters.stop - part.parameters.start,
        }
        for index, part in enumerate(density.map.parts if density.map else ())
    }


def describe(maps: Maps) -> str:
    """Return a list of maps for a message."""
    return ", ".join(f"{each['kind']} of {each['variable']!r}" for each in maps.values()) or "none"


def check_same(saved: Maps, own: Maps, parameters: int) -> None:
    """Raise unless a chain's maps, which have this many parameters, are the step's own."""
    check_keys(saved, map(str, range(len(saved))), "list of maps")
    for each in saved.values():
        check_keys(each, _FIELDS, "map")
    if sum(each["parameters"] for each in saved.values()) != parameters:
        raise ValueError("This state's list of maps does not account for their parameters.")
    if describe(saved) != describe(own):
        raise cannot_resume(f"its maps are {describe(saved)}, and the step's are {describe(own)}")
    if changed := {key: each for key, each in saved.items() if not _same(each, own[key])}:
        raise cannot_resume(f"the step's {describe(changed)} covers other elements")


def _same(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    return all(np.array_equal(first[field], second[field]) for field in _FIELDS)
