"""The one write path: under a system's lock, read it, decide the change, and write what differs.

A change, its events and its labels are one transaction. When that would not fit in Neo4j's memory, a copy is loaded
first with the lock released. The change is then decided again, so that whatever happened meanwhile is kept, and the
small remainder is written to the copy as it is published.
"""

from __future__ import annotations

import getpass
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from reobserve.analytics.errors import ConflictError
from reobserve.analytics.execution import LOCAL, Execution
from reobserve.analytics.labelling import label
from reobserve.analytics.model.labels import Labels
from reobserve.analytics.model.system import System
from reobserve.store.read.reading import Reading
from reobserve.store.read.stored import LOCK_SECONDS, Root, Stored, locked_root, unknown_system
from reobserve.store.schema.encoding import graph_of, properties_of
from reobserve.store.schema.formats import in_format
from reobserve.store.schema.kinds import SENSOR
from reobserve.store.schema.ledger import tally
from reobserve.store.schema.migration import migrate
from reobserve.store.schema.tables import StoredGraph
from reobserve.store.schema.version import FORMAT, stored_format
from reobserve.store.write.loads import Load, loading, runner, sweep
from reobserve.store.write.patch import Patch
from reobserve.store.write.statuses import StatusLog, now

if TYPE_CHECKING:
    from neo4j import ManagedTransaction

    from reobserve.store.connection.selection import Database

# In new nodes or relationships, each of which takes about 1 kB of Neo4j's heap until the commit.
LARGEST_TRANSACTION = 400_000
# A first load gains nothing from being one transaction, and batches are faster.
LARGEST_FIRST_TRANSACTION = 100_000
SENSORS_IN_EVENT = 100

_ATTEMPTS = 5


@dataclass(frozen=True)
class Note:
    """What an event says. `sensors` are those that it is about."""

    kind: str
    summary: str
    sensors: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Change:
    """What a system is to become, and the events that say why.

    `properties` are set on the :System as well. `results` has columns that are kept until they are given again.
    Neither moves the revision.
    """

    system: System
    log: StatusLog
    notes: tuple[Note, ...] = ()
    properties: Mapping[str, Any] = field(default_factory=dict)
    results: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def labels(self) -> Labels:
        """The analysis that is stored with it."""
        return label(self.system)


def current_user() -> str:
    """Whom an event or a run names when no actor is given."""
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        return "unknown"


class _TooLarge(Exception):
    def __init__(self, current: Stored | None, graph: StoredGraph) -> None:
        self.current, self.graph = current, graph


class _Missed(Exception):
    """A statement found less than was read: an analyst has deleted something since."""


def commit(
    db: Database,
    name: str,
    decide: Callable[[Stored], Change],
    actor: str | None = None,
    *,
    create: Callable[[], Change] | None = None,
    size: int = 0,
    cached: Stored | None = None,
    execution: Execution = LOCAL,
) -> Stored:
    """Store `decide(current)` or, under a name that is new, `create()`. Either may be called more than once.

    The revision moves, with an event, unless nothing changes but the record of who confirmed a status. `size`
    is how many states and edges a new model has, by which it may get a local copy.
    """
    load: Load | None = None
    started = now()
    if (db.read(stored_format) or FORMAT) < FORMAT:  # An old backup was restored, or it was read-only until now.
        migrate(db)
    reading = Reading.begin(db, name, size)

    def attempt(tx: ManagedTransaction) -> Stored:
        if root := locked_root(tx, name):
            current = reading.read(tx, root, cached, db.write)
            written = _write(tx, name, current, decide(current), actor or current_user(), started, load)
            return replace(written, mark=current.mark, copied_as=current.copied_as)
        if create is None:
            raise unknown_system(tx, name)
        return replace(_write(tx, name, None, create(), actor or current_user(), started, load), mark=reading.mark)

    with ExitStack() as stack:
        for remaining in reversed(range(_ATTEMPTS)):
            try:
                stored = db.write(attempt, timeout=LOCK_SECONDS)
                break
            except _TooLarge as large:
                if not remaining:
                    raise ConflictError(f"system {name!r} keeps changing. Nothing was changed; try again.") from None
                cached, load = large.current, stack.enter_context(loading(db))
                replaced = cached.graph if cached else StoredGraph.empty()
                load.fill(large.graph, replaced, lambda done: execution.progress(done, f"Storing {name}"))
            except _Missed as missed:
                if not remaining:
                    raise ConflictError(str(missed)) from None
                cached, reading = None, Reading.begin(db, name, size)
    if load:
        sweep(db)
    return reading.keep(stored)


