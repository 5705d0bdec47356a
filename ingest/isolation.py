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
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, TypeVar, cast

from reobserve.analytics.errors import ReobserveError
from reobserve.analytics.execution import Execution
from reobserve.ingest.source import Source

MAX_READ_SECONDS = 600
# A child that has read more than this may hold on to much memory, and is not kept.
_KEPT_UP_TO_BYTES = 2**22
_PROGRESS, _OUTCOME = "progress", "outcome"

Result = TypeVar("Result")
_idle: list[subprocess.Popen[bytes]] = []


def isolated(
    library: str, reader: Callable[..., Result], source: Source, *arguments: Any, if_slow: str = "Is it damaged?"
) -> Result:
    """`reader(source, *arguments)`, computed in a child. `reader` must be a function at the top of a module.

    Its progress reaches the source's `execution`, which may cancel it. `if_slow` is the advice when time runs out.
    """
    child, started = _child(), time.monotonic()
    try:
        for kind, outcome in _answers(child, (reader, source.origin, source.data, arguments)):
            if kind != _PROGRESS:
                break
            source.execution.progress(*outcome)
        else:
            if time.monotonic() - started >= MAX_READ_SECONDS:
                raise source.error(f"{library} had not read it after {MAX_READ_SECONDS:g} s. {if_slow}")
            raise source.error(f"{library} crashed on it. It is damaged, or too large for the memory.")
    except BaseException:
        _end(child)
        raise
    if _idle or len(source.data) > _KEPT_UP_TO_BYTES:
        _end(child)
    else:
        _idle.append(child)
    if isinstance(outcome, Exception):
        raise outcome
    return cast(Result, outcome)


def _answers(child: subprocess.Popen[bytes], request: object) -> Iterator[tuple[str, Any]]:
    """Send a request, and give what the child answers until it dies."""
    assert child.stdin and child.stdout
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        for message in (MAX_READ_SECONDS, request):
            pickle.dump(message, child.stdin, pickle.HIGHEST_PROTOCOL)
        child.stdin.flush()
        while True:
            yield pickle.load(child.stdout)


def _child() -> subprocess.Popen[bytes]:
    with suppress(IndexError):
        if (child := _idle.pop()).poll() is None:
            return child
        _end(child)
    pipe = subprocess.PIPE
    # Starting the threads for linear algebra, which no reader needs, would take longer than reading a small file.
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
    # The folder in which it was started may be deleted while it waits.
    os.chdir(os.sep)

    def answer(kind: str, content: object) -> None:
        pickle.dump((kind, content), answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()

    execution = Execution(lambda done, message: answer(_PROGRESS, (done, message)))
    while requests.peek(1):
        # This watchdog needs no GIL, so it also ends a library that never gives the GIL back.
        faulthandler.dump_traceback_later(pickle.load(requests), exit=True)
        reader, origin, data, arguments = pickle.load(requests)
        source = Source(origin, data, execution=execution)
        try:
            outcome = reader(source, *arguments)
        except ReobserveError as error:
            outcome = error
        except MemoryError:
            outcome = source.error("there is not enough memory to read it.")
        except Exception:
            outcome = RuntimeError(f"Reading {source.origin} failed in a child process:\n{traceback.format_exc()}")
        faulthandler.cancel_dump_traceback_later()
        answer(_OUTCOME, outcome)


if __name__ == "__main__":
    _serve()
