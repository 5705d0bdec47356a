"""Months of running in minutes: syncs that each change a status and post a message, with regular pruning."""

import os
import threading
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import psutil

from reobserve.benchmarks.measure import agree, require
from reobserve.benchmarks.server import own_server
from reobserve.workflows import database
from reobserve.workflows.sync.config import read_config
from reobserve.workflows.sync.run import sync_once

SYNCS, PRUNE_EVERY, SHOW_EVERY, LOOPS = 2000, 100, 250, 50
# Java's heap without the part in which new objects wait for the next collection.
_KEPT = """CALL dbms.queryJmx('java.lang:type=MemoryPool,*') YIELD name, attributes
    WHERE attributes.Type.value = 'HEAP' AND NOT name CONTAINS 'Eden'
    RETURN sum(attributes.Usage.value.properties.used)"""


class _Webhook(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(204)
        self.end_headers()

    def log_message(self, *details: object) -> None:
        pass


def syncs() -> Iterator[str]:
    """The memory of this process and of Neo4j, and what lies on the disk, as the syncs go on. There is a local copy."""
    with (
        patch.dict(os.environ, REOBSERVE_COPY_FROM="0"),
        own_server() as db,
        TemporaryDirectory() as place,
        HTTPServer(("127.0.0.1", 0), _Webhook) as webhook,
    ):
        threading.Thread(target=webhook.serve_forever, daemon=True).start()
        folder, loops = Path(place), range(LOOPS)
        (folder / "edges.csv").write_text("source,target\n" + "".join(f"a{i},b{i}\nb{i},a{i}\n" for i in loops))
        (folder / "sensors.csv").write_text("sensor,state\n" + "".join(f"y{i},a{i}\n" for i in loops))
        (folder / "sync.toml").write_text(f"""
            webhook = "http://127.0.0.1:{webhook.server_port}"
            [[system]]
            name = "plant"
            feed = "feed.csv"
            model = {{ source = "edges.csv", sensors = "sensors.csv" }}
        """)
        config = read_config(folder / "sync.toml")
        for done in range(1, SYNCS + 1):
            failed = done // 2 % LOOPS if done % 2 else None
            rows = (f"y{i},{'failed' if i == failed else 'working'}\n" for i in loops)
            (folder / "feed.csv").write_text("sensor,status\n" + "".join(rows))
            (report,) = sync_once(db, config).systems
            require(report.ok, " ".join(report.problems))
            agree("the changes and messages of a sync", (len(report.statuses), report.delivered), (1, 1))
            if done % PRUNE_EVERY == 0:
                database.prune(db, days=0, keep=PRUNE_EVERY)
            if done % SHOW_EVERY == 0:
                yield f"after {done:,} syncs: {_footprint(db)}"
        webhook.shutdown()


def _footprint(db: database.Database) -> str:
    server, own = psutil.Process(database.status().pid), psutil.Process()
    home = Path(server.cwd())

    def size(folder: Path) -> float:
        return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()) / 2**20

    kept = db.read(lambda tx: tx.run(_KEPT).single(strict=True)[0]) / 2**20
    store, logs = size(home / "data" / "databases"), size(home / "data" / "transactions")
    return (
        f"sync {own.memory_info().rss / 2**20:.0f} MiB and {own.num_threads()} threads, "
        f"Neo4j {server.memory_info().rss / 2**20:.0f} MiB, with {kept:.0f} MiB of lasting objects; "
        f"store {store:.1f} MiB, transaction logs {logs:.1f} MiB, "
        f"other files {size(home.parent) - store - logs:.1f} MiB"
    )
