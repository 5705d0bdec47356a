"""A native reader that crashes or hangs costs its caller an error and nothing more."""

import ctypes
import os
import subprocess
import sys
import time

import pytest

from reobserve import InputError
from reobserve.ingest import isolation
from reobserve.ingest.source import Source
from support.reading import SAMPLES

FILE = Source("grid.uct", b"data")


class Calling:
    """A reader that calls a function of the standard library as soon as it is unpickled, and so in the child."""

    def __init__(self, function, *arguments):
        self.call = function, arguments

    def __reduce__(self):
        return self.call


@pytest.mark.slow
@pytest.mark.parametrize("crash", [Calling(ctypes.string_at, 0), Calling(os.abort)], ids=["segfault", "abort"])
def test_a_crash_is_an_error_and_the_next_file_is_read(crash):
    with pytest.raises(InputError, match=r"grid\.uct: PowSyBl crashed on it"):
        isolation.isolated("PowSyBl", crash, FILE)
    assert isolation.isolated("PowSyBl", getattr, FILE, "data") == b"data"


def test_a_hang_is_ended(monkeypatch):
    monkeypatch.setattr(isolation, "MAX_READ_SECONDS", 0.2)
    with pytest.raises(InputError, match=r"had not read it after 0\.2 s"):
        isolation.isolated("PowSyBl", Calling(time.sleep, 600), FILE)


@pytest.mark.slow
def test_the_library_reads_from_one_new_thread_after_another():
    script = f"""
import sys, threading, reobserve
sizes = []
for _ in range(4):
    thread = threading.Thread(target=lambda: sizes.append(len(reobserve.load({str(SAMPLES / "two_bus.cdf")!r}).states)))
    thread.start(), thread.join()
print(sizes, "pypowsybl" in sys.modules)"""
    ran = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, text=True, check=True)
    assert ran.stdout.strip() == "[3, 3, 3, 3] False"
