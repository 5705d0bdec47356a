"""A database that cannot be written serves everything that only reads, and a reader needs no lock."""

import pytest

import reobserve
from reobserve.store.read import reading
from reobserve.store.server import home
from reobserve.workflows.systems import operations
from support.command import PAPER, answer, run
from support.crashing import after_statement, loops
from support.neo4j import rows, select_by_uri
from support.stored import plain


@pytest.mark.restarts
def test_a_read_only_database_serves_every_reader_even_in_format_1(db, neo4j_server, monkeypatch, tmp_path):
    run("ingest", PAPER)
    run("sensor", "paper", "beta1", "--status", "failed")
    commands = [("analyze", "paper"), ("recover", "paper"), ("place", "paper"), ("events", "paper"), ("runs", "paper")]
    expected = [answer(*command) for command in commands]
    rows(db, "MATCH (d:ReobserveDatabase), (x:State {name: 'x1'}) SET d.format = 1, x.priority = 'high'")
    rows(db, "CREATE (:ReobserveLeftover)")
    neo4j_server.stop()
    try:
        with monkeypatch.context() as patch:
            patch.setattr(home, "_CONFIGURATION", home._CONFIGURATION + "server.databases.default_to_read_only=true\n")
            neo4j_server.start()
            for scheme in ("bolt", "neo4j"):
                select_by_uri(patch, db.address, URI=db.address.uri.replace("bolt", scheme))
                assert [answer(*command) for command in commands] == expected
                assert "is read-only" in run("sensor", "paper", "beta1", "--status", "working", code=1).err
            assert answer("systems")[0]["down_count"] == 1 and answer("export", "paper", tmp_path / "out")["files"]
            assert reobserve.query("MATCH (x {name: 'x1'}) RETURN x.priority AS p") == [{"p": "high"}]
    finally:
        neo4j_server.stop()
        neo4j_server.start()


@pytest.mark.parametrize("may_write", [True, False])
def test_a_change_in_the_middle_of_a_read_gives_the_new_system_whole(db, monkeypatch, may_write):
    operations.ingest(db, loops(0), "plant")

    def refused(tx, name):
        raise reading.ReadOnlyError("no")

    if not may_write:
        monkeypatch.setattr(reading, "locked_root", refused)
    with after_statement("AS _stray", 2, lambda: operations.ingest(db, loops(1), "plant")):
        found = operations.pull(db, "plant")
    assert (found.revision, found.edited, plain(found.system.graph)) == (2, False, plain(loops(1).graph))
