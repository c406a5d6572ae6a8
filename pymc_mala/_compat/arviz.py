"""ArviZ 0.23 and ArviZ 1, behind one interface."""

import datetime
import functools
import importlib.metadata
import os
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

_LEGACY = importlib.metadata.version("arviz").startswith("0.")


def _arviz() -> Any:
    """Import ArviZ on first use: it takes seconds, and version 1 imports JAX if it is installed."""
    return importlib.import_module("arviz")


@functools.cache
def _version(package: str) -> str:
    return importlib.metadata.version(package)


def _base() -> Any:
    return importlib.import_module("arviz" if _LEGACY else "arviz_base")


def _index_origin() -> int:
    """Return where ArviZ counts from. Only its module or an ``arvizrc`` can have changed that."""
    home = Path(os.path.expanduser("~"))
    config = Path(os.environ.get("XDG_CONFIG_HOME", home / ".config"))
    folders = ".", os.environ.get("ARVIZ_DATA", "."), config / "arviz", home / ".arviz"
    is_set = any(os.path.exists(Path(folder, "arvizrc")) for folder in folders)
    if _LEGACY or is_set or "arviz_base" in sys.modules:
        return _base().rcParams["data.index_origin"]
    return 0


def group(
    arrays: Mapping[str, Any],
    leading: Sequence[str],
    dims: Mapping[str, Sequence[Any]],
    coords: Mapping[str, Any],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    """Return what ArviZ's ``dict_to_dataset`` does for PyMC, but directly if the case is plain."""
    own: dict[str, Any] = {"created_at": datetime.datetime.now(datetime.UTC).isoformat()}
    if _LEGACY:
        own["arviz_version"] = _version("arviz")
    else:
        own |= {"creation_library": "ArviZ", "creation_library_version": _version("arviz_base")}
        own |= {"creation_library_language": "Python", "sample_dims": list(leading)}
    own |= {"inference_library": "pymc", "inference_library_version": _version("pymc"), **attrs}
    with suppress(ValueError, TypeError):  # ArviZ mends the rest, or says what is wrong
        return _plain_group(arrays, leading, dims, coords, own)
    options = {"default_dims" if _LEGACY else "sample_dims": list(leading)}
    found = _base().dict_to_dataset(dict(arrays), dims=dict(dims), coords=dict(coords), **options)
    return found.assign_attrs(own)


def _plain_group(
    arrays: Mapping[str, Any],
    leading: Sequence[str],
    dims: Mapping[str, Sequence[Any]],
    coords: Mapping[str, Any],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    variables, labels, origin = {}, {}, _index_origin()
    for name, values in arrays.items():
        rest = range(np.ndim(values) - len(leading))
        own = [*leading, *(dims.get(name) or [f"{name}_dim_{axis}" for axis in rest])]
        if None in own or not isinstance(values, np.ndarray):
            raise ValueError("ArviZ's versions differ over this")
        variables[name] = xr.Variable(own, values)
        for dim, length in zip(own, values.shape, strict=True):
            if dim not in labels:
                given = coords[dim] if dim in coords else np.arange(origin, origin + length)
                if not isinstance(given, np.ndarray | list):
                    raise ValueError("An index of pandas or xarray has more than its labels")
                labels[dim] = (dim, np.array(given))
    return xr.Dataset(variables, labels, attrs)


def data_groups(
    arrays: Mapping[str, Mapping[str, Any]],
    dims: Mapping[str, Sequence[Any]],
    coords: Mapping[str, Any],
) -> dict[str, xr.Dataset]:
    """Return the groups of observed and constant data, as PyMC does."""
    observed, constant = dict(arrays["observed_data"]), arrays["constant_data"]
    if _LEGACY:
        observed = {k: np.atleast_1d(v) if np.ndim(v) == 0 else v for k, v in observed.items()}
    groups = {"observed_data": group(observed, (), dims, coords, {})}
    if constant:
        found = group(constant, (), dims, coords, {})
        scalars = [f"{name}_dim_0" for name, value in constant.items() if np.ndim(value) == 0]
        groups["constant_data"] = found.squeeze([d for d in scalars if d in found.dims], drop=True)
    return groups


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """Return an InferenceData for PyMC 5, and a DataTree for PyMC 6."""
    if _LEGACY:
        return _arviz().InferenceData(save_warmup=True, **groups)
    return xr.DataTree.from_dict(dict(groups))


def bulk_ess(posterior: xr.Dataset) -> xr.Dataset:
    return _arviz().ess(posterior, method="bulk")


def tail_ess(posterior: xr.Dataset) -> xr.Dataset:
    """Return the ESS of the 5% and 95% quantiles. The two versions' defaults differ."""
    return _arviz().ess(posterior, method="tail", prob=(0.05, 0.95))


def r_hat(posterior: xr.Dataset) -> xr.Dataset:
    return _arviz().rhat(posterior)


def plot_parameter(draws: np.ndarray, axes: np.ndarray) -> None:
    """Draw a scalar's density, trace, autocorrelation and ESS growth on four matplotlib axes."""
    from matplotlib.lines import Line2D  # slow to import, and needed only here

    az = _arviz()
    data = xr.Dataset(
        {"x": (("chain", "draw"), draws)},  # ArviZ reads a user's name as a path, or as TeX
        coords={"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])},
    )
    max_lag = min(50, draws.shape[1] - 1)
    options: dict[str, Any] = {"backend": "matplotlib"}
    if _LEGACY:
        options["show"] = False
        az.plot_trace(data, axes=axes[None, :2], compact=False, **options)
        az.plot_autocorr(data, max_lag=max_lag, combined=True, ax=axes[2], **options)
        az.plot_ess(data, kind="evolution", ax=axes[3], **options)
        return

    def on(axis: Any, **aes: Any) -> dict[str, Any]:
        parts = {
            "figure": np.array(axis.figure, dtype=object),
            "plot": np.array(axis, dtype=object),
        }
        layout = xr.DataTree(xr.Dataset({key: ((), part) for key, part in parts.items()}))
        return {"plot_collection": az.PlotCollection(data, layout, aes=aes, **options), **options}

    tree = xr.DataTree.from_dict({"posterior": data})
    plain = {"credible_interval": False, "point_estimate": False, "point_estimate_text": False}
    plain["remove_axis"] = False
    az.plot_dist(tree, sample_dims=["draw"], visuals=plain, **on(axes[0], color=["chain"]))
    az.plot_trace(tree, **on(axes[1], color=["chain"]))
    visuals = {"credible_interval": False}  # it follows max_lag, not the number of draws
    az.plot_autocorr(tree, max_lag=max_lag, visuals=visuals, **on(axes[2], color=["chain"]))
    az.plot_ess_evolution(tree, **on(axes[3]))
    axes[3].legend([Line2D([], [], color=color) for color in ("C0", "C1")], ["bulk", "tail"])
