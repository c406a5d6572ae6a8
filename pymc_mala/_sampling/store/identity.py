"""What makes a run the same run: its model, its data and its settings.

A model's graph differs between versions of PyMC, so the model is known by what it computes: each
term of the density, and each stored variable, at a few points. Under one version, its formulas
must be the same too.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from pymc_mala._chain.plain import to_plain
from pymc_mala._compat.pymc import density_terms
from pymc_mala._compat.threads import exclusive
from pymc_mala._layout import Point
from pymc_mala._sampling.segment import ChainSetup, CompiledModel
from pymc_mala._sampling.store import digests
from pymc_mala._sampling.store.probes import Prober

# The points lie about this far from the first chain's start, in each continuous coordinate.
_DISTANCES = 0.01, 0.3, 1.0
# There are further points for each of the first so many discrete variables.
_MOST_MOVED = 8
# Relative differences that rounding can explain: on one version of PyMC, on two, and in float32.
_ROUNDING, _BETWEEN_VERSIONS, _SINGLE_PRECISION = 1e-9, 1e-6, 1e-4
_TUNED = "tuned"


def describe(
    compiled: CompiledModel,
    setups: Sequence[ChainSetup],
    template: Mapping[str, xr.Dataset],
    method: str,
    seed: str,
) -> dict[str, Any]:
    """Return all of a run's identity that needs no evaluation."""
    (target, settings, jitter), outputs = compiled
    model, posterior = target.model, template["posterior"]
    observed = template.get("observed_data", xr.Dataset()).data_vars
    data = {str(name): digests.of_array(variable.values) for name, variable in observed.items()}
    data |= {variable.name: digests.of_data(variable) for variable in model.data_vars}
    stored = [model[v.name] for v in outputs.variables if v.name in model.named_vars]
    with exclusive():
        formulas = digests.of_formulas(model, graphs := density_terms(model) + stored)
    given = {k: _TUNED if v is None else v for k, v in settings._asdict().items()}
    return {
        "versions": f"{pm.__version__} {pytensor.__version__}",
        "variables": [
            [name, list(shape), dtype.name]
            for name, (_, shape, dtype) in target.layout.parts.items()
        ],
        "stored": {
            str(name): [list(variable.dims), list(variable.shape[2:]), variable.dtype.name]
            for name, variable in posterior.data_vars.items()
        },
        "data": data,
        "labels": {
            str(name): digests.of_labels(coordinate.values)
            for dataset in template.values()
            for name, coordinate in dataset.coords.items()
            if name in model.coords or name in posterior.coords
            if name not in ("chain", "draw")
        },
        "numbers": digests.of_constants(graphs),
        "formulas": formulas,
        "settings": {
            "step": method,
            "chains": len(setups),
            "tune": setups[0].tune,
            "discard_tuned_samples": not setups[0].keep_warmup,
            "random_seed": seed,
            "jitter": jitter,
            **to_plain(given),
        },
        "starts": np.array([setup.position for setup in setups]),
    }


def probe(prober: Prober, points: np.ndarray | None = None) -> dict[str, Any]:
    """Return points, by default new ones, and summaries of what the model computes at them."""
    points = _points(prober) if points is None else points
    terms = _summaries(prober.term_names, prober.terms(points))
    names = [variable.name for variable in prober.compiled.outputs.variables]
    first, second = (_summaries(names, prober.outputs(points, seed)) for seed in (1, 2))
    # The noise of a random Deterministic may change with PyMC's version, so it is left out.
    fixed = {name: sums for name, sums in first.items() if _same(sums, second[name], 0.0)}
    return {"points": points, "terms": terms, "outputs": fixed}


def _points(prober: Prober) -> np.ndarray:
    """Return points near the start, and any possible ones with a discrete variable moved by 1."""
    layout = prober.compiled.sampler.target.layout
    noise = np.random.default_rng(0).uniform(-1, 1, (len(_DISTANCES), layout.size))
    discrete = [where for where, _, dtype in layout.parts.values() if dtype.kind != "f"]
    for where in discrete:
        noise[:, where] = 0
    near = prober.setup.position + np.array(_DISTANCES)[:, None] * noise
    moved = np.tile(near[0], (2 * len(discrete[:_MOST_MOVED]), 1))
    for pair, where in zip(moved.reshape(-1, 2, layout.size), discrete, strict=False):
        pair[:, where] += [[1], [-1]]
    return np.concatenate([near, moved[np.isfinite(prober.log_densities(moved)[0])]])


