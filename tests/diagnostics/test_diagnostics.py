"""Bad runs are flagged and warned of, and good ones are not."""

import os
import re

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import integrate, stats

from benchmarks import measures
from benchmarks.models import SUITE
from benchmarks.posteriordb import PosteriorDB
from pymc_mala import MALA, KineticMALA, diagnose, plot_diagnostics
from pymc_mala._compat import arviz
from pymc_mala._compat.arviz import container, datasets
from tests.harness import SEED, assert_mean, normals, run, run_fast


def kinds(idata):
    return {finding.kind for finding in diagnose(idata).findings}


@pytest.fixture(scope="module")
def good(pima):
    return run_fast(KineticMALA(model=pima), discard_tuned_samples=False)


def test_report_of_a_good_run(good):
    report, counts = diagnose(good), good.sample_stats
    assert report.ok
    assert [chain.chain for chain in report.chains] == [0, 1, 2, 3]
    assert report.chains[2].step_size == counts["step_size"][2, 0]
    assert report.chains[2].steps_per_draw == counts["n_steps"][2, 0]
    assert report.chains[2].longest_stall == counts["longest_stall"][2].max()
    assert report.chains[2].acceptance_rate == pytest.approx(0.95, abs=0.05)
    assert report.chains[2].lp == pytest.approx(float(counts["lp"][2].mean()), rel=1e-12)
    assert report.remarks == ()
    bulk = az.ess(good)["beta"].to_numpy()
    assert (report.ess_bulk.value, report.ess_bulk.variable) == (
        bulk.min(),
        f"beta[{bulk.argmin()}]",
    )
    assert report.r_hat.value == az.rhat(good)["beta"].max()
    smallest = min(report.ess_bulk.value, report.ess_tail.value)
    assert report.ess_per_gradient == smallest / counts["n_gradients"].sum()
    assert report.ess_per_second == smallest / good.posterior.attrs["sampling_time"]
    for text in str(report), report._repr_html_():
        assert "No problems found" in text
        assert report.ess_bulk.variable in text


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize("sampler", [run, run_fast])
def test_chain_that_never_moves(method, sampler, cores, caplog):
    with normals([0, 0], 1):
        idata = sampler(method(step_size=100), 200, tune=0, chains=2, cores=cores)
    assert caplog.text.count("never moved") == 2
    [finding] = [finding for finding in diagnose(idata).findings if finding.kind == "never_moved"]
    assert finding.chains == (0, 1)
    assert "step_size" in finding.advice
    assert finding.advice.split()[0] in str(diagnose(idata))
    assert idata.sample_stats["diverging"].any()


@pytest.mark.parametrize("sampler", [run, run_fast])
def test_cap_on_steps_per_draw_is_reported(method, sampler, caplog):
    with normals([0, 0], [1, 100]):
        idata = sampler(method(preconditioner="identity", max_steps_per_draw=4), 200)
    assert "max_steps_per_draw" in caplog.text
    assert (idata.sample_stats["n_steps"] == 4).all()
    assert {"reached_max_steps", "low_ess"} <= kinds(idata)


def test_warmup_that_did_not_settle_is_reported(method, caplog):
    with normals([0, 1e6], [1, 100]):
        idata = run(method(preconditioner="identity", steps_per_draw=2), 100, tune=100)
    assert "did not settle" in caplog.text
    assert "unsettled" in kinds(idata)


def test_good_run_warns_of_nothing(method, pima, caplog):
    run(method(model=pima), model=pima)
    assert [record.message for record in caplog.records if record.levelname != "INFO"] == []


def test_step_size_that_does_not_suit():
    with pm.Model():
        pm.Uniform("x", 0, 1, default_transform=None)
        assert {"acceptance", "nonfinite"} <= kinds(run_fast(MALA(step_size=3, preconditioner=[1])))


def test_short_and_foreign_runs(good):
    with normals([0, 0], 1):
        assert "too_short" in kinds(run(MALA(), 2, chains=1))
        with pytest.raises(ValueError, match="does not come from MALA"):
            diagnose(run(pm.Metropolis(), 10, tune=0))
    with pytest.raises(ValueError, match="no draws in a `posterior` group"):
        diagnose(good.posterior)


