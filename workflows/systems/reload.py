"""A model read again under a stored name: what it replaces, what is kept, and the account of both.

The model decides states, edges and its own sensors. The store keeps the sensors that plans added, the statuses that an
operator or a feed gave, and the sensor network for as long as the model's own account of it stays the same. A model
with no sensors at all, such as a grid or a water network, says nothing of them, and they all stay.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import FloatArray, IntArray, indices
from reobserve.analytics.model.assembly import sort_sensors
from reobserve.analytics.model.fields import values_of
from reobserve.analytics.model.matrices import entry_rows, moved, sparse_matrix
from reobserve.analytics.model.names import counted, listed, pick
from reobserve.analytics.model.system import Balances, Inputs, Network, System
from reobserve.analytics.structure.network import with_network
from reobserve.analytics.structure.weights import normalised
from reobserve.store.read.stored import Stored
from reobserve.store.schema.digest import digest
from reobserve.store.schema.tables import Relationships, differs, objects, positions_in
from reobserve.store.write.patch import edge_patch

_MOST_GONE, _MOST_GROWTH = 0.4, 4


@dataclass(frozen=True)
class ModelChanges:
    """How a model differs from the stored one. `orphaned` pairs each sensor whose state is gone with that state.

    `edges_changed` counts the edges with another value in a field, such as the delay. `renamed_while_down` pairs
    each removed sensor that was down with a new, working one on the same states, which may be the same instrument.
    """

    states_added: tuple[str, ...] = ()
    states_removed: tuple[str, ...] = ()
    states_changed: tuple[str, ...] = ()
    edges_added: int = 0
    edges_removed: int = 0
    edges_reweighted: int = 0
    sensors_added: tuple[str, ...] = ()
    sensors_removed: tuple[str, ...] = ()
    sensors_changed: tuple[str, ...] = ()
    orphaned: tuple[tuple[str, str], ...] = ()
    network_changed: bool = False
    settings_changed: bool = False
    edges_changed: int = 0
    inputs_changed: bool = False
    correlations_changed: bool = False
    renamed_while_down: tuple[tuple[str, str], ...] = ()
    balances_changed: bool = False

    @property
    def empty(self) -> bool:
        """Whether the stored system already is this model."""
        return self == ModelChanges()

    def are_drastic(self, old: System) -> bool:
        """Whether much of the old system is gone, or is swamped by what is new."""
        counts = (
            (len(self.states_removed), len(old.states)),
            (self.edges_removed, old.A.nnz),
            (len(self.sensors_removed), len(old.sensors)),
        )
        swamped = len(self.states_added) > _MOST_GROWTH * len(old.states)
        return swamped or any(gone > max(_MOST_GONE * before, 1) for gone, before in counts)

    def describe(self) -> tuple[str, ...]:
        """A phrase for each kind of change. Long lists are cut short."""

        def named(names: tuple[str, ...], noun: str, verb: str) -> str:
            return f"{counted(len(names), noun)} {verb} ({listed(names, 3)})" if names else ""

        def tallied(count: int, verb: str) -> str:
            return f"{counted(count, 'edge')} {verb}" if count else ""

        orphans = tuple(f"{sensor} on {state}" for sensor, state in self.orphaned)
        removed = tuple(sorted(set(self.sensors_removed) - {sensor for sensor, _ in self.orphaned}))
        phrases = (
            named(self.states_added, "state", "added"),
            named(self.states_removed, "state", "removed"),
            named(self.states_changed, "state", "changed"),
            tallied(self.edges_added, "added"),
            tallied(self.edges_removed, "removed"),
            tallied(self.edges_reweighted, "reweighted"),
            tallied(self.edges_changed, "changed"),
            named(self.sensors_added, "sensor", "added"),
            named(removed, "sensor", "removed"),
            named(orphans, "sensor", "removed because the state is gone"),
            named(self.sensors_changed, "sensor", "changed"),
            "sensor network changed" * self.network_changed,
            "settings or assumptions changed" * self.settings_changed,
            "balances changed" * self.balances_changed,
            "inputs changed" * self.inputs_changed,
            "noise correlations changed" * self.correlations_changed,
            *(
                f"{old} was down, and {new} in its place counts as working: mark it if it is the same instrument"
                for old, new in self.renamed_while_down[:5]
            ),
        )
        return tuple(filter(None, phrases))

    def to_dict(self) -> dict[str, Any]:
        """The changes as strict JSON."""
        plain = {key: list(value) if isinstance(value, tuple) else value for key, value in asdict(self).items()}
        plain["renamed_while_down"] = [{"old": old, "new": new} for old, new in self.renamed_while_down]
        return {**plain, "orphaned": [{"sensor": sensor, "state": state} for sensor, state in self.orphaned]}


def network_source(model: System) -> str:
    """A hash of what a model itself says of its sensor network."""
    parts = digest(model)
    return parts.sensors + parts.hubs + parts.links + parts.link_weights + parts.measurement_links


def kept_settings(stored: Stored, model: System) -> list[str]:
    """The settings that an operator gave the stored system, and of which the model says nothing."""
    entered = stored.entered_settings
    return [field.name for field, value in values_of(model).items() if field.name in entered and value == field.default]


def reloaded(stored: Stored, model: System) -> System:
    """The model, with what the stored system keeps, and its network designed."""
    old, given = stored.system, model.sensors
    state = positions_in(model.states, old.states)
    reads = moved(old.H, None, state, (len(old.sensors), len(model.states)))
    place = positions_in(given.names, old.sensors.names)
    kept = (old.sensors.added | (len(given) == 0)) & (np.diff(reads.indptr) > 0)
    names = list(old.sensors.names)
    for sensor in indices(kept & (place >= 0)):
        # The model now has a sensor of this name. On the same state it is the same sensor; elsewhere, both stay.
        if np.array_equal(reads[[sensor]].indices, given.reads(place[sensor])):
            kept[sensor] = False
        while kept[sensor] and (names[sensor] in given.names or names.count(names[sensor]) > 1):
            names[sensor] += "'"
    extra = indices(kept)
    place[extra] = len(given) + np.arange(len(extra))

    status = np.append(given.status.astype("U7"), old.sensors.status[extra])
    reported = stored.log.reported[place[stored.log.reported] >= 0]
    status[place[reported]] = old.sensors.status[reported]
    more = replace(old.sensors, names=tuple(names), H=reads).take(extra)
    sensors, accepted = given.followed_by(more), np.isin(np.arange(len(status)), place[old.sensors.loss_accepted])
    sensors = replace(sensors, status=status, loss_accepted=accepted | sensors.loss_accepted)
    unchanged = not len(given) or stored.root.properties.get("network_source") == network_source(model)
    if unchanged and np.count_nonzero(place >= 0) == len(status):
        network = _stored_network(old.network, place, len(status))
    else:
        network = _model_network(model.network, old.network, place, len(given), len(status))
    settings = {name: getattr(old, name) for name in kept_settings(stored, model)}
    system = sort_sensors(replace(model, sensors=sensors, network=network, **settings))
    if "hubs" in network.designed and digest(system).structure != digest(old).structure:
        system = replace(system, network=replace(system.network, hubs=None))
    return with_network(system)


def changes_between(old: System, new: System) -> ModelChanges:
    """Compare two systems whose networks are designed."""
    state, sensor = positions_in(old.states, new.states), positions_in(old.sensors.names, new.sensors.names)
    gone_states = np.isin(np.arange(len(old.states)), state, invert=True)
    gone_sensors = indices(np.isin(np.arange(len(old.sensors)), sensor, invert=True))
    added, removed, reweighted = _entry_changes(old.A, new.A, state, state)
    gained, lost, regained = _entry_changes(old.H, new.H, sensor, state)
    rewired = np.isin(np.arange(len(sensor)), np.append(gained, regained)) | np.isin(sensor, lost)
    states_changed = _changed(old.attributes, new.attributes, state)
    sensors_changed = _changed(old.sensors, new.sensors, sensor)
    fields = ({field.name: values for field, values in values_of(side.graph).items()} for side in (old, new))
    edges_changed = _entry_changes(old.A, new.A, state, state, *fields)[2]
    before, after = digest(old), digest(new)
    network = ("hubs", "links", "link_weights", "measurement_links")
    return ModelChanges(
        pick(new.states, indices(state < 0)),
        pick(old.states, indices(gone_states)),
        pick(new.states, states_changed),
        len(added),
        len(removed),
        len(reweighted),
        pick(new.sensors.names, indices(sensor < 0)),
        pick(old.sensors.names, gone_sensors),
        pick(new.sensors.names, np.union1d(sensors_changed, indices(rewired & (sensor >= 0)))),
        tuple(
            (old.sensors.names[gone], old.states[read])
            for gone in gone_sensors
            for read in old.sensors.reads(gone)
            if gone_states[read]
        ),
        any(getattr(before, part) != getattr(after, part) for part in network),
        values_of(old) != values_of(new),
        len(edges_changed),
        _inputs_differ(old.inputs, new.inputs, state),
        _matrices_differ(old.correlation, new.correlation, state, state),
        _renamed_while_down(old, new, gone_sensors, indices(sensor < 0)),
        _balances_differ(old.balances, new.balances, state),
    )


def _renamed_while_down(old: System, new: System, gone: IntArray, added: IntArray) -> tuple[tuple[str, str], ...]:
    down = {pick(old.states, old.sensors.reads(at)): old.sensors.names[at] for at in gone[~old.sensors.working[gone]]}
    sites = ((pick(new.states, new.sensors.reads(at)), at) for at in added[new.sensors.working[added]] if down)
    return tuple((down[site], new.sensors.names[at]) for site, at in sites if site in down)


def _stored_network(old: Network, place: IntArray, count: int) -> Network:
    assert old.hubs is not None and old.W is not None
    hubs = np.isin(np.arange(count), place[old.hubs])
    redesign = "links" in old.designed and np.any(place < 0)
    W = None if redesign else normalised(moved(old.W, place, place, (count, count)))
    links = None if old.measurement is None else moved(old.measurement, place, place, (count, count))
    return Network(hubs, W, links, old.designed)


def _model_network(given: Network, old: Network, place: IntArray, first_extra: int, count: int) -> Network:
    """The model's network, joined by the sensors that plans added, each with the links that it had."""

    def joined(links: csr_array | None, stored: csr_array | None) -> csr_array:
        own = (csr_array((0, 0)) if links is None else links).tocoo()
        had = (csr_array((0, 0)) if stored is None else moved(stored, place, place, (count, count))).tocoo()
        extra = np.maximum(had.row, had.col) >= first_extra
        ends = np.append(own.row, had.row[extra]), np.append(own.col, had.col[extra])
        return sparse_matrix(*ends, np.append(own.data, had.data[extra]), (count, count))

    assert old.hubs is not None
    hubs = None
    if given.hubs is not None:
        hubs = np.append(given.hubs, np.isin(np.arange(first_extra, count), place[old.hubs]))
    W = None if given.W is None else normalised(joined(given.W, old.W))
    links = joined(given.measurement, old.measurement)
    return Network(hubs, W, links if links.nnz else None, given.designed)


