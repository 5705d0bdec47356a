"""What a scheduled sync remembers on the :System between runs. None of it moves the revision."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np

from reobserve.store.read.pull import Reader
from reobserve.store.read.stored import (
    LOCK_SECONDS,
    Root,
    locked_root,
    native_time,
    stale_reason,
    suspects_of,
    unknown_system,
)
from reobserve.store.schema.kinds import SENSOR
from reobserve.store.schema.ledger import tally
from reobserve.store.schema.version import MATCH_SYSTEM
from reobserve.store.write.loads import holding_lock, runner
from reobserve.store.write.patch import node_patch, write_nodes
from reobserve.store.write.statuses import StatusLog

if TYPE_CHECKING:
    from neo4j import ManagedTransaction

    from reobserve.store.connection.selection import Database

Part = Literal["model", "feed", "readings"]

PARTS: tuple[Part, ...] = get_args(Part)
MOST_WAITING = 100
WEBHOOK = "webhook"


@dataclass(frozen=True)
class SyncState:
    """`model_source` is the hash of the source last stored, and `feed_sensors` how many sensors the feed last listed.

    `known` is what the messages have said so far, as JSON, counting those that still wait. `announced` is whether the
    latest of them called the system observable.
    Each entry of `alert_outbox` is a recipient, a tab and a message. `properties` are all those of the :System.
    """

    revision: int
    observable: bool
    model_source: str | None
    feed_sensors: int
    announced: bool | None
    known: str | None
    outbox: tuple[str, ...]
    alert_outbox: tuple[str, ...]
    stale_since: datetime | None
    stale_reason: str | None
    suspects: tuple[tuple[str, str], ...]
    properties: Mapping[str, Any]

    @classmethod
    def of(cls, properties: Mapping[str, Any]) -> SyncState:
        """The state among the properties of a :System."""
        return cls(
            properties.get("revision", 0),
            properties.get("observable") is True,
            properties.get("model_source"),
            properties.get("feed_sensors", 0),
            properties.get("announced"),
            properties.get("announced_detail"),
            tuple(properties.get("outbox", ())),
            tuple(properties.get("alert_outbox", ())),
            native_time(properties.get("stale_since")),
            stale_reason(properties),
            suspects_of(properties),
            properties,
        )

    def waiting(self, recipient: str) -> tuple[str, ...]:
        """The messages that a recipient has not yet accepted, oldest first."""
        entries = (entry.partition("\t") for entry in self.alert_outbox)
        return self.outbox if recipient == WEBHOOK else tuple(message for to, _, message in entries if to == recipient)


def only_job(db: Database, name: str, job: str) -> AbstractContextManager[None]:
    """Wait until no other process does this job for this system, and keep them waiting for the length of the block."""
    return holding_lock(db, {"reobserve_sync": name}, f"sync {job} {name}")


def sync_state(db: Database, name: str) -> SyncState | None:
    """None when there is no such system."""
    found = db.write(lambda tx: tx.run(f"{MATCH_SYSTEM} RETURN properties(s)", name=name).value())
    return SyncState.of(found[0]) if found else None


def with_sync_time(**properties: Any) -> dict[str, Any]:
    """These properties of a :System, and `synced_at`, which goes with anything new that a sync writes."""
    return {**properties, "synced_at": datetime.now(UTC)}


def set_problem(db: Database, name: str, part: Part, problem: str | None) -> None:
    """Mark a system stale because of one of its sources, or with None, clear that. A repeat writes nothing."""
    others = {f"{other}_problem" for other in PARTS if other != part}

    def update(known: Mapping[str, Any]) -> dict[str, Any]:
        if known.get(f"{part}_problem") == problem:
            return {}
        since = known.get("stale_since", datetime.now(UTC)) if problem or others & known.keys() else None
        return {f"{part}_problem": problem, "stale_since": since, **({} if problem else with_sync_time())}

    _update(db, name, update)


def queue_messages(
    db: Database, name: str, known: str, observable: bool | None, messages: Mapping[str, Sequence[str]]
) -> None:
    """Record each recipient's messages with what they tell, so that each is made once however often delivery fails."""

    def update(properties: Mapping[str, Any]) -> dict[str, Any]:
        state = SyncState.of(properties)
        waiting = {to: [*state.waiting(to), *new][-MOST_WAITING:] for to, new in messages.items()}
        outbox = waiting.pop(WEBHOOK, list(state.outbox))
        alerts = [f"{to}\t{message}" for to, own in waiting.items() for message in own]
        told = {"announced": observable, "announced_detail": known}
        return {**told, "outbox": outbox or None, "alert_outbox": alerts or None}

    _update(db, name, update)


def move_outboxes(db: Database, name: str, successors: Mapping[str, Sequence[str]]) -> SyncState | None:
    """Move what waits in an outbox to each of its `successors`. Gives the state afterwards."""

    def update(properties: Mapping[str, Any]) -> dict[str, Any]:
        entries = (entry.partition("\t") for entry in properties.get("alert_outbox", ()))
        return {"alert_outbox": [f"{to}\t{text}" for old, _, text in entries for to in successors.get(old, [old])]}

    state = sync_state(db, name)
    if state and any(map(state.waiting, successors)):
        _update(db, name, update)
        return sync_state(db, name)
    return state


def forget_message(db: Database, name: str, recipient: str, message: str) -> None:
    """Take a delivered message out of its outbox."""
    key, entry = ("outbox", message) if recipient == WEBHOOK else ("alert_outbox", f"{recipient}\t{message}")
    _update(db, name, lambda known: {key: [kept for kept in known.get(key, ()) if kept != entry] or None})


def record_reports(
    db: Database, name: str, follow: Callable[[StatusLog, Sequence[str], SyncState], tuple[StatusLog, int]]
) -> bool:
    """Store reports that change no status, without reading the graph. False, and nothing stored, if one would change.

    `follow` gets each sensor's device too. It gives the new log and the number of sensors that the feed lists.
    """

    def work(tx: ManagedTransaction) -> bool:
        root = locked_root(tx, name)
        if root is None:
            raise unknown_system(tx, name)
        old, state = Reader(tx, root.id, name, root.format).nodes(SENSOR), SyncState.of(root.properties)
        log, listed = follow(StatusLog.of(old), old.columns["device"].tolist(), state)
        if not np.all((log.status == old.columns["status"]) & (log.status == old.columns["analyzed_status"])):
            return False
        new = replace(old, columns={**old.columns, **log.columns})
        patch = node_patch(SENSOR, old, new)
        if listed != state.feed_sensors or any(map(len, patch.changed.values())):
            write_nodes(runner(tx), root.id, SENSOR, old, new, patch)
            _set(tx, root, with_sync_time(feed_sensors=listed))
        return True

    return db.write(work, timeout=LOCK_SECONDS)


def _update(db: Database, name: str, update: Callable[[Mapping[str, Any]], dict[str, Any]]) -> None:
    def work(tx: ManagedTransaction) -> None:
        if (root := locked_root(tx, name)) and (properties := update(root.properties)):
            _set(tx, root, properties)

    db.write(work, timeout=LOCK_SECONDS)


def _set(tx: ManagedTransaction, root: Root, properties: dict[str, Any]) -> None:
    tx.run("MATCH (s) WHERE elementId(s) = $root SET s += $properties", root=root.id, properties=properties).consume()
    tally(tx)
