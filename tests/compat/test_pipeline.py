"""What keeps the first use short still takes effect under this numba."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numba import njit
from numba.core import compiler, event, typed_passes, untyped_passes

from pymc_mala._chain import mixing
from pymc_mala._compat import numba_pipeline, second_core
from pymc_mala._compat.numba import jit_in_order, jit_out_of_line
from pymc_mala._kernel import noise
from pymc_mala._modes import climb


def test_numba_has_what_is_overridden_or_left_out():
    for name in "_optimize_functions", "_optimize_final_module", "_finalize_final_module":
        assert hasattr(numba_pipeline._Library, name)
    assert {*vars(typed_passes), *vars(untyped_passes)} >= numba_pipeline._NEEDLESS_PASSES
    assert issubclass(numba_pipeline.AS_HELPER["pipeline_class"], compiler.Compiler)


def test_a_helper_is_optimised_only_within_its_caller():
    @jit_in_order
    def twice(x):
        return 2 * x[0]

    with event.install_recorder("numba:compile") as recorder:
        assert njit(**numba_pipeline.AS_ENTRY)(lambda x: twice(x) + 1)(np.ones(1)) == 3
    dispatchers = (each.data["dispatcher"] for _, each in recorder.buffer)
    [result] = next(x for x in dispatchers if x.py_func is twice).overloads.values()
    assert "alloca" in result.library.get_llvm_str()  # which any optimising would have removed


@pytest.mark.parametrize("jit", [jit_in_order, jit_out_of_line])
def test_a_helper_is_copied_into_its_caller_unless_it_asks_not_to_be(jit):
    @jit
    def twice(x):
        return 2 * x[0]

    function = njit(**numba_pipeline.AS_ENTRY)(lambda x: twice(x) + 1)
    assert function(np.ones(1)) == 3
    lines = function.inspect_llvm(function.signatures[0]).splitlines()
    assert any("call " in x and "5twice" in x for x in lines) == (jit is jit_out_of_line)


def test_the_noise_is_still_vectorised():
    function = njit(**numba_pipeline.AS_ENTRY)(lambda a, b: noise.box_muller(a, b))
    function(np.zeros(8), np.zeros(8))
    assert "llvm.sqrt.v" in function.inspect_llvm(function.signatures[0])


@pytest.mark.parametrize(("compiles", "cores"), [(True, 2), (True, 1), (False, 2)])
def test_another_process_loads_first_only_if_that_helps(compiles, cores, tmp_path, monkeypatch):
    log = tmp_path / "log"
    source = f"import os\ndef load(): print(os.getpid(), file=open({str(log)!r}, 'a'), flush=True)"
    (tmp_path / "loader.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "loader", raising=False)
    monkeypatch.setattr(second_core, "cpus", lambda: cores)
    monkeypatch.setattr(second_core, "_PATIENCE", 100)
    with second_core.meanwhile(__import__("loader").load):
        if compiles:
            njit(lambda: 1)()
    *others, own = map(int, log.read_text().split())
    assert (len(others), own) == (compiles and cores > 1, os.getpid())


def test_that_process_loads_its_share_without_importing_pytensor():
    names = [f"{module.__name__}:load" for module in (mixing, climb, noise)]
    code = "def tell(): print({'numba', 'pytensor'} & set(sys.modules), flush=True)"
    code += second_core._PROGRAM.format(path=sys.path, names=[*names, "__main__:tell"])
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "{'numba'}"
