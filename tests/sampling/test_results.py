"""The result and its checks are PyMC's and ArviZ's, though neither builds them."""

import logging
from types import SimpleNamespace

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from pymc.stats.convergence import log_warnings, run_convergence_checks

import pymc_mala
from pymc_mala import MALA
from pymc_mala._compat import arviz, lookup
from pymc_mala._compat import pymc as compat
from pymc_mala._compat.arviz import datasets
from pymc_mala._sampling import final_checks, measures
from pymc_mala._sampling.results import kept_chains
from pymc_mala._steps.langevin import sampler_of
from tests.harness import run, run_fast


@pytest.fixture(scope="module")
def varied():
    days = pd.date_range("2020-01-01", periods=3)
    with pm.Model(coords={"day": days, "site": ["u", "v"], "year": [1999, 2001]}) as model:
        model.add_coord("unlabelled", length=4)
        x = pm.Normal("x", pm.Data("level", 1.5), dims=("day", "site"))
        pm.Normal("plain", pm.Data("matrix", np.ones((2, 3))))
        pm.Normal("bare", pm.Data("years", [3, 4], dims="year").sum(), dims="unlabelled")
        pm.Normal("scalar", x.sum(), observed=0.5)
        pm.Poisson("counts", 1, observed=pm.Data("seen", [1, 2]), dims="site")
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.Normal("gappy", x[:, 0], observed=[1, np.nan, 2], dims="day")
        return MALA(compile_kwargs={"mode": "FAST_COMPILE"}, steps_per_draw=1, reparam=False)


def assert_result_of_pm_sample(step, **options):
    options |= {"tune": 4, "chains": 2, "discard_tuned_samples": False}
    options["model"] = sampler_of(step).target.model
    found = run_fast(step, 5, **options)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        expected = run(step, 5, **options)
    assert type(found) is type(expected)
    assert list(datasets(found)) == list(datasets(expected))
    for name, theirs in datasets(expected).items():
        ours = datasets(found)[name]
        xr.testing.assert_allclose(ours, theirs, rtol=1e-10)
        assert {k: v.dtype for k, v in ours.variables.items()} == {
            k: v.dtype for k, v in theirs.variables.items()
        }
        assert ours.xindexes.keys() == theirs.xindexes.keys()
        own = {"sampler": type(step).__name__, "pymc_mala_version": pymc_mala.__version__}
        own = own if "sampling_time" in theirs.attrs else {}
        assert ours.attrs.keys() == theirs.attrs.keys() | own.keys()
        assert own.items() <= ours.attrs.items()
        for key in theirs.attrs.keys() - {"created_at", "sampling_time"}:
            assert ours.attrs[key] == theirs.attrs[key]


def test_groups_dims_coords_and_attrs(varied, monkeypatch):
    monkeypatch.setattr(arviz, "_base", lambda: SimpleNamespace(rcParams=az.rcParams))
    assert_result_of_pm_sample(varied)  # and ArviZ 1's own converter was not there to build it


def test_cases_that_are_left_to_arviz(varied):
    options = {"dims": {"plain": [None, "column"]}, "coords": {"column": pd.Index([*"abc"])}}
    assert_result_of_pm_sample(varied, idata_kwargs=options)


def test_arvizs_index_origin_is_followed(varied):
    with az.rc_context({"data.index_origin": 1}):
        posterior = run_fast(varied, 3, tune=0).posterior
    assert list(posterior["draw"]) == list(posterior["plain_dim_1"]) == [1, 2, 3]


def test_data_are_found_by_the_public_route_too(varied, monkeypatch):
    monkeypatch.setattr(compat, "_find_constants", lookup.private("pymc.backends.arviz.renamed"))
    with pytest.warns(UserWarning, match="built through ArviZ.*renamed"):
        assert_result_of_pm_sample(varied)


def test_unequal_chains_are_cut_to_the_most_draws():
    assert kept_chains({0: 100, 1: 30, 2: 90}, 0) == ([0, 2], 90)
    assert kept_chains({0: 100, 1: 70, 2: 90}, 0) == ([0, 1, 2], 70)
    assert kept_chains({0: 100, 1: 70, 2: 75}, 60) == ([0], 100)


def awkward_draws(chains, draws):
    rng = np.random.default_rng(draws)
    noise = rng.normal(size=(8, chains, draws))
    sticky = np.repeat(noise[1], 3, axis=1)[:, :draws]
    antithetic = np.diff(noise[2], prepend=0)
    apart, wider = (
        noise[3] + np.arange(chains)[:, None],
        noise[4] * (1 + np.arange(chains)[:, None]),
    )
    rare = (noise[6] > 1.3) | (np.arange(draws) == 0)
    return np.array([noise[0], sticky, antithetic, apart, wider, noise[5].cumsum(1), rare], float)


@pytest.mark.parametrize(("chains", "draws"), [(4, 1000), (2, 101), (3, 8), (3, 47)])
def test_measures_are_arvizs(chains, draws):
    columns = awkward_draws(chains, draws)
    data = xr.Dataset({"x": (("chain", "draw", "column"), np.moveaxis(columns, 0, 2))})
    found = measures._values((measures.BULK, measures.TAIL, measures.R_HAT), columns)
    functions = arviz.bulk_ess, arviz.tail_ess, arviz.r_hat
    for (kind, ours), function in zip(found.items(), functions, strict=True):
        np.testing.assert_allclose(ours, function(data)["x"], rtol=1e-9, err_msg=kind)


@pytest.mark.parametrize(
    ("chains", "draws", "column", "divergences", "messages"),
    [
        (4, 1000, 0, 0, 0),
        (4, 1000, 0, 1, 1),
        (2, 1000, 0, 0, 1),
        (1, 200, 5, 0, 1),
        (4, 99, 5, 3, 2),
        (4, 1000, 4, 0, 1),
        (3, 200, 5, 2, 4),
    ],
)
def test_warnings_are_pymcs(chains, draws, column, divergences, messages, caplog):
    with pm.Model() as model:
        pm.Normal("x")
    dims, diverging = ("chain", "draw"), np.arange(chains * draws) < divergences
    posterior = xr.Dataset({"x": (dims, awkward_draws(chains, draws)[column])})
    stats = xr.Dataset({"diverging": (dims, diverging.reshape(chains, draws))})
    idata = arviz.container({"posterior": posterior, "sample_stats": stats})
    with caplog.at_level(logging.INFO, "pymc"):
        log_warnings(run_convergence_checks(idata, model))
        expected = list(caplog.record_tuples)
        caplog.clear()
        final_checks.check_convergence(idata, ["x"], {})
    assert caplog.record_tuples == expected
    assert len(expected) == messages
