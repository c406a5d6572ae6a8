import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pytest
from dask.distributed import Client, LocalCluster

from pymc_mala import KineticMALA
from pymc_mala._sampling.store import trace
from tests.harness import run_fast
from tests.sampling.runs import CALL, build_model


@pytest.fixture(scope="package")
def model():
    return build_model()


@pytest.fixture(scope="package")
def step(model):
    return KineticMALA(model=model)


@pytest.fixture(scope="package")
def whole(step):
    """The run that a stored one must equal, however often it was stopped."""
    return run_fast(step, 300, **CALL)


@pytest.fixture(scope="package")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="package")
def processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture
def frequent_saves(monkeypatch):
    """Save after every 50 or so stored draws of the shared model."""
    monkeypatch.setattr(trace, "_SEGMENT_VALUES", 3000)
    monkeypatch.setattr(trace, "_SAVE_SECONDS", 0.0)
