"""A saved state says what it holds, and a chain goes on only under the maps that it had."""

import copy
import pickle
import shutil

import cloudpickle
import numpy as np
import pymc as pm
import pytest
import zarr

from pymc_mala import KineticMALA, Preconditioner
from pymc_mala._model.compiler import Compiler
from pymc_mala._model.target import Target
from pymc_mala._sampling.store import npz
from pymc_mala._steps.old_maps import _misread_chols
from pymc_mala._storage import migrations
from tests.data import write_wrong_maps
from tests.harness import drive, run, run_fast
from tests.sampling.runs import assert_same_run, contents
from tests.storage.test_stored import FORMAT_2, load, pickled_graphs

CALL = {"tune": 30, "chains": 1}
# PyMC 5 takes all of a `chol`, as format 2's map did. PyMC 6 takes its lower triangle.
CHOL_WAS_WRONG = not pm.__version__.startswith("5.")


def build(mapped="x", size=3):
    """Either of two variables has the learnt scale, so the maps have as many parameters."""
    with pm.Model() as model:
        scale = pm.HalfNormal("scale")
        for name in "x", "w":
            pm.Normal(name, 0, scale if name == mapped else 1, shape=size)
        pm.Bernoulli("flag", 0.5)
        return model, KineticMALA(discrete=True, rng=0)


@pytest.fixture(scope="module")
def running():
    model, step = build()
    point = drive(step, model.initial_point(), 100)[0]
    return step, step.sampling_state, point


def test_a_state_names_its_maps(running):
    maps = running[1].progress["chain"]["maps"].values()
    found = [(m["kind"], m["variable"], list(m["places"]), m["parameters"]) for m in maps]
    assert [each[:3] for each in found] == [
        ("Scales", "scale", [0]),
        ("Independent", "x", [1, 2, 3]),
    ]
    assert sum(each[3] for each in found) == running[1].progress["chain"]["map_parameters"].size


def test_other_maps_of_the_same_length_are_refused(running):
    with pytest.raises(ValueError, match=r"Independent of 'x', and the step's.*Independent of 'w'"):
        build(mapped="w")[1].sampling_state = running[1]
    with pytest.raises(ValueError, match="has 7 continuous dimensions, and the step has 9"):
        build(size=4)[1].sampling_state = running[1]
    state = copy.deepcopy(running[1])
    state.progress["chain"]["maps"]["1"]["places"][:] = 3, 2, 1
    with pytest.raises(ValueError, match="Independent of 'x' covers other elements"):
        running[0].sampling_state = state


def dicts(data):
    yield data
    for value in data.values():
        if isinstance(value, dict):
            yield from dicts(value)


def each_slip(parts):
    """Take each key out in turn, and add an unknown one to each dict. Yield that key."""
    for part in parts:
        whole = dict(part)
        for key in [*whole, "surprise"]:
            if part.pop(key, part) is part:
                part[key] = 0
            yield key
            part.clear()
            part.update(whole)


def test_any_missing_or_unknown_key_is_an_error_and_changes_nothing(running):
    step, original, point = running
    step.sampling_state, state, seen = original, copy.deepcopy(original), set()
    for key in each_slip([vars(state), *dicts(state.progress)]):
        with pytest.raises(ValueError, match=r"saved .* keys|no key 'format'|list of maps"):
            step.sampling_state = state
        seen.add(key)
    assert {
        "format",
        "step_size",
        "conditions",
        "sweep_period",
        "variable",
        "moves",
        "stalled",
    } <= seen
    found = drive(step, point, 5)[1]
    step.sampling_state = state
    np.testing.assert_array_equal(drive(step, point, 5)[1], found)


def test_so_it_is_in_a_pickle(running):
    for value in running[0], Preconditioner(np.ones(2)):
        state = value.__reduce_ex__(4)[2]
        nested = [state[name] for name in ("recipe", "factor") if name in state]
        for key in each_slip([state, *nested]):
            with pytest.raises(ValueError, match=f"key.*'{key}'"):
                object.__new__(type(value)).__setstate__(state)


