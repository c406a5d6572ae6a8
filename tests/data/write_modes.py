"""Write the state of a tuned chain that jumps between modes under a learnt map."""

import gzip

import cloudpickle
import pymc as pm

from pymc_mala import KineticMALA
from tests.data.write_maps import FOLDER
from tests.harness import drive


def build_step():
    with pm.Model() as model:
        mean = pm.NormalMixture("mean", [0.4, 0.6], [-6.0, 6.0], [0.5, 1.0])
        x = pm.Normal("x", 0, pm.HalfNormal("scale"), shape=4)
        pm.Normal("y", x + 0.01 * mean, 1, observed=[0.3, -1, 2, 0.5])
    return model, KineticMALA(model=model, rng=0)


if __name__ == "__main__":
    model, step = build_step()
    point = drive(step, model.initial_point(), 300)[0]
    step.stop_tuning()
    point = drive(step, point, 5)[0]
    saved = step.sampling_state, point, drive(step, point, 3)[1]
    (FOLDER / "modes.pickle.gz").write_bytes(gzip.compress(cloudpickle.dumps(saved), mtime=0))
