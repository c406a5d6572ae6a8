"""ESS, R-hat and error against a reference, the same way for every sampler."""

import warnings
from collections.abc import Iterable
from typing import Any

import arviz as az
import numpy as np
import xarray as xr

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


def _each(function: Any, columns: Iterable[np.ndarray], **options: Any) -> np.ndarray:
    data = xr.Dataset({"x": (("chain", "draw", "parameter"), np.dstack(list(columns)))})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(data, **options)["x"].to_numpy()


def convergence(posterior: Any, names: Iterable[str]) -> tuple[float, float]:
    """Return the smallest bulk or tail ESS, and the largest R-hat."""
    columns = list(scalars(posterior, names).values())
    bulk = _each(az.ess, columns, method="bulk")
    tail = _each(az.ess, columns, method="tail", prob=(0.05, 0.95))
    return float(np.nanmin([bulk, tail])), float(np.nanmax(_each(az.rhat, columns)))


def _moments(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return each mean and then each variance, and their Monte Carlo standard errors."""
    series = columns + [(column - column.mean()) ** 2 for column in columns]
    return np.array([s.mean() for s in series]), _each(az.mcse, series, method="mean")


def reference_error(name: str, posterior: Any, database: PosteriorDB | None) -> float:
    """Return the largest error of a mean or a variance in standard errors, or NaN if unknown."""
    reference = POSTERIORS[name].reference
    if name == "stiff_gaussian":
        columns = list(scalars(posterior, ["x"]).values())
        truth, truth_error = np.r_[np.ones(100), np.diag(stiff_covariance())], np.zeros(200)
    elif reference and database:
        draws = database.reference(reference)
        ours = scalars(posterior, {key.partition("[")[0] for key in draws})
        columns = [ours[key] for key in draws]
        truth, truth_error = _moments(list(draws.values()))
    else:
        return np.nan
    estimate, error = _moments(columns)
    return float(np.max(np.abs(estimate - truth) / np.hypot(error, truth_error)))