def calls(text):
    return re.findall(r"`([^`]*=[^`]*)`", text)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [run, run_fast])
def test_advice_fits_the_run_and_its_call_helps(method, sampler, caplog):
    names = {"MALA": MALA, "KineticMALA": KineticMALA, "sampler": sampler}
    with normals([0, 0], [1e-4, 1e-4]):
        report = diagnose(sampler(method(), 100, tune=0))
        assert report.findings[0].kind == "never_moved"
        assert "step_size" not in str(report) + caplog.text
        [call] = calls(report.findings[0].advice)
        assert diagnose(eval(f"sampler({method.__name__}(), {call})", names)).ok
        assert "step_size" in str(diagnose(sampler(method(step_size=1 / 3), 100, tune=0)))
    caplog.clear()
    with normals([0, 0], [1, 100]):
        report = diagnose(sampler(method(preconditioner="identity", max_steps_per_draw=4), 100))
    for text in str(report), caplog.text:
        assert f"step={method.__name__}(max_steps_per_draw=16)" in calls(text)
        assert ("step=KineticMALA()" in calls(text)) == (method is MALA)


@pytest.mark.parametrize(("depth", "is_poor"), [(600, True), (3, False)])
def test_chain_in_a_poor_mode_explains_the_other_findings(depth, is_poor, caplog):
    with pm.Model():
        x = pm.Flat("x", shape=2)
        ridge = -((x[0] + 100) ** 2 + (x[1] / 50) ** 2) / 2 - depth
        pm.Potential("density", pm.math.logaddexp(-((x - 100) ** 2).sum() / 2, ridge))
        starts = [{"x": np.array(x)} for x in ([100.0, 100], [-100.0, 0], [100.0, 100])]
        step = KineticMALA(preconditioner="identity", max_steps_per_draw=50)
        idata = run_fast(step, chains=3, initvals=starts)
    report = diagnose(idata)
    assert {"high_r_hat", "low_ess", "reached_max_steps"} <= kinds(idata)
    assert [chain.lp for chain in report.chains] == pytest.approx([-1, -1 - depth, -1], abs=0.5)
    assert "tuned very differently, to" in report.remarks[0]
    assert ("poor_mode" in kinds(idata)) == ("poor mode" in caplog.text) == is_poor
    if is_poor:
        first = report.findings[0]
        assert first.chains == (1,)
        assert first.message.startswith("Chain 1 has a log density 600 below chain")
        assert {finding.cause for finding in report.findings} == {first.cause}
        assert diagnose(eval(calls(first.advice)[-1])).ok
        for text in str(report), report._repr_html_():
            assert "non-centred" not in text
            assert text.count(first.cause) == text.count("idata.sel") == 1


def test_var_names(good):
    posterior = datasets(good)["posterior"]
    idata = with_groups(good, posterior=posterior.assign(apart=posterior.beta + posterior.chain))
    assert diagnose(idata).r_hat.variable.startswith("apart[")
    assert diagnose(idata, "beta") == diagnose(idata, var_names=["beta"]) == diagnose(good)
    assert plot_diagnostics(idata, var_names=["beta"]).axes[0].get_title().startswith("beta[")
    for function in diagnose, plot_diagnostics:
        for names in ["beta", "gamma"], []:
            with pytest.raises(ValueError, match="`var_names` is"):
                function(idata, names)


def test_arviz_measures_only_the_worst_of_many_parameters(good, monkeypatch):
    wide = np.random.default_rng(1).normal(size=(4, 1000, 3, 20))
    wide[0, :, 2, 7] += 1
    posterior = xr.Dataset({"wide": (("chain", "draw", "a", "b"), wide)})
    expected, sizes, r_hat = az.rhat(posterior)["wide"].max(), [], arviz.r_hat
    monkeypatch.setattr(arviz, "r_hat", lambda x: sizes.append(x["x"].size) or r_hat(x))
    worst = diagnose(with_groups(good, posterior=posterior)).r_hat
    assert (worst.value, worst.variable, sizes) == (expected, "wide[2, 7]", [4000])


