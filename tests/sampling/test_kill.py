"""Real processes, killed while they write."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.harness import run_fast
from tests.sampling.runs import (
    CALL,
    assert_same_run,
    assert_start_of_run,
    contents,
    groups,
    open_with_xarray,
)

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def ask():
    """Send a request to ``victims.py``, if one is given, and return its next answer."""
    command, pipes = [sys.executable, "-m", "tests.sampling.victims"], subprocess.PIPE
    options = {"cwd": Path(__file__).parents[2], "text": True, "start_new_session": True}
    with subprocess.Popen(command, stdin=pipes, stdout=pipes, **options) as parent:

        def ask(*request):
            if request:
                print(json.dumps(request), file=parent.stdin, flush=True)
            return int(parent.stdout.readline())

        yield ask
        os.killpg(parent.pid, signal.SIGKILL)  # with the workers that its forks left behind


def test_kills_at_random_moments(ask, step, whole, tmp_path):
    rng, path, left = np.random.default_rng(14), tmp_path / "run.zarr", []
    # Making the store takes over two writes for each array, and a save about one.
    arrays = sum(len(group.variables) for group in groups(whole).values())
    early, late = rng.integers([1, 30], [30, 2 * arrays]), rng.integers(10, 2 * arrays, 12)
    for writes in [*early, 3 * arrays, *late]:
        delay = rng.choice([0, rng.uniform(0, 0.003)])
        status = ask("killed", str(path), int(writes), delay)
        if status == 0:
            break
        assert status == -signal.SIGKILL
        left.append(shutil.copytree(path, tmp_path / str(len(left))))
    assert len(left) >= 6
    assert_same_run(run_fast(step, 300, store=path, **CALL), whole)
    # What xarray showed after each kill was the start of the run, and nothing else.
    made = [folder for folder in left if (folder / ".zmetadata").exists()]
    shown = [assert_start_of_run(open_with_xarray(folder), whole) for folder in made]
    assert shown == sorted(shown)
    assert any(0 < draws < 120 + 300 for draws in shown)


def test_a_live_writer_locks_the_store_and_a_dead_one_does_not(ask, step, whole, tmp_path):
    writer = ask("stuck", str(tmp_path))
    assert writer > 1
    try:
        before = contents(tmp_path)
        with pytest.raises(ValueError, match="another live process"):
            run_fast(step, 300, store=tmp_path, **CALL)
        assert contents(tmp_path) == before
    finally:
        os.kill(writer, signal.SIGKILL)
    assert ask() == -signal.SIGKILL  # its forked worker is still alive
    assert_same_run(run_fast(step, 300, store=tmp_path, **CALL), whole)
