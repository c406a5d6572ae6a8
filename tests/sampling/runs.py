"""A model, and ways to look at a run, that the tests of this folder share."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
import zarr
from packaging.version import Version

Y = np.random.default_rng(0).normal(size=40)
# A short run that has every group.
CALL = {"tune": 120, "chains": 2, "discard_tuned_samples": False}


def build_model(y=Y, prior=pm.HalfNormal, scale=1.0, shift=0, labels=("u", "v")):
    with pm.Model(coords={"group": labels, "row": np.arange(40)}) as model:
        index = pm.Data("index", np.arange(40) % 2, dims="row")
        effect, sigma = pm.Normal("effect", 0, scale, dims="group"), prior("sigma", 1)
        mean = pm.Deterministic("mean", effect[index], dims="row")
        pm.Deterministic("larger", effect[shift] > effect[1 - shift])
        pm.Normal("y", mean, sigma, observed=y, dims="row")
    return model


def groups(idata):
    names = idata.children if isinstance(idata, xr.DataTree) else idata.groups()
    return {name: xr.Dataset(dict(idata[name].data_vars)) for name in names}


def assert_same_run(found, expected):
    """Check every group bit for bit, with its dims, coords and types."""
    found, expected = groups(found), groups(expected)
    assert found.keys() == expected.keys()
    for name, group in expected.items():
        xr.testing.assert_equal(found[name], group)
        assert dict(found[name].dtypes) == dict(group.dtypes)


def assert_start_of_run(found, expected):
    """Check that each group holds the first draws of the whole run. Return how many, in all."""
    found, expected = groups(found), groups(expected)
    for name, group in found.items():
        if "draw" in group.dims:
            part = expected[name].sel(chain=group["chain"]).isel(draw=slice(group.sizes["draw"]))
            xr.testing.assert_equal(group, part)
    return sum(group.sizes["draw"] for name, group in found.items() if name.endswith("posterior"))


def contents(folder):
    """Return all that a folder holds, with the times at which it was written."""
    files = [path for path in folder.rglob("*") if path.is_file()]
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def open_with_xarray(store):
    if zarr.__version__.startswith("2.") and Version(xr.__version__) >= Version("2026.4"):
        pytest.skip("This xarray cannot read with zarr 2. The test extra installs one that can.")
    return xr.open_datatree(store, engine="zarr")
