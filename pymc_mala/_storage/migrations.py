"""Bring what users stored with an earlier release up to today's format.

Every function takes stored data of any format, and returns that of ``FORMAT``. Nothing here knows
today's classes, so a migration never changes once it is released.

Format 1 had no number. It pickled private classes, which ``old_names`` turns into the two bare
ones below, and it held the kernel's state as the bytes of a C struct.

Format 2 left out each field that was None, and did not name its maps. Their list is None here, and
``_steps/old_maps.py`` rebuilds it from the model. It had no retries, so its chains go on with none.

Formats 1 to 3 held all the working state of warm-up. It is left behind, so a chain that was in
warm-up begins its window again. They had no search for modes, and go on with none.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

FORMAT = 4
_NO_SEARCH = {"multistart": 0}


class OldTuple(tuple[object, ...]):
    """The fields of a format-1 named tuple."""

    def __new__(cls, *fields: object) -> "OldTuple":
        return super().__new__(cls, fields)

    def __getnewargs__(self) -> tuple[object, ...]:
        return tuple(self)


class OldObject:
    """The attributes of a format-1 object."""


_Migration = Callable[[dict[str, Any]], dict[str, Any]]


def sampling_state(fields: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a step's ``sampling_state``."""
    return _migrated(fields, "`sampling_state`", _sampling_state_1, _sampling_state_2, _state_3)


def step(state: dict[str, Any]) -> dict[str, Any]:
    """Return the state of a pickled step."""
    return _migrated(state, "pickled step", _step_1, _step_2, _step_3)


def preconditioner(state: dict[str, Any]) -> dict[str, Any]:
    """Return the state of a pickled ``Preconditioner``."""
    return _migrated(state, "pickled Preconditioner", _preconditioner_1, _preconditioner_2, _same)


def potential(state: dict[str, Any]) -> dict[str, Any]:
    """Return the state of a pickled low-rank potential."""
    return _migrated(state, "pickled potential", _potential_1, _same, _same)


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


def _migrated(data: dict[str, Any], what: str, *migrations: _Migration) -> dict[str, Any]:
    number = data.get("format", 1)
    if not isinstance(number, int) or number < 1:
        raise ValueError(f"This {what} has the unknown format {number!r}.")
    if number > FORMAT:
        raise ValueError(
            f"This {what} has format {number}, from a later release of pymc-mala. This one reads "
            f"formats up to {FORMAT}, so upgrade it."
        )
    has = f"has format {number}" if "format" in data else "has no key 'format', like format 1"
    try:
        for migration in migrations[number - 1 :]:
            data = migration(data)
    except KeyError as error:
        raise ValueError(f"This {what} {has}, but lacks the key {error}.") from error
    return data


def _same(data: dict[str, Any]) -> dict[str, Any]:
    return data | {"format": data["format"] + 1}


def _step_3(state: dict[str, Any]) -> dict[str, Any]:
    recipe = _renamed(state["recipe"], sealed="target")
    return _state_3(state) | {"recipe": recipe | {"settings": recipe["settings"] | _NO_SEARCH}}


def _state_3(fields: dict[str, Any]) -> dict[str, Any]:
    progress = dict(fields["progress"])
    if "chain" in progress:
        progress["chain"] = _chain_3(progress["chain"])
    if "watch" in progress:  # a store has none
        new = {"invalid": 0, "was_invalid": False, "disagreed": False}
        progress["monitor"] = progress.pop("watch") | new
    return fields | {"format": 4, "progress": progress}


def _chain_3(old: dict[str, Any]) -> dict[str, Any]:
    chain = _renamed(old, labels="statistics")
    record, warmup, is_tuning = chain.pop("record"), chain["warmup"], chain["tuning"]
    warmup = _renamed(warmup, time="autocorrelation_time")
    warmup["settings"] = warmup["settings"] | _NO_SEARCH
    del chain["factor_is_current"]
    now = _renamed(record["transition"], window_steps="count")
    tuned = _renamed(record["warmup"], shortfall="failure_margin", period="sweep_period")
    points = _renamed(chain["points"], grad="gradient", white_grad="whitened_gradient")
    draw = """n_steps n_gradients n_retried n_out_of_tries n_accepted n_nonfinite acceptance_sum
        longest_stall n_sweeps n_discrete_moves diverging"""
    tuning = """damping steps_per_draw retries failure_margin retry_interval in_funnel sweep_period
        stall_limit"""
    return chain | {
        "points": {name: rows[[now["here"], 1 - now["here"], 2]] for name, rows in points.items()},
        "current": _only(now, "logp uniform count stall finite_stall"),
        "draw": _only(now, draw) | {"n_invalid": 0},
        "transition": _only(now, "kinetic_energy log_uniform log_alpha") | {"is_invalid": False},
        "retry": record["retry"],
        "waiting": _only(record["caller"], "waiting stale proposal_logp"),
        "tuning": _only(tuned, tuning) | _only(warmup, "factor") | _only(now, "step_size"),
        "map_parameters": warmup["map"],
        "centre": warmup["centre"],
        "stages_off": {"TALL": False, "DISCRETE": False, "BACK_END": False},
        "statistics": chain["statistics"] | {"disagrees": False, "mode_status": 0},
        "modes": None,
        "jumps": None,
        "warmup": _only(warmup, "settings draws autocorrelation_time") if is_tuning else None,
        "scratch": None,
    }


