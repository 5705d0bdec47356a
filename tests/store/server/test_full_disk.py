"""A disk that fills up. A limit on the size of the server's files makes its writes fail in the same way."""

import threading

import psutil
import pytest

from reobserve.store.connection.driver import HaltedError
from reobserve.store.server import managed
from reobserve.workflows import database
from reobserve.workflows.sync.config import read_config
from reobserve.workflows.sync.run import watch
from reobserve.workflows.systems import operations
from support.neo4j import eventually, select_by_uri
from support.stored import plant

pytestmark = [pytest.mark.restarts, pytest.mark.skipif(not psutil.LINUX, reason="only Linux limits a running process")]


def fill_disk(server):
    psutil.Process(server.pid).rlimit(psutil.RLIMIT_FSIZE, (1, psutil.RLIM_INFINITY))


def test_the_message_names_the_disk_and_the_next_command_restarts_the_server(db, neo4j_server, monkeypatch):
    operations.ingest(db, plant(), "plant")
    halted = neo4j_server.pid
    fill_disk(neo4j_server)
    with pytest.raises(HaltedError, match=f"the disk that holds {neo4j_server.home.root} had no room"):
        operations.set_status(db, "plant", ["ya"], "failed")
    status = database.status()
    assert not status.running and "Free some space" in status.problem
    with monkeypatch.context() as still_full, pytest.raises(HaltedError, match="had no room"):
        still_full.setattr(managed, "ROOM_BYTES", 2**62)
        database.connect()
    with monkeypatch.context() as foreign, pytest.raises(HaltedError, match=r"its disk had no room.*then restart it"):
        select_by_uri(foreign, db.address)
        database.connect()
    assert neo4j_server.pid == halted

    with database.connect() as again:
        assert neo4j_server.pid != halted and operations.pull(again, "plant").revision == 1
        assert operations.set_status(again, "plant", ["ya"], "failed").revision == 2


def test_a_sync_that_watches_restarts_it_by_itself(db, neo4j_server, tmp_path):
    operations.ingest(db, plant(), "plant")
    (tmp_path / "feed.csv").write_text("sensor,status\nya,failed\n")
    (tmp_path / "sync.toml").write_text('[[system]]\nname = "plant"\nfeed = { source = "feed.csv", every = 1 }')
    fill_disk(neo4j_server)
    reports, stop = [], threading.Event()
    watcher = threading.Thread(target=watch, args=(db, read_config(tmp_path / "sync.toml"), reports.append, stop))
    watcher.start()
    try:
        eventually(lambda: reports and reports[-1].ok)
    finally:
        stop.set()
        watcher.join()
    assert "had no room" in reports[0].systems[0].problems[0]
    assert reports[-1].systems[0].statuses == (("ya", "failed"),)
