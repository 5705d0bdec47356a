import json
import stat
import zipfile

import psutil
import pytest

import reobserve
from reobserve.analytics.errors import InputError
from reobserve.store.jobs import runs
from reobserve.store.server.home import Home
from reobserve.workflows import database
from reobserve.workflows.systems import operations
from support.command import PAPER
from support.neo4j import eventually, refusing_port, rows, select_by_uri
from support.stored import plant, random_system


def whole_graph(db):
    """Every node and relationship. An element id ends in the node's own number, after that of the database."""
    number = "split(elementId({}), ':')[-1]".format
    nodes = f"MATCH (n) RETURN {number('n')} AS id, labels(n), properties(n) ORDER BY id"
    links = (
        f"MATCH (a)-[r]->(b) RETURN {number('r')} AS id, {number('a')}, {number('b')}, type(r), r {{.*}} ORDER BY id"
    )
    return rows(db, nodes), rows(db, links), rows(db, "SHOW CONSTRAINTS YIELD createStatement")


@pytest.mark.restarts
def test_a_backup_after_a_crash_restores_an_identical_graph(db, neo4j_server, tmp_path):
    operations.ingest(db, random_system(1), "awkward")
    operations.ingest(db, plant(), "plant")
    operations.ingest(db, reobserve.load(PAPER.parent / "control-room"), "static")
    operations.set_status(db, "plant", ["ya"], "failed")
    runs.add_run(db, "plant", "simulate", {}, 1, b"\x00\xff", "operator")
    rows(db, "MATCH (x:State {name: 'a'}) CREATE (x)<-[:ABOUT]-(:Note {on: date('2030-01-02')})")
    saved, file, old_password = whole_graph(db), tmp_path / "my backup.zip", db.address.password

    psutil.Process(neo4j_server.pid).kill()
    eventually(lambda: not database.status().running)
    database.backup(file)
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    assert list(tmp_path.iterdir()) == [file]

    neo4j_server.home.password_file.unlink()
    with database.connect() as again:
        assert again.started and again.address.password != old_password
        assert whole_graph(again) == saved, "neither a crash nor a lost password loses anything"
        operations.remove(again, "plant")
        changed, pid = whole_graph(again), neo4j_server.pid

        for bad in spoiled(file):
            with pytest.raises(InputError, match=r"Nothing was changed\.$") as caught:
                database.restore(bad)
            assert str(bad) in str(caught.value) and "\n" not in str(caught.value)
        assert (whole_graph(again), neo4j_server.pid) == (changed, pid)

        database.restore(file)
        assert whole_graph(again) == saved
        assert not operations.pull(again, "plant").edited
    assert not (neo4j_server.home.scratch.exists() or neo4j_server.home.replaced_data.exists())


def spoiled(file):
    good, bad = file.read_bytes(), file.with_name("bad.zip")
    yield bad
    middle = len(good) // 2
    for content in (b"", b"<html>", good[:middle], good[:middle] + bytes([good[middle] ^ 1]) + good[middle + 1 :]):
        bad.write_bytes(content)
        yield bad
    for name, content in (
        ("other.txt", b"text"),
        ("neo4j.dump", zipfile.Path(file, "neo4j.dump").read_bytes()[:middle]),
    ):
        with zipfile.ZipFile(bad, "w") as archive:
            archive.writestr(name, content)
        yield bad


@pytest.mark.parametrize(("left", "kept"), [(["data.replaced"], "data.replaced"), (["data", "data.replaced"], "data")])
def test_a_restore_that_was_killed_leaves_one_whole_database(tmp_path, left, kept):
    for name in left:
        (tmp_path / name).mkdir()
        (tmp_path / name / "origin").write_text(name)
    Home(tmp_path).finish_restore()
    assert [(file.parent.name, file.read_text()) for file in tmp_path.glob("*/origin")] == [("data", kept)]


def test_a_backup_with_nowhere_to_go_does_not_stop_the_server(db, neo4j_server, tmp_path):
    (tmp_path / "edges.csv").write_text("source,target")
    pid = neo4j_server.pid
    for place in (tmp_path, tmp_path / "missing" / "backup.zip", tmp_path / "edges.csv", neo4j_server.home.data / "x"):
        with pytest.raises(InputError, match=place.name):
            database.backup(place)
    assert (neo4j_server.pid, (tmp_path / "edges.csv").read_text()) == (pid, "source,target")


def test_status_says_how_to_connect_but_never_shows_the_password(db, neo4j_server, monkeypatch):
    managed = database.status()
    assert (managed.running, managed.managed, managed.pid) == (True, True, neo4j_server.pid)
    assert managed.version.startswith("5.26")
    select_by_uri(monkeypatch, db.address)
    external = database.status()
    assert (external.running, external.managed, external.pid) == (True, False, None)
    for status, password in ((managed, managed.password_file), (external, "$NEO4J_PASSWORD")):
        text = "\n".join(status.describe())
        assert f"cypher-shell -a {db.address.uri} -u neo4j" in text and password in text
        assert db.address.password not in text + json.dumps(status.to_dict())


def test_a_server_that_is_not_managed_is_not_stopped_or_copied(monkeypatch, tmp_path):
    with refusing_port() as port:
        monkeypatch.setenv("NEO4J_URI", f"bolt://127.0.0.1:{port}")
        assert "does not answer" in database.status().problem
        for command in (database.stop, lambda: database.backup(tmp_path / "a"), lambda: database.restore(tmp_path)):
            with pytest.raises(InputError, match="is for the managed server"):
                command()


def test_pruning_takes_only_old_events_and_finished_runs(db):
    for name in ("north", "south"):
        operations.ingest(db, plant(), name)
        for status in ("failed", "working", "offline"):
            operations.set_status(db, name, ["ya"], status)
        queued = [runs.add_run(db, name, "simulate", {}, 1, b"", "operator") for _ in range(7)]
        for run in queued[1:]:
            runs.cancel_run(db, run.id)
    rows(db, "MATCH (e:Event) WHERE e.kind = 'ingest' SET e.at = e.at - duration('P100D')")
    rows(db, "MATCH (r:Run) SET r.queued_at = r.queued_at - duration('P100D')")
    rows(db, "CREATE (:System {name: 'foreign'})-[:HAS_EVENT]->(:Event {at: datetime('2001-01-01')})")
    revision, latest = operations.revision(db, "north"), operations.events(db, "north", 1)

    assert database.prune(db).to_dict() == {"runs": 0, "events": 2}
    assert database.prune(db, days=0, keep=1, system="north").to_dict() == {"runs": 5, "events": 2}
    assert operations.events(db, "north") == latest
    assert database.prune(db, days=0).to_dict() == {"runs": 7, "events": 4}
    assert [run.status for run in runs.list_runs(db, "south")] == ["queued"]
    assert rows(db, "MATCH (e:Event) RETURN count(e) AS foreign") == [{"foreign": 1}]
    assert (operations.revision(db, "north"), operations.pull(db, "north").edited) == (revision, False)
    for wrong in ({"days": -1}, {"days": float("nan")}, {"keep": -1}, {"system": "west"}):
        with pytest.raises(InputError):
            database.prune(db, **wrong)
