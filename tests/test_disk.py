"""The bounded caches under REOBSERVE_HOME."""

import errno
import os

import numpy as np
import pytest

from reobserve.disk import Cache


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("REOBSERVE_HOME", str(tmp_path))


@pytest.mark.parametrize("cache", [Cache("kept", 2), Cache("kept", 9, most_bytes=20_000)], ids=["files", "bytes"])
def test_the_file_that_was_unused_for_longest_goes_first(cache):
    first, second, third = (cache.path(key) for key in (b"1", b"2", b"3"))
    for time, path in enumerate((first, second)):
        cache.write(path, {"x": np.ones(1000)})
        os.utime(path, (time, time))
    assert cache.read(first)["x"].sum() == 1000
    cache.write(third, {"x": np.ones(1000)})
    assert set(first.parent.iterdir()) == {first, third}


def test_a_full_disk_leaves_nothing_behind(monkeypatch):
    def full(file, **arrays):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    cache = Cache("kept", 2)
    cache.write(path := cache.path(b"1"), {"x": np.ones(3)})
    assert cache.read(path) is None and not list(path.parent.iterdir())
