"""A cache that is damaged, full or out of date costs time, and nothing else."""

import errno
import os
import shutil

import numba
import pytest

from pymc_mala._compat import numba_cache


@pytest.fixture
def call(tmp_path, monkeypatch):
    """Do what a new process would, whose source multiplies by a factor. Return if it was a hit."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def call(factor, argument=1.0):
        monkeypatch.setattr(numba_cache, "source_digest", lambda _: f"times {factor}")

        def scaled(x):
            return factor * x

        function = numba_cache.cached(numba.njit(scaled))
        found = function(argument)
        assert (found, type(found)) == (factor * argument, type(argument))
        return bool(function.stats.cache_hits)

    return call


def files(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


HARMS = {
    "empty": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "zeros": lambda data: bytes(len(data)),
    "flipped": lambda data: data[:1000] + bytes([data[1000] ^ 1]) + data[1001:],
}


@pytest.mark.parametrize("harm", HARMS)
def test_a_damaged_file_is_rebuilt(call, tmp_path, harm):
    assert [call(2), call(2)] == [False, True]
    [path] = files(tmp_path)
    path.write_bytes(HARMS[harm](path.read_bytes()))
    assert [call(2), call(2)] == [False, True]


@pytest.mark.parametrize(
    ("failing", "number"),
    [("fsync", errno.ENOSPC), ("replace", errno.ENOSPC), ("replace", errno.EROFS)],
)
def test_old_code_does_not_come_back_after_a_failed_write(
    call, tmp_path, monkeypatch, number, failing
):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    call(2)
    before = files(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(os, failing, fail)
        assert [call(3), call(3)] == [False, False]
    assert files(tmp_path) == before
    assert [call(3), call(3)] == [False, True]


def test_code_for_another_signature_or_version_is_not_taken(call, tmp_path, monkeypatch):
    assert [call(2, 1.0), call(2, 1), call(2, 1.0), call(2, 1)] == [False, False, True, True]
    shutil.copy(*files(tmp_path))
    assert sorted([call(2, 1.0), call(2, 1)]) == [False, True]
    monkeypatch.setattr(numba, "__version__", "another")
    assert not call(2)


def test_a_file_that_can_be_neither_read_nor_replaced(call, tmp_path):
    call(2)
    [path] = files(tmp_path)
    path.unlink()
    path.mkdir()
    assert [call(2), call(2)] == [False, False]


def test_the_users_own_locators_still_follow_the_source(call, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_LOCATOR_CLASSES", "UserProvidedCacheLocator")
    assert [call(2), call(2), call(3)] == [False, True, False]
