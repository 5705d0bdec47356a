"""Choose the server: the one that NEO4J_URI names, or else the managed one."""

from collections.abc import Callable

from reobserve.store.connection.driver import Address, Database, HaltedError, UnavailableError
from reobserve.store.server.managed import ManagedServer, silent

__all__ = ["Database", "UnavailableError", "connect", "revive"]


def connect(*, start: bool = True, restart: bool = True, notify: Callable[[str], None] = silent) -> Database:
    """Connect, and check the login. The managed server is started on need, unless `start` is false.

    One that runs but has halted is restarted, unless `restart` is false. `notify` hears of slow steps.
    """
    address, started = Address.from_environment(), False
    if address is None:
        server = ManagedServer(notify=notify)
        if start:
            started = server.start()
        elif not server.pid:
            raise UnavailableError("Neo4j is not running. Run: reobserve db start")
        address = server.address
    db = Database(address, started=started)
    try:
        db.verify()
    except BaseException as error:
        db.close()
        if not (isinstance(error, HaltedError) and restart and address.password_file):
            raise
        ManagedServer(notify=notify).revive()
        return connect(start=start, restart=False, notify=notify)
    return db


def revive(db: Database) -> None:
    """For a pool that stays open: restart the managed server if it has halted. It keeps its port if that is free."""
    if db.address.password_file:
        ManagedServer().revive()
