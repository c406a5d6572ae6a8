"""Write the store that later releases must resume: ``python -m tests.data.write_store``.

It is an unfinished run, with one chain past warm-up and the other within it. Once a release has
shipped a format, leave its folder as it is, and this model too.
"""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pymc as pm

from pymc_mala import KineticMALA, sample
from pymc_mala._sampling.store import store, trace

Y = np.array([-1.0, 0.5, 2.0])
CALL = {"tune": 300, "chains": 2, "discard_tuned_samples": False, "random_seed": 1}


def build_step(shift=0):
    with pm.Model(coords={"site": ["north", "east", "south"]}):
        mean = pm.Normal("mean", dims="site")
        pm.Deterministic("scaled", mean * pm.Gamma("rate", 3, 1), dims="site")
        pm.Normal("y", mean, pm.Data("noise", np.ones(3), dims="site"), observed=Y + shift)
        return KineticMALA()


class CutsOneChainShort(ThreadPoolExecutor):
    first_setup = None

    def submit(self, function, compiled, segment):
        self.first_setup = self.first_setup or segment.setup
        if segment.setup is not self.first_setup and segment.start.done:
            raise InterruptedError
        return super().submit(function, compiled, segment)


def main():
    path = Path(__file__).parent / f"store-{store.FORMAT}"
    shutil.rmtree(path, ignore_errors=True)
    with CutsOneChainShort(1) as pool, mock.patch.object(trace, "_SEGMENT_VALUES", 1500):
        try:
            sample(20, step=build_step(), store=path, executor=pool, quiet=True, **CALL)
        except RuntimeError as error:
            if not isinstance(error.__cause__, InterruptedError):
                raise


if __name__ == "__main__":
    main()
