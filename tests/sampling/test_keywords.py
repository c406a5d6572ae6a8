"""Each keyword of pm.sample is honoured, or refused with what to do instead."""

import inspect
import logging

import arviz as az
import pymc as pm
import pytensor
import pytest
import xarray as xr
from rich.theme import Theme

from pymc_mala import MALA, sample
from pymc_mala._sampling import prepare
from pymc_mala._sampling.run import Run
from tests.harness import SEED, python_normal, run, run_fast
from tests.sampling.runs import CALL, assert_same_run, groups

pytestmark = pytest.mark.slow


def test_every_keyword_is_known_and_its_default_is_taken(step, whole):
    parameters = inspect.signature(pm.sample).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    call = defaults | CALL | {"step": [step], "random_seed": SEED, "progressbar": False}
    assert_same_run(sample(300, **call), whole)
    for name in defaults.keys() - inspect.signature(sample).parameters.keys():
        with pytest.raises(TypeError, match=f"`{name}"):
            run_fast(step, **{name: object()})


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"trace": "run.zarr"}, "Pass `store`"),
        ({"mp_ctx": "spawn"}, "executor="),
        ({"init": "adapt_full"}, "preconditioner="),
        ({"nuts_sampler": "nutpie"}, "use `pm.sample`"),
        ({"nuts": {"max_treedepth": 5}}, "no NUTS"),
        ({"return_inferencedata": False}, "MultiTrace"),
        ({"max_treedepth": 5}, "'max_treedepth'. Give a step's settings to the step"),
        ({"target_accept": 0.8}, r"KineticMALA\(target_accept=0.8\)"),
        ({"target_accept": 2}, "between 0 and 1"),
        ({"compile_kwargs": {"mode": "JAX"}}, r"KineticMALA\(compile_kwargs="),
        ({"backend": "c", "compile_kwargs": {"mode": "JAX"}}, "not both"),
        ({"idata_kwargs": {"log_likelyhood": True}}, r"not \['log_likelyhood'\]"),
        ({"idata_kwargs": {"log_likelihood": ["sigma"]}}, r"only for \['y'\]"),
        ({"idata_kwargs": {"log_likelihood": True}, "var_names": ["sigma"]}, r"omits \['effect'\]"),
        ({"idata_kwargs": {"coords": {"group": [1, 2, 3]}}}, "conflicting sizes"),
    ],
)
def test_refusals_come_before_sampling(step, options, advice, monkeypatch):
    monkeypatch.setattr(Run, "advance", None)
    with pytest.raises((TypeError, ValueError), match=advice):
        run_fast(step, **options)


def test_none_for_tune_or_chains(step):
    for cores, chains in (None, 4), (1, 2), (3, 3):
        posterior = run_fast(step, 10, tune=None, chains=None, cores=cores).posterior
        assert (posterior.attrs["tuning_steps"], posterior.sizes["chain"]) == (1000, chains)


@pytest.mark.parametrize(
    "options", [{"compile_kwargs": {"mode": "FAST_COMPILE"}}, {"backend": "fast_compile"}]
)
def test_the_default_step_takes_its_settings(model, options, monkeypatch):
    steps, chain_setups = [], prepare.chain_setups

    def spy(step, *rest):
        steps.append(step)
        return chain_setups(step, *rest)

    monkeypatch.setattr(prepare, "chain_setups", spy)
    idata = run_fast(None, 3, tune=3, chains=1, model=model, target_accept=0.8, **options)
    assert (idata.sample_stats["target_accept"] == 0.8).all()
    assert prepare.sampler_of(steps[0]).target.compile_kwargs == {"mode": "FAST_COMPILE"}
    run_fast(steps[0], 3, tune=3, chains=1, target_accept=0.8, **options)  # the step's own


@pytest.mark.filterwarnings("ignore:Passing `log_likelihood`")
def test_idata_kwargs_are_those_of_pm_sample(step, model, tmp_path):
    options = {"log_likelihood": True, "log_prior": ["sigma"], "include_transformed": True}
    options |= {"coords": {"pair": ["a", "b"]}, "dims": {"effect": ["pair"]}, "save_warmup": False}
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        expected = groups(run(step, 200, model=model, idata_kwargs=dict(options), **CALL))
    assert {"log_likelihood", "log_prior"} <= expected.keys()
    assert "sigma_log__" in expected["posterior"]
    for store in None, tmp_path:
        idata = run_fast(step, 200, idata_kwargs=options, store=store, **CALL)
        assert groups(idata).keys() == expected.keys()
        for name, group in groups(idata).items():
            xr.testing.assert_allclose(group, expected[name], rtol=1e-10)
        loo = az.loo(idata)
        assert 1 < (loo.p if hasattr(loo, "p") else loo.p_loo) < 5  # three parameters


def test_quiet(caplog, capsys):
    with python_normal(), caplog.at_level(logging.INFO, "pymc"):
        sample(5, tune=5, quiet=True)
        assert (caplog.text, *capsys.readouterr()) == ("", "", "")
        sample(5, tune=5, step=MALA(), progressbar=False)
        assert "Python runs PythonNormal" in caplog.text


def test_progress_bar_style_and_theme(step, capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm-256color")
    monkeypatch.delenv("NO_COLOR", raising=False)
    theme = Theme({"bar.finished": "color(123)"})
    run_fast(step, 10, progressbar="split", progressbar_theme=theme, **CALL)
    shown = capsys.readouterr().out
    assert all(text in shown for text in ("Chain 0", "Chain 1", "130/130", "38;5;123m"))
    assert "260/260" not in shown