def test_plot(good):
    titles = [axis.get_title() for axis in plot_diagnostics(good).axes]
    report = diagnose(good)
    slowest = min(report.ess_bulk, report.ess_tail, key=lambda worst: worst.value).variable
    parts = "density", "trace", "autocorrelation", "ESS growth"
    assert titles[:4] == [f"{slowest}: {part}" for part in parts]
    assert titles[-2:] == ["acceptance through warm-up", "step size through warm-up"]
    without_warmup = plot_diagnostics(run_fast(MALA(model=normals([0, 0], 1)), 100))
    assert len(without_warmup.axes) == 8
    assert all(axis.has_data() for axis in without_warmup.axes)


def test_plot_ends_at_the_ess_that_diagnose_reports():
    idata = run_fast(MALA(model=normals([0], 1)), 500)
    report, (bulk, tail, *_) = diagnose(idata), plot_diagnostics(idata).axes[3].lines
    assert bulk.get_ydata()[-1] == pytest.approx(report.ess_bulk.value)
    assert tail.get_ydata()[-1] == pytest.approx(report.ess_tail.value)


def with_groups(idata, **changed):
    groups = {name: datasets(idata)[name] for name in ("posterior", "sample_stats")}
    return container(groups | changed)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_draws_that_are_not_finite_are_named_and_hide_nothing(good, bad):
    posterior = datasets(good)["posterior"]
    agrees = posterior["beta"][..., 1].drop_vars("beta_dim_0").copy()
    apart = agrees + 10 * (agrees["chain"] % 2)
    agrees[0, :4] = apart[0, :4] = bad
    for values, expected in (
        (agrees, {"unjudged"}),
        (agrees * 0 + bad, {"unjudged"}),
        (apart, {"unjudged", "high_r_hat", "low_ess"}),
    ):
        idata = with_groups(good, posterior=posterior.assign(ratio=values))
        findings = diagnose(idata).findings
        assert {finding.kind for finding in findings} == expected
        assert all(finding.message.startswith("ratio has") for finding in findings)
    assert np.isnan(apart).any() or np.isinf(apart).any()  # the result is left as it was


def test_variables_of_other_types_are_judged_or_named(good):
    posterior = datasets(good)["posterior"]
    beta = posterior["beta"]
    idata = with_groups(good, posterior=posterior.assign(z=1 + 1j * (beta + beta["chain"])))
    assert diagnose(idata).r_hat.variable.startswith("z.imag[")
    idata = with_groups(good, posterior=posterior.assign(word=beta.astype(str), fixed=1.0))
    [finding] = diagnose(idata).findings
    assert (finding.kind, finding.message.split()[0]) == ("unjudged", "word")


def test_ess_per_gradient_of_part_of_a_run(good):
    posterior = datasets(good)["posterior"]
    for thinned in (
        good.sel(draw=slice(None, None, 10)),
        good.isel(draw=[*range(300), *range(700, 1000)]),
        with_groups(good, posterior=posterior.thin(draw=10)),
    ):
        report = diagnose(thinned)
        assert np.isnan(report.ess_per_gradient)
        assert report.ess_bulk.value > 0
    late = {"draw": slice(500, None), "chain": [1, 3]}
    gradients = good.sample_stats["n_gradients"].sel(late).sum()
    for sliced in good.sel(**late), with_groups(good, posterior=posterior.sel(late)):
        report = diagnose(sliced)
        smallest = min(report.ess_bulk.value, report.ess_tail.value)
        assert report.ess_per_gradient == smallest / gradients


def test_one_selected_chain(good):
    assert str(diagnose(good.sel(chain=2))) == str(diagnose(good.sel(chain=[2])))
    assert diagnose(good.sel(chain=2)).chains == diagnose(good).chains[2:3]
    assert kinds(good.sel(chain=2, drop=True)) == {"too_short"}
    assert len(plot_diagnostics(good.sel(chain=2)).axes) == 14


def test_names_and_labels_are_drawn_as_plain_text(good):
    beta = datasets(good)["posterior"]["beta"].to_numpy()[:, :100].copy()
    beta[0, 0] = np.nan
    posterior = xr.Dataset(
        {
            "sales": (("chain", "draw", "band"), beta[..., :2]),
            r"$\cost_$ & 100%": (("chain", "draw"), beta[..., 2]),
        },
        coords={"band": ["2020/21", "$10k_to_$20k"]},
    )
    figure = plot_diagnostics(with_groups(good, posterior=posterior))
    figure.canvas.draw()
    assert {axis.get_title().removesuffix(": trace") for axis in figure.axes[1::4]} == {
        "sales[2020/21]",
        "sales[$10k_to_$20k]",
        r"$\cost_$ & 100%",
    }


