"""The format of a database, and the locks by which its users take turns.

Nothing here is declared on :System, :State, :Sensor or :Event, since other people's data may use those labels too.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from reobserve.analytics.errors import ReobserveError

if TYPE_CHECKING:
    from neo4j import ManagedTransaction, Transaction

FORMAT = 3

# Binds `s` to the stored system called $name. A :System without the mark is somebody else's.
MATCH_SYSTEM = "MATCH (s:System {name: $name, managed_by: 'reobserve'})"


def stored_format(tx: ManagedTransaction) -> int | None:
    """The database's format, if one is recorded. A newer one is refused."""
    formats: list[int] = tx.run("MATCH (d:ReobserveDatabase) RETURN d.format").value()
    for found in formats:
        if type(found) is not int or found > FORMAT:
            raise ReobserveError(
                f"the database is in format {found!r}, but this reobserve knows formats up to {FORMAT}. "
                "Upgrade reobserve. Nothing was changed."
            )
    return min(formats, default=None)


def lock(tx: ManagedTransaction | Transaction, key: str) -> None:
    """Wait for the lock called `key`, and hold it until the transaction ends or its client dies.

    Claiming a unique value locks that value, even though the node is gone again before anybody can see it. So a lock
    needs nothing to exist beforehand and leaves nothing behind.
    """
    tx.run("CREATE (l:ReobserveLock {key: $key}) DELETE l", key=key).consume()
