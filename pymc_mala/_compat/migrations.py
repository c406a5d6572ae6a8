"""Bring what users stored with an earlier release up to today's format.

Every function takes stored data of any format, and returns that of ``FORMAT``. Nothing here knows
today's classes, so a migration never changes once it is released.

Format 1 had no number. It pickled private classes, which ``old_names`` turns into the two bare
ones below, and it held the kernel's state as the bytes of a C struct.
"""

import re
from typing import Any

import numpy as np

FORMAT = 2


class OldTuple(tuple[Any, ...]):
    """The fields of a format-1 named tuple."""

    def __new__(cls, *fields: Any) -> "OldTuple":
        return super().__new__(cls, fields)

    def __getnewargs__(self) -> tuple[Any, ...]:
        return tuple(self)


class OldObject:
    """The attributes of a format-1 object."""


def sampling_state(fields: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a step's ``sampling_state``."""
    if _format(fields, "`sampling_state`") == 1:
        kept = {name: fields[name] for name in ("var_names", "rng", "tune")}
        return {**kept, "format": 2, "progress": _progress_1(fields["_saved_chain"])}
    return fields


def step(state: dict[str, Any]) -> dict[str, Any]:
    """Return the state of a pickled step."""
    if _format(state, "pickled step") > 1:
        return state
    extras = dict(state)
    target, settings, jitter = (extras.pop(name) for name in ("_target", "_settings", "_jitter"))
    chain, watch, returned = (extras.pop(name) for name in ("_chain", "_watch", "_returned"))
    variables, *_ = (extras.pop(name) for name in ("_vars", "_density", "_draw", "_stats"))
    saved = chain and {"chain": vars(chain), "watch": vars(watch), "returned": returned}
    recipe = {
        "model": target.model,
        "var_names": [variable.name for variable in variables],
        "example": target.example,
        "compile_kwargs": target.compile_kwargs,
        "settings": _settings_1(settings),
        "jitter": jitter,
    }
    return {"format": 2, "recipe": recipe, "progress": _progress_1(saved), "extras": extras}


def preconditioner(state: dict[str, Any]) -> dict[str, Any]:
    """Return the state of a pickled ``Preconditioner``."""
    if _format(state, "pickled Preconditioner") > 1:
        return state
    parts = {} if state["_parts"] is None else {"parts": dict(state["_parts"])}
    return {"format": 2, "factor": _factor_1(state["_factor"]), **parts}


def potential(state: dict[str, Any]) -> dict[str, Any]:
    """Return the state of a pickled low-rank potential."""
    if _format(state, "pickled potential") > 1:
        return state
    return {**state, "format": 2, "factor": _factor_1(state["factor"])}


def store_record(record: dict[str, Any], number: int) -> dict[str, Any]:
    """Return the record of a run, from a store whose own format has this number."""
    if number > 1:
        return record
    arrays, names = [], dict[tuple[str, str], str]()
    for array in record["arrays"]:
        name = array["name"]
        key = re.sub(r"[/\\]|^\.", lambda match: f"%{ord(match[0]):02X}", name)
        if (other := names.setdefault((array["group"], key), name)) != name:
            raise ValueError(f"the release that wrote it gave {other!r} and {name!r} one array")
        arrays.append(array | {"key": key})
    return record | {"arrays": arrays}


def _format(data: dict[str, Any], what: str) -> int:
    number: int = data.get("format", 1)
    if number > FORMAT:
        raise ValueError(
            f"This {what} has format {number}, from a later release of pymc-mala. This one reads "
            f"formats up to {FORMAT}, so upgrade it."
        )
    return number


# Format 1's struct, in its order: each field's name, its type, and the group that it joined.
_STRUCT_1 = """
    form:i8:warmup step_size:f8:transition damping:f8:warmup stall_limit:i8:warmup
    here:i8:transition logp:f8:transition uniform:f8:transition whitened:?:caller waiting:?:caller
    proposal_logp:f8:caller kinetic_energy:f8:transition steps_per_draw:i8:warmup draw:i8:caller
    n_steps:i8:transition n_accepted:i8:transition n_nonfinite:i8:transition
    acceptance_sum:f8:transition longest_stall:i8:transition diverging:?:transition
    stall:i8:transition finite_stall:i8:transition gain:f8:warmup target_accept:f8:warmup
    crossings:f8:transition last_error:f8:transition stride:i8:warmup record_starts:?:warmup
    recorded:i8:transition window_steps:i8:transition window_nonfinite:i8:transition
    window_acceptance:f8:transition
"""


def _progress_1(saved: dict[str, Any] | None) -> dict[str, Any]:
    if not saved:
        return {}
    chain, fields = saved["chain"], [field.split(":") for field in _STRUCT_1.split()]
    struct = np.dtype([(name, kind) for name, kind, _ in fields], align=True)
    values = np.frombuffer(chain["state"], struct).item()
    record: dict[str, dict[str, Any]] = {}
    for (name, _, group), value in zip(fields, values, strict=True):
        record.setdefault(group, {})[name] = value
    rows = "position", "grad", "white_grad", "momentum"
    chain = {
        **{name: chain[name] for name in ("generator", "factor_is_current", "tuning")},
        "labels": chain["labels"] | {"reparameterised": False, "map_gradients": 0},
        "record": record,
        "discrete": {},
        "points": {name: chain["points"][:, row] for row, name in enumerate(rows)},
        "warmup": _warmup_1(chain["warmup"]),
    }
    returned = np.frombuffer(b"".join(saved["returned"]), np.uint8)
    return {"chain": chain, "watch": saved["watch"], "returned": returned}


def _warmup_1(old: dict[str, Any]) -> dict[str, Any]:
    warmup = {
        **{name: old[name] for name in ("conditional", "size", "draws", "time")},
        **{"map_gradients": 0, "discrete": 0},
        "settings": _settings_1(old["settings"]),
        "factor": _factor_1(old["factor"]),
        "window": _named(old["window"], "rows stride group") | {"discrete": 0},
        "plan": _named(old["plan"], "start end steps_per_draw"),
    }
    if old["last"] is not None:
        warmup["last"] = last = _named(old["last"], "factor step_size steps acceptance summary")
        last["factor"] = _factor_1(last["factor"])
        last["summary"] = _named(last["summary"], "times span logp_variance drifting")
    return warmup


def _settings_1(old: OldTuple) -> dict[str, Any]:
    names = "step_size preconditioner steps_per_draw target_accept max_steps_per_draw damping"
    settings: dict[str, Any] = _named(old, names) | {"reparam": False}
    if not isinstance(settings["preconditioner"], str):
        settings["preconditioner"] = _factor_1(settings["preconditioner"])
    return settings


def _factor_1(old: OldTuple) -> dict[str, Any]:
    return _named(old, "form scales basis stretch")


def _named(old: OldTuple, names: str) -> dict[str, Any]:
    pairs = zip(names.split(), old, strict=True)
    return {name: value for name, value in pairs if value is not None}
