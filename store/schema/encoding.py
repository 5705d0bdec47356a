"""A System and its labels as the columns of a stored graph, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, triu

from reobserve.analytics.model.fields import Field, Kind, fields_of, values_of
from reobserve.analytics.model.labels import LOST_REASONS, Labels
from reobserve.analytics.model.matrices import entry_rows, tidy
from reobserve.analytics.model.names import locate
from reobserve.analytics.model.system import Balances, Digraph, Inputs, Network, Sensors, StateAttributes, System
from reobserve.store.read.pull import malformed
from reobserve.store.schema.digest import digest
from reobserve.store.schema.kinds import (
    BALANCE,
    CORRELATED_NOISE,
    INFLUENCES,
    INPUT,
    INPUT_TO,
    INVOLVES,
    MEASURES,
    REPLACEABLE_BY,
    SENSOR,
    SHARES_MEASUREMENT,
    SHARES_PREDICTION,
    STATE,
    Column,
    EdgeKind,
    NodeKind,
)
from reobserve.store.schema.tables import Nodes, Relationships, StoredGraph, absent, objects, pair_keys, positions_in
from reobserve.store.write.statuses import StatusLog


def graph_of(
    system: System, labels: Labels, log: StatusLog, stored: StoredGraph, results: Mapping[str, Any]
) -> StoredGraph:
    """The graph of a system whose network is designed. `log` must be of the same sensors.

    A column that nothing here fills is taken from `results`, or else keeps what is `stored`.
    """
    network, inputs = system.network, system.inputs or Inputs((), csr_array((len(system.states), 0)))
    assert network.hubs is not None and network.W is not None
    names = objects((*system.states, None))  # The position −1 means "in no class".
    of_states = {
        "scc": names[labels.scc],
        "parent_scc": names[labels.parent_scc],
        "contraction": names[labels.contraction],
        "island": objects((*map(str, range(1, labels.island.max(initial=-1) + 2)), None))[labels.island],
        "lost": objects(LOST_REASONS)[labels.lost],
        "covered": labels.covered,
        "seen_share": labels.seen_share,
        "newly_lost": labels.newly_lost,
        "still_lost": labels.still_lost,
    }
    of_sensors = {
        "Alpha": network.hubs,
        "Beta": labels.beta,
        "Critical": labels.critical,
        "Essential": labels.essential,
        "critical_set": objects((*system.sensors.names, None))[labels.critical_set],
    }
    nodes = {
        STATE: (system.states, _columns(system.attributes) | of_states),
        SENSOR: (system.sensors.names, _columns(system.sensors) | of_sensors | log.columns),
        INPUT: (inputs.names, _columns(inputs)),
        BALANCE: (() if system.balances is None else system.balances.names, {}),
    }
    matrices = {
        MEASURES: system.H.T.tocsr(),
        INPUT_TO: inputs.B,
        INVOLVES: None if system.balances is None else system.balances.M.T.tocsr(),
        CORRELATED_NOISE: None if system.correlation is None else triu(system.correlation, 1).T.tocsr(),
        SHARES_PREDICTION: network.W,
        SHARES_MEASUREMENT: network.measurement,
    }
    return StoredGraph(
        {kind: _nodes(kind, names, {**results, **given}, stored.nodes[kind]) for kind, (names, given) in nodes.items()},
        {
            INFLUENCES: _relationships(INFLUENCES, system.A, _columns(system.graph)),
            **{kind: _relationships(kind, matrix, {}) for kind, matrix in matrices.items()},
            REPLACEABLE_BY: _options(system, labels.replaceable_by, labels.restores),
        },
    )


def properties_of(system: System, labels: Labels) -> dict[str, Any]:
    """The properties of the :System node that follow from the system and its labels."""
    settings = {field.name: field.checked(value) for field, value in values_of(system).items()}
    return {
        "observable": bool(labels.observable),
        "distributed_observable": bool(labels.distributed_observable),
        "states": len(system.states),
        "edges": int(system.A.nnz),
        "sensors": len(system.sensors),
        "balances": None if system.balances is None else len(system.balances),
        "lost": int(np.count_nonzero(labels.lost)),
        "coverage": float(labels.coverage),
        "coverage_before": float(labels.coverage_before),
        "newly_lost": int(np.count_nonzero(labels.newly_lost)),
        "still_lost": int(np.count_nonzero(labels.still_lost)) or None,
        "detectable": labels.detectable,
        "unchecked": labels.unchecked,
        **{each: list(value) if isinstance(value, tuple) else value for each, value in settings.items()},
        "designed": sorted(system.network.designed),
        "digest": list(digest(system)),
    }


def system_of(graph: StoredGraph, properties: Mapping[str, Any]) -> System:
    """The system that a graph holds. After an edit, its W need not be valid."""
    name, states, sensors, inputs = properties["name"], *(graph.nodes[kind] for kind in (STATE, SENSOR, INPUT))
    settings = {
        field.name: _setting(properties, field.name, field.kind)
        for field in fields_of(System)
        if field.name in properties
    }
    if not len(states):
        raise malformed(name, "it has no states.")

    def matrix(kind: EdgeKind) -> csr_array:
        edges, rows = graph.edges[kind], len(graph.nodes[kind.target])
        starts = np.append(0, np.cumsum(np.bincount(edges.targets, minlength=rows))).astype(np.int32)
        values = np.array(edges.columns[kind.columns[0].key]) if kind.columns else np.ones(len(edges))
        return csr_array((values, edges.sources, starts), shape=(rows, len(graph.nodes[kind.source])))

    return System(
        Digraph(states.names, matrix(INFLUENCES), **_fields(Digraph, graph.edges[INFLUENCES].columns)),
        StateAttributes(**_fields(StateAttributes, states.columns)),
        Sensors(sensors.names, matrix(MEASURES).T.tocsr(), **_fields(Sensors, sensors.columns)),
        Network(
            np.array(sensors.columns["Alpha"]),
            matrix(SHARES_PREDICTION),
            matrix(SHARES_MEASUREMENT) if len(graph.edges[SHARES_MEASUREMENT]) else None,
            frozenset(_setting(properties, "designed", Kind.TEXTS) if "designed" in properties else ()),
        ),
        name,
        inputs=Inputs(inputs.names, matrix(INPUT_TO), **_fields(Inputs, inputs.columns)) if len(inputs) else None,
        correlation=symmetric(matrix(CORRELATED_NOISE), states.names, name)
        if len(graph.edges[CORRELATED_NOISE])
        else None,
        balances=checked_balances(graph.nodes[BALANCE].names, matrix(INVOLVES).T.tocsr(), name),
        **settings,
    )


def checked_balances(names: tuple[str, ...], M: csr_array, system: str) -> Balances | None:
    """The balances, if there are any. An exact rank needs every coefficient."""
    for entry in np.flatnonzero(np.isnan(M.data))[:1]:
        raise malformed(system, f"an INVOLVES of the balance {names[entry_rows(M)[entry]]!r} has no coefficient.")
    return Balances(names, M) if names else None


def symmetric(pairs: csr_array, states: tuple[str, ...], system: str) -> csr_array:
    """The matrix of correlations, from one entry for each pair of states."""
    entries = pairs.tocoo()
    twice = np.isin(pair_keys(entries.row, entries.col), pair_keys(entries.col, entries.row))
    for bad in np.flatnonzero(twice | ~(abs(entries.data) <= 1))[:1]:
        ends = f"{states[entries.col[bad]]!r} to {states[entries.row[bad]]!r}"
        raise malformed(
            system, f"CORRELATED_NOISE from {ends} must join two states once, with a correlation from −1 to 1."
        )
    return tidy(pairs + pairs.T)


def _setting(properties: Mapping[str, Any], key: str, kind: Kind) -> Any:
    if (value := kind.parse(properties[key])) is None:
        raise malformed(properties["name"], f"the :System has {key} = {properties[key]!r}, which must be {kind.value}.")
    return value


def _columns(part: object) -> dict[str, NDArray[Any]]:
    def stored(texts: tuple[str, ...]) -> NDArray[Any]:
        return objects([text or None for text in texts]) if any(texts) else np.broadcast_to(np.array(None), len(texts))

    return {field.name: stored(v) if field.kind is Kind.TEXT else v for field, v in values_of(part).items()}


def _fields(part: type, columns: Mapping[str, NDArray[Any]]) -> dict[str, Any]:
    def held(field: Field, values: NDArray[Any]) -> Any:
        if field.kind is not Kind.TEXT:
            return values.astype("U7") if field.kind is Kind.STATUS else values
        blank = values.strides == (0,) and not any(values[:1])
        return field.blank(len(values)) if blank else tuple(text or "" for text in values.tolist())

    return {field.name: held(field, columns[field.name]) for field in fields_of(part)}


def _nodes(kind: NodeKind, names: tuple[str, ...], given: Mapping[str, NDArray[Any]], stored: Nodes) -> Nodes:
    def kept(column: Column) -> NDArray[Any]:
        values = stored.columns[column.key]
        if names is stored.names or names == stored.names:
            return values
        return np.append(values, absent(column, 1))[positions_in(stored.names, names)]

    columns = {column.key: given[column.key] if column.key in given else kept(column) for column in kind.columns}
    return Nodes(names, columns, np.broadcast_to(np.array(None), len(names)))


def _relationships(kind: EdgeKind, matrix: csr_array | None, fields: Mapping[str, NDArray[Any]]) -> Relationships:
    if matrix is None:
        return Relationships.empty(kind)
    matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
    entry = {column.key: matrix.data.astype(float, copy=False) for column in kind.columns[:1]}
    return Relationships(matrix.indices.astype(np.int32, copy=False), entry_rows(matrix), {**entry, **fields})


def _options(system: System, options: Mapping[str, tuple[str, ...]], restores: Mapping[str, int]) -> Relationships:
    sensors = np.repeat(locate(system.sensors.names, options, "sensor"), [len(best) for best in options.values()])
    states = locate(system.states, [state for best in options.values() for state in best], "state")
    ranks = np.array([rank for best in options.values() for rank in range(1, len(best) + 1)], dtype=float)
    counts = np.array([restores.get(state) for best in options.values() for state in best], dtype=float)
    order = np.argsort(pair_keys(sensors, states))
    return Relationships(sensors[order], states[order], {"rank": ranks[order], "restores": counts[order]})
