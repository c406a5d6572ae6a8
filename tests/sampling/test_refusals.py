"""A store refuses all that is not its own run, and is then as it was."""

import errno
import json
import os
import shutil
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import filelock
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import zarr

from pymc_mala import MALA, KineticMALA, as_model
from pymc_mala._compat.zarr import open_files
from pymc_mala._sampling.store import lock, npz
from pymc_mala._sampling.store.trace import StoredTrace
from pymc_mala._storage import migrations
from tests.harness import python_normal, run_fast
from tests.sampling.runs import CALL, Y, assert_same_run, assert_start_of_run, build_model, contents

pytestmark = pytest.mark.slow

# The interpreter evaluates these models, so that none of them costs a compilation.
INTERPRETED = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
TINY = {"tune": 2, "chains": 1}


@pytest.fixture(scope="module")
def original(step, tmp_path_factory):
    path = tmp_path_factory.mktemp("original") / "run.zarr"
    run_fast(step, 50, store=path, **CALL)
    return path


@pytest.fixture
def path(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run.zarr")


def assert_refused(path, message, step, **call):
    before = contents(path)
    with pytest.raises(ValueError, match=message):
        run_fast(step, 60, store=path, **call)
    assert contents(path) == before


def test_the_same_model_built_afresh_is_recognised(path, whole):
    assert_same_run(run_fast(None, 300, store=path, model=build_model(), **CALL), whole)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y + 1e-12 * (np.arange(40) == 3)}, r"other data: \['y'\] changed"),
        ({"labels": ("v", "u")}, r"other data: the coords \['group'\]"),
        ({"labels": ("u", "v", "w")}, r"another model: its variables are.*effect \(2,\)"),
        ({"scale": 1.001}, r"another model.*log density of \['effect'\]"),
        ({"prior": pm.Exponential}, r"another model.*log density of \['sigma'\]"),
        ({"shift": 1}, r"another model.*value of \['larger'\]"),
    ],
)
def test_another_model_or_other_data(path, change, message):
    assert_refused(path, message, None, model=build_model(**change), **CALL, **INTERPRETED)


def test_a_model_that_gained_something(path):
    with build_model() as model:
        pm.Potential("more", -(model["sigma"] ** 2))
        assert_refused(path, r"another model.*\['more'\]", None, **CALL, **INTERPRETED)
        pm.Deterministic("twice", 2 * model["sigma"])
        assert_refused(path, r"another model.*\['twice'\]", None, **CALL, **INTERPRETED)


def test_set_data(path):
    with build_model():
        pm.set_data({"index": np.arange(40) // 20})
        assert_refused(path, r"other data: \['index'\]", None, **CALL, **INTERPRETED)


def test_a_change_far_from_the_start(tmp_path):
    def bounded(edge):
        with pm.Model():
            pm.Potential("edge", pt.switch(pm.Normal("x") < edge, 0, -np.inf))
            return MALA(**INTERPRETED)

    run_fast(bounded(5.0), 2, store=tmp_path, **TINY)
    assert_refused(tmp_path, "a constant changed", bounded(6.0), **TINY)


def test_data_inside_a_python_function(tmp_path):
    def shifted(mean):
        return MALA(model=as_model(lambda x: (-((x - mean) ** 2).sum() / 2, mean - x), [0.0]))

    run_fast(shifted(1.0), 2, store=tmp_path, **TINY)
    run_fast(shifted(1.0), 3, store=tmp_path, **TINY)
    assert_refused(tmp_path, "other data in it: the log density", shifted(1.01), **TINY)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tune": 121}, r"`tune` changed \(120 then, and 121 now\)"),
        ({"chains": 3}, "`chains`"),
        ({"random_seed": 2}, "`random_seed`"),
        ({"discard_tuned_samples": True}, "`discard_tuned_samples`"),
        ({"var_names": ["effect", "sigma"]}, r"`var_names`.*\['larger', 'mean'\]"),
        ({"initvals": {"sigma": 3}}, "`initvals`"),
    ],
)
def test_other_arguments(path, step, change, message):
    assert_refused(path, f"other settings.*{message}", step, **CALL | change)


