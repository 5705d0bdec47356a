"""A system as it was read from Neo4j, its :System node, and what an edit made with Cypher means for it."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from reobserve.analytics.errors import InputError
from reobserve.analytics.model.fields import Kind
from reobserve.analytics.model.names import locate, suggestion
from reobserve.analytics.model.readings import StandIn
from reobserve.analytics.model.system import Network, System
from reobserve.analytics.structure.network import with_network
from reobserve.analytics.structure.weights import checked_weights, link_weights, normalised
from reobserve.store.read.pull import malformed
from reobserve.store.schema.digest import Digest, digest
from reobserve.store.schema.encoding import system_of
from reobserve.store.schema.formats import in_format
from reobserve.store.schema.kinds import SENSOR
from reobserve.store.schema.ledger import Mark
from reobserve.store.schema.tables import StoredGraph
from reobserve.store.schema.version import FORMAT, MATCH_SYSTEM, lock, stored_format
from reobserve.store.write.statuses import StatusLog

if TYPE_CHECKING:
    from neo4j import ManagedTransaction

# How long a transaction may wait for a system's lock and then hold it.
LOCK_SECONDS = 3600.0


@dataclass(frozen=True, eq=False)
class Root:
    """A :System node, with the number of states that it owns and the format of its database."""

    id: str
    properties: Mapping[str, Any]
    states: int
    format: int = FORMAT


@dataclass(frozen=True, eq=False)
class Stored:
    """A stored system at one revision, with its network designed.

    `edited` says that it holds an edit made with Cypher which has not been analysed, so the stored labels are behind.
    `mark` is from before its graph was read, and `copied_as` is the key of the local copy that holds it.
    """

    system: System
    revision: int
    edited: bool
    root: Root = field(repr=False)
    graph: StoredGraph = field(repr=False)
    mark: Mark | None = field(default=None, repr=False)
    copied_as: str | None = field(default=None, repr=False)

    @cached_property
    def log(self) -> StatusLog:
        """Since when each sensor has its status, and who said so."""
        return StatusLog.of(self.graph.nodes[SENSOR])

    @property
    def stale_reason(self) -> str | None:
        """Why the statuses or the model may be out of date."""
        return stale_reason(self.root.properties)

    @property
    def stale_notice(self) -> str | None:
        """The same as a warning, with the time since when."""
        return stale_notice(self.stale_reason, native_time(self.root.properties.get("stale_since")))

    @property
    def entered_settings(self) -> tuple[str, ...]:
        """The settings that an operator gave, and the model did not."""
        return tuple(Kind.TEXTS.parse(self.root.properties.get("entered_settings")) or ())

    def since(self, sensor: str) -> datetime | None:
        """Since when a sensor has had its status."""
        seconds = self.log.since[locate(self.log.names, sensor, "sensor")[0]]
        return None if np.isnan(seconds) else datetime.fromtimestamp(seconds, UTC)


def stale_reason(properties: Mapping[str, Any]) -> str | None:
    """Why the last sync of a :System failed, if it did."""
    keys = ("model_problem", "feed_problem", "readings_problem")
    return " ".join(str(properties[key]) for key in keys if key in properties) or None


def suspects_of(properties: Mapping[str, Any]) -> tuple[tuple[str, str], ...]:
    """Each sensor of a :System that looked faulty in the readings last synced, with its finding."""
    lists = (properties.get(key) for key in ("suspects", "findings"))
    names, findings = (map(str, found) if isinstance(found, list) else () for found in lists)
    return tuple(zip(names, findings, strict=False))


def stand_ins_in(properties: Mapping[str, Any]) -> tuple[StandIn, ...]:
    """The latest stand-in for each sensor of a :System that was down or suspect when its readings were last synced."""
    try:
        return tuple(StandIn(**each) for each in json.loads(properties.get("stand_ins", "[]")))
    except (TypeError, ValueError):
        return ()


def stale_notice(
    reason: str | None, since: datetime | None, when: Callable[[datetime], str] | None = None
) -> str | None:
    """What to tell the user of a system whose sync is failing. `when` words the time."""
    began = "" if since is None else f" {when(since)}" if when else f" on {since:%Y-%m-%d at %H:%M} UTC"
    return reason and f"Stale. The sync began to fail{began}: {reason}"


def native_time(value: Any) -> datetime | None:
    """A stored time in UTC, or None for anything else."""
    native = value.to_native() if hasattr(value, "to_native") else None
    return native.astimezone(UTC) if isinstance(native, datetime) else None


def unknown_system(tx: ManagedTransaction, name: str) -> InputError:
    """The error for a name that no stored system has."""
    names = tx.run("MATCH (s:System {managed_by: 'reobserve'}) RETURN toString(s.name) ORDER BY s.name").value()
    hint = suggestion(name, [name for name in names if name]) or " 'reobserve systems' lists them."
    return InputError(f"there is no stored system called {name!r}.{hint}")


def from_system(tx: ManagedTransaction, name: str, clauses: str, **parameters: Any) -> Any:
    """The value that some Cypher clauses return, given the stored system as `s`. An unknown name is an error."""
    if not (found := tx.run(f"{MATCH_SYSTEM} {clauses}", parameters, name=name).value()):
        raise unknown_system(tx, name)
    return found[0]


def locked_root(tx: ManagedTransaction, name: str) -> Root | None:
    """Take a system's lock for the rest of the transaction, and find its node."""
    lock(tx, f"system {name}")
    return find_root(tx, name)


