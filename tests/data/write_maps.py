"""Write the runs with every kind of map that later releases must resume.

``python -m tests.data.write_maps`` writes states and a store, which any PyMC opens, and a pickled
step for the installed PyTensor. Once a release has shipped them, leave them and these models alone.
Run it on PyMC 6 first: a store resumes only under the LKJ density that wrote it.
"""

import gzip
import shutil
from pathlib import Path
from unittest import mock

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_mala import KineticMALA, sample
from pymc_mala._sampling.store import store, trace
from pymc_mala._storage import migrations
from tests.data.write_store import CutsOneChainShort
from tests.harness import drive

FOLDER = Path(__file__).parent / f"format-{migrations.FORMAT}"
CALL = {"tune": 300, "chains": 2, "random_seed": 1}
ROWS = np.arange(48)


def build(centred):
    """Independent effects, correlated ones, a series, a shared scale and a discrete variable."""
    with pm.Model() as model:
        scale, step = pm.HalfNormal("scale"), pm.HalfNormal("step")
        root, *_ = pm.LKJCholeskyCov("cov", n=2, eta=2, sd_dist=pm.HalfNormal.dist(shape=2))
        local = pm.HalfCauchy("tau", 1) * pm.HalfCauchy("local", 1, shape=5)
        if centred:
            x = pm.Normal("x", 0, scale, shape=4)
            pairs = pm.MvNormal("pairs", np.zeros(2), chol=root, shape=(6, 2))
            level = pm.GaussianRandomWalk("level", 0, step, init_dist=pm.Normal.dist(), shape=12)
            beta = pm.Normal("beta", 0, local)
        else:
            x = scale * pm.Normal("x", shape=4)
            pairs = (root @ pm.Normal("pairs", shape=(2, 6))).T
            level = pt.cumsum(step * pm.Normal("level", shape=12))
            beta = local * pm.Normal("beta", shape=5)
        shift = pm.Bernoulli("shift", 0.5, shape=3)
        mean = x[ROWS % 4] + level[ROWS // 4] + pairs[ROWS % 6, 0] + shift[ROWS % 3]
        mean += pairs[ROWS % 6, 1] * np.cos(ROWS) + np.sin(np.outer(ROWS, range(2, 7))) @ beta
        data = pm.Data("data", np.sin(ROWS) + ROWS % 4 + ROWS / 20)
        pm.Normal("y", mean, pm.HalfNormal("noise"), observed=data)
    return model


def build_step(centred):
    return KineticMALA(model=build(centred), discrete=True, rng=0)


def _write(name, value):
    path = FOLDER / f"{name}.pickle.gz"
    if not path.exists():
        path.write_bytes(gzip.compress(value, mtime=0))


def _write_steps(form, centred):
    model = build(centred)
    step = KineticMALA(model=model, discrete=True, rng=0)
    point = model.initial_point()
    for stage in "warmup", "tuned":
        point = drive(step, point, 200)[0]
        if stage == "tuned":
            step.stop_tuning()
            point = drive(step, point, 5)[0]
        state, pickled = step.sampling_state, cloudpickle.dumps((model, step))
        after, expected, _ = drive(step, point, 3)
        _write(f"maps-{form}-{stage}", cloudpickle.dumps((state, point, expected)))
        before, point = point, after
    name = f"maps-{form}-step-pytensor-{pytensor.__version__}"
    _write(name, cloudpickle.dumps((pickled, before, expected)))


def _write_store(form, centred):
    path = FOLDER / f"maps-{form}-store-{store.FORMAT}"
    if path.with_suffix(".zip").exists():
        return
    options = {"store": path, "quiet": True, "discard_tuned_samples": False, **CALL}
    with CutsOneChainShort(1) as pool, mock.patch.object(trace, "_SEGMENT_VALUES", 12_000):
        try:
            sample(20, step=build_step(centred), executor=pool, **options)
        except RuntimeError as error:
            if not isinstance(error.__cause__, InterruptedError):
                raise
    shutil.make_archive(str(path), "zip", path)
    shutil.rmtree(path)


if __name__ == "__main__":
    for form, centred in ("centred", True), ("non-centred", False):
        _write_steps(form, centred)
        _write_store(form, centred)
