"""Beside other steps."""

import io

import arviz as az
import numpy as np
import pymc as pm
import pytest
from pymc.exceptions import SamplingError
from pymc.sampling import mcmc
from pymc.step_methods.compound import Competence
from rich.console import Console
from scipy import stats

from pymc_mala import MALA, KineticMALA, diagnose, plot_diagnostics, sample
from tests.harness import SEED, assert_mean, assert_moments, run

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def mixed():
    with pm.Model() as model:
        pm.Normal("x", 2 * pm.Bernoulli("z", 0.3), 1)
    return model


@pytest.mark.parametrize("position", ["first", "last"])
def test_another_step_changes_a_variable(method, mixed, position):
    with mixed:
        step = method()
        steps = [step] if position == "first" else [pm.BinaryGibbsMetropolis([mixed["z"]]), step]
        idata = run(steps, 6000)
    assert [variable.name for variable in step.vars] == ["x"]
    assert step._progress.chain.density.address, "left the compiled path"
    z, x = idata.posterior["z"], idata.posterior["x"]
    assert_mean(z, 0.3)
    assert_moments(x, 0.6, np.sqrt(1.84))
    assert idata.sample_stats["n_steps"].max() < 50  # slow mixing of z is not for MALA to mend
    if position == "last":
        expected = stats.bernoulli(0.3).logpmf(z) + stats.norm(2 * z).logpdf(x)
        np.testing.assert_allclose(idata.sample_stats["lp"], expected, rtol=1e-6)


def test_single_transitions_use_a_fresh_density(method, mixed):
    with mixed:
        step = method(step_size=1.3, preconditioner="identity", steps_per_draw=1)
        idata = run(step, 15_000, tune=50)
    assert_mean(idata.posterior["z"], 0.3)
    assert_moments(idata.posterior["x"] - 2 * idata.posterior["z"], 0, 1)


@pytest.mark.parametrize(
    "progressbar", [True, "combined", "split", "combined+stats", "split+stats", False]
)
def test_progress_bar_modes(mixed, progressbar, monkeypatch):
    screen = io.StringIO()
    monkeypatch.setattr(Console, "file", property(lambda _: screen))
    monkeypatch.setenv("COLUMNS", "200")
    with mixed:
        run([MALA(), pm.Metropolis([mixed["z"]])], 20, tune=20, progressbar=progressbar)
    shown = screen.getvalue()
    with_stats = progressbar is True or "stats" in str(progressbar)
    assert [header in shown for header in ("Acceptance", "Step size", "Steps/draw")] == [
        with_stats
    ] * 3


@pytest.mark.filterwarnings("ignore:Data in")
def test_imputed_data(method):
    with pm.Model():
        rate = pm.Gamma("rate", 2, 1)
        pm.Poisson("count", rate, observed=np.ma.masked_less([3, 5, -1], 0))
        pm.Normal("height", observed=np.array([0.5, np.nan]))
        step = method()
        idata = run(step, 3000)
    assert {variable.name for variable in step.vars} == {"rate_log__", "height_unobserved"}
    assert_moments(idata.posterior["rate"], 10 / 3, np.sqrt(10) / 3)
    assert_moments(idata.posterior["height_unobserved"], 0, 1)


@pytest.fixture(scope="module")
def chained():
    with pm.Model() as model:
        pm.Normal("c", pm.Normal("b", pm.Normal("a")))
    return model


def assert_chained(idata):
    for index, name in enumerate("abc"):
        assert_moments(idata.posterior[name], 0, np.sqrt(index + 1))


def test_two_blocks_beside_nuts_with_warmup_kept(chained, tmp_path):
    with chained:
        steps = [MALA([chained["a"]]), pm.NUTS([chained["b"]]), KineticMALA([chained["c"]])]
        idata = run(steps, 2500, tune=300, discard_tuned_samples=False)
    assert_chained(idata)
    assert (idata.posterior.sizes["draw"], idata.warmup_posterior.sizes["draw"]) == (2500, 300)
    assert len(az.summary(idata)) == 3
    assert az.plot_trace(idata) is not None
    idata.to_netcdf(tmp_path / "run.nc", engine="h5netcdf")
    restored = az.from_netcdf(tmp_path / "run.nc", engine="h5netcdf")
    report = diagnose(restored)
    assert report == diagnose(idata)
    assert [(c.chain, c.block, c.target_accept) for c in report.chains] == [
        (chain, block, target) for chain in (0, 1) for block, target in enumerate((0.574, 0.95))
    ]
    assert len(plot_diagnostics(restored).axes) == 14


