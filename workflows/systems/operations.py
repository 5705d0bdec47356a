"""Stored systems: load one, read it back, and change it. Every change is analysed and labelled as it is written.

`actor` is who an event names, by default the user of this process. `cached` is a `Stored` from an earlier call: while
its revision is current, the graph is not read again, and an edit made with Cypher is left for `refresh` to find.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from reobserve.analytics.analysis import analyze
from reobserve.analytics.arrays import indices
from reobserve.analytics.errors import ConflictError
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.delays import typed_limit
from reobserve.analytics.model.names import listed, pick
from reobserve.analytics.model.nouns import nouns
from reobserve.analytics.model.system import System
from reobserve.analytics.repair.plan import Plan, apply_plan
from reobserve.analytics.repair.retirement import accepting_loss, retired
from reobserve.store.connection.driver import ReadOnlyError
from reobserve.store.connection.selection import Database
from reobserve.store.read.catalog import Event, Summary, events, remove, revision, summaries
from reobserve.store.read.reading import pull
from reobserve.store.read.stored import Stored, stale_notice
from reobserve.store.write.commit import Change, Note, commit
from reobserve.store.write.loads import sweep
from reobserve.store.write.statuses import StatusLog
from reobserve.workflows.systems.ingesting import LONGEST_NAME, check_name, drastic_changes, ingest, plan_note, propose

# The faces may not import the store, so these reach them through this module.
__all__ = [
    "LONGEST_NAME",
    "Event",
    "Stored",
    "Summary",
    "check_name",
    "drastic_changes",
    "events",
    "ingest",
    "propose",
    "pull",
    "remove",
    "revision",
    "stale_notice",
    "summaries",
]

_UNLOCKED_REPAIRS = 3


@dataclass(frozen=True, eq=False)
class Repaired:
    """The plan that was made last, and the system afterwards. With no plan, or an empty one, nothing was added."""

    stored: Stored
    plan: Plan | None


def refresh(db: Database, name: str, *, actor: str | None = None, execution: Execution = LOCAL) -> Stored:
    """Read a system afresh and write its labels back. An edit made with Cypher gets an event and a new revision.

    Where nothing may be written, it is only read.
    """
    with suppress(ReadOnlyError):
        sweep(db)
        return commit(db, name, lambda current: Change(current.system, current.log), actor, execution=execution)
    return pull(db, name)


def set_status(
    db: Database,
    name: str,
    sensors: Iterable[str],
    status: str,
    *,
    actor: str | None = None,
    cached: Stored | None = None,
) -> Stored:
    """Record an operator's entry: the sensors are `working`, `failed` or `offline`. It never conflicts with another."""
    wanted = [sensors] if isinstance(sensors, str) else list(sensors)
    return commit(db, name, lambda current: _carried_out(current, Plan(), wanted, status), actor, cached=cached)


def set_settings(
    db: Database, name: str, settings: Mapping[str, Any], *, actor: str | None = None, cached: Stored | None = None
) -> Stored:
    """Change settings such as `within`. They outlive a reload of a model that does not give them.

    `priority` is a rule that gives each state its priority, until a reload brings the model's own.
    """
    rule, settings = settings.get("priority"), {key: value for key, value in settings.items() if key != "priority"}

    def decide(current: Stored) -> Change:
        system = replace(current.system, **settings)
        system = system.with_priority(rule) if rule else system
        values = {key: getattr(system, key) for key in settings}
        changed = [f"{key} to {_shown(system, key)}" for key in values if values[key] != getattr(current.system, key)]
        changed += [f"priority to {rule}"] * bool(rule)
        entered = sorted(key for key in {*current.entered_settings, *values} if getattr(system, key) is not None)
        notes = (Note("setting", f"Set {listed(changed)}."),) if changed else ()
        return Change(system, current.log, notes, {"entered_settings": entered or None})

    return commit(db, name, decide, actor, cached=cached)


