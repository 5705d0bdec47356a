"""The queue of estimator runs, as :Run nodes.

A worker holds a run by a lease that it keeps renewing, on Neo4j's clock. Every claim has a new token and every write
names it, so a worker that lost its lease can write nothing more. Nothing here changes the :System or its revision.
"""

from __future__ import annotations

import json
import uuid
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from enum import StrEnum
from typing import TYPE_CHECKING, Any

from reobserve.analytics.errors import InputError, ReobserveError
from reobserve.store.read.stored import from_system
from reobserve.store.schema.ledger import counted_write
from reobserve.store.schema.version import lock
from reobserve.store.write.commit import current_user

if TYPE_CHECKING:
    from neo4j import ManagedTransaction

    from reobserve.store.connection.selection import Database

MAX_ATTEMPTS = 3

_NOW = "datetime.statement('UTC')"
_RUNS = "MATCH (s:System {managed_by: 'reobserve'})-[:HAS_RUN]->(r:Run)"
_ABANDONED = f"(r.status = 'running' AND r.lease_until <= {_NOW})"
_WAITING = f"{_RUNS} WHERE (r.status = 'queued' OR {_ABANDONED})"
_HELD = "MATCH (r:Run {id: $id, status: 'running', lease: $lease})"
_LEASE = f"r.lease_until = {_NOW} + duration({{milliseconds: $milliseconds}})"
_END = f"r.finished_at = {_NOW}, r.input = null, r.lease = null, r.lease_until = null"
_VIEW = """r {.id, .kind, .status, .settings, .revision, .progress, .message, .attempts, .actor, .worker, .queued_at,
    .started_at, .finished_at, system: s.name, outdated: r.revision <> s.revision}"""


class RunStatus(StrEnum):
    """Where a run stands. The last three are final."""

    QUEUED = "queued"
    RUNNING = "running"
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"


@dataclass(frozen=True)
class Run:
    """A run without its result. `kind` is `simulate`, `estimate`, `fit` or `accuracy`.

    It computes on the system as it was when queued, at `revision`; `outdated` says that the system has changed since.
    `progress` goes from 0 to 1. `message` says what the run is doing, or why it failed.
    """

    id: str
    system: str
    kind: str
    status: RunStatus
    settings: dict[str, Any]
    revision: int
    outdated: bool
    progress: float
    message: str
    attempts: int
    actor: str
    worker: str | None
    queued_at: datetime
    started_at: datetime | None
    finished_at: datetime | None

    @property
    def finished(self) -> bool:
        """Whether the run will change no more."""
        return self.status not in (RunStatus.QUEUED, RunStatus.RUNNING)

    def to_dict(self) -> dict[str, Any]:
        """The run as strict JSON. Times are ISO 8601, in UTC."""
        fields = {**asdict(self), "status": self.status.value}
        return {key: value.isoformat() if isinstance(value, datetime) else value for key, value in fields.items()}


@dataclass(frozen=True)
class Claim:
    """A worker's hold on a run, with all that it needs to compute it."""

    run: Run
    lease: str
    input: bytes = field(repr=False)


def add_run(
    db: Database, name: str, kind: str, settings: dict[str, Any], revision: int, data: bytes, actor: str | None
) -> Run:
    """Queue a run. `data` is its input, which is kept until the run ends."""
    properties = {
        "id": uuid.uuid4().hex[:16],
        "kind": kind,
        "revision": revision,
        "actor": actor or current_user(),
        "input": data,
        "settings": json.dumps(settings, allow_nan=False),
        "seed": settings.get("seed"),
        "status": "queued",
        "progress": 0.0,
        "message": "Waiting for a worker",
        "attempts": 0,
    }
    create = f"CREATE (s)-[:HAS_RUN]->(r:Run $properties) SET r.queued_at = {_NOW} RETURN {_VIEW}"

    def work(tx: ManagedTransaction) -> Run:
        lock(tx, f"system {name}")
        return _run(from_system(tx, name, create, properties=properties))

    return counted_write(db, work)


def list_runs(db: Database, name: str, limit: int = 20) -> tuple[Run, ...]:
    """The latest runs of a system, newest first."""
    latest = f"""RETURN COLLECT {{
        MATCH (s)-[:HAS_RUN]->(r:Run) WITH s, r ORDER BY r.queued_at DESC LIMIT $limit RETURN {_VIEW} }}"""
    return tuple(map(_run, db.read(lambda tx: from_system(tx, name, latest, limit=max(limit, 0)))))


def get_run(db: Database, run_id: str) -> Run:
    """One run, as it stands now."""
    for found in db.read(lambda tx: tx.run(f"{_RUNS} WHERE r.id = $id RETURN {_VIEW}", id=run_id).value()):
        return _run(found)
    raise InputError(f"there is no run {run_id!r}. It may have been pruned, or removed with its system.")


