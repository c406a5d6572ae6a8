"""When machine code is made, shared and freed, and that making it touches no other package."""

import gc
import os
import subprocess
import sys
import weakref
from pathlib import Path

import cloudpickle
import numpy as np
import pymc as pm
import pytest

from pymc_mala import MALA
from pymc_mala._backend import machine
from tests.harness import assert_moments, compiled, logp_at, program_of, run_fast

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
ROOT = Path(__file__).parents[2]


@pytest.fixture
def made(monkeypatch):
    """Weak references to all the machine code that is made from now on."""
    found = []

    class Counted(machine.Code):
        def __init__(self, text):
            super().__init__(text)
            found.append(weakref.ref(self))

    monkeypatch.setattr(machine, "Code", Counted)
    return found


def grouped(rows=50):
    with pm.Model() as model:
        index, y = pm.Data("index", np.arange(rows) % 3), pm.Data("y", RNG.normal(size=rows))
        pm.Potential("fit", -((pm.Flat("x", shape=3)[index] - y) ** 2).sum())
    return model


def assert_follows_its_data(target):
    x, grad = RNG.normal(size=(2, 1, 3))
    index, y = (target.model[name].get_value() for name in ("index", "y"))
    assert target.bind({})(x, grad) == pytest.approx(-((x[0, index] - y) ** 2).sum(), rel=1e-13)
    np.testing.assert_allclose(grad[0], np.bincount(index, 2 * (y - x[0, index]), 3), rtol=1e-12)


def test_new_values_reuse_the_machine_code(made):
    target = compiled(grouped())
    code, count = program_of(target).code, len(made)
    pm.set_data({"y": RNG.normal(size=50)}, target.model)
    assert_follows_its_data(target)
    assert program_of(target).code is code
    assert len(made) == count


def test_values_that_are_changed_in_place_are_followed():
    target = compiled(grouped())
    target.model["y"].get_value(borrow=True)[:] += 1
    assert_follows_its_data(target)


def test_new_shapes_compile_again_and_new_indices_are_followed():
    target = compiled(grouped())
    code = program_of(target).code
    for index in RNG.integers(3, size=50), np.arange(50) // 17, np.zeros(50, int):
        pm.set_data({"index": index}, target.model)
        assert_follows_its_data(target)
    for rows in 77, 1, 0:
        pm.set_data({"index": np.arange(rows) % 3, "y": RNG.normal(size=rows)}, target.model)
        assert_follows_its_data(target)
        assert program_of(target).code is not code


def test_models_that_differ_only_in_their_data_share_machine_code():
    first, second = compiled(grouped()), compiled(grouped())
    assert program_of(first).code is program_of(second).code
    assert_follows_its_data(first)
    assert_follows_its_data(second)


def around(mean):
    with pm.Model() as model:
        pm.Deterministic("twice", 2 * pm.Normal("x", mean))
    return model


def test_models_that_differ_in_a_constant_are_kept_apart():
    for mean, target in [(mean, compiled(around(mean))) for mean in (1.5, 2.5)]:
        assert logp_at(target, mean) == pytest.approx(-np.log(2 * np.pi) / 2)


@pytest.mark.slow(pymc=6)
def test_steps_that_are_dropped_leave_no_machine_code(made):
    for mean in np.linspace(0.123, 0.456, 20):
        run_fast(MALA(model=around(mean)), 2, tune=2, chains=1, quiet=True)
    gc.collect()
    assert len(made) >= 20
    assert not [code for code in made if code() is not None]


def python(script, *arguments, **environment):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    options = {"cwd": ROOT, "env": os.environ | environment, "text": True, "timeout": 900}
    done = subprocess.run(command, capture_output=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


ELSEWHERE = """
import pickle, sys
import numpy as np
from pymc_mala._backend import machine
from tests.harness import run_fast

step = pickle.load(open(sys.argv[1], "rb"))
np.save(sys.argv[2], run_fast(step, chains=2).posterior["x"])
assert machine._in_use and machine.numba.config.CPU_NAME == "generic"
"""


@pytest.mark.slow(pymc=5)
def test_pickled_step_samples_on_a_cpu_with_no_extensions(tmp_path):
    with pm.Model():
        x = pm.Normal("x", shape=9)
        pm.Potential("tilt", -np.exp(x).sum())
        step = MALA()
    (tmp_path / "step").write_bytes(cloudpickle.dumps(step))
    python(ELSEWHERE, tmp_path / "step", tmp_path / "x.npy", NUMBA_CPU_NAME="generic")
    grid = np.linspace(-10, 5, 3001)
    weights = np.exp(-(grid**2) / 2 - np.exp(grid))
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    assert_moments(np.load(tmp_path / "x.npy"), mean, sd)


# The attributes are compared from inside the work too, so a patch that is undone is also seen.
UNTOUCHED = """
import sys
import numpy as np, pymc as pm, pytensor.link.numba.dispatch

def definitions():
    found = {}
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] in ("llvmlite", "numba", "pymc", "pytensor"):
            owners = [x for x in vars(module).values() if issubclass(type(x), type)]
            for owner in module, *[x for x in owners if x.__module__ == name]:
                for key, value in list(vars(owner).items()):
                    if callable(value) or hasattr(type(value), "__get__"):
                        found[name, owner, key] = value
    return found

def compare():
    now = definitions()
    replaced.update(str(key) for key in before if now.get(key) is not before[key])

before, replaced, places = definitions(), set(), set()
import pymc_mala
from pymc_mala._backend import function, machine, translate

def spy(module, name):
    original = getattr(module, name)
    def compares_first(*args, **kwargs):
        compare()
        places.add(name)
        return original(*args, **kwargs)
    setattr(module, name, compares_first)

spy(machine, "Code"), spy(function, "translate"), spy(translate, "Context")
with pm.Model():
    x = pm.Normal("x", 0, pm.HalfNormal("scale"), shape=4)
    pm.Normal("y", x + pm.Bernoulli("shift", 0.5), observed=np.arange(4.0))
    step = pymc_mala.KineticMALA(discrete=True)
    pymc_mala.sample(5, step=step, tune=200, chains=1, quiet=True)
compare()
assert len(before) > 10_000 and len(places) == 3
assert not replaced, replaced
"""


def test_no_function_or_class_of_another_package_is_replaced():
    python(UNTOUCHED)
