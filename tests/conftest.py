import functools
import os
import signal

from pymc_mala._model.compiler import Compiler

# One thread each: workers already fill the cores. JAX gets several devices to shard over.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=4"

import pytest

from benchmarks.models import SUITE
from pymc_mala import MALA, KineticMALA
from pymc_mala._model.target import Target
from tests.snapshot import Snapshot

# A shell's background job ignores SIGINT, and the Ctrl-C tests need it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(params=[MALA, KineticMALA], ids=["mala", "kinetic"])
def method(request):
    return request.param


@pytest.fixture(scope="session")
def snapshots():
    """Record each model that a step is built for, and check that building changes nothing in it."""
    taken = []

    def watched(function):
        @functools.wraps(function)
        def call(target, *args, **kwargs):
            model = getattr(target, "model", None) or kwargs.get("model") or args[0]
            taken.append(snapshot := Snapshot(model))
            result = function(target, *args, **kwargs)
            snapshot.assert_same()
            return result

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in "_plain", "_mapped", "_compile_conditionals":
            patch.setattr(Compiler, name, watched(getattr(Compiler, name)))
        patch.setattr(Target, "__init__", watched(Target.__init__))
        yield taken


@pytest.fixture(autouse=True)
def graphs_stay_the_same(snapshots):
    """Check those models' graphs again, after all that a test has sampled and pickled."""
    yield
    while snapshots:
        snapshots.pop().assert_same_graph()


@pytest.fixture(scope="session")
def pima():
    return SUITE["pima"].build(None)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep each file in one worker, which then compiles its models once.

    The tests that start JAX's threads run last, since a later fork could hang.
    """
    items.sort(key=lambda item: "jax" in item.keywords)
    for item in items:
        if item.path.name != "test_docs.py":  # whose tests each have a process of their own
            group = "jax" if "jax" in item.keywords else f"{item.path.parent.name}.{item.path.stem}"
            item.add_marker(pytest.mark.xdist_group(group))
