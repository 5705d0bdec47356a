"""Read a stored system as one consistent whole: from a copy that is still current, or else from Neo4j.

Neo4j's reads are read-committed. A writer reads under the system's lock. A reader needs none: it looks at the
revision again afterwards, and takes the lock only if that has moved.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from reobserve.analytics.errors import ConflictError, ReobserveError
from reobserve.analytics.model.fields import fields_of
from reobserve.analytics.model.system import System
from reobserve.store.connection.driver import ReadOnlyError, UnavailableError
from reobserve.store.read import local_copy
from reobserve.store.read.pull import Reader
from reobserve.store.read.stored import LOCK_SECONDS, Root, Stored, find_root, locked_root, stored_of, unknown_system
from reobserve.store.schema.encoding import system_of
from reobserve.store.schema.kinds import SENSOR
from reobserve.store.schema.ledger import Mark, mark, own_writes
from reobserve.store.schema.tables import StoredGraph, differs
from reobserve.store.schema.version import MATCH_SYSTEM

if TYPE_CHECKING:
    from neo4j import ManagedTransaction

    from reobserve.store.connection.selection import Database

_UNLOCKED_READS = 20
_SIZE = f"{MATCH_SYSTEM} RETURN coalesce(toIntegerOrNull(s.states) + toIntegerOrNull(s.edges), 0)"


@dataclass(frozen=True, eq=False)
class Reading:
    """One command's reading of a system. `mark` is from before it, and None for a system that has no local copy."""

    db: Database
    name: str
    mark: Mark | None

    @classmethod
    def begin(cls, db: Database, name: str, size: int = 0) -> Reading:
        """`size` is the states and edges that the system is about to have."""
        size = max([size, *db.read(lambda tx: tx.run(_SIZE, name=name).value())])
        return cls(db, name, mark(db) if local_copy.worth_copying(size) else None)

    def read(self, tx: ManagedTransaction, root: Root, cached: Stored | None, beside: Callable[..., Any]) -> Stored:
        """The system under `root`. If `cached` or the local copy is current, at most the sensors are read from Neo4j.

        `beside` runs work in a second transaction, so that two parts of a large graph are read at once.
        """
        reader = Reader(tx, root.id, self.name, root.format)
        if cached and _version(cached.root) == _version(root):
            if graph := _with_fresh_sensors(cached.graph, reader):
                return replace(cached, root=root, graph=graph)
        elif self.mark:
            key = _key(self.mark, root)
            copy = local_copy.load(local_copy.path_of(self.db.address, self.name), key)
            is_latest = copy and own_writes(tx) == root.properties.get("last_write")
            if graph := copy if is_latest else copy and _with_fresh_sensors(copy, reader):
                system = system_of(graph, root.properties)
                return Stored(system, root.properties["revision"], False, root, graph, self.mark, key)
        return replace(stored_of(reader.graph(beside), root), mark=self.mark)

    def keep(self, stored: Stored) -> Stored:
        """Save the local copy, unless it is current already, or would be out of date because another client wrote."""
        if not self.mark or stored.mark != self.mark or stored.edited:
            return stored
        if (key := _key(self.mark, stored.root)) != stored.copied_as:
            local_copy.save(local_copy.path_of(self.db.address, self.name), key, stored.graph)
        return replace(stored, copied_as=key)


def pull(db: Database, name: str, cached: Stored | None = None) -> Stored:
    """Read a system as it is now, edits included. Nothing is written to Neo4j.

    With a `cached` one whose revision is still current, only the sensors are read again.
    """
    reading = Reading.begin(db, name)

    def locked(tx: ManagedTransaction) -> Stored:
        if (root := locked_root(tx, name)) is None:
            raise unknown_system(tx, name)
        return reading.read(tx, root, cached, db.write)

    if stored := _unlocked(reading, cached):
        return reading.keep(stored)
    with suppress(ReadOnlyError):
        return reading.keep(db.write(locked, timeout=LOCK_SECONDS))
    for _ in range(_UNLOCKED_READS):
        if stored := _unlocked(reading, cached):
            return reading.keep(stored)
    raise ConflictError(f"system {name!r} keeps changing, and an account that cannot write cannot hold it. Try again.")


def _unlocked(reading: Reading, cached: Stored | None) -> Stored | None:
    """Read a system without its lock. None if it changed meanwhile.

    The :System is looked at before and after. Each transaction first waits until all that had committed by the end of
    the one before is applied in full. So if the read saw only a part of some change, the two looks differ.
    """
    db, name = reading.db, reading.name
    find = partial(find_root, name=name)
    if (root := db.read(find)) is None:
        raise db.read(partial(unknown_system, name=name))

    def unchanged() -> bool:
        return (after := db.read(find)) is not None and _version(after) == _version(root)

    try:
        stored = db.read(partial(reading.read, root=root, cached=cached, beside=db.read), timeout=LOCK_SECONDS)
    except ReobserveError as error:
        # Half of a change can look like a malformed graph. A failed transaction gives nothing to wait for, so one more.
        if isinstance(error, UnavailableError) or (unchanged() and unchanged()):
            raise
        return None
    return stored if unchanged() else None


def _version(root: Root) -> list[Any]:
    keys = ("name", "revision", "last_write", "digest", "designed", *(setting.name for setting in fields_of(System)))
    return [root.id, root.states, root.format, *map(root.properties.get, keys)]


def _key(at: Mark, root: Root) -> str:
    return json.dumps([at.epoch, at.others, *_version(root)], default=str)


def _with_fresh_sensors(graph: StoredGraph, reader: Reader) -> StoredGraph | None:
    """The graph with its sensors read again, since a feed's reports change them without a new revision.

    None if more than those reports has changed.
    """
    sensors, known = reader.nodes(SENSOR), graph.nodes[SENSOR]
    model = ("Alpha", *(column.key for column in SENSOR.columns if column.field))
    same_nodes = np.array_equal(sensors.ids, known.ids) and sensors.names == known.names
    if same_nodes and not any(differs(sensors.columns[key], known.columns[key]).any() for key in model):
        return StoredGraph({**graph.nodes, SENSOR: sensors}, graph.edges)
    return None