def _entry_changes(
    old: csr_array, new: csr_array, rows: IntArray, columns: IntArray, *fields: dict[str, FloatArray]
) -> tuple[IntArray, IntArray, IntArray]:
    """The new row of each added entry, the old row of each removed one, and the new row of each with another value.

    With the old and the new `fields` of the entries, those are compared in place of the values.
    """
    before, after = (
        Relationships(matrix.indices, entry_rows(matrix), values)
        for matrix, values in zip((old, new), fields or ({"value": old.data}, {"value": new.data}), strict=True)
    )
    changes = edge_patch(before, after, columns, rows)
    return after.targets[changes.created], before.targets[changes.removed], after.targets[changes.changed]


def _matrices_differ(old: csr_array | None, new: csr_array | None, rows: IntArray, columns: IntArray) -> bool:
    if old is None or new is None:
        return old is not new
    return any(map(len, _entry_changes(old, new, rows, columns)))


def _inputs_differ(old: Inputs | None, new: Inputs | None, state: IntArray) -> bool:
    if not old or not new or old.names != new.names:
        return bool(old or new)
    same = np.arange(len(new), dtype=np.int32)
    return _matrices_differ(old.B, new.B, state, same) or len(_changed(old, new, same)) > 0


def _balances_differ(old: Balances | None, new: Balances | None, state: IntArray) -> bool:
    if old is None or new is None or old.names != new.names:
        return old is not new
    return _matrices_differ(old.M, new.M, np.arange(len(new), dtype=np.int32), state)


def _changed(old: object, new: object, origin: IntArray) -> IntArray:
    kept = indices(origin >= 0)
    changed = np.zeros(len(kept), dtype=bool)
    for (field, before), after in zip(values_of(old).items(), values_of(new).values(), strict=True):
        if not (field.is_blank(before) and field.is_blank(after)):
            before, after = (objects(side) if isinstance(side, tuple) else side for side in (before, after))
            changed |= differs(before[origin[kept]], after[kept])
    return kept[changed]