def retire(db: Database, name: str, sensors: Sequence[str], *, actor: str | None = None) -> tuple[Stored, str]:
    """Remove sensors that plans added, close the gap that they leave in the network, and say what was done."""
    summary = ""

    def decide(current: Stored) -> Change:
        nonlocal summary
        gone = current.system.sensors.named(sensors)
        system, plan = retired(current.system, gone)
        summary = " ".join((f"Retired {listed(gone)}.", *plan.describe()))
        return Change(system, current.log, (Note("retire", summary, gone),))

    stored = commit(db, name, decide, actor)
    return stored, summary


def accept_loss(
    db: Database, name: str, sensors: Sequence[str] = (), *, actor: str | None = None, cached: Stored | None = None
) -> Stored:
    """Give up what is still lost of these replaced sensors, or of all. It then counts as an old blind spot."""

    def decide(current: Stored) -> Change:
        system, named, lost = accepting_loss(current.system, sensors)
        summary = f"Accepted the loss of {nouns(system).listed(lost)}, which {listed(named)} covered."
        return Change(system, current.log, (Note("accept", summary if lost else f"Gave up {listed(named)}.", named),))

    return commit(db, name, decide, actor, cached=cached)


def apply(
    db: Database,
    name: str,
    plan: Plan,
    revision: int,
    *,
    sensors: Sequence[str] = (),
    status: str = "failed",
    actor: str | None = None,
    cached: Stored | None = None,
) -> Stored:
    """Carry out a plan that was made for `revision`, or raise ConflictError if the system has changed since.

    `sensors` that the plan supposed to have a `status` are marked so, in the same transaction.
    """

    def decide(current: Stored) -> Change:
        if current.revision != revision:
            raise ConflictError(
                f"system {name!r} changed after this plan was made (revision {revision}, now {current.revision}). "
                "Nothing was changed; make the plan again."
            )
        return _carried_out(current, plan, sensors, status)

    return commit(db, name, decide, actor, cached=cached)


def repair(
    db: Database,
    name: str,
    make_plan: Callable[[System], Plan | None],
    *,
    actor: str | None = None,
    cached: Stored | None = None,
) -> Repaired:
    """Make a plan for the system as it is and carry it out, making it again if the system changes meanwhile."""
    for _ in range(_UNLOCKED_REPAIRS):
        cached = pull(db, name, cached)
        plan = make_plan(cached.system)
        with suppress(ConflictError):
            return Repaired(apply(db, name, plan or Plan(), cached.revision, actor=actor, cached=cached), plan)

    # On a busy system the plan is made under the lock, which keeps others waiting but cannot be overtaken.
    def decide(current: Stored) -> Change:
        nonlocal plan
        plan = make_plan(current.system)
        return _carried_out(current, plan or Plan())

    stored = commit(db, name, decide, actor, cached=cached)
    return Repaired(stored, plan)


def status_notes(before: StatusLog, after: StatusLog) -> tuple[Note, ...]:
    """An event for each status that some sensors have newly taken."""
    changed = before.status != after.status
    groups = {status: indices(changed & (after.status == status)) for status in sorted(set(after.status[changed]))}
    named = {status: pick(after.names, sensors) for status, sensors in groups.items()}
    return tuple(Note("status", f"Marked {listed(names)} as {status}.", names) for status, names in named.items())


def _carried_out(current: Stored, plan: Plan, sensors: Sequence[str] = (), status: str = "failed") -> Change:
    """The change that gives these sensors the status, as an operator's entry, and then applies the plan."""
    system = current.system.with_status(sensors, status)
    log = current.log.entered(system.sensors.locate(sensors), str(status))
    notes = status_notes(current.log, log)
    if plan.empty:
        return Change(system, log, notes)
    system, applied = apply_plan(system, plan), plan_note(plan, system)
    if still := analyze(system).still_lost:
        applied = replace(applied, summary=f"{applied.summary} Still lost: {nouns(system).listed(still)}.")
    return Change(system, log, (*notes, applied))


def _shown(system: System, key: str) -> str:
    value = getattr(system, key)
    if key == "within" and value is not None:
        return typed_limit(system)
    return "none" if value is None else f"{value:,.10g}" if isinstance(value, float) else str(value)
