"""The difference between two sets of tables, and the statements that write it. A first load is a patch of nothing.

Nodes are found by element id, which no planner can turn into a scan.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reobserve.analytics.arrays import IntArray, indices, marked
from reobserve.analytics.errors import ConflictError
from reobserve.store.schema.tables import (
    EDGE_KINDS,
    NODE_KINDS,
    REPLACEABLE_BY,
    Column,
    EdgeKind,
    Edges,
    Holds,
    NodeKind,
    Nodes,
    ObjectArray,
    Tables,
    differs,
    pair_keys,
    positions_in,
)

# Runs one statement and gives the one value that it returns.
Run = Callable[[str, dict[str, Any]], Any]

BATCH = 5000

# The heap that setting a property takes until the commit, as a share of what a new node or relationship takes.
_PROPERTY_WEIGHT = 0.35
_EACH = "UNWIND range(0, $count - 1) AS i"


@dataclass(frozen=True, eq=False)
class NodePatch:
    """`origin` gives each new node's position among the old ones, or −1. `changed` holds new positions by column."""

    origin: IntArray
    removed: IntArray
    changed: Mapping[str, IntArray]

    @property
    def created(self) -> IntArray:
        """The positions of the nodes that are new."""
        return indices(self.origin < 0)


@dataclass(frozen=True, eq=False)
class EdgePatch:
    """`removed` are positions among the old edges; the others, among the new."""

    created: IntArray
    removed: IntArray
    changed: IntArray


@dataclass(frozen=True, eq=False)
class Patch:
    """What must be written to turn `old` into `new`."""

    old: Tables
    new: Tables
    nodes: Mapping[NodeKind, NodePatch]
    edges: Mapping[EdgeKind, EdgePatch]

    @classmethod
    def between(cls, old: Tables, new: Tables) -> Patch:
        """Match nodes by name and relationships by their ends."""
        nodes = {kind: node_patch(old.nodes[kind], new.nodes[kind]) for kind in NODE_KINDS}
        edges = {
            kind: edge_patch(old.edges[kind], new.edges[kind], nodes[kind.source].origin, nodes[kind.target].origin)
            for kind in EDGE_KINDS
        }
        return cls(old, new, nodes, edges)

    @property
    def size(self) -> float:
        """The memory that one transaction would need, in new nodes or relationships."""
        size = 0.0
        for nodes in self.nodes.values():
            size += 2 * (len(nodes.created) + len(nodes.removed))
            size += _PROPERTY_WEIGHT * sum(map(len, nodes.changed.values()))
        for edges in self.edges.values():
            size += len(edges.created) + len(edges.removed) + _PROPERTY_WEIGHT * len(edges.changed)
        return size

    def write(self, run: Run, root: str, progress: Callable[[float], None] = lambda done: None) -> Tables:
        """Write the patch under the node `root`, and give the new tables with their element ids."""
        total, done = self.size, 0.0

        def counted(query: str, parameters: dict[str, Any]) -> Any:
            nonlocal done
            result = run(query, parameters)
            done += parameters["count"] * (2 if "root" in parameters else 1)
            progress(min(done / total, 1.0))
            return result

        for edge in EDGE_KINDS:
            action = f"MATCH (a)-[r:{edge.type}]->(b) WHERE {edge.counts} DELETE r"
            _write_edges(counted, edge, self.old, self.edges[edge].removed, action)
        nodes = {
            kind: write_nodes(counted, root, kind, self.old.nodes[kind], self.new.nodes[kind], self.nodes[kind])
            for kind in NODE_KINDS
        }
        written = Tables(nodes, self.new.edges)
        for edge in EDGE_KINDS:
            value = "toInteger($values[i])" if edge is REPLACEABLE_BY else "$values[i]"
            action = f"CREATE (a)-[:{edge.type}{f' {{{edge.key}: {value}}}' if edge.key else ''}]->(b)"
            _write_edges(counted, edge, written, self.edges[edge].created, action)
            action = f"MATCH (a)-[r:{edge.type}]->(b) WHERE {edge.counts} SET r.{edge.key} = {value}"
            _write_edges(counted, edge, written, self.edges[edge].changed, action)
        return written


def node_patch(old: Nodes, new: Nodes) -> NodePatch:
    """Compare the nodes of one kind."""
    origin = positions_in(old.names, old.names if old.names == new.names else new.names)
    kept = indices(origin >= 0)
    changed = {
        key: kept[differs(old.columns[key][origin[kept]], values[kept])]
        for key, values in new.columns.items()
        if values is not old.columns[key]
    }
    return NodePatch(origin, indices(~marked(len(old), origin[kept])), changed)


