"""Store a model under a name, which may be in use."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.model.nouns import nouns
from reobserve.analytics.model.system import System
from reobserve.analytics.repair import placement
from reobserve.analytics.repair.plan import Plan, apply_plan
from reobserve.analytics.structure.network import with_network
from reobserve.store.connection.selection import Database
from reobserve.store.read.catalog import summaries
from reobserve.store.read.reading import pull
from reobserve.store.read.stored import Stored
from reobserve.store.write.commit import Change, Note, commit
from reobserve.store.write.loads import sweep
from reobserve.store.write.statuses import StatusLog
from reobserve.workflows.systems.reload import ModelChanges, changes_between, kept_settings, network_source, reloaded

LONGEST_NAME = 200


@dataclass(frozen=True, eq=False)
class Ingested:
    """`changes` is None for a name that is new. `plan` is what `place` added, if it was asked for and found one."""

    stored: Stored
    changes: ModelChanges | None
    plan: Plan | None

    def to_dict(self) -> dict[str, Any]:
        """What the ingest did, as strict JSON."""
        return {
            "system": self.stored.system.name,
            "revision": self.stored.revision,
            "created": self.changes is None,
            "changes": self.changes and self.changes.to_dict(),
            "plan": self.plan and self.plan.to_dict(),
        }


@dataclass(frozen=True, eq=False)
class PendingIngest:
    """What ingesting a model would store."""

    change: Change
    changes: ModelChanges | None
    plan: Plan | None


def ingest(
    db: Database,
    system: System,
    name: str,
    place: bool = False,
    *,
    actor: str | None = None,
    execution: Execution = LOCAL,
) -> Ingested:
    """Store a system under a name, with a minimum set of sensors added if `place` is true.

    Under a name in use, the model replaces the stored one as `reload` says. The same model writes nothing.
    """
    check_name(name)
    sweep(db)
    proposal: PendingIngest | None = None

    def decide(current: Stored | None = None) -> Change:
        nonlocal proposal
        if current or proposal is None or proposal.changes is not None:
            execution.progress(0.0, f"Analysing {name}")
            proposal = propose(current, replace(system, name=name), place)
        return proposal.change

    size = len(system.states) + system.A.nnz
    stored = commit(db, name, decide, actor, create=decide, size=size, execution=execution)
    assert proposal is not None
    return Ingested(stored, proposal.changes, proposal.plan)


def propose(
    current: Stored | None, model: System, place: bool, properties: Mapping[str, Any] | None = None
) -> PendingIngest:
    """Decide what a model makes of the stored system, without writing."""
    system = reloaded(current, model) if current else with_network(model)
    changes = changes_between(current.system, system) if current else None
    notes = []
    if changes is None:
        notes.append(Note("ingest", f"Stored {nouns(system).size}."))
    elif not changes.empty:
        sensors = changes.sensors_removed + changes.sensors_added + changes.sensors_changed
        notes.append(Note("model", f"The model changed: {'; '.join(changes.describe())}.", sensors))
    plan = placement.place(system).plan if place else None
    if plan and not plan.empty:
        system = apply_plan(system, plan)
        notes.append(plan_note(plan, system))
    log = current.log if current else StatusLog.empty()
    entered = (kept_settings(current, model) if current else None) or None
    properties = {"network_source": network_source(model), "entered_settings": entered, **(properties or {})}
    return PendingIngest(Change(system, log, tuple(notes), properties), changes, plan)


def drastic_changes(db: Database, model: System, name: str) -> ModelChanges | None:
    """What a model would change, if it is so unlike the stored system of that name that it may be a mistake."""
    if name not in (summary.name for summary in summaries(db)):
        return None
    stored = pull(db, name)
    changes = changes_between(stored.system, reloaded(stored, model))
    return changes if changes.are_drastic(stored.system) else None


def check_name(name: str) -> None:
    """Refuse a name that could not be typed or shown."""
    if not isinstance(name, str):
        raise InputError(f"a stored system's name is text, not {type(name).__name__}.")
    unprintable = any(unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp") for letter in name)
    if unprintable or name != name.strip() or not 0 < len(name) <= LONGEST_NAME:
        raise InputError(
            f"{name[:LONGEST_NAME]!r} cannot name a system. "
            f"Use 1 to {LONGEST_NAME} printable characters, with no space at either end."
        )


def plan_note(plan: Plan, system: System) -> Note:
    """The event of carrying out a plan."""
    summary = f"Applied a plan: {' '.join(plan.describe(system) or plan.describe())}"
    return Note("plan", summary, (*(sensor.name for sensor in plan.sensors), *plan.promote))