def difference(stored: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """Say how a stored description differs from today's, if it does."""
    if stored["variables"] != now["variables"]:
        was, are = (
            [f"{n} {tuple(s)} {d}" for n, s, d in run["variables"]] for run in (stored, now)
        )
        return f"another model: its variables are {was}, and this model's are {are}"
    if names := sorted(stored["data"].keys() ^ now["data"].keys()):
        return f"another model: only one of the two has the data {names}"
    if names := _differing(stored["data"], now["data"]):
        return f"other data: {names} changed"
    # A setting that only one of two releases knows is no change.
    for name in _differing(stored["settings"], now["settings"]):
        was, value = (run["settings"][name] for run in (stored, now))
        detail = "" if name == "random_seed" else f" ({_show(was)} then, and {_show(value)} now)"
        return f"other settings: `{name}` changed{detail}"
    if names := sorted(stored["stored"].keys() ^ now["stored"].keys()):
        return (
            f"another model, or other settings of `var_names`: only one of the two stores {names}"
        )
    if names := _differing(stored["stored"], now["stored"]):
        return f"another model: the dims, shapes or types of {names} changed"
    if names := _differing(stored["labels"], now["labels"]):
        return f"other data: the coords {names} changed"
    return None


def difference_in_values(stored: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """Say how two runs that are described alike, and were probed at the same points, differ."""
    same_versions = stored["versions"] == now["versions"]
    tolerance = _ROUNDING if same_versions else _BETWEEN_VERSIONS
    if any(dtype == "float32" for _, _, dtype in now["variables"]):
        tolerance = _SINGLE_PRECISION
    cause = "another model, or other data in it"
    for kind, what in ("terms", "the log density of"), ("outputs", "the value of"):
        was, are = stored[kind], now[kind]
        names = [name for name in was if name in are and not _same(was[name], are[name], tolerance)]
        if names := sorted({*names, *(was.keys() ^ are.keys())}):
            return f"{cause}: {what} {names} changed"
    # This finds a change that the points missed, such as a bound far out in a tail.
    if same_versions and stored["numbers"] != now["numbers"]:
        return f"{cause}: a constant changed"
    formulas = stored.get("formulas", {})  # the first releases stored none
    if same_versions and (names := _differing(formulas, now["formulas"])):
        return f"{cause}: the formula of {names} changed"
    if not np.allclose(stored["starts"], now["starts"], rtol=_BETWEEN_VERSIONS):
        return "other settings: the starts changed, through `initvals` or a variable's `initval`"
    return None


def _differing(stored: Mapping[str, object], now: Mapping[str, object]) -> list[str]:
    return [name for name in stored if name in now and not _equal(stored[name], now[name])]


def _equal(was: object, now: object) -> bool:
    if isinstance(was, dict) and isinstance(now, dict):
        return not _differing(was, now)
    if isinstance(was, np.ndarray) and isinstance(now, np.ndarray):
        rounding = _ROUNDING * np.abs(was).max(initial=0) if was.ndim > 1 else 0
        return was.shape == now.shape and np.allclose(was, now, _ROUNDING, rounding, equal_nan=True)
    return bool(was == now)


def _show(setting: object) -> str:
    return "a matrix" if isinstance(setting, dict) else str(setting)


def _summaries(names: Iterable[str], rows: Sequence[Point | None]) -> dict[str, np.ndarray]:
    """For each name and point: a weighted sum, its scale, and a sum over what is not finite."""
    summaries = {name: np.zeros((len(rows), 3)) for name in names}
    for index, row in enumerate(rows):
        for name, values in (row or {}).items():
            values = np.ravel(np.real(values).astype(float) + np.imag(values) / 3)
            finite, weights = np.isfinite(values), 2 + np.cos(np.arange(values.size))
            terms = weights[finite] * values[finite]
            summaries[name][index] = terms.sum(), np.abs(terms).sum(), weights[~finite].sum()
    return summaries


def _same(was: np.ndarray, now: np.ndarray, tolerance: float) -> bool:
    with np.errstate(invalid="ignore"):
        close = np.abs(was - now) <= tolerance * np.maximum(was[:, [1, 1, 2]], 1e-3)
    return bool(np.all(close | (was == now) | (np.isnan(was) & np.isnan(now))))
