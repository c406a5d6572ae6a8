"""The list of maps in a saved chain, and whether a step has the same ones."""

import numpy as np

from pymc_mala._chain.plain import check_keys
from pymc_mala._chain.protocols import SavedMap
from pymc_mala._model.density import Density
from pymc_mala._model.form import Form, Stage
from pymc_mala._model.target import Target

Maps = dict[str, SavedMap]  # by their order, as text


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
    return density.map.saved_maps() if density.map else {}


def describe(maps: Maps) -> str:
    """Return a list of maps for a message."""
    return ", ".join(f"{each['kind']} of {each['variable']!r}" for each in maps.values()) or "none"


def bind_same_maps(target: Target, form: Form, saved: Maps, parameters: int) -> Density:
    """Return a density with a chain's maps, which have this many parameters, or else raise."""
    check_keys(saved, map(str, range(len(saved))), "list of maps")
    for each in saved.values():
        check_keys(each, SavedMap.__annotations__, "map")
    if sum(each["parameters"] for each in saved.values()) != parameters:
        raise ValueError("This state's list of maps does not account for their parameters.")
    density = target.bind(target.example, form if saved else form.without(Stage.MAPS))
    if describe(saved) != describe(usual := maps_of(density)):  # an earlier release had fewer
        only = frozenset((each["kind"], each["variable"]) for each in saved.values())
        density = target.bind(target.example, Form(form.off, only))
    if describe(saved) != describe(own := maps_of(density)):
        raise cannot_resume(f"its maps are {describe(saved)}, and the step's are {describe(usual)}")
    if changed := {key: each for key, each in saved.items() if not _same(each, own[key])}:
        raise cannot_resume(f"the step's {describe(changed)} covers other elements")
    return density


def _same(first: SavedMap, second: SavedMap) -> bool:
    same_places = np.array_equal(first["places"], second["places"])
    return same_places and first["parameters"] == second["parameters"]
