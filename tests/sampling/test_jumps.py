"""Chains that jump between modes, in other processes."""

import pytest

from tests.harness import run_fast
from tests.modes.models import two_normals_step
from tests.sampling.runs import assert_same_run


@pytest.mark.slow
@pytest.mark.parametrize("where", ["processes", "client"])
def test_workers_find_the_same_modes_and_make_the_same_jumps(where, request):
    step, call = two_normals_step(), {"tune": 100, "chains": 2}
    expected = run_fast(step, 60, **call)
    assert (expected.sample_stats["mode"].std("draw") > 0).all()
    assert_same_run(run_fast(step, 60, executor=request.getfixturevalue(where), **call), expected)