def centred_schools():
    effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    tau = pm.HalfCauchy("tau", 5)
    pm.Deterministic("log_scale", pm.math.log(tau))
    pm.Normal(
        "y", pm.Normal("theta", pm.Normal("mu", 0, 5), tau, shape=8), errors, observed=effects
    )
    grid = np.linspace(-15, 6, 2001)  # the marginal of log τ, with μ and θ integrated out
    marginals = [
        stats.multivariate_normal(cov=25 + np.diag(errors**2 + np.exp(2 * t))) for t in grid
    ]
    density = (
        stats.halfcauchy(scale=5).pdf(np.exp(grid))
        * np.exp(grid)
        * [m.pdf(effects) for m in marginals]
    )
    mass = integrate.cumulative_trapezoid(density, grid, initial=0)
    return np.average(grid, weights=density), np.interp(0.05 * mass[-1], mass, grid)


def funnel():
    pm.Normal("x", 0, pm.math.exp(pm.Normal("log_scale", 0, 3) / 2), shape=9)
    return 0.0, stats.norm(0, 3).ppf(0.05)


@pytest.mark.slow(pymc=6)
@pytest.mark.parametrize("define", [centred_schools, funnel])
@pytest.mark.parametrize(("retries", "seeds"), [(0, 20), ("auto", 1)])  # the benchmark runs more
def test_funnel_is_right_or_flagged(method, define, retries, seeds, caplog):
    with pm.Model():
        mean, quantile = define()
        step = method(reparam=False, retries=retries)  # as for a funnel that is not recognised
        for seed in range(seeds):
            caplog.clear()
            idata = run_fast(step, random_seed=SEED + seed, cores=2, var_names=["log_scale"])
            if diagnose(idata).ok or (retries and kinds(idata) == {"reached_max_steps"}):
                assert_mean(idata.posterior["log_scale"], mean)
                assert_mean(idata.posterior["log_scale"] < quantile, 0.05)
            assert ("stalled for" in caplog.text) == ("stalled" in kinds(idata))


@pytest.mark.slow(pymc=5)
@pytest.mark.parametrize("sampler", [run, run_fast])
def test_tries_that_run_out_are_reported(method, sampler, caplog):
    with pm.Model():
        funnel()
        options = {"step_size": 0.7, "preconditioner": "identity", "steps_per_draw": 300}
        assert "out_of_tries" in kinds(sampler(method(retries=1, **options), 300, tune=0))
        assert "ran out of retries" in caplog.text
        caplog.clear()
        assert "out_of_tries" not in kinds(sampler(method(retries=8, **options), 100, tune=0))
        assert "ran out of retries" not in caplog.text


def test_result_of_a_release_without_retries(good):
    counts = datasets(good)["sample_stats"].drop_vars(
        ["n_gradients", "n_retried", "n_out_of_tries"]
    )
    report = diagnose(with_groups(good, sample_stats=counts))
    assert report.ok
    smallest = min(report.ess_bulk.value, report.ess_tail.value)
    assert report.ess_per_gradient == smallest / counts["n_steps"].sum()


@pytest.mark.slow(pymc=5)
def test_easy_posteriors_are_rarely_flagged(method):
    """With a posteriordb checkout in POSTERIORDB this covers four models, and otherwise Pima."""
    database = PosteriorDB(os.environ["POSTERIORDB"]) if "POSTERIORDB" in os.environ else None
    flagged = []
    for name in ["pima", "kidiq", "arK", "mixture"] if database else ["pima"]:
        step = method(model=SUITE[name].build(database))
        for seed in range(20):
            idata = run_fast(step, random_seed=SEED + seed, cores=2)
            flagged += [(name, seed)] if kinds(idata) else []
        assert not measures.reference_error(name, idata.posterior, database) > 4.5
    assert len(flagged) <= 1, flagged
