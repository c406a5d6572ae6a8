"""as_default: who sees the change, and what becomes of a call that was meant for NUTS."""

import asyncio
import contextvars
import functools
import inspect
import logging
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.step_methods.hmc.base_hmc import BaseHMC
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from pymc_mala import MALA, KineticMALA, as_default, sample
from pymc_mala._sampling import redirect
from tests.harness import QUIET, SEED, assert_moments, normals
from tests.sampling.runs import assert_same_run

pytestmark = pytest.mark.slow

ORIGINAL = pm.sample
SHORT = {"tune": 20, "chains": 1, "cores": 1, "random_seed": SEED, **QUIET}


@pytest.fixture(autouse=True)
def restored():
    yield
    assert pm.sample is ORIGINAL


@pytest.fixture
def interpreted():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.fixture
def who(step, model, monkeypatch):
    """Call pm.sample, and return who would have run, with their arguments."""

    @functools.wraps(ORIGINAL)
    def theirs(*args, **kwargs):
        return "pymc", dict(zip(["draws"], args, strict=False)) | kwargs

    with monkeypatch.context() as patch:
        patch.setattr(pm, "sample", theirs)
        patch.setattr(redirect, "sample", lambda **options: ("ours", options))
        yield lambda *args, **kwargs: pm.sample(*args, **{"step": step, "model": model} | kwargs)
        assert pm.sample is theirs


def test_the_draws_are_those_of_sample(model):
    with model:
        with as_default():
            found = pm.sample(50, **SHORT)
        assert_same_run(found, sample(50, **SHORT))


def test_it_is_restored_after_an_error():
    with pytest.raises(KeyError), as_default():
        raise KeyError
    with pytest.raises(ValueError, match="`draws`"), normals([0], 1), as_default():
        pm.sample(-1)


def test_the_replacement_looks_like_pm_sample_and_is_idle_afterwards(who, step):
    with as_default():
        kept = pm.sample
        assert inspect.signature(kept) == inspect.signature(ORIGINAL)
        assert kept.__doc__ == ORIGINAL.__doc__
        assert pickle.loads(pickle.dumps(kept)) is kept
    assert kept(5, init="advi") == ("pymc", {"draws": 5, "init": "advi"})


def test_blocks_nest(who):
    with as_default(min_ess=10, chains=3):
        with as_default(chains=5):
            assert (who()[1]["chains"], who()[1]["min_ess"]) == (5, 10)
        assert who()[1]["chains"] == 3
    assert who()[0] == "pymc"


def test_blocks_that_overlap_on_threads(who):
    entered, ended = threading.Event(), threading.Event()

    def second():
        before = who()[0]
        with as_default(chains=7):
            entered.set()
            assert ended.wait(timeout=120)
            inside = who()[1]
        return before, inside["chains"], "min_ess" in inside, who()[0]

    with ThreadPoolExecutor(1) as pool:
        try:
            with as_default(chains=3, min_ess=10):
                other = pool.submit(second)
                assert entered.wait(timeout=120)
                assert who()[1]["chains"] == 3
            assert who()[0] == "pymc"  # while the other block is still open
        finally:
            ended.set()
    assert other.result() == ("pymc", 7, False, "pymc")


def test_tasks_see_only_the_open_blocks_that_started_them(who):
    async def later(event):
        await event.wait()
        return who()[0]

    async def main():
        first, second = asyncio.Event(), asyncio.Event()
        outside = asyncio.create_task(later(first))
        with as_default():
            inside, survivor = (asyncio.create_task(later(each)) for each in (first, second))
            first.set()
            found = [await outside, await inside, (await asyncio.to_thread(who))[0]]
        with as_default():
            second.set()
            return [*found, await survivor]

    assert asyncio.run(main()) == ["pymc", "ours", "ours", "pymc"]


def test_a_block_may_end_in_another_context(who):
    block = as_default()
    block.__enter__()
    assert who()[0] == "ours"
    contextvars.Context().run(block.__exit__, None, None, None)
    assert who()[0] == "pymc"


def test_a_wrapper_that_is_added_inside_a_block_stays(who, monkeypatch, caplog):
    with monkeypatch.context() as patch:
        patch.setattr(pm, "sample", pm.sample)
        with as_default():
            pm.sample = wrapper = functools.partial(pm.sample)
            assert who()[0] == "ours"
        assert pm.sample is wrapper
        assert who()[0] == "pymc"
        with as_default(), caplog.at_level(logging.INFO, "pymc"):
            assert who(callback=print)[0] == "pymc"
        assert len(caplog.messages) == 1


