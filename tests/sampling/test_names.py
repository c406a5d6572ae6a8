"""A store holds any name and any labels that PyMC accepts."""

import datetime
import decimal
import errno
import os
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
import zarr

from pymc_mala import MALA
from pymc_mala._sampling.store.keys import KeyRules
from pymc_mala._storage import migrations
from tests.harness import run_fast
from tests.sampling.runs import assert_same_run, groups, open_with_xarray

pytestmark = pytest.mark.slow

CALL = {"tune": 0, "chains": 1}
PLAIN = ["x", "X", "Draw", "a%5Cb", "50%", "a::b", "b[0]", "b*", "nul", "end.", "σ", "Σ", "\u00e9"]
ODD = [
    "a\\b",
    "e\u0301",
    "n" * 300,
    "n" * 299 + "m",
    "語" * 100,
    "..",
    ".zattrs",
    "zarr.json",
    "\0",
]


def build_step(names):
    with pm.Model():
        first = pm.Normal(names[0])
        for index, name in enumerate(names[1:]):
            pm.Deterministic(name, first + index + (np.arange(2) if len(name) == 300 else 1))
        return MALA(step_size=1.0, steps_per_draw=1)


@pytest.fixture(scope="module")
def named():
    step = build_step(PLAIN + ODD)
    return step, run_fast(step, 10, **CALL)


def assert_stored(step, expected, where):
    """Check a run that grows, and return what xarray reads, with each name's key."""
    for draws in 5, 10:
        with pytest.warns(UserWarning, match=r"cannot hold some names.*'a\\\\b'"):
            found = run_fast(step, draws, store=where, **CALL)
    assert_same_run(found, expected)
    read = open_with_xarray(where).posterior.to_dataset()
    keys = {array.attrs.get("pymc_mala_name", key): key for key, array in read.items()}
    for name, values in groups(expected)["posterior"].items():
        np.testing.assert_array_equal(read[keys[name]].values, values.values, strict=True)
    return keys


def test_any_name_is_stored_and_most_are_their_own_keys(named, tmp_path):
    (tmp_path / "a").touch()
    if (tmp_path / "A").exists():
        pytest.skip("This file system ignores case.")
    keys = assert_stored(*named, tmp_path / "run")
    assert [name for name in PLAIN + ODD if keys[name] == name] == PLAIN


def ignoring_case():
    if zarr.__version__.startswith("2."):

        class Keys(zarr.storage.KVStore):
            def __getitem__(self, key):
                return super().__getitem__(key.casefold())

            def get(self, key, default=None):
                return super().get(key.casefold(), default)

            def __setitem__(self, key, value):
                super().__setitem__(key.casefold(), value)

            def __contains__(self, key):
                return super().__contains__(key.casefold())

            def listdir(self, path=""):
                under = f"{path}/".casefold().lstrip("/")
                return [k.removeprefix(under).split("/")[0] for k in self if k.startswith(under)]

        return Keys({})

    class Store(zarr.storage.MemoryStore):
        async def get(self, key, *arguments, **options):
            return await super().get(key.casefold(), *arguments, **options)

        async def set(self, key, *arguments, **options):
            await super().set(key.casefold(), *arguments, **options)

        def list_dir(self, prefix):
            return super().list_dir(prefix.casefold())

    return Store()


def test_a_store_that_ignores_case(named):
    keys = assert_stored(*named, ignoring_case())
    assert [name for name in PLAIN if keys[name] != name] == ["X", "Draw", "Σ"]


def test_a_store_behind_fsspec(named, tmp_path):
    url, old = f"memory://{tmp_path.name}", zarr.__version__.startswith("2.")
    where = zarr.storage.FSStore(url) if old else zarr.storage.FsspecStore.from_url(url)
    keys = assert_stored(*named, where)
    assert [keys["b[0]"], keys["b*"]] == (["b%5B0]", "b%2A"] if old else ["b[0]", "b*"])


def test_a_drive_that_refuses_what_windows_does(named, tmp_path, monkeypatch):
    replace = os.replace

    def refuse(source, destination):
        parts = destination.relative_to(tmp_path).parts
        if any(set(part) & set('<>:"|?*') or part.endswith(".") or part == "nul" for part in parts):
            raise OSError(errno.EINVAL, "Invalid argument")
        replace(source, destination)

    monkeypatch.setattr(os, "replace", refuse)
    keys = assert_stored(*named, tmp_path)
    assert [keys[name] for name in ("a::b", "nul", "end.")] == ["a%3A%3Ab", "%6Eul", "end%2E"]


