"""Changes too large for one transaction: load a copy in batches, publish it in one step, and sweep up what is left.

A load's root is a :ReobserveLoad, and a replaced or removed system's is a :ReobserveLeftover, so no reader who starts
from :System meets either. A load is alive while its client keeps a marked transaction open, with a lock. Neo4j ends
that transaction when the client dies, so there is no lease to wait out and no clock to trust.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from reobserve.analytics.errors import ReobserveError
from reobserve.store.connection.driver import ReadOnlyError, UnavailableError
from reobserve.store.schema.kinds import OWNERS
from reobserve.store.schema.ledger import counted_write
from reobserve.store.schema.tables import StoredGraph
from reobserve.store.schema.version import lock
from reobserve.store.write.analyst_data import copy_additions, copy_root_additions
from reobserve.store.write.patch import Execute, Patch

if TYPE_CHECKING:
    from neo4j import ManagedTransaction, Transaction

    from reobserve.store.connection.selection import Database

_OWNED = f"MATCH (s:ReobserveLeftover)-[:{OWNERS}|HAS_EVENT|HAS_RUN]->(n) WHERE elementId(s) = $root"
_PATIENCE_SECONDS, _DELETED_AT_ONCE = 5.0, 5_000


def runner(tx: ManagedTransaction) -> Execute:
    """Run statements in one transaction."""
    return lambda query, parameters: tx.run(query, parameters).single(strict=True)[0]


class Load:
    """An unpublished copy of a system. `graph` is what it holds."""

    def __init__(self, db: Database, token: str) -> None:
        self._db, self._token = db, token
        self.graph = StoredGraph.empty()
        query = "MERGE (s:ReobserveLoad {token: $token}) RETURN elementId(s)"
        self.root: str = counted_write(db, lambda tx: runner(tx)(query, {"token": token}))

    def fill(self, graph: StoredGraph, replaced: StoredGraph, progress: Callable[[float], None]) -> None:
        """Write the graph, and copy over whatever analysts had added to the one that it replaces."""
        self.graph = Patch.between(self.graph, graph).write(self._run, self.root, progress)
        copy_additions(self._run, replaced, self.graph)

    def publish(self, tx: ManagedTransaction, replaced: str | None) -> None:
        """Make the load a :System in place of the root `replaced`. The caller holds the system's lock."""
        self._hold(tx)
        if replaced:
            copy_root_additions(tx, replaced, self.root)
            discard(tx, replaced)
        tx.run("MATCH (s) WHERE elementId(s) = $root SET s:System REMOVE s:ReobserveLoad, s.token", root=self.root)

    def _run(self, query: str, parameters: dict[str, Any]) -> Any:
        def work(tx: ManagedTransaction) -> Any:
            self._hold(tx)
            return runner(tx)(query, parameters)

        return counted_write(self._db, work)

    def _hold(self, tx: ManagedTransaction) -> None:
        # After a restart of Neo4j a living load looks dead. If it was swept then, it must not go on.
        lock(tx, f"root {self.root}")
        if not runner(tx)("RETURN EXISTS { (:ReobserveLoad {token: $token}) }", {"token": self._token}):
            raise ReobserveError("the load lost its connection to Neo4j and was cleared. Nothing was changed.")


@contextmanager
def loading(db: Database) -> Iterator[Load]:
    """A new, empty load that counts as alive within the block."""
    token = uuid.uuid4().hex
    with _open_transaction(db, {"reobserve_load": token}, f"load {token}"):
        yield Load(db, token)


@contextmanager
def holding_lock(db: Database, metadata: dict[str, str], key: str) -> Iterator[None]:
    """Hold the lock `key` for the length of the block. If its connection is lost, the block's writes are refused."""
    from neo4j.exceptions import DriverError, Neo4jError

    with _open_transaction(db, metadata, key) as holder:

        def still_held() -> None:
            try:
                holder.run("RETURN 1").consume()
            except (DriverError, Neo4jError) as error:
                raise UnavailableError(
                    "the connection that kept other processes from the same work was lost, so this one stopped."
                ) from error

        with db.only_while(still_held):
            yield


@contextmanager
def _open_transaction(db: Database, metadata: dict[str, str], key: str) -> Iterator[Transaction]:
    """A transaction that only holds the lock `key`. Other clients can see its `metadata`."""
    with db.session() as session:
        tx = session.begin_transaction(metadata=metadata, timeout=0)
        lock(tx, key)
        try:
            yield tx
        finally:
            from neo4j.exceptions import DriverError, Neo4jError

            with suppress(DriverError, Neo4jError):  # It wrote nothing, so how it ends does not matter.
                tx.close()


def discard(tx: ManagedTransaction, root: str) -> None:
    """Hide a system from every reader. `sweep` deletes it."""
    query = """MATCH (s) WHERE elementId(s) = $root
        SET s:ReobserveLeftover, s = {} REMOVE s:System, s:ReobserveLoad"""
    tx.run(query, root=root).consume()


def sweep(db: Database) -> None:
    """Delete replaced and removed systems, and loads whose client is gone. With none of them, this writes nothing."""
    loads = db.read(lambda tx: tx.run("MATCH (s:ReobserveLoad) RETURN elementId(s), s.token").values())
    if loads:
        # A load's transaction opens before its root is created, so this order of the two reads misses no living load.
        alive = set()
        with suppress(ReadOnlyError):
            marks = db.write(lambda tx: tx.run("SHOW TRANSACTIONS YIELD metaData").value())
            alive = {mark.get("reobserve_load") for mark in marks if mark}
        for root, token in loads:
            # An account may not see the transactions of others. It then runs out of time at a living load's lock.
            if token not in alive:
                with suppress(ReobserveError):
                    db.write(partial(_abandon, root=root, token=token), timeout=_PATIENCE_SECONDS)
    for root in db.read(lambda tx: tx.run("MATCH (s:ReobserveLeftover) RETURN elementId(s)").value()):
        while counted_write(db, partial(_delete_some, root=root)):
            pass


def _abandon(tx: ManagedTransaction, root: str, token: str) -> None:
    lock(tx, f"load {token}")
    lock(tx, f"root {root}")
    if runner(tx)("RETURN EXISTS { (:ReobserveLoad {token: $token}) }", {"token": token}):
        discard(tx, root)


def _delete_some(tx: ManagedTransaction, root: str) -> bool:
    lock(tx, f"root {root}")
    run, parameters = runner(tx), {"root": root, "nodes": _DELETED_AT_ONCE, "edges": 10 * _DELETED_AT_ONCE}
    # Relationships go first and are counted, since a few nodes can have more of them than fit in a transaction.
    edges = f"""{_OWNED} WITH s, n LIMIT $nodes MATCH (n)-[r]-(other) WHERE other <> s
        WITH DISTINCT r LIMIT $edges DELETE r RETURN count(*)"""
    if run(edges, parameters) == parameters["edges"]:
        return True
    if run(f"{_OWNED} WITH n LIMIT $nodes DETACH DELETE n RETURN count(*)", parameters):
        return True
    tx.run("MATCH (s:ReobserveLeftover) WHERE elementId(s) = $root DETACH DELETE s", root=root).consume()
    return False