def test_so_it_is_in_a_store(running, tmp_path):
    run_fast(running[0], 5, store=tmp_path, **CALL)
    path = tmp_path / ".pymc_mala" / "chain-0.npz"
    state = npz.decode(path.read_bytes())
    for key in each_slip([state, state["progress"], state["progress"]["chain"]["points"]]):
        path.write_bytes(npz.encode(state))
        with pytest.raises(ValueError, match=f"is damaged.*'{key}'"):
            run_fast(running[0], 6, store=tmp_path, **CALL)


def test_a_migration_leaves_its_input_alone_and_keeps_unknown_keys():
    fields = vars(load("state-warmup", FORMAT_2)[0])
    fields["progress"]["chain"]["surprise"] = 1
    before = pickle.dumps(fields)
    assert migrations.sampling_state(fields)["progress"]["chain"]["surprise"] == 1
    assert pickle.dumps(fields) == before
    del fields["progress"]["chain"]["warmup"]["factor"]
    with pytest.raises(ValueError, match="has format 2, but lacks the key 'factor'"):
        migrations.sampling_state(fields)


def test_a_run_whose_map_is_now_off_opens_and_says_why_it_cannot_go_on(
    running, tmp_path, monkeypatch
):
    expected = run_fast(running[0], 5, store=tmp_path, **CALL)
    monkeypatch.setattr(Compiler, "_mapped", Compiler._plain)
    step, reason = build()[1], "Independent of 'x', and the step's are none"
    with pytest.raises(ValueError, match=reason):
        step.sampling_state = running[1]
    with pytest.raises(ValueError, match=f"{reason}.*up to 5 `draws`"):
        run_fast(step, 6, store=tmp_path, **CALL)
    with pytest.warns(UserWarning, match=f"can only be read.*{reason}"):
        assert_same_run(run_fast(step, 5, store=tmp_path, **CALL), expected)


@pytest.mark.filterwarnings("ignore:The change of variables disagrees")
@pytest.mark.parametrize("case", ["chol", "walk"] if CHOL_WAS_WRONG else ["walk"])
def test_a_run_under_a_map_that_was_wrong(case, tmp_path):
    step, reason = KineticMALA(model=write_wrong_maps.build(case)), "earlier release.*wrongly"
    with pytest.raises(ValueError, match=reason):
        step.sampling_state = load(f"wrong-{case}-state", FORMAT_2)
    shutil.unpack_archive(FORMAT_2 / f"wrong-{case}-store-1.zip", tmp_path)
    before, call = contents(tmp_path), write_wrong_maps.CALL
    with pytest.raises(ValueError, match=f"cannot go on.*{reason}"):
        run_fast(step, 21, store=tmp_path, **call)
    with pytest.warns(UserWarning, match=f"can only be read.*{reason}"):
        found = run_fast(step, 20, store=tmp_path, **call).posterior["x"]
    np.testing.assert_array_equal(found, zarr.open_array(tmp_path / "posterior/x", mode="r")[:])
    assert contents(tmp_path) == before


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The change of variables disagrees")
def test_pickled_graphs_under_an_odd_chol_open_and_go_on_only_if_their_map_was_right():
    with pickled_graphs("wrong-chol-step", FORMAT_2) as found:
        model, step, point = found
    for each in step, copy.copy(step), pickle.loads(cloudpickle.dumps(step)):
        if CHOL_WAS_WRONG:
            with pytest.raises(ValueError, match=r"cannot be resumed.*earlier release.*wrongly"):
                each.step(point)
        else:
            assert each.sampling_state.progress["chain"]["warmup"]["draws"] == 20
            assert each.step(point)[1][0]["reparameterised"]
    assert run(step, 20, model=model, tune=20, chains=2).posterior["x"].std() > 0


@pytest.mark.slow
def test_a_chol_is_known_as_wrong_by_its_values():
    with pm.Model() as model:
        scale, free = pm.HalfNormal("scale"), pm.Normal("free")
        lower = np.array([[1, 0], [0.5, 1]])
        roots = {"lower": lower, "data": pm.Data("root", lower), "upper": lower.T}
        roots["at_zero"] = lower + free * np.eye(2, k=1)
        for name, root in roots.items():
            pm.MvNormal(name, 0, chol=scale * root, shape=(3, 2))
        pm.MvNormal("cov", 0, cov=scale * lower @ lower.T, shape=(3, 2))
    found = _misread_chols(Target(model, model.value_vars), [*roots, "cov"])
    assert found == (["upper", "at_zero"] if CHOL_WAS_WRONG else [])
