"""PyMC's calls around sampling give the same results inside as_default as outside it."""

import logging

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

from pymc_mala import as_default, sample
from pymc_mala._compat.arviz import datasets
from pymc_mala._faults import FaultWarning
from pymc_mala._linker import default, draws, linker, stage
from tests.harness import SEED, assert_mean

SILENT = {"progressbar": False}


def in_python():
    return {"compile_kwargs": {"mode": "FAST_COMPILE"}}  # PyMC 5 writes to it


@pytest.fixture
def left(monkeypatch):
    """List the parts that go to the default mode, and spare them its compiler."""
    parts, compile_for_model = [], default.compile_for_model

    def interpreted(model, inputs, outputs, mode, **options):
        parts.append(outputs)
        return compile_for_model(model, inputs, outputs, "FAST_COMPILE", **options)

    monkeypatch.setattr(default, "compile_for_model", interpreted)
    return parts


@pytest.fixture
def plans(monkeypatch):
    made, plan = [], linker._Plan
    monkeypatch.setattr(linker, "_Plan", lambda *x: made.append(plan(*x)) or made[-1])
    return made


def assert_same(ours, theirs):
    ours, theirs = datasets(ours), datasets(theirs)
    assert ours.keys() == theirs.keys()
    for name, group in theirs.items():
        assert ours[name].coords.equals(group.coords)
        assert set(ours[name]) == set(group)
        for key, x in group.items():
            assert (ours[name][key].dims, ours[name][key].dtype) == (x.dims, x.dtype)
            np.testing.assert_allclose(ours[name][key], x, rtol=1e-6, atol=1e-9, err_msg=key)


def assert_same_prior(model):
    with model:
        with as_default():
            ours = pm.sample_prior_predictive(5, random_seed=SEED)
        assert_same(ours, pm.sample_prior_predictive(5, random_seed=SEED, **in_python()))


@pytest.fixture(scope="module")
def fitted():
    with pm.Model(coords={"group": list("abc"), "row": range(6)}) as model:
        x = pm.Data("x", np.linspace(-1, 1, 6), dims="row")
        group = pm.Data("index", np.arange(6) % 3, dims="row")
        effects = pm.Normal("effects", 0, pm.HalfNormal("scale"), dims="group")
        mean = pm.Deterministic("mean", pt.exp(effects[group] + x), dims="row")
        pm.Poisson("y", mean, observed=pm.Data("seen", np.arange(6), dims="row"), dims="row")
        return model, sample(8, tune=20, chains=2, multistart=False, quiet=True)


@pytest.mark.slow
def test_the_calls_agree_with_pymc_on_old_and_new_data(fitted, left, plans):
    def results(options):
        idata = fitted[1].copy()
        pm.compute_log_likelihood(idata, **SILENT, **options())
        pm.stats.compute_log_prior(idata, **SILENT, **options())
        asked = {"random_seed": SEED, "var_names": ["mean", "y"], **SILENT}
        return idata, pm.sample_posterior_predictive(idata, **asked, **options())

    with fitted[0]:
        for rows in 9, 6:
            new = {"x": np.linspace(0, 2, rows), "index": np.arange(rows) % 2, "seen": range(rows)}
            pm.set_data({k: np.array(x) for k, x in new.items()}, coords={"row": range(rows)})
            with as_default():
                ours = results(dict)
            for each in zip(ours, results(in_python), strict=True):
                assert_same(*each)
    assert len(plans) == 6
    assert not left


@pytest.mark.slow
def test_a_seed_gives_the_draws_of_pytensors_python_mode(left):
    with pm.Model() as model:
        p = pm.Dirichlet("p", np.ones(3), shape=(2, 3))
        label = pm.Categorical("label", p, shape=(4, 2))
        pm.Categorical("one", p[0], shape=5)
        pm.Multinomial("counts", [5, 9], p)
        pm.NegativeBinomial("negative", mu=1 + label, alpha=2)
        cov = pt.diag(pm.HalfNormal("variances", shape=2)) + 0.5
        pair = pm.MvNormal("pair", pm.ZeroSumNormal("sum", shape=2), cov)
        pm.NormalMixture("mixture", p[0], pair[label[:3, 0] % 2], 1, shape=4)
        pm.Censored("censored", pm.Weibull.dist(2, pt.exp(pair)), None, 1.0)
        pm.CustomDist("custom", pair[0], random=lambda x, rng, size: rng.laplace(x, 1, size))
        pm.Deterministic("again", pt.log1p(pt.exp(pair)) > label)
        pm.Deterministic("twice", pair)
    assert_same_prior(model)
    assert not left


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*experimental")
def test_named_dimensions(left):
    import pymc.dims as pmd

    with pm.Model(coords={"a": range(2), "b": range(3)}) as model:
        x = pmd.Data("x", np.arange(3.0), dims=("b",))
        pmd.Normal("y", pmd.Normal("z", dims=("a",)) * x, 1, dims=("b", "a"))
    assert_same_prior(model)
    assert not left


