"""Real Neo4j servers for the tests. No test can reach the developer's own server or cluster."""

import os
import socket
import time
from contextlib import contextmanager

import pytest

from reobserve.store.connection.selection import connect
from reobserve.store.schema.migration import ensure_schema
from reobserve.store.server import home
from reobserve.store.server.managed import ManagedServer

SMALL_AND_QUICK = {
    "REOBSERVE_JAVA_OPTIONS": "-Xmx1g -Xmn256m -XX:+UseSerialGC -XX:TieredStopAtLevel=1 "
    "-XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote",
    "REOBSERVE_PAGE_CACHE": "128m",
}


@pytest.fixture(scope="session", autouse=True)
def private_home(tmp_path_factory):
    """Point the environment at a home of this test process, and stop whatever server was started there."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("NEO4J_", "DASK_SCHEDULER_"))]:
            patch.delenv(name)
        for name, value in {**SMALL_AND_QUICK, "REOBSERVE_HOME": str(tmp_path_factory.mktemp("home"))}.items():
            patch.setenv(name, value)
        # The tests fill and empty the graph all the time, and Neo4j would plan each statement again every ten seconds.
        patch.setattr(home, "_CONFIGURATION", home._CONFIGURATION + "dbms.cypher.min_replan_interval=1h\n")
        server = ManagedServer()
        yield server
        server.stop()


@pytest.fixture(scope="session")
def neo4j_server(private_home):
    """The managed server of this test process, running. Commands that a test starts find it too.

    A test may stop it or kill its `pid`: the next `connect()` starts it again, on the same port.
    """
    private_home.start()
    return private_home


@pytest.fixture
def db(neo4j_server):
    """A connection to an emptied graph, with the schema in place."""
    with connect() as database:
        with database.session() as session:
            session.run("MATCH ()-[r]->() CALL (r) { DELETE r } IN TRANSACTIONS OF 20000 ROWS").consume()
            session.run("MATCH (n) CALL (n) { DETACH DELETE n } IN TRANSACTIONS OF 20000 ROWS").consume()
        ensure_schema(database)
        yield database


def rows(db, cypher, **parameters):
    """Run any statement, as an analyst's own client would, and return its rows."""
    return db.write(lambda tx: tx.run(cypher, parameters).data())


def select_by_uri(monkeypatch, address, **changes):
    """Reach a server as one that somebody else runs, through the NEO4J_ variables."""
    values = {"URI": address.uri, "USERNAME": address.username, "PASSWORD": address.password, **changes}
    for key, value in values.items():
        monkeypatch.setenv(f"NEO4J_{key}", value)


@contextmanager
def refusing_port():
    """A loopback port that this test holds, and on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def eventually(condition, seconds=180):
    """Wait for `condition()` to give something true, and return that. The limit only ends a test that hangs."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return found
