"""After a power cut at any moment, a store opens at its last checkpoint."""

import errno
import os
import sys

import pytest
import zarr

from pymc_mala import MALA
from pymc_mala._sampling.store import npz, trace
from pymc_mala._sampling.store.lock import PRIVATE_FOLDER
from pymc_mala._storage.disk import Folder
from tests.harness import normals, run_fast
from tests.sampling.power import Disk, restore
from tests.sampling.runs import assert_same_run

RUN, CALL = "new/run.zarr", {"tune": 0, "chains": 1}

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="The simulated disk reads /proc."),
]


@pytest.fixture(scope="module")
def small():
    return MALA(model=normals([0, 0], 1), step_size=1.0, steps_per_draw=1)


def watch(step, top, monkeypatch, location=str):
    """Return the disk after a run of 5 draws that grew to 10."""
    top.mkdir()
    with monkeypatch.context() as patch:
        disk = Disk(top, patch, early=[RUN, f"{RUN}/{PRIVATE_FOLDER}"])
        try:
            for draws in 5, 10:
                run_fast(step, draws, store=location(str(top / RUN)), **CALL)
                assert saved(disk.last) == draws
        finally:
            disk.close()
    return disk


def saved(tree):
    state = tree.get(f"{RUN}/{PRIVATE_FOLDER}/chain-0.npz")
    return (
        npz.decode(state)["done"]
        if state and f"{RUN}/{PRIVATE_FOLDER}/creating" not in tree
        else None
    )


def stage(tree):
    """Return what a tree claims to hold: its own keys, and what readers are shown."""
    return tuple(sorted((k, v) for k, v in tree.items() if k.startswith(f"{RUN}/.")))


def test_every_write_that_was_not_synced_is_lost(small, tmp_path, monkeypatch):
    disk, expected = watch(small, tmp_path / "disk", monkeypatch), run_fast(small, 10, **CALL)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    # Of the cuts that claim the same, the first has the least to show for it.
    cuts = list({stage(tree): tree for tree in reversed(disk.cuts)}.values())
    assert {saved(tree) for tree in cuts} == {None, 0, 5, 10}
    loaded, load = [], trace.StoredTrace._load

    def spy(self, *arguments):
        load(self, *arguments)
        loaded.append(self.checkpoints[0].done)

    monkeypatch.setattr(trace.StoredTrace, "_load", spy)
    for index, tree in enumerate(cuts):
        restore(tree, tmp_path / str(index))
        loaded.clear()
        assert_same_run(run_fast(small, 10, store=tmp_path / str(index) / RUN, **CALL), expected)
        assert loaded == ([] if saved(tree) is None else [saved(tree)])


def test_a_zarr_store_in_a_folder_is_synced_too(small, tmp_path, monkeypatch):
    kind = getattr(zarr.storage, "LocalStore", None) or zarr.storage.DirectoryStore
    disk = watch(small, tmp_path / "disk", monkeypatch, kind)
    written = {path: path.read_bytes() for path in (tmp_path / "disk").rglob("*") if path.is_file()}
    assert {tmp_path / "disk" / path: data for path, data in disk.last.items()} == written


def test_the_simulated_disk_loses_a_run_that_is_not_synced(small, tmp_path, monkeypatch):
    monkeypatch.setattr(Folder, "sync", lambda _: None)
    with pytest.raises(AssertionError, match="None == 5"):
        watch(small, tmp_path / "disk", monkeypatch)


def test_a_sync_that_fails_is_reported_unless_the_disk_has_none(small, tmp_path, monkeypatch):
    def fail(_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "fsync", fail)
    number = errno.EINVAL
    run_fast(small, 5, store=tmp_path, **CALL)
    number = errno.EIO
    with pytest.raises(OSError, match="keeps its last save"):
        run_fast(small, 10, store=tmp_path, **CALL)
    monkeypatch.undo()
    assert_same_run(run_fast(small, 10, store=tmp_path, **CALL), run_fast(small, 10, **CALL))