def test_a_setting_gives_way_only_to_a_value_that_the_call_chose(who):
    with as_default(draws=30, tune=40, chains=3, random_seed=5, store="run"):
        defaults = who(draws=1000, tune=1000, chains=None, random_seed=None)[1]
        chosen = who(7, tune=0, chains=4, random_seed=0, start={"sigma": 2})[1]
    names = "draws", "tune", "chains", "random_seed", "store"
    assert [defaults[name] for name in names] == [30, 40, 3, 5, "run"]
    assert [chosen[name] for name in names] == [7, 0, 4, 0, "run"]
    assert chosen["initvals"] == {"sigma": 2}


def test_chains_follow_cores_as_in_pm_sample(step, model):
    with model, as_default(step=step, **QUIET):
        assert pm.sample(5, tune=5, cores=3).posterior.sizes["chain"] == 3


def test_bad_settings_and_keywords_are_refused(step, model):
    with pytest.raises(TypeError, match="'min_es'"), as_default(min_es=100):
        pass
    with model, as_default(step=step):
        with pytest.raises(TypeError, match="'chians'"):
            pm.sample(chians=2)
        with pytest.raises(TypeError, match="every other argument by name"):
            pm.sample(10, 10)


def test_keywords_of_nuts_are_dropped_with_one_line(model, caplog):
    keywords = {"nuts_sampler": "numpyro", "init": "adapt_diag", "n_init": 5, "target_accept": 0.6}
    keywords |= {"max_treedepth": 3, "nuts": {"target_accept": 0.7}, "mp_ctx": "spawn"}
    keywords |= {"chain_method": "vectorized", "compile_kwargs": {"gradient_backend": "jax"}}
    with model, caplog.at_level(logging.INFO, "pymc"):
        with as_default():
            found = pm.sample(5, **SHORT, **keywords)
            [line] = [text for text in caplog.messages if "NUTS" in text]
            assert all(f"`{name}`" in line for name in keywords)
            assert (found.sample_stats["target_accept"] == 0.95).all()
        caplog.clear()
        with as_default(target_accept=0.8):
            found = pm.sample(5, quiet=True, **SHORT, **keywords)
    assert (found.sample_stats["target_accept"] == 0.8).all()
    assert not caplog.messages


def test_every_keyword_of_pymc_has_a_place(who):
    of_nuts = {
        name for kind in (pm.NUTS, BaseHMC) for name in inspect.signature(kind.__init__).parameters
    }
    set_by_pm_sample = {
        "self",
        "vars",
        "model",
        "rng",
        "initial_point",
        "kwargs",
        "pytensor_kwargs",
    }
    assert of_nuts - set_by_pm_sample - {"compile_kwargs"} <= redirect._OF_NUTS
    taken = {*inspect.signature(sample).parameters, "progressbar_theme"}
    with as_default():
        for name in inspect.signature(ORIGINAL).parameters.keys() - taken:
            runner, options = who(**{name: False if name.startswith("return") else "other"})
            assert (name in options) == (runner == "pymc"), name


def test_a_step_of_ours_is_kept(model):
    step = MALA(model=model, target_accept=0.5)
    with model, as_default(target_accept=0.8):
        found = pm.sample(20, step=[step], target_accept=0.99, **SHORT)
    assert_same_run(found, sample(20, step=step, **SHORT))


def test_a_call_that_names_another_step_is_unchanged(interpreted, caplog):
    with pm.Model():
        x = pm.Normal("x")
        pm.Normal("y", x)
        expected = pm.sample(10, step=pm.Metropolis([x]), target_accept=0.7, **SHORT)
        with as_default(min_ess=100, target_accept=0.9):
            found = pm.sample(10, step=pm.Metropolis([x]), target_accept=0.7, **SHORT)
    assert "tree_depth" in found.sample_stats
    np.testing.assert_array_equal(found.posterior["y"], expected.posterior["y"])
    assert "cannot use `min_ess`" in caplog.text


def test_discrete_variables_are_ours_unless_their_step_has_settings(interpreted):
    with pm.Model(), as_default():
        pm.Normal("x", pm.Poisson("count", 3))
        ours = pm.sample(10, **SHORT).sample_stats
        theirs = pm.sample(10, metropolis={"scaling": 0.5}, **SHORT).sample_stats
    assert {"damping", "n_sweeps"} <= set(ours)
    assert "n_sweeps" not in theirs
    assert {"damping", "scaling"} <= set(theirs)