def run_result(db: Database, run_id: str) -> dict[str, Any]:
    """The `to_dict()` of the result of a run that is done."""
    query = "MATCH (r:Run {id: $id, status: 'done'}) RETURN r.result"
    for text in db.read(lambda tx: tx.run(query, id=run_id).value()):
        return dict(json.loads(text))
    run = get_run(db, run_id)
    raise ReobserveError(f"run {run_id} has no result: it is {run.status}. {run.message}")


def cancel_run(db: Database, run_id: str) -> Run:
    """Cancel a run at once, unless it has ended. Its worker stops at the next heartbeat."""
    query = f"""MATCH (r:Run {{id: $id}}) WHERE r.status IN ['queued', 'running']
        SET r.status = 'cancelled', r.message = 'Cancelled', {_END} RETURN count(r)"""
    _change(db, query, {"id": run_id})
    return get_run(db, run_id)


def claim(db: Database, worker: str, lease_seconds: float, only: str | None = None) -> Claim | None:
    """Take the oldest run, or `only` that one, if it is queued or its worker went silent. Else write nothing."""
    waiting = f"{_WAITING} AND r.id = coalesce($only, r.id)"
    if not db.read(lambda tx: tx.run(f"{waiting} RETURN r.id LIMIT 1", only=only).value()):
        return None
    give_up = f"{_RUNS} WHERE {_ABANDONED} AND r.attempts >= $most SET r.status = 'failed', r.message = $why, {_END}"
    why = f"Its worker died {MAX_ATTEMPTS} times, perhaps for want of memory. See the worker's log, or ask for less."
    take = f"""{waiting} WITH s, r ORDER BY r.queued_at LIMIT 1
        SET r.status = 'running', r.attempts = r.attempts + 1, r.worker = $worker, r.started_at = {_NOW},
            r.progress = 0.0, r.message = 'Starting', r.lease = $lease, {_LEASE}
        RETURN {_VIEW}, r.input"""
    lease = uuid.uuid4().hex

    def work(tx: ManagedTransaction) -> Claim | None:
        lock(tx, "runs")
        tx.run(give_up, most=MAX_ATTEMPTS, why=why).consume()
        for found, data in tx.run(
            take, only=only, worker=worker, lease=lease, milliseconds=round(1000 * lease_seconds)
        ):
            return Claim(_run(found), lease, bytes(data or b""))
        return None

    return counted_write(db, work)


def heartbeat(db: Database, held: Claim, progress: float, message: str, lease_seconds: float) -> bool:
    """Renew the lease and record progress. False when the run was cancelled, removed or taken over."""
    values = {"progress": progress, "message": message, "milliseconds": round(1000 * lease_seconds)}
    return _set(db, held, f"r.progress = $progress, r.message = $message, {_LEASE}", values)


def finish(db: Database, held: Claim, result: str) -> bool:
    """Store the result, which is JSON. False when the lease was lost."""
    done = "r.status = 'done', r.progress = 1.0, r.message = 'Done'"
    return _set(db, held, f"{done}, r.result = $result, {_END}", {"result": result})


def fail(db: Database, held: Claim, reason: str) -> bool:
    """End a run that would fail again. False when the lease was lost."""
    return _set(db, held, f"r.status = 'failed', r.message = $reason, {_END}", {"reason": reason})


def release(db: Database, held: Claim) -> bool:
    """Hand a run back because the worker is shutting down, which does not count as an attempt."""
    back = "r.status = 'queued', r.attempts = r.attempts - 1, r.progress = 0.0, r.message = 'Waiting for a worker'"
    return _set(db, held, f"{back}, r.worker = null, r.started_at = null, r.lease = null, r.lease_until = null", {})


def _set(db: Database, held: Claim, assignments: str, values: dict[str, Any]) -> bool:
    return _change(db, f"{_HELD} SET {assignments} RETURN count(r)", {**values, "id": held.run.id, "lease": held.lease})


def _change(db: Database, query: str, parameters: dict[str, Any]) -> bool:
    def work(tx: ManagedTransaction) -> bool:
        lock(tx, "runs")  # Reads are read-committed: without it, what was matched could change before it is set.
        return bool(tx.run(query, parameters).single(strict=True)[0])

    return counted_write(db, work)


def _run(found: dict[str, Any]) -> Run:
    try:
        times = {key: at.to_native().astimezone(UTC) for key, at in found.items() if key.endswith("_at") and at}
        return Run(
            **{**found, **times, "status": RunStatus(found["status"]), "settings": json.loads(found["settings"])}
        )
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"the :Run {found['id']!r} of system {found['system']!r} is malformed ({error}). Delete it in Neo4j."
        ) from error
