"""A System and its labels as tables, and back."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from reobserve.analytics.model.labels import LOST_REASONS, Labels
from reobserve.analytics.model.names import locate
from reobserve.analytics.model.system import Digraph, Network, Sensors, StateAttributes, System
from reobserve.store.read.pull import malformed
from reobserve.store.schema.tables import (
    INFLUENCES,
    MEASURES,
    REPLACEABLE_BY,
    SENSOR,
    SHARES_MEASUREMENT,
    SHARES_PREDICTION,
    STATE,
    Edges,
    Holds,
    Nodes,
    ObjectArray,
    Tables,
    objects,
    pair_keys,
)
from reobserve.store.write.statuses import StatusLog


class Digest(NamedTuple):
    """Hashes of the parts of a model. Those of the last write are stored, which shows what was edited since."""

    sensors: str
    structure: str
    hubs: str
    links: str
    link_weights: str
    measurement_links: str
    values: str


def digest(system: System) -> Digest:
    """Equal for two systems exactly when they would be stored alike."""
    sensors, network, given = system.sensors, system.network, system.attributes
    return Digest(
        _hash(sensors.names),
        _hash(system.states, *_pattern(system.A), *_pattern(system.H)),
        _hash(network.hubs),
        _hash(*_pattern(network.W)),
        _hash(None if network.W is None else network.W.data),
        _hash(*_pattern(network.measurement)),
        _hash(
            *(system.A.data, system.H.data, given.cost, given.allowed, given.noise, given.x, given.y),
            *(given.description, sensors.noise, sensors.status.tolist(), sensors.added, sensors.replaces),
            *(system.continuous, system.dt and float(system.dt), system.assumptions, system.sensor_noise),
        ),
    )


def tables_of(system: System, labels: Labels, log: StatusLog) -> Tables:
    """The graph of a system whose network is designed. `log` must be of the same sensors."""
    given, sensors, network = system.attributes, system.sensors, system.network
    assert network.hubs is not None and network.W is not None
    names = objects((*system.states, None))  # The position −1 means "in no class".
    states = {
        "cost": given.cost,
        "allowed": given.allowed,
        "noise": given.noise,
        "description": _optional(given.description),
        "x": given.x,
        "y": given.y,
        "scc": names[labels.scc],
        "parent_scc": names[labels.parent_scc],
        "contraction": names[labels.contraction],
        "lost": objects(LOST_REASONS)[labels.lost],
    }
    classes = {"Alpha": network.hubs, "Beta": labels.beta, "Critical": labels.critical}
    columns = {"noise": sensors.noise, "added": sensors.added, "replaces": _optional(sensors.replaces)}
    links = _edges(csr_array(network.W.shape) if network.measurement is None else network.measurement)
    return Tables(
        {
            STATE: Nodes(system.states, states, np.full(len(system.states), None)),
            SENSOR: Nodes(sensors.names, {**columns, **classes, **log.columns}, np.full(len(sensors), None)),
        },
        {
            INFLUENCES: _edges(system.A),
            MEASURES: _edges(system.H.T.tocsr()),
            SHARES_PREDICTION: _edges(network.W),
            SHARES_MEASUREMENT: Edges(links.sources, links.targets, np.full(len(links), np.nan)),
            REPLACEABLE_BY: _options(system, labels.replaceable_by),
        },
    )


def properties_of(system: System, labels: Labels) -> dict[str, Any]:
    """The properties of the :System node that follow from the system and its labels."""
    return {
        "observable": bool(labels.observable),
        "distributed_observable": bool(labels.distributed_observable),
        "states": len(system.states),
        "edges": int(system.A.nnz),
        "sensors": len(system.sensors),
        "lost": int(np.count_nonzero(labels.lost)),
        "continuous": system.continuous,
        "dt": system.dt and float(system.dt),
        "sensor_noise": system.sensor_noise,
        "assumptions": list(system.assumptions),
        "designed": sorted(system.network.designed),
        "digest": list(digest(system)),
    }


def system_of(tables: Tables, properties: Mapping[str, Any]) -> System:
    """The system that a graph holds. After an edit, its W need not be valid."""
    name, states, sensors = properties["name"], tables.nodes[STATE], tables.nodes[SENSOR]
    _check(properties)
    if not len(states):
        raise malformed(name, "it has no states.")
    n, m, given, reads = len(states), len(sensors), states.columns, sensors.columns
    links = tables.edges[SHARES_MEASUREMENT]
    return System(
        Digraph(states.names, _matrix(tables.edges[INFLUENCES], n, n)),
        StateAttributes(
            given["cost"], given["allowed"], given["noise"], _texts(given["description"]), given["x"], given["y"]
        ),
        Sensors(
            sensors.names,
            _matrix(tables.edges[MEASURES], n, m).T.tocsr(),
            reads["noise"],
            reads["status"].astype("U7"),
            reads["added"],
            _texts(reads["replaces"]),
        ),
        Network(
            reads["Alpha"],
            _matrix(tables.edges[SHARES_PREDICTION], m, m),
            _matrix(Edges(links.sources, links.targets, np.ones(len(links))), m, m) if len(links) else None,
            frozenset(properties.get("designed", ())),
        ),
        name,
        properties.get("continuous"),
        properties.get("dt"),
        tuple(properties.get("assumptions", ())),
        sensor_noise=float(properties["sensor_noise"]) if "sensor_noise" in properties else None,
    )


def _check(properties: Mapping[str, Any]) -> None:
    def texts(value: Any) -> bool:
        return isinstance(value, list) and all(isinstance(item, str) for item in value)

    rules = (
        ("continuous", lambda value: isinstance(value, bool), "true or false"),
        ("dt", lambda value: type(value) in (int, float) and 0 < value < np.inf, "a positive number"),
        ("sensor_noise", lambda value: type(value) in (int, float) and 0 <= value < np.inf, Holds.AMOUNT.value),
        ("assumptions", texts, "a list of texts"),
        ("designed", texts, "a list of texts"),
    )
    for key, holds, wanted in rules:
        if key in properties and not holds(properties[key]):
            raise malformed(properties["name"], f"the :System has {key} = {properties[key]!r}, which must be {wanted}.")


def _edges(matrix: csr_array) -> Edges:
    matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
    targets = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
    return Edges(matrix.indices.astype(np.int32, copy=False), targets, matrix.data.astype(float, copy=False))


def _matrix(edges: Edges, rows: int, columns: int) -> csr_array:
    starts = np.append(0, np.cumsum(np.bincount(edges.targets, minlength=rows))).astype(np.int32)
    return csr_array((edges.values, edges.sources, starts), shape=(rows, columns))


def _options(system: System, options: Mapping[str, tuple[str, ...]]) -> Edges:
    sensors = np.repeat(locate(system.sensors.names, options, "sensor"), [len(best) for best in options.values()])
    states = locate(system.states, [state for best in options.values() for state in best], "state")
    ranks = np.array([rank for best in options.values() for rank in range(1, len(best) + 1)], dtype=float)
    order = np.argsort(pair_keys(sensors, states))
    return Edges(sensors[order], states[order], ranks[order])


def _optional(texts: tuple[str, ...]) -> ObjectArray:
    return objects([text or None for text in texts]) if any(texts) else np.full(len(texts), None)


def _texts(column: ObjectArray) -> tuple[str, ...]:
    texts = column.tolist()
    return tuple(text or "" for text in texts) if any(texts) else ("",) * len(texts)


def _pattern(matrix: csr_array | None) -> Iterable[NDArray[Any]]:
    if matrix is None or not matrix.nnz:
        return ()
    return matrix.indptr.astype(np.int32, copy=False), matrix.indices.astype(np.int32, copy=False)


def _hash(*parts: Any) -> str:
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            # NaN has many bit patterns and zero has two.
            data = (np.where(np.isnan(part), np.inf, part + 0.0) if part.dtype == float else part).tobytes()
        else:
            data = ("\0".join(part) if isinstance(part, tuple | list) else repr(part)).encode()
        total.update(len(data).to_bytes(8))
        total.update(data)
    return total.hexdigest()[:16]
