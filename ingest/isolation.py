"""Run a native library's reader in a child process, where a crash or a hang cannot reach the caller.

A child that has finished is kept for the next file, since importing such a library takes longer than most reading.
It ends when its input closes, so none outlives its parent for longer than the time limit.
"""

import atexit
import faulthandler
import os
import pickle
import signal
import subprocess
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from reobserve.analytics.errors import ReobserveError
from reobserve.ingest.source import Source

MAX_READ_SECONDS = 600
# A child that has read more than this may hold on to much memory, and is not kept.
_KEPT_UP_TO_BYTES = 2**22

Result = TypeVar("Result")
_idle: list[subprocess.Popen[bytes]] = []


def isolated(library: str, reader: Callable[..., Result], source: Source, *arguments: Any) -> Result:
    """`reader(source, *arguments)`, computed in a child. `reader` must be a function at the top of a module."""
    child, started = _child(), time.monotonic()
    assert child.stdin and child.stdout
    plain = Source(source.origin, source.data, source.path)
    try:
        for message in (MAX_READ_SECONDS, (reader, plain, arguments)):
            pickle.dump(message, child.stdin, pickle.HIGHEST_PROTOCOL)
        child.stdin.flush()
        outcome: Result | Exception = pickle.load(child.stdout)
    except (EOFError, OSError, pickle.UnpicklingError):
        _end(child)
        if time.monotonic() - started >= MAX_READ_SECONDS:
            raise source.error(f"{library} had not read it after {MAX_READ_SECONDS:g} s. Is it damaged?") from None
        raise source.error(f"{library} crashed on it. It is damaged, or too large for the memory.") from None
    except BaseException:
        _end(child)
        raise
    if _idle or len(source.data) > _KEPT_UP_TO_BYTES:
        _end(child)
    else:
        _idle.append(child)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _child() -> subprocess.Popen[bytes]:
    with suppress(IndexError):
        if (child := _idle.pop()).poll() is None:
            return child
        _end(child)
    pipe = subprocess.PIPE
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-P", "-m", "reobserve.ingest.isolation"]
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment)


def _end(child: subprocess.Popen[bytes]) -> None:
    child.kill()
    with suppress(OSError):
        child.communicate()


@atexit.register
def _end_idle() -> None:
    while _idle:
        _end(_idle.pop())


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_idle.clear)


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # Whatever a library prints must not mix with the answers.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    requests = os.fdopen(0, "rb")
    while requests.peek(1):
        # This watchdog needs no GIL, so it also ends a library that never gives the GIL back.
        faulthandler.dump_traceback_later(pickle.load(requests), exit=True)
        reader, source, arguments = pickle.load(requests)
        try:
            outcome = reader(source, *arguments)
        except ReobserveError as error:
            outcome = error
        except MemoryError:
            outcome = source.error("there is not enough memory to read it.")
        except Exception:
            outcome = RuntimeError(f"Reading {source.origin} failed in a child process:\n{traceback.format_exc()}")
        faulthandler.cancel_dump_traceback_later()
        pickle.dump(outcome, answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()


if __name__ == "__main__":
    _serve()
