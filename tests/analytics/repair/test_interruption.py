import signal
import subprocess
import sys

import pytest

# A random set cover that HiGHS cannot finish. It says when the solver has been at work for a while.
HARD = """
import threading, numpy as np, reobserve
from dataclasses import replace
from reobserve.analytics.execution import Execution

def progress(*_):
    if any(thread.name == "HiGHS" for thread in threading.enumerate()):
        print("solving", flush=True)

A = (np.random.default_rng(0).random((600, 600)) < 0.02) | np.eye(600, dtype=bool)
try:
    reobserve.place(replace(reobserve.System.from_matrices(A), within=1), time_limit=600, execution=Execution(progress))
except KeyboardInterrupt:
    raise SystemExit(130)
"""


@pytest.mark.slow
def test_ctrl_c_does_not_wait_for_the_solver():
    start = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with subprocess.Popen([sys.executable, "-c", start + HARD], stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "solving\n"
            child.send_signal(signal.SIGINT)
            assert child.wait(60) == 130
        finally:
            child.kill()