def test_a_name_that_is_anothers_key():
    rules, names = KeyRules(ignores_case=True, like_windows=True), ["", "a/b", "a%2fb", "n" * 300]
    for _ in range(3):
        keys = rules.keys(names)
        assert len({key.lower() for key in keys.values()} - {""}) == len(names)
        names = list({*names, *keys.values()})


def test_format_1_keeps_its_keys_and_says_if_two_names_shared_one():
    arrays = [{"group": "posterior", "name": name} for name in ("a\\b", ".c/d", "a%5Cb")]
    found = migrations.store_record({"arrays": arrays[:2]}, 1)["arrays"]
    assert [array["key"] for array in found] == ["a%5Cb", "%2Ec%2Fd"]
    with pytest.raises(ValueError, match="'a%5Cb' one array"):
        migrations.store_record({"arrays": arrays}, 1)


DAYS = pd.date_range("2024-02-28", periods=2)
KEPT = {
    "text": ["a", "é"],
    "whole": [3, 2**40],
    "real": [0.1, 2.0],
    "flag": [True, False],
    "bytes": [b"a", b"bc"],
    "day": DAYS,
    "time": list(DAYS.to_pydatetime()),
    "span": pd.to_timedelta([1, 2], unit="h"),
    "category": pd.Categorical(["b", "a"]),
    "objects": np.array([1, 2], dtype=object),
}
CHANGED = {
    "clock": [datetime.time(1), datetime.time(2)],
    "date": list(DAYS.date),
    "decimal": [decimal.Decimal(1), decimal.Decimal(2)],
    "interval": pd.interval_range(0, 2),
    "missing": ["a", None],
    "period": DAYS.to_period("D"),
    "zoned": DAYS.tz_localize("Europe/Paris"),
}


def test_labels_keep_their_types_or_are_named_in_a_warning(tmp_path):
    with pm.Model(coords=KEPT | CHANGED):
        x = pm.Normal("x", shape=2)
        for dim in KEPT | CHANGED:
            pm.Deterministic(f"by_{dim}", x + 1, dims=dim)
        step = MALA(step_size=1.0, steps_per_draw=1)
    expected = run_fast(step, 5, **CALL).posterior
    for _ in "new", "reopened":
        with pytest.warns(UserWarning, match="predict from the prior") as caught:
            found = run_fast(step, 5, store=tmp_path, **CALL).posterior
        assert any(f"coords {list(CHANGED)}," in str(each.message) for each in caught)
        for dim in KEPT | CHANGED:
            pd.testing.assert_index_equal(found.indexes[dim], expected.indexes[dim])
    read = open_with_xarray(tmp_path).posterior
    for dim in KEPT:
        assert list(read.indexes[dim]) == list(expected.indexes[dim])
        assert read.indexes[dim].inferred_type == expected.indexes[dim].inferred_type


@pytest.mark.parametrize("dim", ["day", "date"])
def test_predictions_from_a_reopened_store_are_those_from_memory(tmp_path, dim):
    with pm.Model(coords={dim: (KEPT | CHANGED)[dim]}) as model:
        pm.Normal("y", pm.Normal("x", dims=dim), 0.1, observed=[5.0, 6.0], dims=dim)
        step = MALA(step_size=0.1, steps_per_draw=1)

    def predict(idata):
        options = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
        found = pm.sample_posterior_predictive(idata, model, random_seed=1, **options)
        return found.posterior_predictive["y"].values

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run_fast(step, 5, store=tmp_path, **CALL)
        reopened = run_fast(step, 5, store=tmp_path, **CALL)
    assert any("Zarr has no type" in str(each.message) for each in caught) == (dim in CHANGED)
    expected = predict(run_fast(step, 5, **CALL))
    np.testing.assert_array_equal(predict(reopened), expected)
    read = xr.Dataset(open_with_xarray(tmp_path).posterior.data_vars)
    if dim in CHANGED:  # as the warning advises
        read = read.assign_coords({dim: list(model.coords[dim])})
    np.testing.assert_array_equal(predict(read), expected)
