"""Write runs under the two maps that format 2's release, commit 50c0fb1, got wrong.

The map of `chol` was wrong only on PyMC 6, which wrote the states and stores.
Only that release writes them: run this file as a script, with its checkout on ``PYTHONPATH``.
Leave the files and these models alone.
"""

import gzip
import shutil
from pathlib import Path

import cloudpickle
import numpy as np
import pymc as pm
import pytensor

from pymc_mala import KineticMALA, sample

FOLDER = Path(__file__).parent / "format-2"
CALL = {"tune": 100, "chains": 1, "random_seed": 1}


def build(case):
    with pm.Model() as model:
        scale = pm.HalfNormal("scale")
        if case == "chol":
            x = pm.MvNormal("x", 0, chol=scale * np.array([[1, 0.8], [0, 0.6]]), shape=(2, 2))
        else:
            first = pm.CustomDist.dist(
                dist=lambda size: pm.Normal.dist(0, 1, size=size),
                logp=lambda value: pm.logp(pm.Normal.dist(0, 10), value),
            )
            x = pm.GaussianRandomWalk("x", 0, scale, init_dist=first, shape=4)
        pm.Normal("y", x.ravel(), observed=[1.0, 0.0, 2.0, 1.0])
    return model


def main(case):
    model = build(case)
    step, point = KineticMALA(model=model, rng=0), model.initial_point()
    path = FOLDER / f"wrong-{case}-store-1"
    if not path.with_suffix(".zip").exists():
        sample(20, step=step, store=path, quiet=True, **CALL)
        shutil.make_archive(str(path), "zip", path)
        shutil.rmtree(path)
    for _ in range(20):
        point, _ = step.step(point)
    files = {f"wrong-{case}-state": step.sampling_state}
    if case == "chol":  # the other model holds functions, which only one Python unpickles
        files[f"wrong-{case}-step-pytensor-{pytensor.__version__}"] = model, step, point
    for name, value in files.items():
        if not (path := FOLDER / f"{name}.pickle.gz").exists():
            path.write_bytes(gzip.compress(cloudpickle.dumps(value), mtime=0))


if __name__ == "__main__":
    main("chol")
    main("walk")
