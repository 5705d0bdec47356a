import socketserver
import ssl
import threading
from contextlib import suppress

import pytest
import trustme

from reobserve.analytics.errors import InputError, ReobserveError
from reobserve.store.connection.selection import Database, UnavailableError, connect
from support.neo4j import refusing_port, rows, select_by_uri


@pytest.mark.parametrize("scheme", ["bolt", "neo4j"])
def test_the_uri_selects_a_server_and_leaves_the_managed_one_alone(db, monkeypatch, tmp_path, scheme):
    select_by_uri(monkeypatch, db.address, URI=db.address.uri.replace("bolt", scheme))
    monkeypatch.setenv("REOBSERVE_HOME", str(tmp_path / "unused"))
    with connect() as other:
        rows(other, "CREATE (:Note {text: $text})", text=scheme)
        assert other.read(lambda tx: tx.run("MATCH (n:Note) RETURN n.text").value()) == [scheme]
        assert not other.started
    assert not (tmp_path / "unused").exists()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"PASSWORD": "wrong-secret"}, ReobserveError, "refused the login of 'neo4j'. Check NEO4J_USERNAME"),
        ({"PASSWORD": ""}, ReobserveError, "refused the login"),
        ({"DATABASE": "missing"}, ReobserveError, "no database 'missing'. Check NEO4J_DATABASE"),
        ({"URI": "http://127.0.0.1:{port}"}, InputError, "is not an address such as bolt://"),
        ({"URI": "127.0.0.1:{port}"}, InputError, "is not an address such as bolt://"),
        ({"URI": "bolt://neo4j:wrong-secret@127.0.0.1:{port}"}, InputError, "must not hold a login"),
    ],
)
def test_a_wrong_setting_gives_one_line_without_the_password(db, monkeypatch, change, error, message):
    port = db.address.uri.rpartition(":")[2]
    select_by_uri(monkeypatch, db.address, **{key: value.format(port=port) for key, value in change.items()})
    with pytest.raises(error, match=message) as caught, connect() as other:
        rows(other, "RETURN 1")
    assert "\n" not in str(caught.value) and "wrong-secret" not in str(caught.value)
    assert db.address.password not in repr(db.address)


@pytest.mark.parametrize("scheme", ["bolt", "neo4j"])
def test_a_server_that_does_not_answer_gives_one_line(monkeypatch, capfd, scheme):
    with refusing_port() as port:
        monkeypatch.setenv("NEO4J_URI", f"{scheme}://127.0.0.1:{port}")
        with pytest.raises(UnavailableError, match=f"{port} does not answer. Start it, or correct NEO4J_URI"):
            connect()
    assert capfd.readouterr() == ("", "")


def test_a_stopped_managed_server_is_left_stopped_when_asked(monkeypatch, tmp_path):
    monkeypatch.setenv("REOBSERVE_HOME", str(tmp_path))
    with pytest.raises(UnavailableError, match="reobserve db start"):
        connect(start=False)
    assert not list(tmp_path.iterdir())


def test_work_that_raises_is_rolled_back(db):
    def work(tx):
        tx.run("CREATE (:Note)").consume()
        raise InputError("mine")

    with pytest.raises(InputError, match="mine"):
        db.write(work)
    assert rows(db, "MATCH (n:Note) RETURN n") == []


def test_a_transaction_is_stopped_at_its_time_limit(db):
    endless = "UNWIND range(1, 1000000000) AS a UNWIND range(1, 1000000000) AS b RETURN count(a + b)"
    with pytest.raises(ReobserveError, match="time limit"):
        db.read(lambda tx: tx.run(endless).consume(), timeout=0.2)


def test_running_out_of_memory_is_not_retried(db):
    attempts = []

    def work(tx):
        attempts.append(tx)
        tx.run("WITH $text AS text UNWIND range(1, 100000) AS i RETURN collect([text, i])", text="x" * 10**6).consume()

    with pytest.raises(ReobserveError, match=r"ran out of memory.*REOBSERVE_JAVA_OPTIONS"):
        db.read(work)
    assert len(attempts) == 1


@pytest.mark.parametrize("scheme", ["bolt+s", "neo4j+s"])
def test_an_untrusted_certificate_is_named(monkeypatch, scheme):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    trustme.CA().issue_cert("127.0.0.1").configure_cert(context)

    class Handshake(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError):
                context.wrap_socket(self.request, server_side=True).close()

    with socketserver.TCPServer(("127.0.0.1", 0), Handshake) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("NEO4J_URI", f"{scheme}://127.0.0.1:{server.server_address[1]}")
        try:
            with pytest.raises(ReobserveError, match="answers, but its certificate is not trusted"):
                connect()
        finally:
            server.shutdown()


def test_a_querys_own_connection_waits_for_the_writes_before_it(db):
    rows(db, "CREATE (:Note)")
    with Database(db.address, after=db) as own, own.session() as session, db.session() as first:
        assert (
            session._config.bookmark_manager.get_bookmarks() == first._config.bookmark_manager.get_bookmarks() != set()
        )
