"""Open the database."""

from collections.abc import Callable

from reobserve.store import connection
from reobserve.store.connection import Database
from reobserve.store.schema import ensure_schema
from reobserve.store.server.managed import silent

__all__ = ["Database", "connect"]


def connect(*, start: bool = True, notify: Callable[[str], None] = silent) -> Database:
    """Connect to NEO4J_URI or to the managed server, with the schema in place. Close it, or use it in `with`.

    The managed server is started on need, unless `start` is false; `db.started` says whether this call did so.
    `notify` hears of slow steps, such as the first download.
    """
    db = connection.connect(start=start, notify=notify)
    try:
        ensure_schema(db)
    except BaseException:
        db.close()
        raise
    return db
