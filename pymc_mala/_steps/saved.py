"""What users store of a step: its ``sampling_state``, and the sampler in its pickle.

A pickle holds the model and the step's arguments, from which any later release can compile again.
It also holds the compiled target, so that worker processes need not, and do the very same
arithmetic. That part is pickled apart, and opened only by the source code that wrote it.
"""

import io
import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state

from pymc_mala._chain.chain import Chain
from pymc_mala._chain.plain import check_keys, from_plain, to_plain
from pymc_mala._chain.saved import SOURCE, save
from pymc_mala._chain.settings import Settings
from pymc_mala._compat.threads import compiling
from pymc_mala._diagnostics.monitor import ChainMonitor
from pymc_mala._model.density import Density
from pymc_mala._model.form import MAPPED, UNMAPPED
from pymc_mala._model.target import Target
from pymc_mala._steps.sampler import Sampler

_PACKED = "model var_names example compile_kwargs settings jitter source target"


@dataclass_state
class LangevinState(StepMethodState):
    """A step's ``sampling_state``. ``progress`` is plain data, and empty before the first draw.

    If the step was unpickled with a chain that cannot be resumed, it holds only the reason.
    """

    format: int
    tune: bool
    progress: dict[str, object]


@dataclass
class StepProgress:
    """A step's present chain, and all else that changes as it draws."""

    chain: Chain[Density] | None = None
    monitor: ChainMonitor = field(default_factory=ChainMonitor)
    returned: bytes = b""  # the last draw, which shows whether another step has moved it
    refusal: str | None = None  # why the chain that was unpickled cannot go on
    stale: bool = True  # the data or other steps' variables may differ from what it last saw

    def save(self) -> dict[str, object]:
        """Return plain data, which shares the chain's arrays."""
        if self.chain is None:
            return {} if self.refusal is None else {"refusal": self.refusal}
        monitor, returned = dict(vars(self.monitor)), np.frombuffer(self.returned, np.uint8)
        return {"chain": save(self.chain), "monitor": monitor, "returned": returned}

    @classmethod
    def restore(cls, sampler: Sampler, saved: Mapping[str, Any]) -> "StepProgress":
        """Return an independent copy of what was saved."""
        if set(saved) <= {"refusal"}:
            return cls(refusal=saved.get("refusal"))
        check_keys(saved, ("chain", "monitor", "returned"), "progress")
        check_keys(saved["monitor"], vars(ChainMonitor()), "monitor")
        chain = sampler.resume(saved["chain"])
        return cls(chain, ChainMonitor(**saved["monitor"]), saved["returned"].tobytes())


def pack(sampler: Sampler) -> dict[str, object]:
    """Return a sampler as data that names no private class."""
    return {**_arguments(sampler), "source": SOURCE, "target": _dump_target(sampler.target)}


def unpack(packed: dict[str, Any]) -> Sampler:
    """Return the sampler, compiled again unless this very source code packed it."""
    check_keys(packed, _PACKED.split(), "recipe")
    settings = from_plain(Settings, packed["settings"])
    with compiling():  # PyTensor changes its global flags while it works on a graph
        if packed["source"] == SOURCE:
            target = _load_target(*packed["target"])
        else:
            model = packed["model"]
            by_name = {variable.name: variable for variable in model.value_vars}
            variables = [by_name[name] for name in packed["var_names"]]
            target = Target(model, variables, packed["example"], packed["compile_kwargs"])
            target.compile(MAPPED if settings.reparam else UNMAPPED)
    return Sampler(target, settings, packed["jitter"])


def for_model(sampler: Sampler, model: pm.Model) -> Sampler:
    """Return the sampler for a copy of its model."""
    return unpack({**_arguments(sampler), "model": model, "source": None, "target": None})


def _arguments(sampler: Sampler) -> dict[str, object]:
    target, settings, jitter = sampler
    return {
        "model": target.model,
        "var_names": [variable.name for variable in target.variables],
        "example": target.example,
        "compile_kwargs": target.compile_kwargs,
        "settings": to_plain(settings),
        "jitter": jitter,
    }


def _dump_target(target: Target) -> tuple[bytes, list[object]]:
    """Pickle a target apart from its model's objects, which stay shared, as ``pm.Data`` must."""
    rehearsal = cloudpickle.Pickler(io.BytesIO())
    rehearsal.dump(target.model)
    in_model = rehearsal.memo.copy()
    shared: dict[int, tuple[int, object]] = {}

    class Writer(cloudpickle.Pickler):
        def persistent_id(self, value: object) -> int | None:
            if id(value) not in in_model or isinstance(value, str | bytes | tuple):
                return None
            return shared.setdefault(id(value), (len(shared), value))[0]

    file = io.BytesIO()
    Writer(file).dump(target)
    return file.getvalue(), [value for _, value in shared.values()]


def _load_target(pickled: bytes, shared: list[object]) -> Target:
    class Opener(pickle.Unpickler):
        def persistent_load(self, index: int) -> object:
            return shared[index]

    return Opener(io.BytesIO(pickled)).load()
