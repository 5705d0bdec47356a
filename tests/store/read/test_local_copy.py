"""The local copy is used when it is provably current, and never otherwise."""

from dataclasses import replace

import numpy as np
import pytest

from reobserve.analytics.errors import InputError
from reobserve.analytics.repair.recovery import recover
from reobserve.store.jobs import runs
from reobserve.store.read import local_copy
from reobserve.store.read.pull import Reader
from reobserve.store.schema import ledger
from reobserve.workflows import database
from reobserve.workflows.jobs.runs import queue_simulation
from reobserve.workflows.sync.config import read_config
from reobserve.workflows.sync.run import sync_once
from reobserve.workflows.systems import operations
from support.crashing import after_statement, loops, small_transactions
from support.neo4j import rows
from support.stored import assert_labels_are_fresh, plain, plant, random_system


@pytest.fixture
def reads(db, monkeypatch):
    """The systems whose whole graph has been read from Neo4j, with copies kept of any size."""
    monkeypatch.setenv("REOBSERVE_COPY_FROM", "0")
    seen, real = [], Reader.graph
    monkeypatch.setattr(Reader, "graph", lambda self, beside: seen.append(self.name) or real(self, beside))
    return seen


def uncopied(db, name):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("REOBSERVE_COPY_FROM", "never")
        return operations.pull(db, name)


@pytest.mark.parametrize("seed", range(4))
def test_a_copy_holds_what_neo4j_holds(db, reads, seed):
    operations.ingest(db, random_system(seed), "s")
    copied = operations.pull(db, "s")
    assert reads == []
    real = uncopied(db, "s")
    assert plain(copied.system) == plain(real.system)
    for part in ("nodes", "edges"):
        for kind, theirs in getattr(real.graph, part).items():
            ours = getattr(copied.graph, part)[kind]
            assert {k: plain(v) for k, v in ours.columns.items()} == {k: plain(v) for k, v in theirs.columns.items()}
            assert plain(replace(ours, columns=None)) == plain(replace(theirs, columns=None))


def test_none_of_reobserves_own_work_outdates_it(db, reads, tmp_path):
    operations.ingest(db, plant(), "plant")
    operations.set_status(db, "plant", ["ya"], "failed")
    operations.repair(db, "plant", lambda system: recover(system).plan)
    operations.set_settings(db, "plant", {"within": 3})
    queue_simulation(db, "plant", steps=3, trials=2)
    runs.finish(db, runs.claim(db, "worker", 60), "{}")
    (tmp_path / "sync.toml").write_text('[[system]]\nname = "plant"\nfeed = "feed.csv"')
    for minute in range(2):
        (tmp_path / "feed.csv").write_text(f"sensor,status,time\nyc,working,2025-01-01T00:0{minute}:00Z\n")
        assert sync_once(db, read_config(tmp_path / "sync.toml")).ok
    with small_transactions():
        operations.ingest(db, loops(0), "other")
        operations.ingest(db, loops(1), "other")
    operations.set_status(db, "other", ["y1"], "offline")
    operations.remove(db, "other")
    assert database.prune(db, days=0).runs == 1
    stored = assert_labels_are_fresh(db, "plant")
    assert reads == [] and not local_copy.path_of(db.address, "other").exists()
    assert plain(stored.system) == plain(uncopied(db, "plant").system) and not np.isnan(stored.log.feed_at).all()


@pytest.mark.parametrize(
    "edit",
    [
        "MATCH (:State {name: 'e'})-[r]->({name: 'a'}) SET r.weight = 0.25",
        "MATCH (:State {name: 'e'})-[r]->({name: 'a'}), (c {name: 'c'}) CREATE (c)-[:INFLUENCES]->(c) DELETE r",
        "MATCH (x:State {name: 'b'}) SET x.priority = 0",
    ],
)
def test_another_clients_edit_is_seen_although_no_count_or_revision_moves(db, reads, edit):
    before = operations.ingest(db, plant(), "plant").stored
    rows(db, edit)
    operations.ingest(db, loops(0), "other")
    found = operations.pull(db, "plant")
    assert found.edited and plain(found.system) != plain(before.system)
    operations.set_status(db, "plant", ["ya"], "failed")
    reads.clear()
    assert assert_labels_are_fresh(db, "plant").revision == 2 and reads == []


