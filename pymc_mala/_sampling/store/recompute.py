"""Compute again what a store holds of its draws. Only the run's own model gives the same."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph import graph_inputs
from pytensor.graph.replace import clone_replace
from pytensor.tensor.random.type import RandomType

from pymc_mala._compat.pymc import as_tensor, compile_for_model
from pymc_mala._compat.threads import exclusive
from pymc_mala._faults import report_fault
from pymc_mala._layout import Point
from pymc_mala._model.target import Target
from pymc_mala._sampling.store.probes import Prober, at_each

# The draws that are computed again, and the stored numbers among which they are chosen.
_DRAWS, _READ_VALUES = 16, 2**21
# Differences that rounding can explain: in a log density, and as a share of any value's size.
_LOG_DENSITY, _SHARE = 0.01, {"float64": 1e-6, "float32": 1e-3}
# So can ten times what a value changes by when a draw moves by this many of its last digits.
_NUDGE, _MARGIN = 64, 10
_CAUSE = "another model, or other data in it"


def difference(
    prober: Prober, groups: Mapping[str, xr.Dataset], states: Sequence[dict[str, Any]]
) -> str | None:
    """Say what the model computes otherwise, at stored draws or else where the chains stand."""
    sampler, prefix = prober.compiled.sampler, "" if "posterior" in groups else "warmup_"
    posterior, free = groups.get(prefix + "posterior", {}), sampler.target.model.free_RVs
    is_single = any(x.dtype == "float32" for x in sampler.target.model.basic_RVs)
    share = _SHARE["float32" if is_single else "float64"]
    if all(variable.name in posterior for variable in free):
        lp = groups[prefix + "sample_stats"]["lp"].variable
        return _at_draws(prober, *_extreme_draws(posterior, lp, [x.name for x in free]), share)
    for state in states:
        if not state["waiting"]["stale"]:  # as it is just after a discrete update
            was = state["current"]["logp"]
            if abs(sampler.resume(state).refresh() - was) > _LOG_DENSITY + share * abs(was):
                return f"{_CAUSE}: the log density where a chain stands changed"
    return None


def _extreme_draws(
    posterior: xr.Dataset, lp: xr.Variable, free: Sequence[str]
) -> tuple[Point, np.ndarray]:
    """Return draws at which the log density or a free variable is least or greatest."""
    width = sum(x.size for x in posterior.values()) // lp.shape[1]
    early = slice(max(1, _READ_VALUES // max(1, width)))

    def rows(variable: xr.Variable) -> np.ndarray:
        return np.concatenate(variable[:, early].values)

    draws, densities = {str(name): rows(x.variable) for name, x in posterior.items()}, rows(lp)
    columns = np.column_stack([densities, *(draws[x].reshape(len(densities), -1) for x in free)])
    columns = columns[:, :: max(1, columns.shape[1] // _DRAWS)]
    ends = np.column_stack([columns.argmin(axis=0), columns.argmax(axis=0)]).ravel()
    evenly = np.linspace(0, len(densities) - 1, _DRAWS).astype(int)
    chosen = list(dict.fromkeys([*ends, *evenly]))[:_DRAWS]
    return {name: values[chosen] for name, values in draws.items()}, densities[chosen]


def _at_draws(prober: Prober, draws: Point, lp: np.ndarray, share: float) -> str | None:
    try:
        points, nudged = _positions(prober.compiled.sampler.target, draws)
    except Exception as error:
        report_fault("The store's draws were not compared with the model.", error)
        return None
    usable = np.isfinite(points + nudged).all(axis=1)
    points, nudged = points[usable], nudged[usable]
    (found, size), (beside, _) = prober.log_densities(points), prober.log_densities(nudged)
    is_impossible = (found == -np.inf) & (beside == -np.inf) & np.isfinite(lp[usable])
    if is_impossible.any() or _differ(lp[usable], found, beside, _LOG_DENSITY + share * size):
        return f"{_CAUSE}: the log density at its draws changed"
    variables = prober.compiled.outputs.variables
    fixed = [
        variable.name
        for variable in variables
        if variable.name in prober.compiled.sampler.target.model.named_vars
        if not any(isinstance(x.type, RandomType) for x in graph_inputs([variable]))
    ]
    pairs = zip(prober.outputs(points, 0), prober.outputs(nudged, 0), strict=True)
    for index, (row, other) in zip(np.flatnonzero(usable), pairs, strict=True):
        if row is None or other is None:
            continue
        for name in fixed:
            was = draws[name][index] * 1.0
            least = share * max(1, np.abs(was[np.isfinite(was)]).max(initial=0))
            if _differ(was, row[name] * 1.0, other[name] * 1.0, least):
                return f"{_CAUSE}: the value of {name!r} at its draws changed"
    return None


def _differ(was: np.ndarray, now: np.ndarray, nudged: np.ndarray, least: Any) -> bool:
    """Return whether any finite values differ by more than rounding can explain."""
    with np.errstate(all="ignore"):
        beyond = np.abs(now - was) > least + _MARGIN * np.abs(now - nudged)
    return bool((beyond & np.isfinite(was) & np.isfinite(now)).any())


def _positions(target: Target, draws: Point) -> tuple[np.ndarray, np.ndarray]:
    """Return the draws as flat, unconstrained vectors, and the same after a nudge."""
    model = target.model
    given = {x: x.type() for x in map(model.values_to_rvs.get, target.variables)}
    forward = [
        value
        if (own := model.rvs_to_transforms[x]) is None
        else own.forward(value, *x.owner.inputs)
        for x, value in given.items()
    ]
    observed = {x: model.rvs_to_values[x] for x in model.observed_RVs if x in model.rvs_to_values}
    with exclusive():
        graphs = clone_replace(
            list(map(as_tensor, forward)), given | observed, rebuild_strict=False
        )
        function = compile_for_model(model, [*given.values()], graphs, "FAST_COMPILE")
    rng = np.random.default_rng(0)

    def positions(nudge: float) -> np.ndarray:
        def at(index: np.ndarray) -> Point:
            values = [np.array(draws[x.name][index], x.dtype) for x in given]
            for x in values:
                if x.dtype.kind == "f":
                    x *= 1 + nudge * np.finfo(x.dtype).eps * rng.choice([-1, 1], x.shape)
            return dict(zip(target.layout.parts, function(*values), strict=True))

        rows = at_each(at, np.arange(len(next(iter(draws.values())))))
        none = np.full(target.layout.size, np.nan)
        return np.array([none if row is None else target.layout.flatten(row) for row in rows])

    return positions(0), positions(_NUDGE)