def _renamed(data: dict[str, Any], **new_names: str) -> dict[str, Any]:
    kept = {name: value for name, value in data.items() if name not in new_names}
    return kept | {new: data[old] for old, new in new_names.items()}


def _only(data: dict[str, Any], names: str) -> dict[str, Any]:
    return {name: data[name] for name in names.split()}


def _sampling_state_2(fields: dict[str, Any]) -> dict[str, Any]:
    return fields | {"format": 3, "progress": _progress_2(fields["progress"])}


def _step_2(state: dict[str, Any]) -> dict[str, Any]:
    recipe = _with_none(state["recipe"], "source sealed")
    recipe["settings"] = _settings_2(recipe["settings"])
    return _sampling_state_2(state) | {"recipe": recipe}


def _preconditioner_2(state: dict[str, Any]) -> dict[str, Any]:
    return _with_none(state, "parts") | {"format": 3}


def _progress_2(progress: dict[str, Any]) -> dict[str, Any]:
    if not progress:
        return {}
    warmup = _with_none(progress["chain"]["warmup"], "map centre")
    warmup["settings"] = _settings_2(warmup["settings"])
    maps: dict[str, object] | None = {} if warmup["map"] is None else None
    chain = progress["chain"]
    points = {name: np.pad(rows, [(0, 1), (0, 0)]) for name, rows in chain["points"].items()}
    changed = {
        "warmup": warmup,
        "maps": maps,
        "points": points,
        "record": _record_2(chain["record"]),
    }
    progress = progress | {"chain": chain | changed}
    if "watch" in progress:  # a store has none
        progress["watch"] = progress["watch"] | {"out_of_tries": 0, "ran_out": False}
    return progress


def _record_2(record: dict[str, Any]) -> dict[str, object]:
    old = record["transition"]
    counts = {"n_gradients": old["n_steps"], "n_retried": 0, "n_out_of_tries": 0}
    off = {"retries": 0, "in_funnel": False, "shortfall": 1.0, "retry_interval": 1}
    return record | {
        "transition": old | counts | {"log_uniform": 0.0, "log_alpha": 0.0},
        "retry": dict.fromkeys(["number", "single", "steps", "checks", "logp", "log_alpha"], 0),
        "warmup": record["warmup"] | off,
    }


def _settings_2(settings: dict[str, object]) -> dict[str, object]:
    return _with_none(settings, "step_size steps_per_draw damping") | {"retries": 0}


def _with_none(data: dict[str, Any], names: str) -> dict[str, Any]:
    return dict.fromkeys(names.split()) | data


def _sampling_state_1(fields: dict[str, Any]) -> dict[str, Any]:
    progress = _progress_1(fields["_saved_chain"])
    kept = {name: fields[name] for name in ("var_names", "rng", "tune")}
    return {**kept, "format": 2, "progress": progress}


def _step_1(state: dict[str, Any]) -> dict[str, Any]:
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


def _preconditioner_1(state: dict[str, Any]) -> dict[str, Any]:
    parts = {} if state["_parts"] is None else {"parts": dict(state["_parts"])}
    return {"format": 2, "factor": _factor_1(state["_factor"]), **parts}


def _potential_1(state: dict[str, Any]) -> dict[str, Any]:
    return {**state, "format": 2, "factor": _factor_1(state["factor"])}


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
    record: dict[str, dict[str, object]] = {}
    for (name, _, group), value in zip(fields, values, strict=True):
        record.setdefault(group, {})[name] = value
    record["transition"] |= {"n_sweeps": 0, "n_discrete_moves": 0}
    record["warmup"]["period"], record["caller"]["stale"] = 0, False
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
    settings, factor = _settings_1(old["settings"]), _factor_1(old["factor"])
    return _only(old, "draws time") | {"settings": settings, "factor": factor}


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