def write_nodes(run: Run, root: str, kind: NodeKind, old: Nodes, new: Nodes, patch: NodePatch) -> Nodes:
    """Write the nodes of one kind, and give them with their element ids."""
    each = f"{_EACH} MATCH (n) WHERE elementId(n) = $ids[i] AND n.name = $names[i]"
    for batch in _batches(patch.removed):
        _expect(run, f"{each} DETACH DELETE n", batch, _identified(old.names, old.ids, batch))
    ids = np.full(len(new), None, dtype=object)
    ids[patch.origin >= 0] = old.ids[patch.origin[patch.origin >= 0]]
    for batch in _batches(patch.created):
        ids[batch] = _create(run, root, kind, new, batch)
    for column in kind.columns:
        values, changed = new.columns[column.key], patch.changed.get(column.key, patch.removed[:0])
        if column.holds is Holds.LABEL:
            given = np.concatenate([changed, patch.created])
            steps = {f"SET n:{column.key}": given[values[given]], f"REMOVE n:{column.key}": changed[~values[changed]]}
        else:
            steps = {f"SET n.{column.key} = {_value(column, '$values')}": changed}
        for action, positions in steps.items():
            for batch in _batches(positions):
                parameters = _identified(new.names, ids, batch) | {"values": _plain(values[batch])}
                _expect(run, f"{each} {action}", batch, parameters)
    return replace(new, ids=ids)


def edge_patch(old: Edges, new: Edges, source_origin: IntArray, target_origin: IntArray) -> EdgePatch:
    """Compare the relationships of one kind, given the old position of each new node."""
    # An end that is new has the origin −1, which makes a negative key that no old edge has.
    known, wanted = (
        pair_keys(old.sources, old.targets),
        pair_keys(source_origin[new.sources], target_origin[new.targets]),
    )
    if np.array_equal(known, wanted):
        return EdgePatch(new.sources[:0], new.sources[:0], indices(differs(old.values, new.values)))
    origin = np.searchsorted(known, wanted).astype(np.int32)
    found = np.append(known, np.iinfo(np.int64).max)[origin] == wanted
    kept = indices(found)
    changed = kept[differs(old.values[origin[kept]], new.values[kept])]
    return EdgePatch(indices(~found), indices(~marked(len(old), origin[kept])), changed)


def _create(run: Run, root: str, kind: NodeKind, nodes: Nodes, batch: IntArray) -> list[str]:
    parameters: dict[str, Any] = {"name": [nodes.names[index] for index in batch.tolist()]}
    properties = ["name: $name[i]"]
    for column in kind.columns:
        values = _plain(nodes.columns[column.key][batch])
        if column.holds is not Holds.LABEL and values.count(None) < len(values):
            parameters[column.key] = values
            properties.append(f"{column.key}: {_value(column, '$' + column.key)}")
    query = f"""
        MATCH (s) WHERE elementId(s) = $root {_EACH}
        CREATE (s)-[:{kind.owner}]->(n:{kind.label} {{{", ".join(properties)}}})
        RETURN collect(elementId(n))"""
    ids: list[str] = run(query, parameters | {"root": root, "count": len(batch)})
    _check(len(ids), batch)
    return ids


def _write_edges(run: Run, kind: EdgeKind, tables: Tables, positions: IntArray, action: str) -> None:
    edges = tables.edges[kind]
    # WITH keeps the planner from reaching one end through the other's relationships, of which a hub has many.
    query = f"""{_EACH}
        MATCH (a) WHERE elementId(a) = $sources[i] MATCH (b) WHERE elementId(b) = $targets[i]
        WITH i, a, b SKIP 0 {action}"""
    for batch in _batches(positions):
        parameters = {
            "sources": tables.nodes[kind.source].ids[edges.sources[batch]].tolist(),
            "targets": tables.nodes[kind.target].ids[edges.targets[batch]].tolist(),
            "values": _plain(edges.values[batch]),
        }
        _expect(run, query, batch, parameters)


def _expect(run: Run, query: str, batch: IntArray, parameters: dict[str, Any]) -> None:
    _check(run(f"{query} RETURN count(*)", parameters | {"count": len(batch)}), batch)


def _check(count: int, batch: IntArray) -> None:
    # A MATCH that misses drops its row in silence.
    if count != len(batch):
        raise ConflictError("the graph was edited in Neo4j during this change. Nothing was changed; try again.")


def _identified(names: tuple[str, ...], ids: ObjectArray, batch: IntArray) -> dict[str, Any]:
    # Neo4j gives the id of a deleted node to a later one, so the name is checked too.
    return {"ids": ids[batch].tolist(), "names": [names[index] for index in batch.tolist()]}


def _value(column: Column, parameter: str) -> str:
    if column.holds is Holds.TIME:
        milliseconds = f"toInteger(round({parameter}[i] * 1000))"
        return f"CASE WHEN {parameter}[i] IS NOT NULL THEN datetime({{epochMillis: {milliseconds}}}) END"
    return f"{parameter}[i]"


def _plain(values: NDArray[Any]) -> list[Any]:
    if values.dtype == float and (unknown := np.isnan(values)).any():
        values = values.astype(object)
        values[unknown] = None
    return list(values.tolist())


def _batches(positions: IntArray) -> Iterator[IntArray]:
    return (positions[start : start + BATCH] for start in range(0, len(positions), BATCH))
