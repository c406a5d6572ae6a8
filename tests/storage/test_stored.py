"""What earlier releases stored still opens, and what this one stores freezes no private class.

The files in `tests/data/format-1` are from commit f1cb0af, and those in `format-2` from 50c0fb1.
The scripts in `tests/data` write those of today's format.
Each state or step comes with its point and with the draws that followed.
"""

import contextlib
import functools
import gzip
import itertools
import pickle
import pickletools
import shutil
from pathlib import Path

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
import zarr

from pymc_mala import MALA, KineticMALA, Preconditioner
from pymc_mala._model.form import MAPPED
from pymc_mala._model.target import Target
from pymc_mala._steps import saved
from pymc_mala._storage import migrations
from tests.data import write_fewer_maps, write_maps, write_modes, write_trend_and_panel
from tests.harness import assert_mean, drive, ess, normals, run_fast
from tests.sampling.runs import assert_same_run

FORMATS = [Path(__file__).parents[1] / f"data/format-{n + 1}" for n in range(migrations.FORMAT)]
FORMAT_1, FORMAT_2, FORMAT_3, FORMAT_4 = FORMATS
FOLDERS = pytest.mark.parametrize("folder", FORMATS[1:], ids=lambda path: path.name)
LKJ = "cov_cholesky-cov-packed__"
FORMS = pytest.mark.parametrize(
    "form", ["centred", pytest.param("non-centred", marks=pytest.mark.slow)]
)


def load(name, folder=FORMAT_1):
    return pickle.loads(gzip.decompress((folder / f"{name}.pickle.gz").read_bytes()))


@contextlib.contextmanager
def pickled_graphs(name, folder):
    """Yield the file that the installed PyTensor wrote, or else the nearest that there is.

    Only in that second case, and only if the graphs do not open, is the test skipped. Then
    `.ci/run` runs it again under the version that wrote them.
    """
    installed = pytensor.__version__
    prefix = f"{name}-pytensor-"
    written = [x.name[len(prefix) : -len(".pickle.gz")] for x in folder.glob(f"{prefix}*")]
    nearest = max(written, key=lambda x: (x == installed, x[0] == installed[0], x))
    try:
        yield load(prefix + nearest, folder)
    except Exception as error:
        if nearest == installed:
            raise
        pytest.skip(f"PyTensor {installed} does not read the graphs of {nearest}: {error!r}")


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        x = pm.Normal("x", 0, pm.HalfNormal("scale"), shape=4)
        data = pm.Data("data", np.sin(np.arange(40.0)))
        pm.Normal("y", x[np.arange(40) % 4], 1, observed=data)
    return model


@functools.cache
def has_the_writers_lkj_density():
    """PyMC 6.5 wrote the runs with an LKJ prior. Some other versions give it another constant."""
    with pm.Model() as model:
        pm.LKJCholeskyCov("cov", n=2, eta=2, sd_dist=pm.HalfNormal.dist(shape=2))
    logp = model.compile_logp(mode="FAST_COMPILE")({LKJ: np.array([0.3, 0.7, -0.4])})
    return logp == pytest.approx(-3.29481, abs=1e-4)


def assert_goes_on(step, point, expected):
    """A tuned chain repeats its draws. One in warm-up has the very density that it had."""
    saved = step.sampling_state.progress["chain"]
    if saved["warmup"] is None:
        point, found, _ = drive(step, point, len(expected))
        np.testing.assert_allclose(found, expected, rtol=1e-7)
        return point
    # PyMC 6 wrote them, and PyMC 5 works out some constants in float32.
    if LKJ not in point or has_the_writers_lkj_density():
        logp = step._sampler.resume(saved).refresh()
        assert logp == pytest.approx(saved["current"]["logp"], abs=1e-4)
    point, found, _ = drive(step, point, 50)
    assert (found.std(axis=0) > 0).all()
    return point


