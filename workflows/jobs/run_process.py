"""The child process in which a worker computes runs.

Numerical code can hold the GIL for minutes or exhaust the memory. In a process of its own it cannot starve the
worker's heartbeat or the dashboard, and cancelling it takes effect at once. It ends when its worker does.
"""

import json
import os
import pickle
import queue
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import IO, Any

from reobserve.analytics.errors import ReobserveError
from reobserve.store.server.processes import detached


@dataclass(frozen=True)
class Report:
    """The latest news of a computation. At its end, `result` (JSON) or `error` is set, or the process `died`."""

    progress: float = 0.0
    message: str = "Starting"
    result: str | None = None
    error: str | None = None
    died: bool = False


class RunProcess:
    """A child process that computes one run at a time."""

    def __init__(self) -> None:
        self.report = Report()
        self.ended = threading.Event()
        # In a session of its own, Ctrl-C reaches only the worker, which hands the run back before it ends the child.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            **detached(),
        )
        threading.Thread(target=self._listen, daemon=True).start()

    @property
    def alive(self) -> bool:
        """Whether the process can take a run."""
        return self._process.poll() is None

    def begin(self, kind: str, settings: dict[str, Any], data: bytes) -> None:
        """Start on a run. `report` follows it, and `ended` is set at its end."""
        self.report = Report()
        self.ended.clear()
        assert self._process.stdin
        try:
            _send(self._process.stdin, (kind, settings, data))
        except OSError:
            self.report = Report(died=True)
            self.ended.set()

    def close(self) -> None:
        """End the process, whatever it is doing."""
        assert self._process.stdin
        self._process.kill()
        self._process.wait()
        with suppress(OSError):
            self._process.stdin.close()

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as reports, suppress(EOFError, pickle.UnpicklingError):
            while True:
                self.report = report = pickle.load(reports)
                if report.result is not None or report.error is not None:
                    self.ended.set()
        self.report = replace(self.report, died=True)
        self.ended.set()


def serve() -> None:
    """The child's side: runs arrive on what was standard input, and reports leave on what was standard output."""
    orders, reports = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # On Windows, loading NumPy or SciPy asks about standard input, and hangs while another thread is reading it.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)  # Solvers print.
    runs: queue.SimpleQueue[tuple[str, dict[str, Any], bytes]] = queue.SimpleQueue()

    def receive() -> None:
        try:
            while True:
                runs.put(pickle.load(orders))
        finally:
            os._exit(0)

    def report(news: Report) -> None:
        try:
            _send(reports, news)
        except OSError:
            os._exit(0)

    threading.Thread(target=receive, daemon=True).start()
    while True:
        try:
            result = _compute(*runs.get(), lambda done, message: report(Report(float(done), message)))
            report(Report(1.0, "Storing the result", result=json.dumps(result, allow_nan=False, separators=(",", ":"))))
        except ReobserveError as error:
            report(Report(error=str(error)))
        except Exception as error:
            traceback.print_exc()
            report(Report(error=f"{type(error).__name__}: {str(error)[:300]} See the worker's log."))


def _compute(kind: str, settings: dict[str, Any], data: bytes, progress: Callable[[float, str], None]) -> Any:
    from reobserve.analytics.estimator.simulation import simulate
    from reobserve.analytics.repair.plan import Plan
    from reobserve.store.jobs.snapshot import unpack
    from reobserve.workflows.jobs import cluster
    from reobserve.workflows.jobs.solves import kept_solve

    system, readings = unpack(data)
    with cluster.execution(progress) as execution:
        if kind == "simulate":
            if isinstance(settings["repair"], dict):
                settings["repair"] = Plan.from_dict(settings["repair"])
            with kept_solve(system):
                return simulate(system, **settings, execution=execution).to_dict()
        if kind == "estimate" and readings is not None:
            from reobserve.analytics.monitoring.tracking import estimate

            return estimate(system, readings, gain=settings["gain"], execution=execution).to_dict()
        if kind == "accuracy":
            from reobserve.workflows.jobs.accuracy import accuracy_result

            return accuracy_result(system, settings, execution)
        if kind == "fit" and readings is not None:
            from reobserve.workflows.jobs.fitting import fit_result

            return fit_result(system, readings, settings, execution)
    raise ReobserveError(f"This worker knows no runs of the kind {kind!r}. Upgrade it.")


def _send(stream: IO[bytes], message: object) -> None:
    pickle.dump(message, stream)
    stream.flush()