@pytest.mark.filterwarnings("ignore:`return_inferencedata=False`")
def test_what_needs_pymcs_loop_gets_it_with_our_step(step, model, interpreted):
    seen = []
    with model, as_default(step=step):
        idata = pm.sample(10, callback=lambda trace, draw: seen.append(draw), init="advi", **SHORT)
        trace = pm.sample(10, return_inferencedata=False, target_accept=0.6, **SHORT)
        warmup = pm.sample(0, discard_tuned_samples=False, **SHORT)
    assert len(seen) == 30
    assert "damping" in idata.sample_stats
    np.testing.assert_array_equal(trace["sigma"], idata.posterior["sigma"][0])
    assert warmup.warmup_posterior.sizes["draw"] == 20


class Square(Op):
    """It has no gradient."""

    def make_node(self, x):
        return Apply(self, [x], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(inputs[0] ** 2)


def test_a_model_with_no_gradient_gets_pymcs_steps(interpreted):
    with pm.Model(), as_default():
        pm.Potential("density", -Square()(pm.Flat("x")) / 2)
        idata = pm.sample(1000, **SHORT)
    assert "mala_step_size" not in idata.sample_stats
    assert_moments(idata.posterior["x"], 0, 1)


@pytest.mark.parametrize(
    ("keywords", "stored"),
    [
        ({"compile_kwargs": {"gradient_backend": "jax", "backend": "jax"}}, "x d"),
        ({"compile_kwargs": {"freeze_model": False}, "callback": lambda trace, draw: None}, "x d"),
        ({"var_names": []}, "x"),
        ({"var_names": ["d", "y"]}, "d"),
        ({"var_names": ["d"], "idata_kwargs": {"log_likelihood": True}}, "x d"),
        ({"idata_kwargs": {"coords": {"chain": ["first"]}}}, "x d"),
        ({"idata_kwargs": {"log_likelihood": 0}, "quiet": 1, "return_inferencedata": 1}, "x d"),
    ],
)
def test_calls_that_nutpie_or_pymc_would_take(keywords, stored, interpreted):
    with pm.Model(), as_default():
        pm.Normal("y", pm.Deterministic("d", 2 * pm.Normal("x")), observed=1.0)
        idata = pm.sample(5, **SHORT, **keywords)
    assert set(idata.posterior) == set(stored.split())
    assert "damping" in idata.sample_stats


def test_nutpies_starts_are_kept(who):
    with as_default():
        assert who(compile_kwargs={"initial_points": {"sigma": 2}})[1]["initvals"] == {"sigma": 2}


@pytest.mark.parametrize("alone", [False, True])
def test_a_discrete_variable_that_is_refused_gets_pymcs_step(alone, interpreted, monkeypatch):
    def refusing(discrete, **options):
        if discrete:
            raise ValueError("an odd type")
        return KineticMALA(**options)

    monkeypatch.setattr(redirect, "_covers", lambda step, model: False)
    monkeypatch.setattr(redirect, "KineticMALA", refusing)
    with pm.Model(), as_default():
        pm.Poisson("count", 3 if alone else pm.HalfNormal("rate"))
        stats = pm.sample(5, **SHORT).sample_stats
    assert "scaling" in stats
    assert ("damping" in stats) != alone


def test_other_refusals_are_not_hidden():
    with pm.Model(), as_default(target_accept=2):
        pm.Normal("x")
        with pytest.raises(ValueError, match="`target_accept`"):
            pm.sample()


def test_bart_keeps_its_step(caplog):
    bart = pytest.importorskip("pymc_bart")
    x = np.linspace(-3, 3, 30)
    with pm.Model(), as_default(), caplog.at_level(logging.INFO, "pymc"):
        mu = bart.BART("mu", x[:, None], np.sin(x), m=3)
        pm.Normal("y", mu, pm.HalfNormal("noise"), observed=np.sin(x))
        idata = pm.sample(10, target_accept=0.9, **SHORT | {"tune": 100})
    assert "PGBART: [mu]" in caplog.text
    assert f"{KineticMALA.__name__}: [noise]" in caplog.text
    # PGBART ignores the seed, and may stay put for a hundred draws. But it starts from a constant.
    assert np.corrcoef(idata.posterior["mu"][0, -1], np.sin(x))[0, 1] > 0.5
