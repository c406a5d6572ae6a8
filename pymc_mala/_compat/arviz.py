"""ArviZ 0.23 and ArviZ 1, behind one interface."""

import datetime
import functools
import importlib.metadata
import os
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pymc_mala._compat.threads import own_warnings

_version = functools.cache(importlib.metadata.version)
_LEGACY = _version("arviz").startswith("0.")
_TAILS = 0.05, 0.95  # the quantiles of the tail ESS, for which the two versions' defaults differ

# What pm.sample returns. PyMC 5 has imported ArviZ already.
if TYPE_CHECKING or not _LEGACY:
    from xarray import DataTree as InferenceData
else:
    from arviz import InferenceData

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Arrays = Mapping[str, np.ndarray]
Dims = Mapping[str, Sequence[str | None]]
Coords = Mapping[str, ArrayLike]


def _arviz() -> ModuleType:
    """Import ArviZ on first use: it takes seconds, and version 1 imports JAX if it is installed."""
    return importlib.import_module("arviz")


def _base() -> ModuleType:
    return importlib.import_module("arviz_base")


def _index_origin() -> int:
    """Return where ArviZ counts from. Only its module or an ``arvizrc`` can have changed that."""
    home = Path(os.path.expanduser("~"))
    config = Path(os.environ.get("XDG_CONFIG_HOME", home / ".config"))
    folders = ".", os.environ.get("ARVIZ_DATA", "."), config / "arviz", home / ".arviz"
    is_set = any(os.path.exists(Path(folder, "arvizrc")) for folder in folders)
    return _base().rcParams["data.index_origin"] if is_set or "arviz_base" in sys.modules else 0


def group(
    arrays: Arrays, leading: Sequence[str], dims: Dims, coords: Coords, attrs: Mapping[str, object]
) -> xr.Dataset:
    """Return what ArviZ's ``dict_to_dataset`` does for PyMC."""
    labels = {"dims": dict(dims), "coords": dict(coords), "attrs": dict(attrs)}
    if _LEGACY:
        with own_warnings("ignore", UserWarning, "More chains"):  # it guesses that axes are swapped
            return _arviz().dict_to_dataset(
                dict(arrays), library=pm, default_dims=list(leading), **labels
            )
    # PyMC 6 does not import ArviZ, and importing arviz_base takes 0.7 s, where a small model's
    # whole run takes 0.3 to 1 s. So plain cases are built here, and tests compare the two.
    with suppress(ValueError, TypeError):  # ArviZ mends the rest, or says what is wrong
        return _plain_group(arrays, leading, dims, coords).assign_attrs(attrs)
    with own_warnings("ignore", UserWarning, "Found chain dimension"):
        return _base().dict_to_dataset(
            dict(arrays), inference_library=pm, sample_dims=list(leading), **labels
        )


def _plain_group(arrays: Arrays, leading: Sequence[str], dims: Dims, coords: Coords) -> xr.Dataset:
    variables, labels, origin = {}, {}, _index_origin()
    for name, values in arrays.items():
        rest = range(np.ndim(values) - len(leading))
        named = dims.get(name) or [f"{name}_dim_{axis}" for axis in rest]
        own = [*leading, *filter(None, named)]
        if None in named or not isinstance(values, np.ndarray):
            raise ValueError("ArviZ names such dims, and converts such values")
        variables[name] = xr.Variable(own, values)
        for dim, length in zip(own, values.shape, strict=True):
            if dim not in labels:
                given = coords[dim] if dim in coords else np.arange(origin, origin + length)
                if not isinstance(given, np.ndarray | list):
                    raise ValueError("An index of pandas or xarray has more than its labels")
                labels[dim] = (dim, np.array(given))
    attrs = {
        "created_at": datetime.datetime.now(datetime.UTC).isoformat(),
        "creation_library": "ArviZ",
        "creation_library_version": _version("arviz_base"),
        "creation_library_language": "Python",
        "sample_dims": list(leading),
        "inference_library": "pymc",
        "inference_library_version": _version("pymc"),
    }
    return xr.Dataset(variables, labels, attrs)


def data_groups(arrays: Mapping[str, Arrays], dims: Dims, coords: Coords) -> dict[str, xr.Dataset]:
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


def container(groups: Mapping[str, xr.Dataset]) -> InferenceData:
    """Return an InferenceData for PyMC 5, and a DataTree for PyMC 6."""
    if _LEGACY:
        return InferenceData(save_warmup=True, **groups)
    return xr.DataTree.from_dict(dict(groups))


def datasets(idata: InferenceData) -> dict[str, xr.Dataset]:
    """Return the groups of an InferenceData or a DataTree."""
    if isinstance(idata, xr.DataTree):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def bulk_ess(posterior: xr.Dataset) -> xr.Dataset:
    return _arviz().ess(posterior, method="bulk")


def tail_ess(posterior: xr.Dataset) -> xr.Dataset:
    return _arviz().ess(posterior, method="tail", prob=_TAILS)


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
    options: dict[str, object] = {"backend": "matplotlib"}
    if _LEGACY:
        options["show"] = False
        az.plot_trace(data, axes=axes[None, :2], compact=False, **options)
        az.plot_autocorr(data, max_lag=max_lag, combined=True, ax=axes[2], **options)
        az.plot_ess(data, kind="evolution", ax=axes[3], **options)
        return

    def on(axis: "Axes", **aes: list[str]) -> dict[str, object]:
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
    az.plot_ess_evolution(tree, stats={"ess_tail": {"prob": _TAILS}}, **on(axes[3]))
    axes[3].legend([Line2D([], [], color=color) for color in ("C0", "C1")], ["bulk", "tail"])
