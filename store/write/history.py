"""Delete old events and finished runs."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from datetime import timedelta
from typing import TYPE_CHECKING

from reobserve.store.read.stored import from_system
from reobserve.store.schema.ledger import tally
from reobserve.store.schema.version import MATCH_SYSTEM, lock

if TYPE_CHECKING:
    from neo4j import ManagedTransaction

    from reobserve.store.connection.selection import Database

_EVENTS = "MATCH (s)-[:HAS_EVENT]->(n:Event) WITH n, n.at AS at ORDER BY n.revision DESC, at DESC"
_RUNS = "MATCH (s)-[:HAS_RUN]->(n:Run) WHERE n.finished_at IS NOT NULL WITH n, n.finished_at AS at ORDER BY at DESC"


@dataclass(frozen=True)
class Pruned:
    """How many were deleted."""

    runs: int
    events: int

    def to_dict(self) -> dict[str, int]:
        """What `db prune --json` prints."""
        return asdict(self)


def prune(db: Database, name: str | None, age: timedelta, keep: int) -> Pruned:
    """Of one system or of all, delete what is older than `age`, apart from the latest `keep` of each kind."""
    every = "MATCH (s:System {managed_by: 'reobserve'}) RETURN DISTINCT s.name"
    names = db.read(lambda tx: tx.run(every).value()) if name is None else [name]

    def delete(system: str, newest_first: str, batch: int) -> int:
        def work(tx: ManagedTransaction) -> int:
            lock(tx, f"system {system}")
            if name is not None:
                from_system(tx, name, "RETURN 1")
            query = f"""{MATCH_SYSTEM} {newest_first} SKIP $keep
                WITH n WHERE at <= datetime() - $age WITH n LIMIT $batch DETACH DELETE n RETURN count(*)"""
            if deleted := tx.run(query, name=system, keep=keep, age=age, batch=batch).single(strict=True)[0]:
                tally(tx)
            return int(deleted)

        return sum(iter(lambda: db.write(work), 0))

    # A run's result can be tens of megabytes, which Neo4j holds in memory while it deletes them.
    return Pruned(sum(delete(each, _RUNS, 4) for each in names), sum(delete(each, _EVENTS, 10_000) for each in names))
