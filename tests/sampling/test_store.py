"""A stored run: what it holds, and how it resumes and grows."""

import errno
import itertools
import os
import pickle
import shutil
import signal
import sys
import threading
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import zarr

from pymc_mala import MALA, KineticMALA, diagnose
from pymc_mala._chain.chain import Chain
from pymc_mala._sampling import runners
from pymc_mala._sampling.runners import ThreadRunner
from pymc_mala._sampling.store import groups as stored_groups
from pymc_mala._sampling.store import npz, rows, trace
from tests.data import write_store
from tests.harness import assert_moments, normals, python_normal, run, run_fast
from tests.sampling.runs import (
    CALL,
    assert_same_run,
    assert_start_of_run,
    contents,
    groups,
    open_with_xarray,
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture
def begun(monkeypatch):
    """The number of draws that each segment in this process began at."""
    starts, run_segment = [], runners.run_segment

    def spy(compiled, segment, *rest):
        starts.append(segment.start.done)
        return run_segment(compiled, segment, *rest)

    monkeypatch.setattr("pymc_mala._sampling.runners.run_segment", spy)
    return starts


@pytest.mark.parametrize("discard", [True, False])
def test_result_and_store_are_those_of_a_run_in_memory(step, path, discard):
    call = CALL | {"discard_tuned_samples": discard}
    found, expected = run_fast(step, 100, store=str(path), **call), run_fast(step, 100, **call)
    assert type(found) is type(expected)
    assert_same_run(found, expected)
    assert found.posterior.attrs.keys() == expected.posterior.attrs.keys()
    assert found.posterior.attrs["tuning_steps"] == 120
    assert diagnose(found).chains == diagnose(expected).chains
    tree = open_with_xarray(path)
    assert_same_run(tree, expected)
    assert tree.posterior.attrs["sampling_time"] == found.posterior.attrs["sampling_time"] > 0


@pytest.mark.slow
def test_segments_may_end_anywhere_even_in_a_draw(model, path, monkeypatch, method, begun):
    monkeypatch.setattr(trace, "_SEGMENT_SECONDS", 0.0)
    step, call = method(model=model, steps_per_draw=3), CALL | {"tune": 40, "chains": 1}
    found = run_fast(step, 10, store=path, **call)
    assert len(begun) > len(set(begun)) == 50
    assert_same_run(found, run_fast(step, 10, **call))


def test_labels_that_change_in_warmup_are_those_of_pm_sample(
    step, model, path, monkeypatch, frequent_saves
):
    enter = Chain._run

    def relabel(chain, *arguments):
        if chain.is_tuning:
            chain.warmup_stats["target_accept"] = 1 - 1 / (1 + chain.warmup.plan.end)
        return enter(chain, *arguments)

    monkeypatch.setattr(Chain, "_run", relabel)
    expected = run(step, 10, model=model, **CALL).warmup_sample_stats["target_accept"]
    assert len(np.unique(expected)) > 2
    for where in None, path:
        found = run_fast(step, 10, store=where, **CALL).warmup_sample_stats["target_accept"]
        np.testing.assert_array_equal(found, expected)


@pytest.mark.slow
def test_a_run_is_extended_with_no_new_warmup(step, whole, path, begun, frequent_saves):
    short = run_fast(step, 70, store=path, **CALL)
    begun.clear()
    later = CALL | {"random_seed": None, "tune": None, "chains": None, "cores": 2}
    assert_same_run(run_fast(step, 300, store=path, **later), whole)
    assert min(begun) == 120 + 70
    assert assert_start_of_run(short, whole) == 120 + 70  # read only now


def test_a_finished_run_returns_with_no_work(step, whole, path, begun):
    run_fast(step, 300, store=path, **CALL)
    before = contents(path)
    begun.clear()
    assert_same_run(run_fast(step, 300, store=path, **CALL), whole)
    assert assert_start_of_run(run_fast(step, 20, store=path, **CALL), whole) == 120 + 20
    assert not begun
    assert contents(path) == before


@pytest.mark.slow
@pytest.mark.parametrize("seed", [None, np.random.Generator(np.random.Philox([1, 2]))])
def test_the_stored_seed_is_used(step, path, tmp_path, seed):
    run_fast(step, 10, store=path, **CALL, random_seed=seed)
    copy = shutil.copytree(path, tmp_path / "copy")
    found = run_fast(step, 30, store=path, **CALL, random_seed=None)
    assert_same_run(found, run_fast(step, 30, store=copy, **CALL, random_seed=seed))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["memory", "folder", "fsspec"])