def test_bernoulli_draws():
    p, rng = np.array([0, 0.1, 0.7, 1]), np.random.default_rng(SEED)
    drawn = draws._bernoulli(rng, p, (4, 2000, 4))
    assert not drawn[..., 0].any()
    assert drawn[..., 3].all()
    assert_mean(drawn[..., 1:3].astype(float), p[1:3])
    assert draws._bernoulli(rng, p, None).shape == p.shape
    with pytest.raises(ValueError, match="probability"):
        draws._bernoulli(rng, p + 0.1, None)


@pytest.mark.slow
def test_only_a_random_loop_is_left_to_pytensor(left):
    with pm.Model() as model:
        rho = pt.tanh(pm.Normal("rho", shape=1))
        pm.Normal("y", pt.exp(pm.AR("series", rho, init_dist=pm.Normal.dist(), shape=5)))
    assert_same_prior(model)
    assert len(left) == 1


def test_shapes_may_be_random(left, caplog):
    with pm.Model() as model:
        count = pm.Poisson("count", 20)
        noise = pt.random.normal(size=(count,), rng=pytensor.shared(np.random.default_rng(0)))
        pm.Normal("y", pt.square(noise).sum())
        pm.Deterministic("total", pt.arange(count).sum())
    with caplog.at_level(logging.INFO, "pymc.mala"):
        assert_same_prior(model)
    assert left
    assert "PyTensor's own function" in caplog.text


def test_a_models_error_is_raised_at_whichever_draw_it_comes(left):
    with pm.Model(), as_default():
        x = pm.Uniform("x")
        pm.Deterministic("small", pytensor.raise_op.Assert("too large")(x, x < 0.95))
        with pytest.raises(AssertionError, match="too large"):
            pm.sample_prior_predictive(2000, random_seed=SEED)


@pytest.mark.parametrize("check_bounds", [True, False])
def test_invalid_parameters_are_checked_as_the_model_says(check_bounds):
    with pm.Model(check_bounds=check_bounds):
        x = pt.scalar("x")
        logp = pm.distributions.dist_math.check_parameters(x, x > 0)
        function = pm.compile([x], logp, **linker.with_our_mode(None))
    assert (function(1.0), function(-1.0)) == (1, -np.inf if check_bounds else -1)


def test_code_that_disagrees_is_not_used(left, monkeypatch):
    monkeypatch.setattr(stage, "stable", lambda outputs: [x + 1e-3 for x in outputs])
    with pm.Model() as model:
        pm.Normal("y", pt.exp(pm.Normal("x")))
    with pytest.warns(FaultWarning, match="disagrees"):
        assert_same_prior(model)


def test_a_mode_that_the_user_chose_is_kept(plans):
    original = pm.sample_prior_predictive
    with pm.Model():
        pm.Normal("x")
        with as_default():
            pm.sample_prior_predictive(1, **in_python())
            with pytensor.config.change_flags(mode="FAST_COMPILE"):
                pm.sample_prior_predictive(1)
            assert not plans
            pm.sample_prior_predictive(1, compile_kwargs={"mode": None})
    assert len(plans) == 1
    assert pm.sample_prior_predictive is original


def test_a_blocks_mode_reaches_the_calls_inside_it():
    with pm.Model(), as_default(compile_kwargs={"mode": "unheard of"}):
        pm.Normal("x")
        with pytest.raises(Exception, match=r"(?i)unheard of"):
            pm.sample_prior_predictive(1)


def test_an_op_with_random_numbers_of_its_own_runs_once_for_each_draw(left):
    rng = np.random.default_rng(0)
    noisy = wrap_py([pt.dscalar], [pt.dscalar])(lambda x: np.asarray(rng.normal(x)))
    with pm.Model(), as_default():
        pm.Normal("y", pm.Deterministic("mean", noisy(pm.Data("x", 1.0))), 1e-9)
        prior = pm.sample_prior_predictive(5, random_seed=SEED)["prior"]
    assert len(np.unique(prior["mean"])) == 5
    np.testing.assert_allclose(prior["y"], prior["mean"], atol=1e-7)


def test_a_variable_that_gives_only_its_shape_is_not_drawn(left):
    with pm.Model():
        flat = pm.Flat("flat", shape=pm.Data("x", np.zeros(3)).shape)
        pm.Normal("y", pt.arange(3.0), 1e-9, shape=flat.shape)
        with as_default():
            prior = pm.sample_prior_predictive(2, var_names=["y"])["prior"]
    np.testing.assert_allclose(prior["y"][0], [[0, 1, 2]] * 2, atol=1e-7)


def test_sample_computes_its_densities_on_the_back_end(plans, left):
    with pm.Model():
        pm.Normal("y", pm.Normal("x"), observed=[1.0, 2.0])
        wanted = {"log_likelihood": True, "log_prior": True}
        idata = sample(5, tune=5, chains=1, idata_kwargs=wanted, quiet=True)
    x = idata["posterior"]["x"].values
    np.testing.assert_allclose(idata["log_prior"]["x"], -(x**2 + np.log(2 * np.pi)) / 2)
    assert len(plans) == 2
    assert not left
