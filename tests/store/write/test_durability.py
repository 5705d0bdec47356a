"""Kills and races on a real server, with the local copy in use."""

import os
import signal
import time
from collections import Counter
from contextlib import suppress
from unittest.mock import patch

import psutil
import pytest

from reobserve.analytics.analysis import analyze
from reobserve.analytics.errors import ReobserveError
from reobserve.store.write.loads import sweep
from reobserve.workflows.systems import operations
from support import crashing
from support.crashing import LOOPS, PROCESSES, after_statement, loops, small_transactions
from support.neo4j import rows
from support.stored import assert_labels_are_fresh, plain, unowned


@pytest.fixture(autouse=True)
def copies(monkeypatch):
    monkeypatch.setenv("REOBSERVE_COPY_FROM", "0")


def assert_whole(db, version):
    with patch.dict(os.environ, REOBSERVE_COPY_FROM="never"):
        real = operations.pull(db, "plant")
    stored = operations.pull(db, "plant")
    assert stored.copied_as and plain(stored.system) == plain(real.system)
    assert plain(assert_labels_are_fresh(db, "plant").system.graph) == plain(loops(version).graph)
    (summary,) = operations.summaries(db)
    assert [event.revision for event in operations.events(db, "plant", 1000)] == list(range(summary.revision, 0, -1))
    assert rows(db, "MATCH (:System)-[:HAS_STATE]->(x {tag: 'mine'}) RETURN x.name AS name") == [{"name": "a0"}]


def start(db):
    operations.ingest(db, loops(0), "plant")
    rows(db, "MATCH (x:State {name: 'a0'}) SET x.tag = 'mine'")


def test_a_killed_ingest_leaves_the_old_or_the_new_system(db):
    start(db)
    # The statement after which it dies, whether it loads a copy, and whether the new system is published by then.
    points = [
        ("DETACH DELETE n", 1, False, False),
        ("CREATE (s)-[:HAS_EVENT]", 1, False, False),
        ("CREATE (s)-[:HAS_STATE]", 2, True, False),
        ("CREATE (a)-[:INFLUENCES", 3, True, False),
        ("SET s:System", 1, True, False),
        ("CREATE (s)-[:HAS_EVENT]", 1, True, False),
        ("MATCH (s:ReobserveLeftover) RETURN", 2, True, True),
        ("LIMIT $nodes DETACH DELETE n", 2, True, True),
    ]
    current = 0
    for version, (text, occurrence, as_copy, published) in enumerate(points, start=1):
        child = PROCESSES.Process(target=crashing.killed_ingest, args=(version, text, occurrence, as_copy))
        child.start()
        child.join()
        assert child.exitcode == -signal.SIGKILL
        current = version if published else current
        assert_whole(db, current)
        assert bool(unowned(db)) == as_copy
        while any(row["metaData"] for row in rows(db, "SHOW TRANSACTIONS YIELD metaData")):
            time.sleep(0.01)  # Until the server has noticed the closed connection.
        assert operations.ingest(db, loops(current), "plant").changes.empty
        assert unowned(db) == 0


@pytest.mark.restarts
def test_a_killed_server_loses_nothing_that_it_acknowledged(db, neo4j_server):
    start(db)

    def crash():
        server = psutil.Process(neo4j_server.pid)
        server.kill()
        server.wait()
        neo4j_server.start()

    def crash_and_sweep():
        crash()
        sweep(db)

    points = [
        ("CREATE (a)-[:INFLUENCES", 2, crash_and_sweep, 0),
        ("CREATE (s)-[:HAS_EVENT]", 1, crash, 2),  # The driver runs the publishing transaction again.
        ("LIMIT $nodes DETACH DELETE n", 2, crash, 3),
    ]
    for version, (text, occurrence, action, survivor) in enumerate(points, start=1):
        operations.set_status(db, "plant", [f"y{version}"], "failed")
        with small_transactions(), after_statement(text, occurrence, action) as seen, suppress(ReobserveError):
            operations.ingest(db, loops(version), "plant")
        assert len(seen) >= occurrence
        assert_whole(db, survivor)
        assert analyze(operations.refresh(db, "plant").system).down == tuple(
            f"y{sensor}" for sensor in range(1, version + 1)
        )
        assert unowned(db) == 0


def test_racing_processes_lose_no_update_and_readers_see_whole_systems(db, tmp_path):
    start(db)
    (tmp_path / "sensors.csv").write_text("sensor,state\n" + "".join(f"y{k},a{k}\n" for k in range(LOOPS)))
    (tmp_path / "feed.csv").write_text("sensor,status\ny3,offline\n")
    (tmp_path / "sync.toml").write_text(
        '[[system]]\nname = "plant"\nfeed = "feed.csv"\nmodel = { source = "edges.csv", sensors = "sensors.csv" }'
    )
    jobs = [
        (crashing.toggle, "y0", 7),
        (crashing.toggle, "y1", 8),
        (crashing.mend, "y2"),
        (crashing.sync_versions, tmp_path, (1, 2, 3)),
    ]
    barrier = PROCESSES.Barrier(len(jobs))
    children = [PROCESSES.Process(target=work, args=(barrier, *arguments)) for work, *arguments in jobs]
    for child in children:
        child.start()
    while any(child.is_alive() for child in children):
        assert not operations.pull(db, "plant").edited  # A mix of two revisions would not match its digest.
        time.sleep(0.1)
    assert [child.exitcode for child in children] == [0] * len(jobs)

    assert_whole(db, 3)
    sensors = operations.pull(db, "plant").system.sensors
    assert [summary.name for summary in operations.summaries(db)[0].down if summary.status == "offline"] == ["y3"]
    assert {name for name, works in zip(sensors.names, sensors.working, strict=True) if not works} == {"y0", "y2", "y3"}
    assert "y2" in sensors.replaces
    kinds = Counter(event.kind for event in operations.events(db, "plant", 1000))
    assert kinds == {"ingest": 1, "model": 3, "status": 7 + 8 + 1 + 1, "plan": 1}
    assert unowned(db) == 0