def test_unblocked(method, chained):
    with chained:
        step = method(blocked=False)
        idata = run(step, 2500)
    assert [len(part.vars) for part in step.methods] == [1, 1, 1]
    assert_chained(idata)


def test_unblocked_takes_continuous_variables_alone(mixed):
    assert [variable.name for variable in MALA(model=mixed, blocked=False).vars] == ["x"]


def test_point_outside_the_support_is_an_error(mixed):
    step = MALA(model=mixed)
    point, _ = step.step(mixed.initial_point())
    with pytest.raises(SamplingError, match="outside the support"):
        step.step(point | {"z": np.array(7)})


def test_bart_is_left_to_its_own_step():
    import pymc_bart  # importing it registers its step

    x = np.linspace(-3, 3, 60)
    y = np.random.default_rng(0).normal(2 * np.sin(x), 0.5)
    with pm.Model():
        mu = pymc_bart.BART("mu", x[:, None], y, m=10)
        pm.Normal("y", mu, pm.HalfNormal("s"), observed=y)
        step = MALA()
        assert [variable.name for variable in step.vars] == ["s_log__"]
        idata = run(step, 400, tune=300, chains=1)
        with pytest.raises(ValueError, match="'mu' needs a step of its own, PGBART"):
            sample()
    # Given mu, the density of s is known, so its quantiles are uniform however slowly mu mixes.
    s, grid = idata.posterior["s"].values[0], np.linspace(0.05, 3, 6000)
    squares = ((idata.posterior["mu"].values[0] - y) ** 2).sum(axis=1, keepdims=True)
    logp = -60 * np.log(grid) - squares / (2 * grid**2) - grid**2 / 2
    weights = np.exp(logp - logp.max(axis=1, keepdims=True))
    quantiles = (weights * (grid < s[:, None])).sum(axis=1) / weights.sum(axis=1)
    assert_mean(quantiles[None], 0.5, least_ess=30)
    assert 0.3 < s.mean() < 0.8  # the noise is 0.5, and ten trees leave a little more


def test_any_step_that_pymc_rates_ideal_keeps_its_variable(monkeypatch):
    class Special(pm.Metropolis):
        @staticmethod
        def competence(var):
            return Competence.IDEAL if var.name == "own" else Competence.INCOMPATIBLE

    registry = mcmc if "STEP_METHODS" in vars(mcmc) else pm
    monkeypatch.setattr(registry, "STEP_METHODS", [*registry.STEP_METHODS, Special])
    message = "'own' needs a step of its own, Special"
    with pm.Model():
        own = pm.HalfNormal("own")
        with pytest.raises(ValueError, match=f"no continuous.*{message}"):
            MALA()
        x = pm.Normal("x")
        step = KineticMALA(blocked=False)
        assert [variable.name for variable in step.vars] == ["x"]
        for refused in lambda: MALA([x, own]), sample, lambda: sample(step=step):
            with pytest.raises(ValueError, match=message):
                refused()


def test_a_scale_that_moves_first_does_not_collapse():
    """Until their block has moved, the effects equal their mean, and the scale has no floor."""
    with pm.Model():
        effects = pm.Normal("effects", 0, pm.HalfNormal("scale"), shape=8)
        pm.Normal("y", effects, observed=np.linspace(-3, 3, 8))
        options = {"chains": 4, "cores": 1, "random_seed": SEED, "progressbar": False}
        idata = pm.sample(50, tune=100, step=MALA(blocked=False), **options)
    assert idata.posterior["scale"].min() > 1e-9  # the posterior has less than 1e-9 below this
