"""Steps that are unpickled on several threads at once leave no global state."""

import gc
import pickle
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytensor
import pytest

from pymc_mala import MALA
from pymc_mala._compat.threads import exclusive
from pymc_mala._steps import saved
from tests.harness import drive, normals, python_normal


def global_state():
    """Return every function and class of the packages that compile, and their settings."""
    named = {
        (name, key): value
        for name, module in list(sys.modules.items())
        if name.partition(".")[0] in ("pytensor", "pymc", "numba", "llvmlite")
        for key, value in list(vars(module).items())
        if callable(value)
    }
    names = [
        name for name in pytensor.config._config_var_dict if name != "blas__ldflags"
    ]  # is slow
    flags = {name: str(getattr(pytensor.config, name)) for name in names}
    return {key: id(value) for key, value in named.items()}, flags, gc.isenabled(), np.geterr()


@pytest.mark.parametrize("same_source", [True, False])
def test_two_threads_unpickle_steps_at_once(same_source, monkeypatch):
    pickles, expected = [], []
    for model in normals([0, 0], 1), python_normal():
        step = MALA(model=model, rng=0)
        point = drive(step, model.initial_point(), 5)[0]
        pickles.append(cloudpickle.dumps((step, point)))
        expected.append(drive(step, point, 5)[1])
    if not same_source:
        monkeypatch.setattr(saved, "SOURCE", "another")
    together, name = threading.Barrier(2), "_load_target" if same_source else "Target"
    opened, alone = getattr(saved, name), []

    def spy(*arguments):
        alone.append(exclusive()._is_owned())
        return opened(*arguments)

    def load(pickled):
        together.wait(timeout=120)
        return drive(*pickle.loads(pickled), 5)[1]

    monkeypatch.setattr(saved, name, spy)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(load, pickles))  # it may import more
        before = global_state(), list(warnings.filters)
        for _ in range(3):
            np.testing.assert_array_equal(list(pool.map(load, pickles)), expected)
    assert (global_state(), warnings.filters) == before
    assert alone == [True] * 8