@pytest.mark.parametrize(
    "setting",
    [{"step_size": 0.1}, {"target_accept": 0.9}, {"jitter": False}, {"preconditioner": np.ones(3)}],
    ids=lambda setting: next(iter(setting)),
)
def test_other_settings_of_the_step(path, model, setting):
    step = KineticMALA(model=model, **setting, **INTERPRETED)
    assert_refused(path, f"other settings: `{next(iter(setting))}` changed", step, **CALL)


def test_another_method_or_matrix(path, model, tmp_path):
    assert_refused(path, "`step` changed", MALA(model=model, **INTERPRETED), **CALL)
    first, second = (MALA(model=python_normal(), preconditioner=[1, x]) for x in (2, 2.001))
    for draws in 2, 3:
        run_fast(first, draws, store=tmp_path / "given", **TINY)
    assert_refused(tmp_path / "given", "`preconditioner` changed", second, **TINY)


def test_a_folder_that_holds_something_else(step, tmp_path):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "thesis.tex").write_text("years of work")
    assert_refused(tmp_path / "notes", r"holds something else, such as 'thesis.tex'", step)
    zarr.open_group(str(tmp_path / "other.zarr"), mode="w").create_group("posterior")
    assert_refused(tmp_path / "other.zarr", "holds something else", step)
    assert not list(tmp_path.rglob(lock.PRIVATE_FOLDER))
    with pytest.raises(ValueError, match="is a file"):
        run_fast(step, store=tmp_path / "notes" / "thesis.tex")
    with pytest.raises(ValueError, match="Pass a Zarr store"):
        run_fast(step, store="memory://run.zarr")
    with pytest.raises(TypeError, match="a path or a Zarr store"):
        run_fast(step, store=True)


