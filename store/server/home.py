"""The files of a managed server: where they are, its configuration and its password."""

import os
import secrets
import shutil
import socket
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from reobserve.disk import home_folder
from reobserve.store.server.java import Runtime, memory_share

HOST = "127.0.0.1"

_CONFIGURATION = """\
# Written by reobserve at every start.
server.bolt.enabled=true
server.bolt.listen_address={host}:{port}
server.bolt.advertised_address={host}:{port}
server.http.enabled=false
server.memory.pagecache.size={page_cache}

# Both report to the vendor by default.
dbms.usage_report.enabled=false
client.allow_telemetry=false

# LOAD CSV can read neither a file nor a URL.
server.directories.import=import
dbms.security.allow_csv_import_from_file_urls=false
internal.dbms.cypher_ip_blocklist=0.0.0.0/0,::/0

# By default the transaction logs outgrow the data several times over.
db.tx_log.preallocate=false
db.tx_log.rotation.size=4m
db.tx_log.rotation.retention_policy=keep_none
db.checkpoint.interval.time=1m

# Stop within seconds, even while a query runs.
internal.dbms.bolt.netty_server_shutdown_quiet_period=0
db.shutdown_transaction_end_timeout=2s
"""


@dataclass(frozen=True)
class Home:
    """The folder `neo4j` under REOBSERVE_HOME. Only its owner can enter it."""

    root: Path

    @classmethod
    def from_environment(cls) -> "Home":
        """The home that REOBSERVE_HOME names, or the one in the user's data folder."""
        return cls(home_folder("neo4j"))

    @property
    def data(self) -> Path:
        """The databases and their transaction logs."""
        return self.root / "data"

    @property
    def replaced_data(self) -> Path:
        """Where `data` waits while a restore takes its place."""
        return self.root / "data.replaced"

    @property
    def scratch(self) -> Path:
        """Where a backup or restore works. For a restore, it is the home of a second server."""
        return self.root / "scratch"

    @property
    def password_file(self) -> Path:
        """The password of the user `neo4j`."""
        return self.root / "password"

    @property
    def pid_file(self) -> Path:
        """Written once the server answers, and removed before it is stopped."""
        return self.root / "pid"

    @property
    def log(self) -> Path:
        """What the server printed since its last start."""
        return self.root / "logs" / "console.log"

    @property
    def port(self) -> int | None:
        """The port of the last start."""
        return read_number(self.root / "port")

    def configure(self) -> None:
        """Write the configuration, with the port of the last start if it is free, so that clients reconnect."""
        for name in ("conf", "import", "logs"):
            (self.root / name).mkdir(exist_ok=True)
        port = _free_port(self.port)
        write_private(self.root / "port", str(port))
        page_cache = os.environ.get("REOBSERVE_PAGE_CACHE") or memory_share(1 / 8, 256, 1024)
        text = _CONFIGURATION.format(host=HOST, port=port, page_cache=page_cache)
        write_private(self.root / "conf" / "neo4j.conf", text)

    def finish_restore(self) -> None:
        """Complete or undo a restore that was killed between its two renames."""
        if self.replaced_data.exists() and not self.data.exists():
            self.replaced_data.rename(self.data)
        shutil.rmtree(self.replaced_data, ignore_errors=True)

    def ensure_password(self, runtime: Runtime) -> None:
        """Give a new server its password. Without the password file, the accounts are made anew and the graph stays."""
        if not self.password_file.exists():
            for accounts in ("databases/system", "transactions/system", "dbms"):
                shutil.rmtree(self.data / accounts, ignore_errors=True)
            write_private(self.password_file, secrets.token_hex(24))
        if not (self.data / "databases" / "system").exists():
            runtime.admin(self.root, ["dbms", "set-initial-password", self.password_file.read_text().strip()])


def read_number(file: Path) -> int | None:
    """The positive number in a file, or None when the file is missing or holds anything else."""
    try:
        number = int(file.read_text())
    except (OSError, ValueError):
        return None
    return number if 0 < number < 2**31 else None


def write_private(file: Path, text: str) -> None:
    """Replace a file in one step, with one that only its owner can read."""
    draft = file.with_suffix(".new")
    with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as stream:
        stream.write(text)
        stream.flush()
        os.fsync(stream.fileno())
    draft.replace(file)


def _free_port(preferred: int | None) -> int:
    if preferred:
        with suppress(OSError, OverflowError), socket.create_server((HOST, preferred)):
            return preferred
    with socket.create_server((HOST, 0)) as probe:
        return int(probe.getsockname()[1])
