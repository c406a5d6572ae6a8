"""Write a state of format 2, for a model on which later releases find further kinds of map.

Run this file with that release on the path. Leave the state and the model alone.
"""

import gzip
from pathlib import Path

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_mala import KineticMALA

ROWS = np.arange(14)


def build_step():
    """Nested means, a scale written as a log, rates, a sum of series and a Gaussian process."""
    with pm.Model() as model:
        s, first = pm.HalfNormal("s"), pm.Normal.dist()
        top = pm.Normal("top", pm.Normal("mean"), pt.exp(pm.Normal("log_scale")), shape=2)
        x = pm.Normal("x", top[ROWS // 7], s)
        level = pm.GaussianRandomWalk("level", 0, s, init_dist=first, shape=14)
        season = pm.AR("season", [-1, -1], pm.HalfNormal("change"), init_dist=first, shape=14)
        kernel = s**2 * pm.gp.cov.Matern32(1, pm.LogNormal("length"))
        f = pm.gp.Latent(cov_func=kernel).prior("f", ROWS[:, None] * 1.0)
        rates = pm.Gamma("rates", pm.Gamma("shape", 4, 1), 4, shape=14)
        pm.Normal("y", x + level + season + f + rates, 1, observed=np.sin(ROWS))
    return model, KineticMALA(model=model, rng=0)


if __name__ == "__main__":
    model, step = build_step()
    point, expected = model.initial_point(), []
    for _ in range(200):
        point, _ = step.step(point)
    state, later = step.sampling_state, point
    for _ in range(3):
        expected.append((later := step.step(later)[0])["x"])
    path = Path(__file__).parent / "format-2/fewer-maps.pickle.gz"
    path.write_bytes(gzip.compress(cloudpickle.dumps((state, point, np.array(expected))), mtime=0))