def assert_ends_like_a_new_chain(step, point):
    point = drive(step, point, 400)[0]
    step.stop_tuning()
    point, found, rows = drive(step, point, 1500)
    assert not rows[-1]["unsettled"]
    fresh = run_fast(step, 1500, chains=1).posterior["x"].values
    errors = [x.std() / np.sqrt(ess(x)) for x in np.moveaxis(fresh, -1, 0)]
    assert_mean(found[None], fresh.mean(axis=(0, 1)), errors)
    return point


@pytest.mark.parametrize(
    ("name", "method"), [("warmup", KineticMALA), ("tuned", KineticMALA), ("tuned-mala", MALA)]
)
def test_format_1_state_goes_on(model, name, method):
    state, point, expected = load(f"state-{name}")
    step = method(model=model)
    step.sampling_state = pickle.loads(pickle.dumps(state))  # stored again, as it was
    step.sampling_state = step.sampling_state  # and in today's format
    assert_ends_like_a_new_chain(step, assert_goes_on(step, point, expected))


@pytest.mark.parametrize("name", ["warmup", "tuned"])
def test_format_2_state_with_maps_and_a_discrete_variable(name):
    with pm.Model():
        x, first = pm.Normal("x", 0, pm.HalfNormal("scale"), shape=4), pm.Normal.dist()
        level = pm.GaussianRandomWalk(
            "level", sigma=pm.HalfNormal("step"), init_dist=first, shape=10
        )
        shift, rows = pm.Bernoulli("shift", 0.5, shape=4), np.arange(40)
        pm.Normal("y", (x + shift)[rows % 4] + level[rows // 4], observed=np.sin(rows) + rows % 4)
        step = KineticMALA(discrete=True)
    step.sampling_state, point, expected = load(f"state-{name}", FORMAT_2)
    _, later, rows = drive(step, assert_goes_on(step, point, expected), 400)
    assert np.isfinite(later).all()
    assert not any(row["n_retried"] for row in rows)
    assert step.sampling_state.progress["chain"]["tuning"]["retries"] == 0


@FORMS
def test_states_with_every_kind_of_map(form):
    step = write_maps.build_step(form == "centred")
    assert {"x", "pairs", "level", "beta"} <= set(step._sampler.target.compile(MAPPED))
    named = load(f"maps-{form}-tuned", FORMAT_3)[0].progress["chain"]["maps"]
    for folder, stage in itertools.product(FORMATS[1:], ["warmup", "tuned"]):
        step.sampling_state, point, expected = load(f"maps-{form}-{stage}", folder)
        np.testing.assert_equal(step.sampling_state.progress["chain"]["maps"], named)
        assert_goes_on(step, point, expected)


@FORMS
@FOLDERS
def test_pickled_graphs_with_every_kind_of_map(form, folder):
    with pickled_graphs(f"maps-{form}-step", folder) as (pickled, point, expected):
        _, step = pickle.loads(pickled)
    np.testing.assert_allclose(drive(step, point, len(expected))[1], expected, rtol=1e-7)


@FORMS
@FOLDERS
def test_store_with_every_kind_of_map(form, folder, tmp_path):
    [archive] = folder.glob(f"maps-{form}-store-*.zip")
    shutil.unpack_archive(archive, tmp_path)
    before = np.array(zarr.open_array(tmp_path / "warmup_posterior" / "x", mode="r"))
    step = write_maps.build_step(form == "centred")
    options = {"store": tmp_path, "discard_tuned_samples": False, **write_maps.CALL}
    if not has_the_writers_lkj_density():
        with pytest.raises(ValueError, match=r"the log density of \['cov'\] changed"):
            run_fast(step, 20, **options)
        return
    found = run_fast(step, 20, **options)
    cut = before.shape[1]  # one chain was cut short there, and the other finished
    assert 100 < cut < write_maps.CALL["tune"]
    np.testing.assert_array_equal(found.warmup_posterior["x"][:, :cut], before)
    assert found.posterior["x"].shape == (2, 20, 4)
    assert (found.posterior["x"].std("draw") > 0).all()


@pytest.mark.slow
def test_a_state_goes_on_with_the_maps_that_its_release_found():
    _, step = write_fewer_maps.build_step()
    step.sampling_state, point, expected = load("fewer-maps", FORMAT_2)
    point = assert_goes_on(step, point, expected)
    _, other = write_fewer_maps.build_step()
    other.sampling_state = state = step.sampling_state  # which is now in today's format
    kinds = {each["kind"] for each in state.progress["chain"]["maps"].values()}
    assert kinds == {"Independent", "Series", "Scales"}
    np.testing.assert_array_equal(drive(other, point, 300)[1], drive(step, point, 300)[1])


def test_state_of_a_chain_that_jumps_between_modes():
    _, step = write_modes.build_step()
    step.sampling_state, point, expected = load("modes", FORMAT_4)
    point, found, _ = drive(step, point, len(expected))
    # PyMC 6 wrote it, and PyMC 5 works out some constants in float32. The draws have an SD near 1.
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)
    assert {row["mode"] for row in drive(step, point, 50)[2]} == {0, 1}


@pytest.mark.slow
def test_state_under_the_maps_of_a_trend_and_a_panel():
    _, step = write_trend_and_panel.build_step()
    step.sampling_state, point, expected = load("trend-and-panel", FORMAT_4)
    chain = step.sampling_state.progress["chain"]
    assert chain["warmup"] is None  # or only the source that wrote it would repeat its draws
    assert {each["kind"] for each in chain["maps"].values()} == {"Differences", "Panel", "Scales"}
    np.testing.assert_allclose(drive(step, point, len(expected))[1], expected, rtol=0, atol=1e-6)


def test_state_from_before_the_first_windows_end():
    state, point, expected = load("state-early")
    step = KineticMALA(model=normals([0, 5], [0.1, 10]))
    step.sampling_state = state
    assert_ends_like_a_new_chain(step, assert_goes_on(step, point, expected))


@pytest.mark.parametrize("draws", [0, 3, 100, 395])
def test_another_release_begins_the_window_again_and_repeats_a_tuned_chain(model, draws):
    step = KineticMALA(model=model, rng=0)
    point = drive(step, model.initial_point(), draws + 1)[0]
    for _ in "in warm-up", "tuned":
        own, later = step.sampling_state, step.sampling_state
        later.progress["chain"]["scratch"] = {"source": "another", "anything": 1}
        expected = drive(step, point, 300)[1]
        step.sampling_state = own
        np.testing.assert_array_equal(drive(step, point, 300)[1], expected)
        step.sampling_state = later
        assert step.sampling_state.progress["chain"]["warmup"] == own.progress["chain"]["warmup"]
        point = assert_ends_like_a_new_chain(step, assert_goes_on(step, point, expected))


def test_the_manual_has_the_whole_schema():
    def keys(data):
        for key, value in data.items():
            yield key
            if isinstance(value, dict) and key not in ("scratch", "generator"):
                yield from keys(value)

    model, step = write_modes.build_step()
    drive(step, model.initial_point(), 150)
    progress = step.sampling_state.progress
    assert None not in (progress["chain"]["warmup"], progress["chain"]["jumps"])
    manual = (Path(__file__).parents[2] / "docs/stored-state.md").read_text()
    missing = {key for key in keys(progress) if f"`{key}`" not in manual}
    assert missing == set(progress["chain"]["maps"])  # their numbers


def test_pickled_graphs_of_format_1():
    with pickled_graphs("step", FORMAT_1) as found:
        model, step, point, expected = found
    assert type(step) is KineticMALA
    assert step.vars == model.value_vars
    point, found, rows = drive(step, point, len(expected))
    np.testing.assert_allclose(found, expected, rtol=1e-7)
    assert rows[0]["target_accept"] == 0.9
    pm.set_data({"data": np.full(40, 50.0)}, model)
    assert step.step(point)[1][0]["lp"] < -100


@pytest.mark.parametrize("folder", FORMATS, ids=lambda path: path.name)
def test_preconditioners(folder):
    stored, potential = load("preconditioners", folder)
    for preconditioner, kind, matrix in stored:
        for each in preconditioner, pickle.loads(pickle.dumps(preconditioner)):
            assert (type(each), each.kind) == (Preconditioner, kind)
            np.testing.assert_allclose(each.to_array(), matrix, rtol=1e-12)
    np.testing.assert_allclose(Preconditioner(potential).to_array(), matrix, rtol=1e-12)
    assert "scale_log__ (1), x (4)" in repr(stored[0][0])


def test_no_state_needs_a_version_of_pytensor():
    class Opener(pickle.Unpickler):
        def find_class(self, module, name):
            assert not module.startswith("pytensor")
            return super().find_class(module, name)

    files = [x for x in FORMAT_1.parent.glob("format-*/*.gz") if "-pytensor-" not in x.name]
    assert len(files) >= 20
    for file in files:
        with gzip.open(file) as stream:
            assert Opener(stream).load()


def test_a_store_resumes_under_another_pytensor(model, tmp_path, monkeypatch):
    step = KineticMALA(model=model)
    run_fast(step, 5, tune=50, store=tmp_path)
    monkeypatch.setattr(pytensor, "__version__", "99.0")
    assert_same_run(run_fast(step, 10, tune=50, store=tmp_path), run_fast(step, 10, tune=50))


def leaves(data):
    if isinstance(data, dict):
        assert all(type(key) is str for key in data)
        return [leaf for value in data.values() for leaf in leaves(value)]
    return [data]


def private_names(pickled):
    strings = [argument for _, argument, _ in pickletools.genops(pickled)]
    return {name for name in strings if isinstance(name, str) and name.startswith("pymc_mala")}


@pytest.fixture
def running(model):
    step = KineticMALA(model=model, rng=0)
    return step, drive(step, model.initial_point(), 100)[0]


def test_state_is_plain_data(running):
    state = running[0].sampling_state
    assert state.format == migrations.FORMAT
    kinds = {type(leaf) for leaf in leaves(state.progress)}
    assert kinds == {bool, int, float, str, np.ndarray, type(None)}
    arrays = [leaf for leaf in leaves(state.progress) if isinstance(leaf, np.ndarray)]
    assert {array.dtype.kind for array in arrays} <= set("biuf")


def test_pickles_name_only_their_own_class(running):
    step, _ = running
    for value in step, step.sampling_state, step.preconditioner:
        assert private_names(cloudpickle.dumps(value)) == {type(value).__module__}


@pytest.mark.parametrize("same_source", [True, False])
def test_pickled_step_is_compiled_again_only_by_another_release(
    model, running, same_source, monkeypatch
):
    step, point = running
    pickled = cloudpickle.dumps((model, step))
    if same_source:
        monkeypatch.setattr(Target, "compile", None)
    else:
        monkeypatch.setattr(saved, "SOURCE", "another")
        monkeypatch.setattr(saved, "_load_target", None)
    model, loaded = pickle.loads(pickled)
    np.testing.assert_allclose(drive(loaded, point, 20)[1], drive(step, point, 20)[1], rtol=1e-7)
    pm.set_data({"data": np.full(40, 50.0)}, model)
    assert loaded.step(point)[1][0]["lp"] < -100


def test_later_formats_are_refused(running, monkeypatch):
    step, point = running
    with monkeypatch.context() as patch:
        patch.setattr(migrations, "FORMAT", migrations.FORMAT + 1)
        state = step.sampling_state
        pickles = [cloudpickle.dumps(value) for value in (step, step.preconditioner)]
    before = step.sampling_state
    with pytest.raises(ValueError, match=r"later release.*upgrade"):
        step.sampling_state = state
    for pickled in pickles:
        with pytest.raises(ValueError, match=r"later release.*upgrade"):
            pickle.loads(pickled)
    expected = drive(step, point, 5)[1]
    step.sampling_state = before
    np.testing.assert_array_equal(drive(step, point, 5)[1], expected)


def test_state_of_another_step_is_refused(running):
    step = MALA(model=normals([0, 5], [0.1, 10]))
    with pytest.raises(ValueError, match=r"is for \['scale_log__', 'x'\].*samples \['x'\]"):
        step.sampling_state = running[0].sampling_state
    with pytest.raises(TypeError, match="not the `sampling_state`"):
        step.sampling_state = {}
