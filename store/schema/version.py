"""What must hold before reobserve uses a database: a format that it knows, and the constraint behind its locks.

Nothing here is declared on :System, :State, :Sensor or :Event, since other people's data may use those labels too.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from reobserve.analytics.errors import ReobserveError

if TYPE_CHECKING:
    from neo4j import ManagedTransaction, Transaction

    from reobserve.store.connection.selection import Database

FORMAT = 1

# Binds `s` to the stored system called $name. A :System without the mark is somebody else's.
MATCH_SYSTEM = "MATCH (s:System {name: $name, managed_by: 'reobserve'})"

_CONSTRAINT = "CREATE CONSTRAINT reobserve_lock IF NOT EXISTS FOR (l:ReobserveLock) REQUIRE l.key IS UNIQUE"


def ensure_schema(db: Database) -> None:
    """Prepare a database on first use, and refuse one that a newer reobserve wrote. Later calls write nothing."""
    recorded = db.read(check_format)
    if "reobserve_lock" not in db.read(lambda tx: tx.run("SHOW CONSTRAINTS YIELD name").value()):
        _add_constraint(db)
    if not recorded:
        db.write(_record_format)


def check_format(tx: ManagedTransaction) -> bool:
    """Refuse a newer format, and say whether one is recorded."""
    formats = tx.run("MATCH (d:ReobserveDatabase) RETURN d.format").value()
    for found in formats:
        if type(found) is not int or found > FORMAT:
            raise ReobserveError(
                f"the database is in format {found!r}, but this reobserve knows formats up to {FORMAT}. "
                "Upgrade reobserve. Nothing was changed."
            )
    return bool(formats)


def lock(tx: ManagedTransaction | Transaction, key: str) -> None:
    """Wait for the lock called `key`, and hold it until the transaction ends or its client dies.

    Claiming a unique value locks that value, even though the node is gone again before anybody can see it. So a lock
    needs nothing to exist beforehand and leaves nothing behind.
    """
    tx.run("CREATE (l:ReobserveLock {key: $key}) DELETE l", key=key).consume()


def _add_constraint(db: Database) -> None:
    try:
        db.write(lambda tx: tx.run(_CONSTRAINT).consume())
    except ReobserveError:
        # IF NOT EXISTS does not cover two first uses at the same moment. The loser finds the winner's constraint.
        db.write(lambda tx: tx.run(_CONSTRAINT).consume())


def _record_format(tx: ManagedTransaction) -> None:
    lock(tx, "database")
    tx.run("MERGE (d:ReobserveDatabase) ON CREATE SET d.format = $format, d.removed_revision = 0", format=FORMAT)
