"""Compute queued runs, one at a time. Any number of workers can share a database."""

import json
import os
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from reobserve.analytics.errors import ReobserveError
from reobserve.store.connection.selection import Database, UnavailableError
from reobserve.store.jobs import runs
from reobserve.store.server.managed import silent
from reobserve.workflows.database import connect
from reobserve.workflows.jobs.accuracy import store_deviations
from reobserve.workflows.jobs.run_process import RunProcess

Result = TypeVar("Result")

POLL_SECONDS = 0.5


def work(
    stop: threading.Event | None = None,
    *,
    until_idle: bool = False,
    only: str | None = None,
    lease_seconds: float = 15.0,
    notify: Callable[[str], None] = silent,
) -> None:
    """Work until `stop` is set or Ctrl-C, or with `until_idle` until no run waits. It can run in a thread.

    The first connection must succeed. After that the worker waits for a Neo4j that went away, and never starts one
    that somebody stopped. A run in hand when it stops goes back to the queue. `notify` gets a line for each event.
    `only` is the id of the one run that it may take.
    """
    worker = _Worker(connect(notify=notify), stop or threading.Event(), lease_seconds, notify)
    try:
        worker.loop(until_idle, only)
    finally:
        worker.close()


class _Stopped(Exception):
    pass


class _Worker:
    def __init__(self, db: Database, stop: threading.Event, lease: float, notify: Callable[[str], None]) -> None:
        self.db, self.stop, self.lease, self.notify = db, stop, lease, notify
        self.name = f"{socket.gethostname()}:{os.getpid()}"
        self.child: RunProcess | None = None
        self.held: runs.Claim | None = None

    def loop(self, until_idle: bool, only: str | None) -> None:
        trouble = None
        with suppress(_Stopped):
            while not self.stop.is_set():
                try:
                    self.held = self._patiently(lambda db: runs.claim(db, self.name, self.lease, only))
                    if self.held:
                        self._carry_out(self.held)
                    elif until_idle:
                        return
                    else:
                        self.stop.wait(POLL_SECONDS)
                    trouble = None
                except ReobserveError as error:
                    # One bad run must not end the worker. Its lease runs out, and its attempts are bounded.
                    if str(error) != trouble:
                        self.notify(trouble := str(error))
                    self._end_child()
                    if until_idle:
                        raise
                    with suppress(ReobserveError):
                        self._reconnect()
                self.held = None

    def close(self) -> None:
        self._end_child()
        with self.db:
            if self.held:
                with suppress(ReobserveError):
                    self.db.verify()
                    runs.release(self.db, self.held)

    def _carry_out(self, held: runs.Claim) -> None:
        title = f"Run {held.run.id} ({held.run.kind} {held.run.system})"
        self.notify(f"{title} started")
        if not (self.child and self.child.alive):
            self._end_child()
            self.child = RunProcess()
        child = self.child
        child.begin(held.run.kind, held.run.settings, held.input)

        def renew(db: Database, lease: float = self.lease) -> bool:
            return runs.heartbeat(db, held, child.report.progress, child.report.message, lease)

        kept = True
        while kept and not child.ended.wait(min(POLL_SECONDS, self.lease / 5)):
            if self.stop.is_set():
                raise _Stopped
            kept = self._patiently(renew)

        result, error = child.report.result, child.report.error
        if kept and result is not None:
            self._store_deviations(held.run, result)
            kept, outcome = self._patiently(lambda db: runs.finish(db, held, result)), "is done"
        elif kept and error is not None:
            kept, outcome = self._patiently(lambda db: runs.fail(db, held, error)), f"failed: {error}"
        else:
            self._end_child()
            kept, outcome = kept and self._patiently(lambda db: renew(db, 0)), "lost its process"
        self.notify(f"{title} {outcome if kept else 'was cancelled, removed or taken over'}")

    def _store_deviations(self, run: runs.Run, result: str) -> None:
        """Write the result of an accuracy run on the states too. If they cannot take it, the run still keeps it."""
        if run.kind != "accuracy" or run.settings["failed"]:
            return
        try:
            self._patiently(lambda db: store_deviations(db, run.system, run.revision, json.loads(result), run.actor))
        except ReobserveError as error:
            self.notify(f"The deviations were not stored: {error}")

    def _patiently(self, step: Callable[[Database], Result]) -> Result:
        """Do a step, however long Neo4j is away. A computation goes on meanwhile."""
        while True:
            try:
                return step(self.db)
            except UnavailableError:
                self.notify("Neo4j does not answer; waiting for it")
                self._reconnect()
                self.notify("Neo4j is back")

    def _reconnect(self) -> None:
        while not self.stop.wait(2 * POLL_SECONDS):
            with suppress(UnavailableError):
                fresh = connect(start=False)  # The managed server may come back with another port or password.
                self.db.close()
                self.db = fresh
                return
        raise _Stopped

    def _end_child(self) -> None:
        if self.child:
            self.child.close()
            self.child = None