def test_a_zarr_store_is_taken(step, whole, path, kind):
    old = zarr.__version__.startswith("2.")
    where = zarr.storage.MemoryStore()
    if kind == "folder":
        where = (zarr.storage.DirectoryStore if old else zarr.storage.LocalStore)(str(path))
    elif kind == "fsspec":
        url = f"memory://{path.parent.name}"
        where = zarr.storage.FSStore(url) if old else zarr.storage.FsspecStore.from_url(url)
    run_fast(step, 50, store=where, **CALL)
    assert_same_run(run_fast(step, 300, store=where, **CALL), whole)
    assert_same_run(open_with_xarray(where), whole)


def test_zarr_is_asked_for_by_name(step, path, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    for name in "_compat.zarr", "_sampling.store.store":
        monkeypatch.delitem(sys.modules, f"pymc_mala.{name}")
    with pytest.raises(ImportError, match=r"pymc-mala\[zarr\]"):
        run_fast(step, store=path)


@pytest.mark.slow
@pytest.mark.parametrize("writes", [0, 100, 190, 230, 330])
def test_a_full_disk_loses_nothing(step, whole, path, monkeypatch, frequent_saves, writes):
    count, replace = itertools.count(), os.replace

    def fill_up(source, destination):
        if str(path) in str(destination) and next(count) >= writes:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(source, destination)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", fill_up)
        with pytest.raises(OSError, match="No space left") as caught:
            run_fast(step, 300, store=path, **CALL)
    assert "last save" in caught.value.__notes__[0]
    monkeypatch.undo()
    assert_same_run(run_fast(step, 300, store=path, **CALL), whole)


@pytest.mark.slow
@pytest.mark.parametrize("writes", [1, 45, 150])
def test_ctrl_c_in_a_save(step, whole, path, monkeypatch, frequent_saves, begun, writes):
    count, write = itertools.count(1), rows.RowWriter._write

    def interrupt(*arguments):
        if next(count) == writes:
            signal.raise_signal(signal.SIGINT)
        write(*arguments)

    monkeypatch.setattr(rows.RowWriter, "_write", interrupt)
    so_far = run_fast(step, 300, store=path, **CALL)
    assert 0 < assert_start_of_run(so_far, whole) < 120 + 300
    begun.clear()
    assert_same_run(run_fast(step, 300, store=path, **CALL), whole)
    assert max(begun[:2]) > 0


def test_ctrl_c_in_a_warmup_that_is_not_kept(path, monkeypatch):
    calls, stopping, stop = itertools.count(), threading.Event(), ThreadRunner.stop

    def pause(x):
        if next(calls) == 150:
            os.kill(os.getpid(), signal.SIGINT)
            assert stopping.wait(timeout=120)

    def announce(runner):
        runner._stop.set()
        stopping.set()
        stop(runner)

    monkeypatch.setattr(ThreadRunner, "stop", announce)
    step = KineticMALA(model=python_normal(pause), steps_per_draw=2, multistart=False)
    call = {"tune": 300, "chains": 1}
    with pytest.raises(KeyboardInterrupt, match="goes on from here"):
        run_fast(step, 20, store=path, **call)
    found = run_fast(step, 20, store=path, **call)
    assert next(calls) < 2 * 320 + 50  # no transition was made twice
    assert_same_run(found, run_fast(step, 20, **call))


def test_a_chain_that_raised_goes_on_later(path, frequent_saves):
    broken = [True]

    def fail_far_out(x):
        if x[0] == 50 and broken:
            raise KeyError("far out")

    step = MALA(model=python_normal(fail_far_out))
    call = {"tune": 30, "chains": 3, "initvals": [{"x": [x, 0.0]} for x in (0.0, 50.0, 1.0)]}
    with pytest.raises(RuntimeError, match=r"Chain 1 failed.*The 2 that finished") as caught:
        run_fast(step, 30, store=path, **call)
    broken.clear()
    expected = run_fast(step, 30, **call)
    assert list(caught.value.idata.posterior["chain"]) == [0, 2]
    assert assert_start_of_run(caught.value.idata, expected) == 30
    assert_same_run(run_fast(step, 30, store=path, **call), expected)


@pytest.mark.slow
@pytest.mark.parametrize("where", ["processes", "client"])
def test_on_an_executor(step, whole, where, request, frequent_saves):
    memory, executor = zarr.storage.MemoryStore(), request.getfixturevalue(where)
    run_fast(step, 100, store=memory, executor=executor, **CALL)  # which no worker can reach
    assert_same_run(run_fast(step, 300, store=memory, executor=executor, **CALL), whole)


@pytest.mark.slow(pymc=5)
def test_a_dead_dask_workers_chain_goes_on_from_its_last_save(client, tmp_path, monkeypatch):
    parent, log, marker = os.getpid(), tmp_path / "calls", tmp_path / "killed"

    def die_once(x):
        if os.getpid() != parent:
            with log.open("a") as file:
                file.write(".")
            if log.stat().st_size == 350 and not marker.exists():
                marker.touch()
                os.kill(os.getpid(), signal.SIGKILL)

    monkeypatch.setattr(trace, "_SEGMENT_VALUES", 20 * 20)  # about 20 draws
    step = KineticMALA(model=python_normal(die_once), steps_per_draw=1, multistart=False)
    call = CALL | {"chains": 1}
    found = run_fast(step, 300, store=tmp_path / "run", executor=client, **call)
    assert marker.exists()
    assert 420 < log.stat().st_size < 420 + 50
    assert_same_run(found, run_fast(step, 300, **call))


@pytest.mark.slow
def test_wide_run_is_neither_held_in_memory_nor_read(path, monkeypatch):
    monkeypatch.setattr(trace, "_SEGMENT_VALUES", 2**17)
    monkeypatch.setattr(stored_groups, "_BUFFERED_VALUES", 2**17)
    size, draws = 3000, 4000
    step = MALA(model=normals(np.zeros(size), 1), step_size=0.3, steps_per_draw=1)
    call = {"tune": 0, "chains": 1}
    expected = run_fast(step, draws, **call).posterior["x"]
    tracemalloc.start()
    found = run_fast(step, draws, store=path, **call).posterior["x"]
    part = found.isel(draw=[7, 3000], x_dim_0=slice(None, None, -900)).values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < expected.nbytes / 4
    np.testing.assert_array_equal(part, expected[:, [7, 3000], ::-900])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(found)), expected)


