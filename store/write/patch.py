"""The difference between two stored graphs, and the statements that write it. A first load is a patch of nothing.

Nodes are found by element id, which no planner can turn into a scan. A field that is at its default throughout is not
written, apart from those that format 1 always wrote.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reobserve.analytics.arrays import BoolArray, IntArray, indices, marked
from reobserve.analytics.errors import ConflictError
from reobserve.store.schema.formats import in_format
from reobserve.store.schema.kinds import EDGE_KINDS, LABEL, NODE_KINDS, TEXT, TIME, WHOLE, Column, EdgeKind, NodeKind
from reobserve.store.schema.tables import (
    Nodes,
    ObjectArray,
    Relationships,
    StoredGraph,
    differs,
    is_absent,
    pair_keys,
    positions_in,
)

# Runs one statement and gives the one value that it returns.
Execute = Callable[[str, dict[str, Any]], Any]

# Rows in one statement. A load pays for a lock and a commit on each, and Neo4j's heap must hold a whole one.
BATCH = 20_000

# The heap that setting properties on one node or relationship takes until the commit, against creating one.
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

    old: StoredGraph
    new: StoredGraph
    nodes: Mapping[NodeKind, NodePatch]
    edges: Mapping[EdgeKind, EdgePatch]

    @classmethod
    def between(cls, old: StoredGraph, new: StoredGraph) -> Patch:
        """Match nodes by name and relationships by their ends."""
        nodes = {kind: node_patch(kind, old.nodes[kind], new.nodes[kind]) for kind in NODE_KINDS}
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
            touched = np.concatenate([nodes.removed[:0], *nodes.changed.values()])
            size += _PROPERTY_WEIGHT * np.count_nonzero(marked(len(nodes.origin), touched))
        for edges in self.edges.values():
            size += len(edges.created) + len(edges.removed) + _PROPERTY_WEIGHT * len(edges.changed)
        return float(size)

    def touches_more_than(self, kind: NodeKind) -> bool:
        """Whether anything changes but the properties of nodes of one kind."""
        unchanged = replace(self.nodes[kind], changed={})
        return replace(self, nodes={**self.nodes, kind: unchanged}).size > 0

    def write(self, run: Execute, root: str, progress: Callable[[float], None] = lambda done: None) -> StoredGraph:
        """Write the patch under the node `root`, and give the new graph with its element ids."""
        total, done = self.size, 0.0

        def counted(query: str, parameters: dict[str, Any]) -> Any:
            nonlocal done
            result = run(query, parameters)
            done += parameters["count"] * (2 if "root" in parameters else 1)
            progress(min(done / total, 1.0))
            return result

        for edge in EDGE_KINDS:
            action = f"MATCH (a)-[r:{edge.type}]->(b) WHERE {edge.counts} DELETE r"
            _write_edges(counted, edge, self.old, self.edges[edge].removed, action, ())
        nodes = {
            kind: write_nodes(counted, root, kind, self.old.nodes[kind], self.new.nodes[kind], self.nodes[kind])
            for kind in NODE_KINDS
        }
        written = StoredGraph(nodes, self.new.edges)
        for edge in EDGE_KINDS:
            old, new, patch = self.old.edges[edge].columns, self.new.edges[edge].columns, self.edges[edge]
            if len(patch.created):
                columns = [column for column in edge.columns if not is_absent(column, new[column.key])]
                action = f"CREATE (a)-[:{edge.type} {_properties(columns)}]->(b)"
                _write_edges(counted, edge, written, patch.created, action, columns)
            if len(patch.changed):
                columns = [c for c in edge.columns if not (is_absent(c, old[c.key]) and is_absent(c, new[c.key]))]
                action = f"MATCH (a)-[r:{edge.type}]->(b) WHERE {edge.counts} SET r += {_properties(columns)}"
                _write_edges(counted, edge, written, patch.changed, action, columns)
        return written


def node_patch(kind: NodeKind, old: Nodes, new: Nodes) -> NodePatch:
    """Compare the nodes of one kind."""
    origin = positions_in(old.names, old.names if old.names == new.names else new.names)
    kept = indices(origin >= 0)
    same_order, changed = len(kept) == len(old) == len(new), {}
    for column in kind.columns:
        before, after = old.columns[column.key], new.columns[column.key]
        if after is not before:
            different = differs(before, after) if same_order else differs(before[origin[kept]], after[kept])
            # A field that comes into use is written on every node, as a first load would write it.
            newly_used = different.any() and column.field and _left_out(kind, column, before)
            changed[column.key] = kept if newly_used else kept[different]
    return NodePatch(origin, indices(~marked(len(old), origin[kept])), changed)


def write_nodes(run: Execute, root: str, kind: NodeKind, old: Nodes, new: Nodes, patch: NodePatch) -> Nodes:
    """Write the nodes of one kind, and give them with their element ids."""
    each = f"{_EACH} MATCH (n) WHERE elementId(n) = $ids[i] AND n.name = $names[i]"
    for batch in _batches(patch.removed):
        _expect(run, f"{each} DETACH DELETE n", batch, _identified(old.names, old.ids, batch))
    ids = np.append(old.ids, np.array([None]))[patch.origin]
    written = [c for c in kind.columns if len(patch.created) and not _left_out(kind, c, new.columns[c.key])]
    for batch in _batches(patch.created):
        ids[batch] = _create(run, root, kind, written, new, batch)
    together: dict[bytes, list[Column]] = {}
    for column in kind.columns:
        values, changed = new.columns[column.key], patch.changed.get(column.key, patch.removed[:0])
        if column.type == LABEL:
            given = np.concatenate([changed, patch.created])
            steps = {f"SET n:{column.key}": given[values[given]], f"REMOVE n:{column.key}": changed[~values[changed]]}
            for action, positions in steps.items():
                for batch in _batches(positions):
                    _expect(run, f"{each} {action}", batch, _identified(new.names, ids, batch))
        elif len(changed):
            together.setdefault(changed.tobytes(), []).append(column)
    # Columns that change on the same nodes, as those that say what is lost do, take one pass.
    for columns in together.values():
        assignments = ", ".join(f"n.{column.key} = {_value(column)}" for column in columns)
        for batch in _batches(patch.changed[columns[0].key]):
            parameters = _identified(new.names, ids, batch)
            parameters |= {_parameter(column): _plain(new.columns[column.key][batch]) for column in columns}
            _expect(run, f"{each} SET {assignments}", batch, parameters)
    return replace(new, ids=ids)


def edge_patch(old: Relationships, new: Relationships, source_origin: IntArray, target_origin: IntArray) -> EdgePatch:
    """Compare the relationships of one kind, given the old position of each new node."""
    # An end that is new has the origin −1, which makes a negative key that no old edge has.
    known, wanted = (
        pair_keys(old.sources, old.targets),
        pair_keys(source_origin[new.sources], target_origin[new.targets]),
    )
    if np.array_equal(known, wanted):
        return EdgePatch(new.sources[:0], new.sources[:0], indices(_differing(old, new, slice(None), slice(None))))
    origin = np.searchsorted(known, wanted).astype(np.int32)
    found = np.append(known, np.iinfo(np.int64).max)[origin] == wanted
    kept = indices(found)
    changed = kept[_differing(old, new, origin[kept], kept)]
    return EdgePatch(indices(~found), indices(~marked(len(old), origin[kept])), changed)


def _differing(old: Relationships, new: Relationships, before: IntArray | slice, after: IntArray | slice) -> BoolArray:
    different = np.zeros(len(new.sources[after]), dtype=bool)
    for key, values in new.columns.items():
        different |= differs(old.columns[key][before], values[after])
    return different


def _left_out(kind: NodeKind, column: Column, values: NDArray[Any]) -> bool:
    return column.type == LABEL or (not in_format(1, kind.label, column.key) and is_absent(column, values))


def _properties(columns: Iterable[Column]) -> str:
    return f"{{{', '.join(f'{column.key}: {_value(column)}' for column in columns)}}}"


def _parameter(column: Column) -> str:
    return f"of_{column.key}"


def _create(run: Execute, root: str, kind: NodeKind, columns: list[Column], nodes: Nodes, batch: IntArray) -> list[str]:
    values = {column: _plain(nodes.columns[column.key][batch]) for column in columns}
    values = {Column("name", TEXT, ""): [nodes.names[index] for index in batch.tolist()]} | values
    values = {column: cells for column, cells in values.items() if cells.count(None) < len(cells)}
    parameters = {_parameter(column): cells for column, cells in values.items()}
    query = f"""
        MATCH (s) WHERE elementId(s) = $root {_EACH}
        CREATE (s)-[:{kind.owner}]->(n:{kind.label} {_properties(values)})
        RETURN collect(elementId(n))"""
    ids: list[str] = run(query, {**parameters, "root": root, "count": len(batch)})
    _check(len(ids), batch)
    return ids


def _write_edges(
    run: Execute, kind: EdgeKind, graph: StoredGraph, positions: IntArray, action: str, columns: Iterable[Column]
) -> None:
    edges = graph.edges[kind]
    # WITH keeps the planner from reaching one end through the other's relationships, of which a hub has many.
    query = f"""{_EACH}
        MATCH (a) WHERE elementId(a) = $sources[i] MATCH (b) WHERE elementId(b) = $targets[i]
        WITH i, a, b SKIP 0 {action}"""
    for batch in _batches(positions):
        parameters = {
            "sources": graph.nodes[kind.source].ids[edges.sources[batch]].tolist(),
            "targets": graph.nodes[kind.target].ids[edges.targets[batch]].tolist(),
            **{_parameter(column): _plain(edges.columns[column.key][batch]) for column in columns},
        }
        _expect(run, query, batch, parameters)


def _expect(run: Execute, query: str, batch: IntArray, parameters: dict[str, Any]) -> None:
    _check(run(f"{query} RETURN count(*)", parameters | {"count": len(batch)}), batch)


def _check(count: int, batch: IntArray) -> None:
    # A MATCH that misses drops its row in silence.
    if count != len(batch):
        raise ConflictError("the graph was edited in Neo4j during this change. Nothing was changed; try again.")


def _identified(names: tuple[str, ...], ids: ObjectArray, batch: IntArray) -> dict[str, Any]:
    # Neo4j gives the id of a deleted node to a later one, so the name is checked too.
    return {"ids": ids[batch].tolist(), "names": [names[index] for index in batch.tolist()]}


def _value(column: Column) -> str:
    parameter = f"${_parameter(column)}"
    if column.type == TIME:
        milliseconds = f"toInteger(round({parameter}[i] * 1000))"
        return f"CASE WHEN {parameter}[i] IS NOT NULL THEN datetime({{epochMillis: {milliseconds}}}) END"
    return f"toInteger({parameter}[i])" if column.type == WHOLE else f"{parameter}[i]"


def _plain(values: NDArray[Any]) -> list[Any]:
    if values.dtype == float and (unknown := np.isnan(values)).any():
        values = values.astype(object)
        values[unknown] = None
    return list(values.tolist())


def _batches(positions: IntArray) -> Iterator[IntArray]:
    return (positions[start : start + BATCH] for start in range(0, len(positions), BATCH))
