"""What can be said of stored systems without reading their graphs, and their removal."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Any

from reobserve.analytics.model.names import name_key
from reobserve.analytics.model.readings import StandIn
from reobserve.store.read import local_copy
from reobserve.store.read.stored import (
    from_system,
    native_time,
    stale_reason,
    stand_ins_in,
    suspects_of,
    unknown_system,
)
from reobserve.store.schema.ledger import counted_write
from reobserve.store.schema.version import MATCH_SYSTEM, lock
from reobserve.store.write.loads import discard, sweep

if TYPE_CHECKING:
    from neo4j import ManagedTransaction

    from reobserve.store.connection.selection import Database

DOWN_SHOWN = 100
CRITICAL_SHOWN = 10

_SUMMARIES = """
MATCH (s:System {managed_by: 'reobserve'})
CALL (s) {
    MATCH (s)-[:HAS_SENSOR]->(y) WHERE y.analyzed_status IN ['failed', 'offline']
    WITH y ORDER BY y.status_since DESC, y.name
    RETURN count(y) AS down_count, collect([y.name, y.analyzed_status, y.status_since])[..$down] AS down
}
CALL (s) {
    MATCH (s)-[:HAS_SENSOR]->(y:Critical)
    WITH toStringOrNull(y.name) AS name ORDER BY size(name), name
    RETURN count(*) AS critical_count, collect(name)[..$critical] AS critical
}
RETURN properties(s), down_count, down, critical_count, critical
"""


@dataclass(frozen=True)
class DownSensor:
    """A sensor that is failed or offline."""

    name: str
    status: str
    since: datetime | None


@dataclass(frozen=True)
class SuspectSensor:
    """A sensor that looks faulty in the readings last synced. `finding` is a sentence that names it."""

    name: str
    finding: str


@dataclass(frozen=True)
class Summary:
    """One system as of its last analysis. `down` holds the latest hundred, and `critical` the first ten.

    `synced_at` is when a sync last brought news or ended a stale spell. `stale_reason` says why the last one failed.
    From `coverage` to `unchecked`, all are None for a system that has not been analysed since format 1.
    """

    name: str
    revision: int
    states: int
    edges: int
    sensors: int
    observable: bool
    distributed_observable: bool
    lost: int
    down_count: int
    down: tuple[DownSensor, ...]
    critical_count: int
    critical: tuple[str, ...]
    changed_at: datetime | None
    synced_at: datetime | None
    stale_since: datetime | None
    stale_reason: str | None
    coverage: float | None = None
    coverage_before: float | None = None
    newly_lost: int | None = None
    detectable: bool | None = None
    unchecked: str | None = None
    suspects: tuple[SuspectSensor, ...] = ()
    still_lost: int = 0
    stand_ins: tuple[StandIn, ...] = ()
    domain: str | None = None

    @property
    def stale(self) -> bool:
        """Whether the last sync failed, so that the statuses or the model may be out of date."""
        return self.stale_reason is not None

    def to_dict(self) -> dict[str, Any]:
        """What `systems --json` prints for one system. Times are ISO 8601, in UTC."""
        stand_ins = {each.sensor: each.to_dict() for each in self.stand_ins}
        return {**asdict(self, dict_factory=_json_fields), "stand_ins": stand_ins, "stale": self.stale}


@dataclass(frozen=True)
class Event:
    """What changed, when and by whom. From `revision` on, the fields describe the system afterwards."""

    at: datetime | None
    kind: str
    summary: str
    actor: str
    sensors: tuple[str, ...]
    revision: int
    observable: bool
    newly_lost: int | None = None
    still_lost: int = 0

    def to_dict(self) -> dict[str, Any]:
        """The event as strict JSON."""
        return asdict(self, dict_factory=_json_fields)


def summaries(db: Database) -> tuple[Summary, ...]:
    """Every stored system, in name order, from one query that takes no lock and reads no state."""
    rows = db.read(lambda tx: tx.run(_SUMMARIES, down=DOWN_SHOWN, critical=CRITICAL_SHOWN).values())
    return tuple(sorted((_summary(*row) for row in rows), key=lambda summary: name_key(summary.name)))


def revision(db: Database, name: str) -> int:
    """A number that grows with every change of the system, and is never used again under that name."""
    return int(db.read(lambda tx: from_system(tx, name, "RETURN toIntegerOrNull(s.revision)")) or 0)


def events(db: Database, name: str, limit: int = 50) -> tuple[Event, ...]:
    """The latest events, newest first."""
    latest = """RETURN COLLECT {
        MATCH (s)-[:HAS_EVENT]->(e:Event) RETURN properties(e) ORDER BY e.revision DESC, e.at DESC LIMIT $limit }"""
    return tuple(
        Event(
            native_time(event.get("at")),
            str(event.get("kind", "")),
            str(event.get("summary", "")),
            str(event.get("actor", "")),
            tuple(event.get("sensors", ())),
            event.get("revision", 0),
            bool(event.get("observable")),
            _typed(event, "newly_lost", int),
            _typed(event, "still_lost", int) or 0,
        )
        for event in db.read(lambda tx: from_system(tx, name, latest, limit=max(limit, 0)))
    )


def remove(db: Database, name: str) -> None:
    """Delete a system with its events and runs. It is gone for readers at once, however large or malformed it is."""

    def work(tx: ManagedTransaction) -> None:
        lock(tx, f"system {name}")
        roots = tx.run(f"{MATCH_SYSTEM} RETURN elementId(s), toIntegerOrNull(s.revision)", name=name).values()
        if not roots:
            raise unknown_system(tx, name)
        lock(tx, "database")
        for root, last in roots:
            query = "MATCH (d:ReobserveDatabase) WHERE coalesce(d.removed_revision, 0) < $last"
            tx.run(f"{query} SET d.removed_revision = $last", last=last).consume()
            discard(tx, root)

    counted_write(db, work)
    local_copy.forget(local_copy.path_of(db.address, name))
    sweep(db)


def _summary(
    system: dict[str, Any], down_count: int, down: list[list[Any]], critical_count: int, critical: list[str]
) -> Summary:
    def count(key: str) -> int:
        return value if type(value := system.get(key)) is int else 0

    suspects = suspects_of(system)
    untrusted = {row[0] for row in (*down, *suspects)}
    return Summary(
        str(system.get("name")),
        count("revision"),
        count("states"),
        count("edges"),
        count("sensors"),
        system.get("observable") is True,
        system.get("distributed_observable") is True,
        count("lost"),
        down_count,
        tuple(DownSensor(str(name), status, native_time(since)) for name, status, since in down),
        critical_count,
        tuple(critical),
        native_time(system.get("changed_at")),
        native_time(system.get("synced_at")),
        native_time(system.get("stale_since")),
        stale_reason(system),
        _typed(system, "coverage", float),
        _typed(system, "coverage_before", float),
        _typed(system, "newly_lost", int),
        _typed(system, "detectable", bool),
        _typed(system, "unchecked", str),
        tuple(SuspectSensor(*suspect) for suspect in suspects),
        count("still_lost"),
        tuple(each for each in stand_ins_in(system) if each.sensor in untrusted),
        _typed(system, "domain", str),
    )


def _typed(properties: dict[str, Any], key: str, held: type) -> Any:
    """None for a value of another type, and for NaN, which JSON cannot hold."""
    return value if type(value := properties.get(key)) is held and value == value else None


def _json_fields(fields: list[tuple[str, Any]]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        return value.isoformat() if isinstance(value, datetime) else list(value) if isinstance(value, tuple) else value

    return {key: plain(value) for key, value in fields}
