"""The check's shortcut through a long scan gives PyMC's values, even if our back end is wrong."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_mala._backend.ops.reduce import each
from pymc_mala._model import scan_check
from pymc_mala._model.reference import Reference

STEPS = 400


@pytest.mark.parametrize("error", [0, 1e-6])
def test_python_takes_every_step_only_if_ours_are_wrong(error, monkeypatch):
    y = np.random.default_rng(0).normal(size=STEPS)
    with pm.Model() as model:
        levels, squares = pytensor.scan(
            lambda y, older, last, a: (y + a * pt.sin(last) - older / 4, (y - last) ** 2),
            sequences=[y],
            outputs_info=[{"initial": pt.ones(2), "taps": [-2, -1]}, None],
            non_sequences=[pm.Normal("a")],
            return_updates=False,
        )
    sound, repeat, counts = scan_check.applied, scan_check.Performer.__call__, []

    def scaled(*arguments):
        return [each(lambda v: v * (1 + error), "float64", x) for x in sound(*arguments)]

    def counted(self, inputs):
        counts.append(int(inputs[0]))
        return repeat(self, inputs)

    monkeypatch.setattr(scan_check, "applied", scaled)
    monkeypatch.setattr(scan_check.Performer, "__call__", counted)
    reference = Reference(model, model.replace_rvs_by_values([levels, squares]))
    for a in 0.1, 0.2, 0.3:
        counts.clear()
        found = reference.in_python({"a": np.array(a)})
    expected = [1.0, 1.0]
    for value in y:
        expected.append(value + 0.3 * np.sin(expected[-1]) - expected[-2] / 4)
    np.testing.assert_allclose(found, [expected[2:], (y - expected[1:-1]) ** 2], 1e-9, 1e-12)
    assert max(counts) == (STEPS if error else 1)
