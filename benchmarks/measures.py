"""ESS, R-hat and error against a reference, the same way for every sampler."""

import warnings
from collections.abc import Iterable
from typing import Any

import arviz as az
import numpy as np
import xarray as xr

from benchmarks import smoothing
from benchmarks.funnels import log_scales
from benchmarks.models import POSTERIORS, stiff_covariance
from benchmarks.posteriordb import PosteriorDB


def scalars(posterior: Any, names: Iterable[str]) -> dict[str, np.ndarray]:
    """Return (chain, draw) arrays under Stan's names, whose indices start at 1."""
    result = {}
    for name in names:
        values = np.asarray(posterior[name], dtype=float)
        for index in np.ndindex(values.shape[2:]):
            label = f"[{','.join(str(i + 1) for i in index)}]" if index else ""
            result[name + label] = values[(..., *index)]
    return result


def parameters(model: Any) -> list[str]:
    """Return the names that are scored: the free variables, as the centred form has them."""
    names = [variable.name for variable in model.free_RVs]
    stood_for = [x.name for x in model.deterministics if not x.name.endswith(("_corr", "_stds"))]
    if any(name.endswith(("raw", "_rotated_")) for name in names):
        names = [
            name for name in names if not name.endswith(("raw", "first", "_rotated_"))
        ] + stood_for
    return names


def _each(function: Any, columns: Iterable[np.ndarray], **options: Any) -> np.ndarray:
    data = xr.Dataset({"x": (("chain", "draw", "parameter"), np.dstack(list(columns)))})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(data, **options)["x"].to_numpy()


def convergence(posterior: Any, names: Iterable[str]) -> tuple[float, float]:
    """Return the smallest bulk or tail ESS, and the largest R-hat, of all that is not constant."""
    columns = [column for column in scalars(posterior, names).values() if np.ptp(column)]
    bulk = _each(az.ess, columns, method="bulk")
    tail = _each(az.ess, columns, method="tail", prob=(0.05, 0.95))
    return float(np.nanmin([bulk, tail])), float(np.nanmax(_each(az.rhat, columns)))


def _moments(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return each mean and then each variance, and their Monte Carlo standard errors."""
    series = columns + [(column - column.mean()) ** 2 for column in columns]
    return np.array([s.mean() for s in series]), _each(az.mcse, series, method="mean")


def difference(first: list[np.ndarray], second: list[np.ndarray]) -> float:
    """Return the largest difference of a mean or a variance of two runs, in standard errors."""
    (one, one_error), (other, other_error) = _moments(first), _moments(second)
    return float(np.max(np.abs(one - other) / np.hypot(one_error, other_error)))


def _error(series: np.ndarray) -> float:
    """Return how far the means of (chain, draw, column) are from 0, in standard errors."""
    errors = _each(az.mcse, np.moveaxis(series, -1, 0), method="mean")
    return float(np.max(np.abs(series.mean(axis=(0, 1))) / errors))


def reference_error(name: str, posterior: Any, database: PosteriorDB | None) -> float:
    """Return the largest error against a known answer in standard errors, or else NaN."""
    if name == "stiff_gaussian":
        x = posterior["x"].to_numpy() - 1
        return _error(np.dstack([x, x**2 - np.diag(stiff_covariance())]))
    if name in smoothing.MODELS:
        return _error(smoothing.exact(smoothing.MODELS[name]).errors(posterior))
    if scales := log_scales(name):
        return _error(np.dstack([scale.errors(posterior) for scale in scales]))
    if (reference := POSTERIORS[name].reference) and database:
        draws = database.reference(reference)
        ours = scalars(posterior, {key.partition("[")[0] for key in draws})
        return difference([ours[key] for key in draws], list(draws.values()))
    return np.nan
