"""Choose the server: the one that NEO4J_URI names, or else the managed one."""

from collections.abc import Callable

from reobserve.store.connection.driver import Address, Database, UnavailableError
from reobserve.store.server.managed import ManagedServer, silent

__all__ = ["Database", "UnavailableError", "connect"]


def connect(*, start: bool = True, notify: Callable[[str], None] = silent) -> Database:
    """Connect, and check the login. The managed server is started on need, unless `start` is false.

    `notify` hears of slow steps, such as the first download.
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
    except BaseException:
        db.close()
        raise
    return db
