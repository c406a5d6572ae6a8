"""Ops without a rule, graphs that are left to PyTensor, and models that raise."""

import logging
import re
import threading
import traceback

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify
from scipy import stats

from pymc_mala import MALA, KineticMALA
from tests.harness import (
    PythonNormal,
    assert_distribution,
    assert_mean,
    assert_moments,
    compiled,
    logp_at,
    normals,
    program_of,
    python_normal,
    run,
    run_fast,
    skip_checks,
)

pytestmark = pytest.mark.slow


def test_python_op_that_holds_a_lock_is_called_once_a_transition(method, monkeypatch):
    skip_checks(monkeypatch)
    lock, calls = threading.Lock(), []

    def hook(x):
        with lock:
            calls.append(None)

    with python_normal(hook):
        step = method(multistart=False)
        calls.clear()  # those of the check against PyMC
        idata = run(step, discard_tuned_samples=False)
        gradients = (
            idata.sample_stats["n_gradients"].sum() + idata.warmup_sample_stats["n_gradients"].sum()
        )
        assert len(calls) == gradients + 2  # and one at each chain's start
        forked = run(step, cores=2, mp_ctx="fork")
    assert_moments(idata.posterior["x"], 0, 1)
    np.testing.assert_array_equal(forked.posterior["x"], idata.posterior["x"])


@pytest.mark.parametrize("mode", ["CVM", pytest.param("JAX", marks=pytest.mark.jax)])
def test_other_backends(method, mode):
    if mode == "CVM":
        mode = pytensor.compile.mode.Mode("cvm", "fast_run")
    with normals([1, 2], [3, 4]):
        step = method(compile_kwargs={"mode": mode})
        assert_moments(run(step).posterior["x"], [1, 2], [3, 4])
    assert not step._progress.chain.density.address


def test_both_routes_run_the_same_chain(method):
    fixed = {"step_size": 0.8, "preconditioner": "identity", "steps_per_draw": 3}
    slow, fast = (
        run_fast(method(model=model, **fixed), 50, tune=0).posterior["x"]
        for model in (python_normal(), normals([0, 0], 1))
    )
    np.testing.assert_allclose(slow, fast, atol=1e-10)


def test_scan_stays_on_the_compiled_path():
    with pm.Model():
        shocks = pm.Flat("shocks", shape=3)
        path = pytensor.scan(
            lambda shock, last: last + shock, [shocks], [pt.zeros(())], return_updates=False
        )
        pm.Potential("density", -(path**2).sum() / 2)
        for method in MALA, KineticMALA:
            step = method()
            assert_moments(run(step).posterior["shocks"], 0, np.sqrt([1, 2, 2]))
            assert step._progress.chain.density.address


class CompiledFailure(PythonNormal):
    """Raises `error` where x[0] > 1, from inside compiled code."""

    def __init__(self, error):
        self.error = error


@numba_funcify.register(CompiledFailure)
def _(op, **kwargs):
    error = op.error

    @numba.njit
    def density(x):
        if x[0] > 1:
            raise error("not here")
        return np.array(-(x**2).sum() / 2), -x

    return density


@pytest.fixture
def said(caplog):
    """A function that returns the lines that have been logged."""
    caplog.set_level(logging.INFO, "pymc.mala")
    return lambda: [x.getMessage() for x in caplog.records if x.name == "pymc.mala"]


def test_python_op_is_named_once_and_the_rest_is_compiled(said):
    model = python_normal()
    step = MALA(model=model)
    run_fast(step, 5, tune=5, chains=2)
    [line] = [x for x in said() if "PythonNormal" in x]
    assert line == "Python runs PythonNormal. The rest of the model is compiled."
    assert program_of(step._sampler.target) is not None


class OnlyNumba(CompiledFailure):
    def infer_shape(self, *arguments):
        return [(), *arguments[-1]]

    def perform(self, node, inputs, outputs):
        raise RuntimeError("The Op ran in Python.")


def test_op_with_a_numba_version_is_called_by_address(said):
    with pm.Model() as model:
        pm.Potential("density", OnlyNumba(TypeError)(pm.Flat("x", shape=2))[0])
    density, grad = compiled(model).bind({}), np.empty((1, 2))
    density.through_python = None
    assert density(np.array([[0.5, -2.0]]), grad) == -2.125
    assert grad.tolist() == [[-0.5, 2.0]]
    assert said() == ["numba compiles OnlyNumba."]


@pytest.mark.parametrize(
    ("part", "expected", "name"),
    [
        (lambda x: x[x > 0], lambda x: x[x > 0], "Subtensor|Nonzero"),
        (lambda x: x[: x.argmax() + 1], lambda x: x[: x.argmax() + 1], "Subtensor"),
        (
            lambda x: x[0] * pt.arange(x.argmax() + 2),
            lambda x: x[0] * np.arange(x.argmax() + 2),
            "ARange",
        ),
    ],
    ids=["mask", "slice", "range"],
)
def test_shape_that_depends_on_the_parameters(part, expected, name, said):
    with pm.Model() as model:
        pm.Potential("density", -(part(pm.Flat("x", shape=3)) ** 2).mean())
    target = compiled(model)
    for x in [1.0, -2.0, 0.5], [1.0, 2.0, 3.0], [-1.0, 4.0, -3.0]:
        assert logp_at(target, *x) == pytest.approx(-(expected(np.array(x)) ** 2).mean())
    [line] = [x for x in said() if "PyTensor's own function" in x]
    assert re.search(name, line)


