"""ArviZ 0.23 and ArviZ 1, behind one interface."""

import importlib.metadata
from typing import Any

import numpy as np
import xarray as xr

_LEGACY = importlib.metadata.version("arviz").startswith("0.")


def _arviz() -> Any:
    """Import ArviZ on first use: it takes seconds, and version 1 imports JAX if it is installed."""
    return importlib.import_module("arviz")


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