def test_an_edit_during_a_read_or_behind_a_held_system_is_not_lost(db, reads):
    held = operations.ingest(db, plant(), "plant").stored
    rows(db, "MATCH (x:State {name: 'b'}) SET x.cost = 7")
    operations.set_status(db, "plant", ["ya"], "failed", cached=held)
    assert operations.refresh(db, "plant").system.attributes.cost[1] == 7
    rows(db, "CREATE (:Note)")
    with after_statement("sum(COUNT", 1, lambda: rows(db, "MATCH (x:State {name: 'b'}) SET x.cost = 8")):
        assert operations.pull(db, "plant").system.attributes.cost[1] == 7
    assert operations.pull(db, "plant").system.attributes.cost[1] == 8


def test_the_read_waits_for_all_that_the_mark_counts(db):
    """On a cluster, a reader has caught up only with the bookmarks that its session is given."""
    with database.connect() as other, other.session() as session:
        session.run("CREATE (:Note)").consume()
        theirs = session.last_bookmarks().raw_values
    assert not theirs <= set(db._bookmarks.get_bookmarks())
    assert ledger.mark(db)
    assert theirs <= set(db._bookmarks.get_bookmarks())


def test_a_change_from_another_machine_is_seen(db, reads, monkeypatch):
    operations.ingest(db, plant(), "plant")
    with monkeypatch.context() as elsewhere:
        elsewhere.setenv("REOBSERVE_COPY_FROM", "never")
        operations.remove(db, "plant")
        operations.ingest(db, loops(0), "plant")
    assert operations.pull(db, "plant").system.states == loops(0).states


@pytest.mark.restarts
def test_a_restore_that_turns_the_numbers_back_is_seen(db, reads, tmp_path):
    operations.ingest(db, plant(), "plant")
    database.backup(tmp_path / "backup.zip")
    with database.connect() as first:
        rows(first, "MATCH (x:State {name: 'b'}) SET x.lost = 'x'")
        before = operations.pull(first, "plant").mark
    database.restore(tmp_path / "backup.zip")
    with database.connect() as second:
        rows(second, "MATCH (x:State {name: 'b'}) SET x.cost = 7")
        after = operations.pull(second, "plant")
    assert after.mark.others == before.others and after.system.attributes.cost[1] == 7


def test_a_damaged_copy_is_ignored_and_replaced(db, reads):
    system = plain(operations.ingest(db, random_system(1), "s").stored.system)
    path = local_copy.path_of(db.address, "s")
    whole = path.read_bytes()
    for damaged in (b"", whole[: len(whole) // 2], whole.replace(b"DETACH DELETE", b"DETACH DELETF")):
        path.write_bytes(damaged)
        reads.clear()
        assert [plain(operations.pull(db, "s").system) for _ in range(2)] == [system] * 2 and reads == ["s"]


def test_with_no_room_or_no_proof_there_is_no_copy(db, reads, monkeypatch, tmp_path):
    operations.ingest(db, plant(), "plant")
    with monkeypatch.context() as patch:
        patch.setattr(ledger, "_PROCESS", "CALL no.such.procedure()")
        assert operations.pull(db, "plant").mark is None and reads == ["plant"]
    (tmp_path / "file").touch()
    monkeypatch.setenv("REOBSERVE_HOME", str(tmp_path / "file"))
    assert operations.set_status(db, "plant", ["ya"], "failed").revision == 2
    monkeypatch.setenv("REOBSERVE_COPY_FROM", "large")
    with pytest.raises(InputError, match="REOBSERVE_COPY_FROM is 'large'"):
        operations.pull(db, "plant")
