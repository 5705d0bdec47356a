"""Work for other processes: an ingest that is killed at a chosen statement, and writers that race each other."""

import multiprocessing
import os
import signal
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch as patched

from neo4j import ManagedTransaction

from reobserve.analytics.repair.recovery import recover
from reobserve.store.schema import migration
from reobserve.store.write import commit, loads, patch
from reobserve.workflows.database import connect
from reobserve.workflows.sync.config import read_config
from reobserve.workflows.sync.run import sync_once
from reobserve.workflows.systems import operations
from support.stored import from_edges

PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload([__name__])

LOOPS = 8

# A child has the environment of the process that it is forked from, which an earlier test may have started.
with_copies = patched.dict(os.environ, REOBSERVE_COPY_FROM="0")


def loops(version):
    """Loops with a sensor each, fed by twenty states that no other version has."""
    edges = [f"a{k}>b{k} b{k}>a{k}" for k in range(LOOPS)]
    edges += [f"v{version}.{k}>v{version}.{k} v{version}.{k}>a{k % LOOPS}" for k in range(20)]
    return from_edges(" ".join(edges), {f"y{k}": f"a{k}" for k in range(LOOPS)})


@contextmanager
def small_transactions():
    """Make a new version of `loops` too large for one transaction."""
    with (
        patched.object(commit, "LARGEST_TRANSACTION", 60),
        patched.object(patch, "BATCH", 15),
        patched.object(loads, "_DELETED_AT_ONCE", 15),
    ):
        yield


@contextmanager
def after_statement(text, occurrence, action):
    """Call `action` once, when the server has run a statement that holds `text` for the given time."""
    real, seen = ManagedTransaction.run, []

    def run(tx, query, *arguments, **parameters):
        result = real(tx, query, *arguments, **parameters)
        if text in query:
            seen.append(query)
            if len(seen) == occurrence:
                result.peek()
                action()
        return result

    with patched.object(ManagedTransaction, "run", run):
        yield seen


@with_copies
def killed_ingest(version, text, occurrence, as_copy):
    """Ingest a version until this process is killed."""
    with connect() as db, after_statement(text, occurrence, lambda: os.kill(os.getpid(), signal.SIGKILL)):
        if as_copy:
            with small_transactions():
                operations.ingest(db, loops(version), "plant")
        else:
            operations.ingest(db, loops(version), "plant")


def killed_migration(text, occurrence):
    """Connect to a database of format 1 until this process is killed."""
    kill = partial(os.kill, os.getpid(), signal.SIGKILL)
    with patched.object(migration, "BATCH", 2), after_statement(text, occurrence, kill):
        connect()


@with_copies
def toggle(barrier, sensor, times):
    """Change one sensor's status again and again, through a cache or the copy, ending on `failed` if `times` is odd."""
    with connect() as db:
        stored = operations.pull(db, "plant")
        barrier.wait()
        for turn in range(times):
            cached = stored if turn % 3 else None
            stored = operations.set_status(db, "plant", [sensor], ("failed", "working")[turn % 2], cached=cached)


@with_copies
def mend(barrier, sensor):
    """Fail a sensor and repair whatever is lost by then."""
    with connect() as db:
        barrier.wait()
        operations.set_status(db, "plant", [sensor], "failed")
        operations.repair(db, "plant", lambda system: recover(system).plan)


@with_copies
def sync_versions(barrier, folder, versions):
    """Sync a model that changes each time, as a copy, and a feed."""
    with connect() as db, small_transactions():
        barrier.wait()
        for version in versions:
            system = loops(version)
            edges = zip(*system.A.tocoo().coords, strict=True)
            lines = [f"{system.states[source]},{system.states[target]},0.5\n" for target, source in edges]
            (folder / "edges.csv").write_text("source,target,weight\n" + "".join(lines))
            report = sync_once(db, read_config(folder / "sync.toml"))
            assert report.ok, report.lines()
