"""Proof that nobody but reobserve has written to a database between two moments.

Neo4j numbers the transactions that write, and reobserve counts its own. The difference is the number of all others,
which only grows while the server runs. A transaction of reobserve's that is not counted looks like another's, which
costs a read and is never wrong.
"""

from __future__ import annotations

import base64
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar
from weakref import WeakKeyDictionary

from reobserve.analytics.errors import ReobserveError

if TYPE_CHECKING:
    from neo4j import ManagedTransaction, Session

    from reobserve.store.connection.selection import Database

Result = TypeVar("Result")

_ATTEMPTS = 4
_COUNT = "MATCH (d:ReobserveDatabase) RETURN sum(toIntegerOrNull(d.writes))"
_PROCESS = """CALL dbms.queryJmx('java.lang:type=Runtime') YIELD attributes
    CALL db.info() YIELD name RETURN name, [attributes.Name.value, attributes.StartTime.value]"""
_STARTED = "SHOW DATABASES YIELD name, lastStartTime WHERE name = $name RETURN toString(lastStartTime)"
# One database's id and its last transaction, in PackStream. Neo4j does not promise this form: any other gives no mark.
_BOOKMARK = re.compile(rb"\x91\xcc\x10(.{16})(?:([\x00-\x7f])|\xc9(.{2})|\xca(.{4})|\xcb(.{8}))\x90", re.DOTALL)

_numbers: WeakKeyDictionary[ManagedTransaction, int] = WeakKeyDictionary()


@dataclass(frozen=True)
class Mark:
    """A moment in a database's history. While two marks are equal, only reobserve has written between them.

    `others` counts the transactions of other clients. A restore turns that number back, so `epoch` names one run of one
    database.
    """

    epoch: str
    others: int


def tally(tx: ManagedTransaction) -> int:
    """Count this transaction as reobserve's own, and give its number. Call it late: other writers then wait."""
    query = """MATCH (d:ReobserveDatabase) WITH d LIMIT 1
        SET d.writes = coalesce(toIntegerOrNull(d.writes), 0) + 1 RETURN d.writes"""
    if tx not in _numbers:  # Counted twice, it would hide somebody else's.
        _numbers[tx] = sum(tx.run(query).value())
    return _numbers[tx]


def counted_write(db: Database, work: Callable[[ManagedTransaction], Result]) -> Result:
    """Run and count a transaction. It must leave every :System's graph as it is, or move its `last_write`."""

    def counted(tx: ManagedTransaction) -> Result:
        result = work(tx)
        tally(tx)
        return result

    return db.write(counted)


def own_writes(tx: ManagedTransaction) -> int:
    """The number of reobserve's latest transaction."""
    return int(tx.run(_COUNT).single(strict=True)[0])


def mark(db: Database) -> Mark | None:
    """Where the database stands, or None if the server or the account does not tell.

    What is read afterwards holds every transaction that the mark counts.
    """
    with suppress(ReobserveError), db.session(chained=False) as session:
        name, process = session.run(_PROCESS).single(strict=True)
        for _ in range(_ATTEMPTS):
            own, last = session.run(_COUNT).value()[0], _last_transaction(session)
            # This waits for the transactions up to the bookmark, so an equal count is the count at the bookmark.
            if last and session.run(_COUNT).value()[0] == own:
                db.wait_for(session)  # A cluster's reader that lags would give an old graph under this new mark.
                # Another's server can restore one database without ending its process.
                started = [] if db.address.password_file else session.run(_STARTED, name=name).value()
                return Mark(repr((last[0], process, started)), last[1] - own)
    return None


def _last_transaction(session: Session) -> tuple[str, int] | None:
    bookmarks = list(session.last_bookmarks().raw_values)
    with suppress(ValueError):
        if len(bookmarks) == 1 and (found := _BOOKMARK.fullmatch(base64.b64decode(bookmarks[0].removeprefix("FB:")))):
            return found[1].hex(), int.from_bytes(found[found.lastindex or 0])
    return None