def find_root(tx: ManagedTransaction, name: str) -> Root | None:
    """A system's node, without its lock."""
    format = stored_format(tx) or FORMAT  # A process that runs for months can outlive an upgrade.
    query = f"{MATCH_SYSTEM} RETURN elementId(s), properties(s), COUNT {{ (s)-[:HAS_STATE]->() }}"
    roots = [
        Root(id, {key: v for key, v in found.items() if in_format(format, "System", key)}, states, format)
        for id, found, states in tx.run(query, name=name)
    ]
    if len(roots) > 1:
        raise malformed(name, f"two :System nodes have this name (element ids {roots[0].id} and {roots[1].id}).")
    if roots and type(revision := roots[0].properties.get("revision")) is not int:
        raise malformed(name, f"the :System has revision = {revision!r}, which must be a whole number.")
    return roots[0] if roots else None


def stored_of(graph: StoredGraph, root: Root) -> Stored:
    """The system in a graph that was just read."""
    system = system_of(graph, root.properties)
    found, written = digest(system), root.properties.get("digest")
    edited = list(found) != written
    if edited:
        comparable = isinstance(written, list) and len(written) == len(found)
        system = _settled(system, found, Digest(*written) if written and comparable else found)
    return Stored(system, root.properties["revision"], edited, root, graph)


def _settled(system: System, found: Digest, written: Digest) -> System:
    """Fit the network to an edit. What the analyst set is now theirs; what reobserve chose, it chooses again."""
    network = system.network
    hubs, W, designed = network.hubs, network.W, set(network.designed)
    assert W is not None
    same_sensors = found.sensors == written.sensors
    if same_sensors and found.hubs != written.hubs:
        designed.discard("hubs")
    elif "hubs" in designed and not (same_sensors and found.structure == written.structure):
        hubs = None
    if not same_sensors and "links" in designed:
        W = None
    elif found.links != written.links:
        designed.discard("links")
        if "weights" in designed:
            W = link_weights(W)
        elif np.all(W.data > 0):
            W = normalised(W)
    elif found.link_weights != written.link_weights:
        designed -= {"links", "weights"}
    try:
        W = None if W is None else checked_weights(W, system.sensors.names)
    except InputError as error:
        raise malformed(system.name, str(error)) from error
    return with_network(replace(system, network=Network(hubs, W, network.measurement, frozenset(designed))))
