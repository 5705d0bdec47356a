"""Start a process out of Ctrl-C's reach and ask it to end, on POSIX and on Windows."""

import subprocess
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import psutil

_END_SECONDS = 10.0
# Windows has no SIGTERM. Java shuts down in order on Ctrl-C, which only a process on the same console can send.
_SEND_CTRL_C = """
import ctypes, sys
kernel = ctypes.windll.kernel32
kernel.FreeConsole()
sent = kernel.AttachConsole(int(sys.argv[1])) and kernel.SetConsoleCtrlHandler(None, True)
sys.exit(0 if sent and kernel.GenerateConsoleCtrlEvent(0, 0) else 1)
"""


def detached() -> dict[str, Any]:
    """The options of `Popen` that give a child a session of its own, or on Windows a hidden console."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NO_WINDOW}
    return {"start_new_session": True}


def ask_to_end(process: psutil.Process) -> None:
    """Let a process that was started `detached` shut down in order. On Windows, `terminate` would kill it."""
    if sys.platform == "win32":
        sender = [sys.executable, "-I", "-c", _SEND_CTRL_C, str(process.pid)]
        if not subprocess.run(sender, capture_output=True, check=False, **detached()).returncode:
            return
    process.terminate()


def end_children(children: Iterable[subprocess.Popen[bytes]]) -> None:
    """Terminate them all, and kill any that has not ended after ten seconds."""
    children, until = list(children), time.monotonic() + _END_SECONDS
    for child in children:
        child.terminate()
    for child in children:
        with suppress(subprocess.TimeoutExpired):
            child.wait(max(until - time.monotonic(), 0))
        child.kill()
        child.wait()
