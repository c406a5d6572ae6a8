"""The scalar parameters of a posterior, with the ESS and R-hat of each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_mala._diagnostics import convergence

_FEWEST_DRAWS = 4  # that can be measured


class Parameter(NamedTuple):
    """One scalar of a variable, or of the real or the imaginary part of one."""

    variable: str
    part: str
    column: int

    def name(self, posterior: xr.Dataset) -> str:
        return element_name(self.variable + self.part, posterior[self.variable], self.column)

    def draws(self, posterior: xr.Dataset) -> np.ndarray:
        """Return an array of (chain, draw)."""
        return _filled(_real_parts(posterior[self.variable].variable)[self.part], [self.column])[0]


class Parameters(NamedTuple):
    """The parameters that vary, and their measures. One that cannot be computed is NaN."""

    each: list[Parameter]
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    r_hat: np.ndarray
    unjudged: list[str]  # the variables that hold anything but finite numbers


def measure_parameters(posterior: xr.Dataset, var_names: str | Sequence[str] | None) -> Parameters:
    """Measure every scalar of these variables but constants, such as a correlation's diagonal."""
    known = [str(name) for name in posterior]
    names = known if var_names is None else [var_names] if isinstance(var_names, str) else var_names
    if var_names is not None and not (len(names) and set(names) <= set(known)):
        raise ValueError(f"`var_names` is {list(names)}, and the posterior has {known}.")
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    step = max(1, convergence.MEASURED_VALUES // (chains * draws))
    each, unjudged, measured = [], [], [np.empty((3, 0))]
    for name in dict.fromkeys(names):
        parts = _real_parts(posterior.variables[name])
        if not parts or not all(np.isfinite(flat).all() for flat in parts.values()):
            unjudged.append(name)
        for part, flat in parts.items():
            for start in range(0, flat.shape[2], step):
                columns = _filled(flat, slice(start, start + step))
                low, high = columns.min(axis=(1, 2)), columns.max(axis=(1, 2))
                varying = np.flatnonzero(high - low > 1e-14 * np.maximum(high, -low))
                each += [Parameter(name, part, start + column) for column in varying.tolist()]
                if len(varying) and draws >= _FEWEST_DRAWS:
                    measured.append(convergence.measures(columns[varying]))
                else:
                    measured.append(np.full((3, len(varying)), np.nan))
    bulk, tail, r_hat = np.concatenate(measured, axis=1)
    return Parameters(each, bulk, tail, r_hat if chains > 1 else r_hat * np.nan, unjudged)


def element_name(name: str, variable: xr.DataArray, column: int) -> str:
    """Return a name with the labels of the element at a flat position."""
    dims = [dim for dim in variable.dims if dim not in ("chain", "draw")]
    index = np.unravel_index(column, [variable.sizes[dim] for dim in dims])
    labels = [str(variable[dim].to_numpy()[i]) for dim, i in zip(dims, index, strict=True)]
    return f"{name}[{', '.join(labels)}]" if dims else name


def _real_parts(variable: xr.Variable) -> dict[str, np.ndarray]:
    """Return arrays of (chain, draw, column)."""
    values = variable.transpose("chain", "draw", ...).to_numpy()
    flat = values.reshape(*values.shape[:2], -1)
    if flat.dtype.kind == "c":
        return {".real": flat.real, ".imag": flat.imag}
    return {"": flat} if flat.dtype.kind in "biuf" else {}


def _filled(flat: np.ndarray, which: slice | list[int]) -> np.ndarray:
    """Return (column, chain, draw), with NaN at the median and an infinity at the nearer end."""
    columns = np.moveaxis(flat[..., which], 2, 0).astype(float, "C")
    for column in np.flatnonzero(~np.isfinite(columns).all(axis=(1, 2))):
        draws = columns[column]
        finite = draws[np.isfinite(draws)]
        low, middle, high = np.quantile(finite, [0, 0.5, 1]) if finite.size else (0, 0, 0)
        np.nan_to_num(draws, copy=False, nan=middle, posinf=high, neginf=low)
    return columns
