"""The code suits the CPU and the LAPACK that are there, and stays small."""

import platform

import llvmlite.binding as llvm
import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_mala._backend import machine
from pymc_mala._compat import scipy
from tests.harness import compiled, program_of

pytestmark = pytest.mark.slow

SQUARES = """
define void @entry(ptr %place) {
  %x = load <4 x double>, ptr %place
  %y = fmul <4 x double> %x, %x
  store <4 x double> %y, ptr %place
  ret void
}
"""


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="AVX is x86's")
@pytest.mark.parametrize("name", [None, "haswell"])
def test_avx_is_left_out_if_numba_is_asked_to(name, monkeypatch):
    def assembly(**settings):
        for key, value in settings.items():
            monkeypatch.setattr(numba.config, key, value)
        return machine._target_machine().emit_assembly(llvm.parse_assembly(SQUARES))

    assert "vmulpd" in assembly(CPU_NAME="haswell", CPU_FEATURES=None, ENABLE_AVX=1)
    assert "\tmulpd" in assembly(CPU_NAME=name, ENABLE_AVX=0)


def test_a_lapack_with_wide_integers_is_not_called(monkeypatch):
    real, asked = scipy._capsule_name, []

    def wide(capsule):
        asked.append(capsule)
        return real(capsule).replace(b"int *", b"int64_t *")

    monkeypatch.setattr(scipy, "_capsule_name", wide)
    scipy.linear_algebra_routine.cache_clear()
    with pytest.raises(NotImplementedError, match="32-bit"):
        scipy.linear_algebra_routine("lapack", "dpotrf")
    with pm.Model() as model:
        x = pm.Flat("x", shape=(20, 20))
        pm.Potential("density", (x @ x).sum())
    density, x = compiled(model).bind({}), np.random.default_rng(0).normal(size=(20, 20))
    assert density(x.reshape(1, -1), np.empty((1, 400))) == pytest.approx((x @ x).sum())
    assert len(asked) > 1


@pytest.mark.parametrize("shape", [(4, 4, 4, 4, 4), (2, 3, 2, 3, 2, 3), (3, 4, 9, 4)])
def test_many_short_axes_make_no_more_code_than_long_ones(shape):
    def table(shape):
        with pm.Model() as model:
            x = pm.Normal("x", shape=shape) + pm.Normal("last", shape=shape[-1])
            counts = np.random.default_rng(0).integers(10, size=shape)
            pm.BetaBinomial("y", n=10, alpha=pt.exp(x), beta=2, observed=counts)
        return compiled(model)

    target = table(shape)
    assert program_of(target).compile_work < 2 * program_of(table((5,) * len(shape))).compile_work
    z = np.random.default_rng(1).normal(size=(1, target.layout.size))
    logp, point = target.bind({})(z, gradient := np.empty_like(z)), target.layout.unflatten(z[0])
    assert logp == pytest.approx(target.model.compile_logp(mode="FAST_COMPILE")(point))
    np.testing.assert_allclose(gradient[0], target.model.compile_dlogp(mode="FAST_COMPILE")(point))