def test_changing_the_result_leaves_the_store_alone(step, whole, path):
    found = run_fast(step, 300, store=path, **CALL)
    found.posterior["sigma"][0, 0] = -1
    assert found.posterior["sigma"][0, 0] == -1
    assert_same_run(run_fast(step, 300, store=path, **CALL), whole)


@pytest.mark.filterwarnings("ignore:Zarr has no type")
def test_odd_labels_names_and_shapes(path):
    days = pd.date_range("2024-02-28", periods=3)
    coords = {"day": days, "zoned": days.tz_localize("UTC"), "mixed": ["é/1", 2, None], "none": []}
    with pm.Model("part", coords=coords):
        x = pm.Normal("x", dims="day")
        pm.Deterministic(".whole", (x > 0).astype("int8"), dims="zoned")
        pm.Deterministic("X", x[:, None] * x * pm.Data("factor", 2.0), dims=("day", "mixed"))
        pm.Deterministic("empty", x[:0], dims="none")
        step = MALA()
    with pytest.warns(UserWarning, match=r"coords \['mixed', 'zoned'\]"):
        run_fast(step, 10, tune=10, store=path)
    expected = run_fast(step, 20, tune=10)
    assert_same_run(run_fast(step, 20, tune=10, store=path), expected)
    tree = open_with_xarray(path)
    assert list(tree.posterior.indexes["day"]) == list(days)
    assert list(tree.posterior["mixed"].values) == ["é/1", "2", "None"]
    assert tree.constant_data["part::factor"] == 2
    for name, values in groups(expected)["posterior"].items():
        np.testing.assert_array_equal(tree.posterior[name].values, values.values, strict=True)


def test_records_keep_plain_data_exactly():
    arrays = {"f": np.asfortranarray(np.eye(2, 3, dtype="f4")), "nan": np.array(np.nan)}
    scalars = {"big": 2**70, "inf": -np.inf, "third": 1 / 3, "yes": True, "text": "é", "none": {}}
    found = npz.decode(npz.encode({"arrays": arrays, "scalars": scalars}))
    assert repr(found["scalars"]) == repr(scalars)
    for name, array in arrays.items():
        np.testing.assert_array_equal(found["arrays"][name], array, strict=True)
    with pytest.raises(TypeError, match="not plain data"):
        npz.encode({"objects": np.array([None])})


@pytest.mark.parametrize(
    "kept", sorted(Path(write_store.__file__).parent.glob("store-*")), ids=lambda path: path.name
)
def test_a_store_from_an_earlier_release_resumes_and_grows(kept, path):
    shutil.copytree(kept, path)
    step = write_store.build_step()
    call = write_store.CALL | {"random_seed": None}
    with pytest.raises(ValueError, match=r"other data: \['y'\]"):
        run_fast(write_store.build_step(shift=1), store=path, **call)
    before = zarr.open_group(str(kept), mode="r")["warmup_posterior/mean"][:]
    assert 0 < before.shape[1] < call["tune"]  # one chain is still in warm-up
    found = run_fast(step, 3000, store=path, **call)
    np.testing.assert_array_equal(found.warmup_posterior["mean"][:, : before.shape[1]], before)
    assert_moments(found.posterior["mean"], write_store.Y / 2, np.sqrt(1 / 2))
    assert_moments(found.posterior["rate"], 3, np.sqrt(3))
    assert_start_of_run(open_with_xarray(kept), found)