def test_covered_model_logs_no_fallback(said):
    assert compiled(normals([0, 0], 1)).bind({}).address
    assert not said()


def failing_model(route, error):
    def hook(x):
        if x[0] > 1:
            raise error("not here")

    with pm.Model() as model:
        op = PythonNormal(hook) if route == "python" else CompiledFailure(error)
        pm.Potential("density", op(pm.Flat("x", shape=2))[0])
    return model


@pytest.mark.parametrize("route", ["python", "compiled"])
def test_linalg_error_is_a_rejection(method, route):
    with failing_model(route, np.linalg.LinAlgError):
        step = method()
        idata = run(step)
    assert bool(step._progress.chain.density.address) == (route == "compiled")
    assert_distribution(idata.posterior["x"][..., 0], stats.truncnorm(-np.inf, 1))
    assert idata.sample_stats["n_nonfinite"].sum() > 0


@pytest.mark.parametrize("route", ["python", "compiled"])
def test_type_error_reaches_the_user(route):
    with failing_model(route, TypeError), pytest.raises(TypeError, match="not here") as caught:
        run(MALA())
    if route == "python":
        assert "in hook" in "".join(traceback.format_exception(caught.value))


def test_chain_that_goes_on_after_an_error_rejects_that_proposal():
    model = failing_model("python", TypeError)
    step, point, errors = MALA(model=model, rng=0, multistart=False), model.initial_point(), 0
    for _ in range(200):
        try:
            point, [row] = step.step(point)
        except TypeError:
            errors += 1
        else:
            assert row["lp"] == pytest.approx(-point["x"] @ point["x"] / 2)
    assert 0 < errors < 200


class NoGradient(Op):
    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.array(inputs[0])


def test_op_without_a_gradient_shows_how_to_split_the_model(method):
    with pm.Model():
        smooth, rough = pm.Normal("smooth"), pm.Normal("rough")
        pm.Normal("y", smooth + NoGradient()(rough), observed=3.0)
        with pytest.raises(ValueError, match=r"'rough'.*MALA\(\[smooth\]\), pm.Slice\(\[rough\]\)"):
            method()
        idata = run([method([smooth]), pm.Slice([rough])], 500)
    assert_moments(idata.posterior["smooth"], 1, np.sqrt(2 / 3))


def test_random_density_is_refused():
    with pm.Model():
        pm.Normal(
            "y", pm.Normal("mu"), observed=pm.Minibatch(np.arange(9.0), batch_size=3), total_size=9
        )
        with pytest.raises(ValueError, match="log density is random"):
            MALA()


def test_a_random_deterministic_with_invalid_parameters_in_a_branch_that_is_not_taken():
    with pm.Model():
        a = pm.Normal("a", 0.5, 1, shape=2)
        pm.Deterministic("one", pt.switch(a[0] > 0, pm.Poisson.dist(a[0]), 0))
        pm.Deterministic("each", pt.switch(a > 0, pm.Poisson.dist(a, shape=(3, 2)), 0))
        pm.Deterministic("gamma", pt.switch(a > 0, pm.Gamma.dist(a, 1), 0))
        shares = pm.Dirichlet.dist(pt.stack([a, 1 + 0 * a], axis=1))
        pm.Deterministic("rows", pt.switch(a > 0, shares[:, 0] * (1 + a), 0))
        posterior = run_fast(MALA(), 1000, chains=2).posterior
    mean = np.maximum(posterior["a"].to_numpy(), 0)
    means = {"one": mean[..., 0], "each": mean[:, :, None], "gamma": mean, "rows": mean}
    for name, own in means.items():
        draws, own = np.broadcast_arrays(posterior[name].to_numpy(), own)
        assert not draws[own == 0].any()
        assert_mean(draws - own, 0)
        if name != "rows":  # the others' variance is their mean
            assert_mean((draws - own) ** 2 - own, 0)


@pytest.mark.parametrize("batch", [(), (5,)])
def test_numba_compiles_an_op_inside_blockwise(batch):
    with pm.Model() as model:
        a = pm.Flat("a", shape=(*batch, 3, 3))
        pm.Potential("density", -(pt.linalg.svd(a, compute_uv=False) ** 2).sum() / 2)
    density = compiled(model).bind({})
    x = np.random.default_rng(0).normal(size=(1, density.out_size))
    logp = density(x, gradient := np.empty_like(x))
    assert density.address
    assert logp == pytest.approx(-(x**2).sum() / 2)
    np.testing.assert_allclose(gradient, -x)
