"""What keeps the first use short still takes effect under this numba."""

import numpy as np
from numba import njit
from numba.core import compiler, event, typed_passes, untyped_passes

from pymc_mala._compat import numba_pipeline
from pymc_mala._compat.numba import jit_in_order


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
