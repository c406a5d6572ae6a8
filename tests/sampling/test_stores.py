"""Zarr's kinds of store, and a result whose store has gone."""

import os
import shutil

import numpy as np
import pymc as pm
import pytest
import zarr

from pymc_mala import MALA
from pymc_mala._compat.zarr import open_files
from pymc_mala._sampling.runners import ThreadRunner
from pymc_mala._sampling.store import groups, lock
from tests.harness import run_fast
from tests.sampling.runs import CALL, assert_same_run, open_with_xarray

pytestmark = pytest.mark.slow

OLD = zarr.__version__.startswith("2.")
Local = zarr.storage.DirectoryStore if OLD else zarr.storage.LocalStore


def in_obstore(path):
    obstore = pytest.importorskip("obstore.store")
    return zarr.storage.ObjectStore(obstore.LocalStore(path) if path else obstore.MemoryStore())


class Subclass(Local):
    pass


KINDS = {"subclass": lambda path: Subclass(str(path))}
if OLD:
    KINDS["wrapper"] = lambda path: zarr.storage.KVStore(Local(str(path)))
    KINDS["cache"] = lambda path: zarr.storage.LRUStoreCache(Local(str(path)), 2**24)
else:
    KINDS["wrapper"] = lambda path: zarr.storage.WrapperStore(Local(path))
    KINDS["prefix"] = lambda path: zarr.storage.StorePath(KINDS["wrapper"](path.parent), path.name)
    KINDS["obstore"] = in_obstore
    KINDS["obstore in memory"] = lambda path: in_obstore(None)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_resumes_and_takes_its_folders_lock(step, whole, tmp_path, kind):
    store = KINDS[kind](tmp_path)
    run_fast(step, 50, store=store, **CALL)
    assert_same_run(run_fast(step, 300, store=store, **CALL), whole)
    if "memory" not in kind:
        assert_same_run(open_with_xarray(tmp_path), whole)
        held = lock.Lock(open_files(tmp_path))
        with pytest.raises(ValueError, match="is locked"):
            run_fast(step, 300, store=store, **CALL)
        held.release()


def test_a_wrapped_zip_is_refused_by_name(tmp_path):
    wrapper = zarr.storage.KVStore if OLD else zarr.storage.WrapperStore
    with pytest.raises(ValueError, match="cannot be a ZipStore"):
        open_files(wrapper(zarr.storage.ZipStore(tmp_path / "run.zip", mode="w")))


@pytest.mark.parametrize("local", [False, True])
def test_a_read_only_store_gives_what_it_has(step, whole, tmp_path, local, monkeypatch):
    url = f"{'file' if local else 'memory'}://{tmp_path}/run"
    if OLD:
        writable, read_only = (zarr.storage.FSStore(url, mode=mode) for mode in "wr")
    else:
        writable, read_only = (zarr.storage.FsspecStore.from_url(url, read_only=x) for x in (0, 1))
    with pytest.raises(ValueError, match="is read-only, and holds no run"):
        run_fast(step, 300, store=read_only, **CALL)
    assert not os.listdir(tmp_path)
    run_fast(step, 300, store=writable, **CALL)
    monkeypatch.setattr(ThreadRunner, "submit", None)
    assert_same_run(run_fast(step, 300, store=read_only, **CALL), whole)
    with pytest.raises(ValueError, match="is read-only, and holds 300 draws"):
        run_fast(step, 301, store=read_only, **CALL)


def test_every_file_is_synced_whatever_zarr_is_set_to(step, tmp_path, monkeypatch):
    synced, fsync = set(), os.fsync
    monkeypatch.setattr(os, "fsync", lambda file: synced.add(os.fstat(file).st_ino) or fsync(file))
    if not OLD:  # so no pipeline of zarr's can be in use
        monkeypatch.setitem(zarr.config.config["codec_pipeline"], "path", "none.AtAll")
    run_fast(step, 5, store=Local(str(tmp_path)), **CALL)
    assert {file.stat().st_ino for file in tmp_path.rglob("*") if file.name != "lock"} <= synced


@pytest.mark.parametrize("fate", ["deleted", "moved", "reused", "rolled back"])
def test_a_result_whose_store_has_gone_says_so(step, whole, tmp_path, fate):
    path, call = tmp_path / "run.zarr", CALL | {"store": tmp_path / "run.zarr"}
    found, loaded = (run_fast(step, 300, **call) for _ in range(2))
    loaded = loaded.load()
    path.rename(tmp_path / "moved") if fate == "moved" else shutil.rmtree(path)
    if fate == "reused":
        run_fast(step, 300, **call, random_seed=2)
    elif fate == "rolled back":
        run_fast(step, 299, **call)
    for group, name in ("posterior", "effect"), ("sample_stats", "lp"):
        with pytest.raises(ValueError, match=r"store .*run\.zarr no longer holds"):
            found[group][name].to_numpy()
    assert_same_run(loaded, whole)


def test_a_result_follows_no_change_of_folder(step, whole, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = run_fast(step, 300, store=Local("run.zarr"), **CALL)
    monkeypatch.chdir(tmp_path.parent)
    assert_same_run(found, whole)


def test_any_index_reads_across_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(groups, "_CHUNK_VALUES", 32)
    monkeypatch.setattr(groups, "_WIDE_ROWS", 8)
    with pm.Model():
        pm.Normal("x", shape=(3, 7))
        step = MALA()
    expected = run_fast(step, 30, tune=5).posterior["x"]
    for draws in 13, 30:
        found = run_fast(step, draws, tune=5, store=tmp_path).posterior["x"]
    keys = [(2, 29, 1, 6), ([3, 0, 0], slice(None, None, -3)), (1, [], 2), (..., [2, 0], [6, 1, 1])]
    for key in [*keys, ...]:
        np.testing.assert_array_equal(found[key], expected[key], strict=True)
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "posterior/x", mode="r"), expected)
