"""What a scheduled sync remembers on the :System between runs. None of it moves the revision."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from reobserve.store.read.pull import Reader
from reobserve.store.read.stored import LOCK_SECONDS, Root, locked_root, unknown_system
from reobserve.store.schema.kinds import SENSOR
from reobserve.store.schema.version import MATCH_SYSTEM
from reobserve.store.write.loads import beacon, runner
from reobserve.store.write.patch import node_patch, write_nodes
from reobserve.store.write.statuses import StatusLog

if TYPE_CHECKING:
    from neo4j import ManagedTransaction

    from reobserve.store.connection.selection import Database

Part = Literal["model", "feed"]

MOST_WAITING = 100


@dataclass(frozen=True)
class SyncState:
    """`model_source` is the hash of the source last stored, and `feed_sensors` how many sensors the feed last listed.

    `announced` is the verdict that the webhook was last told, or will be once the messages in `outbox` are delivered.
    """

    revision: int
    observable: bool
    model_source: str | None
    feed_sensors: int
    announced: bool
    outbox: tuple[str, ...]

    @classmethod
    def of(cls, properties: Mapping[str, Any]) -> SyncState:
        """The state among the properties of a :System."""
        return cls(
            properties.get("revision", 0),
            properties.get("observable") is True,
            properties.get("model_source"),
            properties.get("feed_sensors", 0),
            properties.get("announced", True),
            tuple(properties.get("outbox", ())),
        )


def only_job(db: Database, name: str, job: str) -> AbstractContextManager[None]:
    """Wait until no other process does this job for this system, and keep them waiting for the length of the block."""
    return beacon(db, {"reobserve_sync": name}, f"sync {job} {name}")


def sync_state(db: Database, name: str) -> SyncState | None:
    """None when there is no such system."""
    found = db.write(lambda tx: tx.run(f"{MATCH_SYSTEM} RETURN properties(s)", name=name).value())
    return SyncState.of(found[0]) if found else None


def news(**properties: Any) -> dict[str, Any]:
    """The properties that go with anything new that a sync writes."""
    return {**properties, "synced_at": datetime.now(UTC)}


def set_problem(db: Database, name: str, part: Part, problem: str | None) -> None:
    """Mark a system stale because of one of its sources, or with None, clear that. A repeat writes nothing."""
    other = "feed_problem" if part == "model" else "model_problem"

    def update(known: Mapping[str, Any]) -> dict[str, Any]:
        if known.get(f"{part}_problem") == problem:
            return {}
        since = known.get("stale_since", datetime.now(UTC)) if problem or other in known else None
        return {f"{part}_problem": problem, "stale_since": since, **({} if problem else news())}

    _update(db, name, update)


def queue_message(db: Database, name: str, observable: bool, message: str) -> None:
    """Record a message with the verdict that it tells, so that it is made once however often delivery fails."""

    def update(known: Mapping[str, Any]) -> dict[str, Any]:
        return {"announced": observable, "outbox": [*known.get("outbox", ()), message][-MOST_WAITING:]}

    _update(db, name, update)


def forget_message(db: Database, name: str, message: str) -> None:
    """Take a delivered message out of the outbox."""
    _update(db, name, lambda known: {"outbox": [kept for kept in known.get("outbox", ()) if kept != message] or None})


def record_reports(db: Database, name: str, follow: Callable[[StatusLog, SyncState], tuple[StatusLog, int]]) -> bool:
    """Store reports that change no status, without reading the graph. False, and nothing stored, if one would change.

    `follow` gives the new log and the number of sensors that the feed lists.
    """

    def work(tx: ManagedTransaction) -> bool:
        root = locked_root(tx, name)
        if root is None:
            raise unknown_system(tx, name)
        old, state = Reader(tx, root.id, name, root.format).nodes(SENSOR), SyncState.of(root.properties)
        log, listed = follow(StatusLog.of(old), state)
        if not np.all((log.status == old.columns["status"]) & (log.status == old.columns["analyzed_status"])):
            return False
        new = replace(old, columns={**old.columns, **log.columns})
        patch = node_patch(SENSOR, old, new)
        if listed != state.feed_sensors or any(map(len, patch.changed.values())):
            write_nodes(runner(tx), root.id, SENSOR, old, new, patch)
            _set(tx, root, news(feed_sensors=listed))
        return True

    return db.write(work, timeout=LOCK_SECONDS)


def _update(db: Database, name: str, update: Callable[[Mapping[str, Any]], dict[str, Any]]) -> None:
    def work(tx: ManagedTransaction) -> None:
        if (root := locked_root(tx, name)) and (properties := update(root.properties)):
            _set(tx, root, properties)

    db.write(work, timeout=LOCK_SECONDS)


def _set(tx: ManagedTransaction, root: Root, properties: dict[str, Any]) -> None:
    tx.run("MATCH (s) WHERE elementId(s) = $root SET s += $properties", root=root.id, properties=properties).consume()
