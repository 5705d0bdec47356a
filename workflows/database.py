"""Open the database, and look after it: start, stop, status, backup, restore and pruning."""

import shlex
from collections.abc import Callable
from dataclasses import asdict, dataclass
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

from reobserve.analytics.errors import InputError, ReobserveError
from reobserve.store.connection import selection
from reobserve.store.connection.driver import Address
from reobserve.store.connection.selection import Database, UnavailableError
from reobserve.store.schema.migration import ensure_schema
from reobserve.store.server import archive
from reobserve.store.server.managed import ManagedServer, silent

if TYPE_CHECKING:
    from reobserve.store.write.history import Pruned

__all__ = ["Database", "ServerStatus", "UnavailableError", "backup", "connect", "prune", "restore", "status", "stop"]


@dataclass(frozen=True)
class ServerStatus:
    """Whether the server answers, and how to reach it. `problem` says why not. The password itself is never here."""

    running: bool
    managed: bool
    uri: str | None = None
    username: str | None = None
    database: str | None = None
    password_file: str | None = None
    home: str | None = None
    pid: int | None = None
    version: str | None = None
    problem: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """What `db status --json` prints."""
        return asdict(self)

    def describe(self) -> tuple[str, ...]:
        """The verdict, then how to connect another client, a line each."""
        place = [f"  Data      {self.home}"] if self.home else []
        if not self.running:
            return (str(self.problem), *place)
        password = f'"$(cat {shlex.quote(self.password_file)})"' if self.password_file else '"$NEO4J_PASSWORD"'
        return (
            f"Neo4j {self.version} is running, {f'as process {self.pid}' if self.managed else 'as NEO4J_URI says'}.",
            f"  Address   {self.uri}",
            f"  User      {self.username}",
            f"  Password  in {self.password_file or 'NEO4J_PASSWORD'}",
            *place,
            f"  Connect   cypher-shell -a {shlex.quote(str(self.uri))} -u {shlex.quote(str(self.username))} "
            f"-p {password}" + (f" -d {shlex.quote(self.database)}" if self.database else ""),
        )


def connect(*, start: bool = True, notify: Callable[[str], None] = silent) -> Database:
    """Connect to NEO4J_URI or to the managed server, with the schema in place. Close it, or use it in `with`.

    The managed server is started on need, unless `start` is false; `db.started` says whether this call did so.
    `notify` hears of slow steps, such as the first download.
    """
    db = selection.connect(start=start, notify=notify)
    try:
        ensure_schema(db)
    except BaseException:
        db.close()
        raise
    return db


def status() -> ServerStatus:
    """Look at the server, without starting it or writing to it."""
    external = Address.from_environment()
    server = None if external else ManagedServer()
    home, pid = (str(server.home.root), server.pid) if server else (None, None)
    try:
        with selection.connect(start=False, restart=False) as db:
            address, version = db.address, db.version()
    except ReobserveError as error:
        uri = external.uri if external else None
        return ServerStatus(False, not external, uri, home=home, pid=pid, problem=str(error))
    file = str(address.password_file) if address.password_file else None
    return ServerStatus(True, not external, address.uri, address.username, address.database, file, home, pid, version)


def stop(notify: Callable[[str], None] = silent) -> bool:
    """Stop the managed server. True when it was running."""
    return _managed("stop", notify).stop()


def backup(file: str | Path, notify: Callable[[str], None] = silent) -> None:
    """Write the whole managed database to one file. The server stops meanwhile, and starts again if it was running."""
    archive.backup(_managed("backup", notify), Path(file).expanduser())


def restore(file: str | Path, notify: Callable[[str], None] = silent) -> None:
    """Replace the whole managed database with a backup. A bad archive changes nothing."""
    archive.restore(_managed("restore", notify), Path(file).expanduser(), ensure_schema)


def prune(db: Database, *, days: float = 90.0, keep: int = 0, system: str | None = None) -> "Pruned":
    """Delete events and finished runs older than `days`, apart from each system's latest `keep` of each."""
    from reobserve.store.write import history

    if not 0 <= days <= 100_000:
        raise InputError(f"the age must be from 0 to 100,000 days, not {days}. Nothing was changed.")
    if not 0 <= keep < 2**31:
        raise InputError(f"the number to keep must be from 0 to {2**31 - 1:,}, not {keep}. Nothing was changed.")
    return history.prune(db, system, timedelta(days=days), keep)


def _managed(command: str, notify: Callable[[str], None]) -> ManagedServer:
    if external := Address.from_environment():
        raise InputError(
            f"'db {command}' is for the managed server, but NEO4J_URI selects {external.uri}. "
            "Use that server's own neo4j-admin, or unset NEO4J_URI."
        )
    return ManagedServer(notify=notify)
