"""Write the state of a tuned chain under the kinds of map that came with format 4."""

import gzip

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_mala import KineticMALA
from tests.data.write_maps import FOLDER
from tests.harness import drive


def build_step():
    with pm.Model() as model:
        trend, scale = pm.Flat("trend", shape=5), pm.HalfNormal("scale")
        pm.Potential("smooth", pm.logp(pm.Normal.dist(0, scale), pt.diff(trend, 2)))
        pm.Normal("means", trend, 1, observed=np.cos(np.arange(5)))
        x = pm.MvNormal("x", 0, pm.HalfNormal("variance") * (np.eye(5) + 1), shape=(9, 5))
        pm.Normal("y", x, 1, observed=2 * np.sin(np.arange(45).reshape(9, 5)))
    return model, KineticMALA(model=model, rng=0)


if __name__ == "__main__":
    model, step = build_step()
    point = drive(step, model.initial_point(), 300)[0]
    step.stop_tuning()
    point = drive(step, point, 5)[0]  # warm-up ends at the first of these
    saved = step.sampling_state, point, drive(step, point, 3)[1]
    data = gzip.compress(cloudpickle.dumps(saved), mtime=0)
    (FOLDER / "trend-and-panel.pickle.gz").write_bytes(data)
