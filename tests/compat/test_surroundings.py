"""Folders that cannot be written, private names that are gone, threads, and an edited source."""

import ast
import gc
import logging
import os
import pkgutil
import shutil
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytest

import pymc_mala
from pymc_mala import MALA
from pymc_mala._compat import lookup, sources
from pymc_mala._compat.threads import own_warnings
from tests.harness import normals, python_normal, run_fast

PACKAGE = Path(pymc_mala.__file__).parent


def python(script, folder=PACKAGE.parent, **environment):
    options = {"cwd": folder, "env": os.environ | environment, "text": True, "timeout": 900}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


SAMPLE = """
import pymc as pm, pymc_mala
with pm.Model():
    pm.Normal("y", pm.Normal("x"), observed=[1.0, 2.0])
    idata = pymc_mala.sample(20, tune=20, chains=1, random_seed=1, quiet=True)
assert idata.posterior["x"].std() > 0 and list(idata.observed_data["y"]) == [1, 2]
"""


@pytest.mark.slow(pymc=6)
def test_neither_the_package_nor_the_home_folder_can_be_written(tmp_path):
    """A file stands where each folder would be made, which stops even root."""
    copy = tmp_path / "pymc_mala"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in {path.parent for path in copy.rglob("*.py")}:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    flags = (
        f"{os.environ.get('PYTENSOR_FLAGS', '')},base_compiledir={pytensor.config.base_compiledir}"
    )
    # ArviZ 0.23 itself writes to a cache folder on import.
    script = "import os, arviz; os.environ['HOME'] = os.environ['XDG_CACHE_HOME'] = 'home'\n"
    script += SAMPLE + "print(pymc_mala.__file__)"
    found = python(script, tmp_path, PYTENSOR_FLAGS=flags.lstrip(","), NUMBA_CACHE_DIR="")
    assert Path(found.strip()).parent == copy


CACHED = """
from pymc_mala._kernel.outer import outer
print(outer(1.0), sum(outer.stats.cache_hits.values()))
"""


@pytest.mark.slow(pymc=6)
def test_cache_follows_an_imported_function_and_may_be_unwritable(tmp_path):
    copy = tmp_path / "pymc_mala"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "__init__.py").write_text("")  # PyMC is slow to import, and not needed
    head = "from pymc_mala._compat.numba import compiled, jit_in_order\n"
    define = "@{}\ndef {}(x):\n    return {}\n".format
    imported = "from pymc_mala._kernel.inner import inner\n"
    (copy / "_kernel/outer.py").write_text(
        head + imported + define("compiled", "outer", "inner(x)")
    )
    flags = {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path / 'cache'}", "NUMBA_CACHE_DIR": ""}
    for value, expected in (2, "2.0 0"), (2, "2.0 1"), (30, "30.0 0"):
        (copy / "_kernel/inner.py").write_text(
            head + define("jit_in_order", "inner", f"{value} * x")
        )
        assert python(CACHED, tmp_path, **flags).strip() == expected
    # Each place in turn becomes a file: the package's own, then the one beside PyTensor's cache.
    for place in copy / "_kernel/__pycache__", tmp_path / "cache/pymc_mala":
        assert list(place.glob("*.nbc"))
        shutil.rmtree(place)
        place.touch()
        assert python(CACHED, tmp_path, **flags).strip() == "30.0 0"


def test_digest_reads_every_import_of_the_package():
    for path in PACKAGE.rglob("*.py"):
        tree, text = ast.parse(path.read_text()), path.read_text()
        expected = {
            (node.module, alias.name)
            for node in tree.body
            if isinstance(node, ast.ImportFrom) and node.module.startswith("pymc_mala")
            for alias in node.names
        }
        assert expected <= set(sources.imports(text)), path
        plain = [a.name for node in tree.body if isinstance(node, ast.Import) for a in node.names]
        assert not any(name.startswith("pymc_mala") for name in plain), path


def test_no_name_with_an_underscore_is_imported_from_another_package():
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and not node.module.startswith(("pymc_mala", "__")):
                parts = [*node.module.split("."), *(alias.name for alias in node.names)]
                assert not any(part.startswith("_") for part in parts), path


def test_private_names_of_the_installed_versions_are_all_there():
    for module in pkgutil.walk_packages([str(PACKAGE / "_compat")], "pymc_mala._compat."):
        names = vars(pkgutil.resolve_name(module.name))
        gone = [name for name, value in names.items() if isinstance(value, lookup.Missing)]
        assert not gone, module.name


# An upgrade, as this package would see it: `private` finds none of the names that start so.
RENAMED = """
import pkgutil, warnings
resolve = pkgutil.resolve_name
pkgutil.resolve_name = lambda path: resolve(path + "_renamed" * path.startswith({}))
import pymc_mala
"""


@pytest.mark.slow
def test_renamed_names_give_slower_routes_with_one_warning_each():
    script = RENAMED.format(("pymc.backends.", "pymc.pytensorf.", "pymc.distributions."))
    script += f"""
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for _ in range(2):
        exec({SAMPLE!r})
for warning in caught:
    print(warning.message)
"""
    flags = f"{os.environ.get('PYTENSOR_FLAGS', '')},mode=FAST_COMPILE".lstrip(",")
    ours = [line for line in python(script, PYTENSOR_FLAGS=flags).splitlines() if "mala" in line]
    assert len(ours) == len(set(ours))
    for consequence in "built through ArviZ", "public rules":
        assert sum(consequence in line for line in ours) == 1, ours


@pytest.mark.slow
def test_import_works_with_no_private_name_and_sampling_says_what_it_needs():
    script = RENAMED.format(("numba.", "pymc.", "pytensor."))
    script += f"""
try:
    exec({SAMPLE!r})
except ImportError as error:
    print(error)
"""
    assert "which pymc-mala uses. Upgrade pymc-mala, or install" in python(script)


def global_state():
    flags = {name: getattr(pytensor.config, name) for name in ("mode", "floatX", "cxx")}
    log = logging.getLogger("pymc.mala")
    return list(warnings.filters), np.geterr(), flags, log.level, list(log.filters), gc.isenabled()


def test_steps_built_on_two_threads_leave_no_global_state():
    together = threading.Barrier(2)

    def build(make):
        model = make()
        together.wait(timeout=120)
        return run_fast(MALA(model=model), 5, tune=5, chains=1, quiet=True)

    makers = [lambda: normals([0, 0], 1), python_normal]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(build, makers))  # imports add filters of their own
        before = global_state()
        list(pool.map(build, makers))
    assert global_state() == before
    assert pm.Model.get_context(error_if_none=False) is None


def test_own_warnings_leave_other_threads_alone():
    def warn():
        warnings.warn("seen", RuntimeWarning, stacklevel=1)

    with pytest.warns(RuntimeWarning, match="seen"), own_warnings("error", RuntimeWarning):  # noqa: PT031
        with ThreadPoolExecutor(1) as pool:
            pool.submit(warn).result()
        with pytest.raises(RuntimeWarning):
            warn()