def flip(file):
    data = bytearray(file.read_bytes())
    data[min(100, len(data) // 2)] ^= 1
    file.write_bytes(data)


HARMS = {
    "deleted": lambda file: file.unlink(),
    "cut": lambda file: file.write_bytes(file.read_bytes()[: file.stat().st_size // 2]),
    "flipped": flip,
}
STATE, CHUNK = ".pymc_mala/chain-1.npz", "posterior/effect/1.0.0"


@pytest.mark.parametrize(
    ("key", "harm"),
    [
        *[(key, harm) for key in (STATE, CHUNK, ".pymc_mala/run.npz") for harm in HARMS],
        (".zattrs", "deleted"),
        (".zmetadata", "cut"),
        ("posterior/sigma/.zarray", "deleted"),
        ("posterior/draw/0", "deleted"),
        ("sample_stats/diverging/0.0", "deleted"),
        ("warmup_sample_stats/lp/0.0", "flipped"),
        ("observed_data/y/0", "flipped"),
    ],
)
def test_damage(path, step, key, harm):
    HARMS[harm](path / key)
    assert_refused(path, "is damaged", step, **CALL)


def test_parts_from_another_time_or_chain(path, original, step, tmp_path):
    run_fast(step, 55, store=path, **CALL)
    for index, (source, key) in enumerate(
        [
            (original / CHUNK, CHUNK),
            (original / STATE, STATE),
            (path / STATE.replace("1", "0"), STATE),
        ]
    ):
        mixed = shutil.copytree(path, tmp_path / str(index))
        shutil.copy(source, mixed / key)
        assert_refused(mixed, "is damaged", step, **CALL)


def test_newer_formats(path, step):
    state = npz.decode((path / STATE).read_bytes())
    (path / STATE).write_bytes(npz.encode(state | {"format": migrations.FORMAT + 1}))
    assert_refused(path, "is newer.*chains of format.*Upgrade", step, **CALL)
    assert json.loads((path / ".zattrs").read_text()) == {"pymc_mala_store_format": 2}
    (path / ".zattrs").write_text('{"pymc_mala_store_format": 3}')
    assert_refused(path, "is newer.*format 3.*Upgrade", step, **CALL)


def test_a_store_holds_no_pickle_and_none_is_opened(path, step):
    for file in path.rglob("*.npz"):
        with np.load(file, allow_pickle=False) as arrays:
            assert all(arrays[name].dtype.kind in "biuf" for name in arrays)
    key = path / "posterior" / "sigma" / ".zarray"
    key.write_text(json.dumps(json.loads(key.read_text()) | {"compressor": {"id": "pickle"}}))
    assert_refused(path, "is damaged: the metadata of posterior/sigma", step, **CALL)
    np.savez(path / STATE, tree=np.array([None]))
    assert_refused(path, r"chain-1\.npz cannot be read", step, **CALL)


@pytest.mark.parametrize("kind", ["folder", "memory"])
def test_a_store_that_another_thread_is_writing(tmp_path, kind, monkeypatch):
    entered, go_on, add = threading.Event(), threading.Event(), StoredTrace.add

    def wait(*arguments):
        entered.set()
        assert go_on.wait(timeout=120)
        add(*arguments)

    monkeypatch.setattr(StoredTrace, "add", wait)
    where = tmp_path if kind == "folder" else zarr.storage.MemoryStore()
    other = MALA(model=python_normal())
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(run_fast, MALA(model=python_normal()), 5, store=where, **TINY)
        try:
            assert entered.wait(timeout=120)
            with pytest.raises(ValueError, match=r"is locked.*is writing"):
                run_fast(other, 5, store=where, **TINY)
        finally:
            go_on.set()
    assert_same_run(run_fast(other, 5, store=where, **TINY), first.result())


def test_a_finished_run_opens_where_it_may_only_be_read(path, step, whole, monkeypatch):
    open_file = os.open

    def read_only(name, flags, *rest, **options):
        if str(name).startswith(str(path)) and flags & (os.O_RDWR | os.O_WRONLY):
            raise PermissionError(name)
        return open_file(name, flags, *rest, **options)

    before = contents(path)
    monkeypatch.setattr(os, "open", read_only)
    monkeypatch.setattr(os, "access", lambda name, mode: mode != os.W_OK)
    assert assert_start_of_run(run_fast(step, 50, store=path, **CALL), whole) == 120 + 50
    assert contents(path) == before


def test_a_drive_with_no_locks_gets_a_lease(tmp_path, monkeypatch):
    def no_locks(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock, "lock_descriptor", no_locks)
    held = lock.Lock(open_files(tmp_path))
    with pytest.raises(ValueError, match=f"process {os.getpid()} on"):
        lock.Lock(open_files(tmp_path))
    held.release()
    lock.Lock(open_files(tmp_path)).release()


def test_leases_lapse_and_a_lost_one_stops_its_writer():
    files, key = open_files(zarr.storage.MemoryStore()), f"{lock.PRIVATE_FOLDER}/lease.json"

    def leave(host, pid, age):
        lease = {"host": host, "pid": pid, "time": time.time() - age, "token": "theirs"}
        files.put(key, json.dumps(lease).encode())

    leave("elsewhere", 1, age=-1000)
    with pytest.raises(ValueError, match="process 1 on elsewhere is writing"):
        lock.Lock(files)
    leave("elsewhere", 1, age=61)
    lock.Lock(files).release()
    assert files.get(key) is None
    leave(socket.gethostname(), 2**22 + 1, age=-1000)  # no process has this number
    held = lock.Lock(files)
    leave("elsewhere", 1, age=0)
    with pytest.raises(ValueError, match="is locked"):
        held.renew()
    held.release()
    assert files.get(key) is not None