def _write(
    tx: ManagedTransaction, name: str, current: Stored | None, change: Change, actor: str, at: float, load: Load | None
) -> Stored:
    """Write what differs, with its events. A status that the change's log does not date is dated `at`."""
    from neo4j.exceptions import TransientError

    system, before = change.system, current.graph if current else StoredGraph.empty()
    log = change.log.following(system.sensors.names, system.sensors.status, at)
    graph = graph_of(system, change.labels, log, before, change.results)
    patch = Patch.between(load.graph if load else before, graph)
    if patch.size > (LARGEST_TRANSACTION if current else LARGEST_FIRST_TRANSACTION):
        raise _TooLarge(current, graph)
    if load:
        load.publish(tx, current.root.id if current else None)
    root = (
        load.root if load else current.root.id if current else runner(tx)("CREATE (s:System) RETURN elementId(s)", {})
    )
    try:
        graph = patch.write(runner(tx), root)
    except TransientError as error:
        if "Memory" in (error.code or "") and not load:
            raise _TooLarge(current, graph) from error
        raise
    except ConflictError as error:
        raise _Missed(str(error)) from error

    known = current.root.properties if current else {}
    derived = properties_of(system, change.labels)
    notes = [(note, actor) for note in change.notes]
    if current and current.edited:
        notes.insert(0, (Note("edit", "The graph was edited in Neo4j, and analysed again."), "a Cypher client"))
    elif not notes and (load or _relabels(patch, change, known, derived)):
        notes.append((Note("labels", "The stored labels were brought up to date."), actor))
    revision = (current.revision if current else _last_removed_revision(tx)) + bool(notes)
    properties = {"name": name, "managed_by": "reobserve", "revision": revision, **derived, **change.properties}
    if notes or patch.size or load or any(known.get(key) != value for key, value in properties.items()):
        number = tally(tx)
        if notes or load or patch.touches_more_than(SENSOR):
            properties["last_write"] = number
        changed = {key: value for key, value in properties.items() if known.get(key) != value}
        tx.run("MATCH (s) WHERE elementId(s) = $root SET s += $changed", root=root, changed=changed).consume()
    for note, author in notes:
        _record(tx, root, note, author)
    properties = {key: value for key, value in {**known, **properties}.items() if value is not None}
    return Stored(system, revision, False, Root(root, properties, len(system.states)), graph)


def _relabels(patch: Patch, change: Change, known: Mapping[str, Any], derived: Mapping[str, Any]) -> bool:
    """Whether a label differs. Filling in those that format 1 lacked is no change of the system."""
    changed = {("System", key) for key, value in derived.items() if known.get(key) != value}
    changed |= {
        (kind.label, key) for kind, nodes in patch.nodes.items() for key, at in nodes.changed.items() if len(at)
    }
    changed |= {(kind.type, "") for kind, edges in patch.edges.items() if len(edges.changed)}
    if "coverage" not in known:
        changed = {name for name in changed if in_format(1, *name)}
    quiet = {"entered_at", "feed_status", "feed_at", *change.results}
    return any(key not in quiet for _, key in changed) or any(
        len(e.created) + len(e.removed) for e in patch.edges.values()
    )


def _last_removed_revision(tx: ManagedTransaction) -> int:
    # A name that is removed and used again must not repeat a revision, which callers keep as a cache key.
    return int(runner(tx)("MATCH (d:ReobserveDatabase) RETURN coalesce(max(d.removed_revision), 0)", {}))


def _record(tx: ManagedTransaction, root: str, note: Note, actor: str) -> None:
    query = """MATCH (s) WHERE elementId(s) = $root
        CREATE (s)-[:HAS_EVENT]->(e:Event {
            kind: $kind, summary: $summary, actor: $actor, sensors: $sensors,
            at: datetime.statement('UTC'), revision: s.revision, observable: s.observable,
            newly_lost: s.newly_lost, still_lost: s.still_lost})
        SET s.changed_at = e.at"""
    sensors = list(note.sensors[:SENSORS_IN_EVENT])
    tx.run(query, root=root, kind=note.kind, summary=note.summary, actor=actor, sensors=sensors).consume()
