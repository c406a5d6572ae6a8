"""What users store of a step: its ``sampling_state``, and the sampler in its pickle.

A pickle holds the model and the step's arguments, from which any later release can compile again.
It also holds the compiled target, so that worker processes need not, and do the very same
arithmetic. That part is sealed in bytes, and opened only by the source code that wrote it.
"""

import hashlib
import io
import pickle
from pathlib import Path
from typing import Any

import cloudpickle
import pymc as pm
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state

from pymc_mala._backend.function import compiling
from pymc_mala._chain.plain import check_keys, from_plain, to_plain
from pymc_mala._chain.settings import Settings
from pymc_mala._model.target import Target
from pymc_mala._steps.sampler import Sampler

_PACKED = "model var_names example compile_kwargs settings jitter source sealed"


@dataclass_state
class LangevinState(StepMethodState):
    """A step's ``sampling_state``. ``progress`` is plain data, and empty before the first draw.

    If the step was unpickled with a chain that cannot be resumed, it holds only the reason.
    """

    format: int
    tune: bool
    progress: dict[str, Any]


def pack(sampler: Sampler) -> dict[str, Any]:
    """Return a sampler as data that names no private class."""
    return {**_arguments(sampler), "source": _SOURCE, "sealed": _seal(sampler.target)}


def unpack(packed: dict[str, Any]) -> Sampler:
    """Return the sampler, compiled again unless this very source code packed it."""
    check_keys(packed, _PACKED.split(), "recipe")
    settings = from_plain(Settings, packed["settings"])
    with compiling():  # PyTensor changes its global flags while it works on a graph
        if packed["source"] == _SOURCE:
            target = _unseal(*packed["sealed"])
        else:
            model = packed["model"]
            by_name = {variable.name: variable for variable in model.value_vars}
            variables = [by_name[name] for name in packed["var_names"]]
            target = Target(model, variables, packed["example"], packed["compile_kwargs"])
            target.compile(settings.reparam)
    return Sampler(target, settings, packed["jitter"])


def for_model(sampler: Sampler, model: pm.Model) -> Sampler:
    """Return the sampler for a copy of its model."""
    return unpack({**_arguments(sampler), "model": model, "source": None, "sealed": None})


def _arguments(sampler: Sampler) -> dict[str, Any]:
    target, settings, jitter = sampler
    return {
        "model": target.model,
        "var_names": [variable.name for variable in target.variables],
        "example": target.example,
        "compile_kwargs": target.compile_kwargs,
        "settings": to_plain(settings),
        "jitter": jitter,
    }


def _source_digest() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


_SOURCE = _source_digest()  # on import, since an upgrade may replace the files while this runs


def _seal(target: Target) -> tuple[bytes, list[Any]]:
    """Pickle a target apart from its model's objects, which stay shared, as ``pm.Data`` must."""
    rehearsal = cloudpickle.Pickler(io.BytesIO())
    rehearsal.dump(target.model)
    in_model = rehearsal.memo.copy()
    shared: dict[int, tuple[int, Any]] = {}

    class Sealer(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if id(value) not in in_model or isinstance(value, str | bytes | tuple):
                return None
            return shared.setdefault(id(value), (len(shared), value))[0]

    file = io.BytesIO()
    Sealer(file).dump(target)
    return file.getvalue(), [value for _, value in shared.values()]


def _unseal(sealed: bytes, shared: list[Any]) -> Target:
    class Opener(pickle.Unpickler):
        def persistent_load(self, index: int) -> Any:
            return shared[index]

    return Opener(io.BytesIO(sealed)).load()
