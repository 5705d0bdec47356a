"""Read a system's nodes and relationships as columns, and name the node when an edit has made them malformed.

Columns come in chunks of one record each, which is many times faster than a record for each node or relationship.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from types import NoneType
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from reobserve.analytics.arrays import IntArray
from reobserve.analytics.errors import ConflictError, InputError
from reobserve.analytics.model.fields import Kind, Status
from reobserve.analytics.model.names import name_order, pick
from reobserve.store.schema.formats import in_format
from reobserve.store.schema.kinds import (
    EDGE_KINDS,
    INFLUENCES,
    LABEL,
    NODE_KINDS,
    OWNERS,
    REAL,
    TIME,
    Column,
    EdgeKind,
    NodeKind,
)
from reobserve.store.schema.tables import Nodes, Relationships, StoredGraph, absent, objects, pair_keys
from reobserve.store.schema.version import FORMAT

if TYPE_CHECKING:
    from neo4j import ManagedTransaction, Record


_Lists = dict[str, list[Any]]
_Finder = Callable[[NDArray[np.int64]], IntArray]

_CHUNK = 10_000
_ARRIVING = f"MATCH (s)-[:{OWNERS}]->(n) WHERE elementId(s) = $root RETURN sum(COUNT {{ (n)<--() }})"
# Neo4j keeps these counts, so asking is free and spares a walk over the states for a type that nobody uses.
_COUNTS = f"RETURN {', '.join(f'COUNT {{ ()-[:{kind.type}]->() }} AS {kind.type}' for kind in EDGE_KINDS)}"


def malformed(system: str, problem: str) -> InputError:
    """The error for a graph that was edited into something that is no system."""
    return InputError(f"stored system {system!r}: {problem} Correct it in Neo4j. Nothing was changed.")


@dataclass(frozen=True, eq=False)
class _Walk:
    """Relationships as they were read: a row of hashed sources and one of targets, and a list for each property."""

    ends: NDArray[np.int64]
    values: _Lists


@dataclass(frozen=True)
class Reader:
    """Reads what the :System with the element id `root` owns, but no name that is newer than the `format`."""

    tx: ManagedTransaction
    root: str
    name: str
    format: int = FORMAT

    def graph(self, beside: Callable[[Callable[[ManagedTransaction], Any]], Any]) -> StoredGraph:
        """Every node and relationship. `beside` runs work in another transaction, on the same server as `tx`."""
        counts = self.tx.run(_COUNTS).single(strict=True)
        kinds = [kind for kind in EDGE_KINDS if self._knows(kind.type) and (counts[kind.type] or kind is INFLUENCES)]
        # One transaction uses one of the server's cores, so the work on INFLUENCES is done beside the rest.
        with ThreadPoolExecutor(1) as pool:
            influences = pool.submit(beside, lambda tx: self._walk(tx, INFLUENCES))
            arriving = pool.submit(beside, lambda tx: tx.run(_ARRIVING, root=self.root).single(strict=True)[0])
            nodes = {kind: self.nodes(kind) for kind in NODE_KINDS}
            finders = {kind: _finder(each) for kind, each in nodes.items()}
            walks = {kind: self._walk(self.tx, kind) for kind in kinds if kind is not INFLUENCES}
            walks[INFLUENCES] = influences.result()
            edges = {kind: self._edges(kind, nodes, finders, walk) for kind, walk in walks.items()}
        # More relationships may arrive than were met on the way out: analysts' own, or ours from outside the system.
        if arriving.result() != sum(map(len, nodes.values())) + sum(walk.ends.shape[1] for walk in walks.values()):
            for kind in kinds:
                self._refuse_stranger(kind)
        return StoredGraph(nodes, {**StoredGraph.empty().edges, **edges})

    def nodes(self, kind: NodeKind) -> Nodes:
        """The nodes of one kind, without their relationships."""
        if not self._knows(kind.label):
            return Nodes.empty(kind)
        # A list comprehension keeps the nulls that collect() would drop, so the columns stay aligned.
        lists = {
            "id": "[n IN chunk | elementId(n)]",
            "name": "[n IN maps | n.name]",
            "stray": f"[n IN chunk WHERE NOT n:{kind.label} | coalesce(n.name, elementId(n))]",
            **{column.key: _expression(column) for column in kind.columns if self._knows(kind.label, column.key)},
        }
        # Most columns are absent, and looking for each on every node would cost more than all the rest.
        step = """WITH chunk, [n IN chunk | properties(n)] AS maps
            WITH chunk, maps, COLLECT { UNWIND maps AS n RETURN DISTINCT keys(n) } AS shapes"""
        return self._nodes(kind, _joined(lists, list(_chunks(self.tx, self.root, kind, step, lists))))

    def _knows(self, element: str, key: str | None = None) -> bool:
        return in_format(self.format, element, key)

    def _walk(self, tx: ManagedTransaction, kind: EdgeKind) -> _Walk:
        """The relationships of one kind that leave the system's nodes."""
        keys = [column.key for column in kind.columns if self._knows(kind.type, column.key)]
        step = f"""CALL (chunk) {{
            UNWIND range(0, size(chunk) - 1) AS position WITH position, chunk[position] AS n
            MATCH (n)-[r:{kind.type}]->(m)
            RETURN collect(position) AS sources, collect(elementId(m)) AS targets, collect(properties(r)) AS maps }}"""
        lists = {"id": "[n IN chunk | elementId(n)]", "source": "sources", "target": "targets"}
        for key in keys:
            present = f"any(r IN maps WHERE r.{key} IS NOT NULL)"
            lists[key] = f"CASE WHEN {present} THEN [r IN maps | r.{key}] ELSE size(maps) END"
        ends, values = [np.empty((2, 0), dtype=np.int64)], []
        # Each chunk is hashed while the server works on the next.
        for ids, sources, targets, *parts in _chunks(tx, self.root, kind.source, step, lists):
            ends.append(np.stack([_hashes(ids)[sources], _hashes(targets)]))
            values.append(parts)
        return _Walk(np.hstack(ends), _joined(keys, values))

    def _nodes(self, kind: NodeKind, raw: _Lists) -> Nodes:
        names, ids, noun = raw["name"], raw["id"], kind.label.lower()
        if raw["stray"]:
            self._refuse(f"{kind.owner} leads to {raw['stray'][0]!r}, which is not a :{kind.label}.")
        if not (set(map(type, names)) <= {str} and all(names)):
            bad = next(index for index, name in enumerate(names) if not (isinstance(name, str) and name))
            self._refuse(f"the {noun} with element id {ids[bad]} has the name {names[bad]!r}, but a name is text.")
        order = name_order(names)
        ordered = objects(names)[order]
        for twin in np.flatnonzero(ordered[1:] == ordered[:-1])[:1]:
            first, second = ids[order[twin]], ids[order[twin + 1]]
            self._refuse(
                f"{noun} {ordered[twin]!r} has more than one {kind.owner} from the system."
                if first == second
                else f"two {noun}s are named {ordered[twin]!r} (element ids {first} and {second})."
            )
        columns = self._arrays(kind.columns, raw, order, lambda index: f"{noun} {names[index]!r}")
        return Nodes(pick(names, order), columns, objects(ids)[order])

    def _edges(
        self, kind: EdgeKind, nodes: dict[NodeKind, Nodes], finders: dict[NodeKind, _Finder], walk: _Walk
    ) -> Relationships:
        sources, targets = finders[kind.source](walk.ends[0]), finders[kind.target](walk.ends[1])
        if np.any(sources < 0) or np.any(targets < 0):
            self._refuse_stranger(kind)
            raise ConflictError(f"system {self.name!r} was edited in Neo4j while it was read. Try again.")

        def describe(index: int) -> str:
            source, target = nodes[kind.source].names[sources[index]], nodes[kind.target].names[targets[index]]
            return f"{kind.type} from {source!r} to {target!r}"

        keys = pair_keys(sources, targets)
        order = np.argsort(keys).astype(np.int32)
        columns = self._arrays(kind.columns, walk.values, order, describe)
        if kind.columns and not (entries := columns[kind.columns[0].key]).all():  # An entry of zero is no edge.
            order = order[entries != 0]
            columns = self._arrays(kind.columns, walk.values, order, describe)
        for twin in np.flatnonzero(np.diff(keys[order]) == 0)[:1]:
            self._refuse(f"there is more than one {describe(order[twin])}.")
        return Relationships(sources[order], targets[order], columns)

    def _arrays(
        self, columns: Sequence[Column], raw: _Lists, order: IntArray, describe: Callable[[int], str]
    ) -> dict[str, NDArray[Any]]:
        return {
            column.key: self._array(column, raw[column.key], describe)[order]
            if raw.get(column.key)
            else absent(column, len(order))
            for column in columns
        }

    def _array(self, column: Column, raw: list[Any], describe: Callable[[int], str]) -> NDArray[Any]:
        if (field := column.field) is None:
            if column.type in (REAL, TIME):
                return np.asarray(np.array(raw, dtype=float) / (1000 if column.type == TIME else 1))
            return np.array(raw, dtype=bool) if set(map(type, raw)) == {bool} else objects(raw)

        def refuse(index: int) -> NoReturn:
            wanted = Kind.AMOUNT if field.kind is Kind.DELAY else field.kind
            self._refuse(f"{describe(index)} has {column.key} = {repr(raw[index])[:80]}, which must be {wanted.value}.")

        types = set(map(type, raw))
        allowed = {NoneType, *((int, float) if field.kind.numeric else (bool if field.kind is Kind.FLAG else str,))}
        if not types <= allowed:
            refuse(next(index for index, value in enumerate(raw) if type(value) not in allowed))
        if field.kind.numeric:
            values = np.array(raw, dtype=float)
            for bad in np.flatnonzero(np.isinf(values) | (values < field.kind.least))[:1]:
                refuse(bad)
            return values if field.default is None else np.where(np.isnan(values), field.default, values)
        if field.default is not None and NoneType in types:
            raw = [field.default if value is None else value for value in raw]
        if field.kind is Kind.STATUS and not set(raw) <= set(Status):
            refuse(next(index for index, value in enumerate(raw) if value not in set(Status)))
        return np.array(raw, dtype=bool) if field.kind is Kind.FLAG else objects(raw)

    def _refuse_stranger(self, kind: EdgeKind) -> None:
        found = self.tx.run(
            f"""
            MATCH (s)-[:{OWNERS}]->()-[r:{kind.type}]-() WHERE elementId(s) = $root
            WITH s, startNode(r) AS a, endNode(r) AS b
            WITH a, b, EXISTS {{ (s)-[:{kind.source.owner}]->(a) }} AS starts_here,
                 EXISTS {{ (s)-[:{kind.target.owner}]->(b) }} AS ends_here
            WHERE NOT (starts_here AND ends_here)
            WITH a, b, starts_here, CASE WHEN starts_here THEN b ELSE a END AS stranger LIMIT 1
            RETURN [n IN [a, b] | coalesce(n.name, elementId(n))] AS ends, starts_here,
                   COLLECT {{ MATCH (o:System)-[:{OWNERS}]->(stranger) RETURN o.name }}[0] AS owner""",
            root=self.root,
        ).single()
        if found is None:
            return
        (source, target), starts_here, owner = found
        stranger, wanted = (target, kind.target) if starts_here else (source, kind.source)
        where = f"belongs to system {owner!r}" if owner not in (None, self.name) else f"has no {wanted.owner} from it"
        self._refuse(f"{kind.type} leads from {source!r} to {target!r}, but {stranger!r} {where}.")

    def _refuse(self, problem: str) -> NoReturn:
        raise malformed(self.name, problem)


def _chunks(tx: ManagedTransaction, root: str, kind: NodeKind, step: str, lists: dict[str, str]) -> Iterator[Record]:
    """Evaluate the Cypher `lists` on each `chunk` of the root's nodes of one kind, after the clauses of `step`."""
    query = f"""
        MATCH (s)-[:{kind.owner}]->(n) WHERE elementId(s) = $root
        WITH collect(n) AS nodes
        UNWIND range(0, size(nodes) - 1, $size) AS start
        WITH nodes[start..start + $size] AS chunk
        {step}
        RETURN {", ".join(f"{expression} AS _{key}" for key, expression in lists.items())}"""
    return iter(tx.run(query, root=root, size=_CHUNK))


def _joined(keys: Iterable[str], chunks: Sequence[Sequence[Any]]) -> _Lists:
    """Whole columns. A part that would hold only nulls comes as its length, and a column of such parts stays empty."""
    columns: _Lists = {key: [] for key in keys}
    for column, parts in zip(columns.values(), zip(*chunks, strict=True), strict=False):
        for part in parts if any(isinstance(part, list) for part in parts) else ():
            column += part if isinstance(part, list) else [None] * part
    return columns


def _expression(column: Column) -> str:
    value = f"n.{column.key}"
    if column.type == LABEL:
        return f"[n IN chunk | n:{column.key}]"
    if column.type == TIME:
        value = f"CASE WHEN {value} IS :: ZONED DATETIME THEN {value}.epochMillis END"
    elif column.type == REAL and not column.field:
        value = f"toFloatOrNull({value})"
    return f"CASE WHEN any(keys IN shapes WHERE '{column.key}' IN keys) THEN [n IN maps | {value}] ELSE size(maps) END"


def _hashes(ids: Sequence[str]) -> NDArray[np.int64]:
    """Element ids as 64-bit numbers, which are many times faster to keep and to look up than the texts."""
    return np.fromiter(map(hash, ids), dtype=np.int64, count=len(ids))


def _finder(nodes: Nodes) -> _Finder:
    """A function that gives the position among the nodes of each hashed element id, or −1."""
    known = _hashes(nodes.ids.tolist())
    order = np.argsort(known).astype(np.int32)
    if not np.diff(known := known[order]).all():  # Once in 30 million reads of a million states.
        raise ConflictError("two element ids have the same hash in this process. Run the command again.")
    known, order = np.append(known, np.iinfo(np.int64).max), np.append(order, np.int32(-1))

    def find(wanted: NDArray[np.int64]) -> IntArray:
        at = np.searchsorted(known, wanted)
        return np.where(known[at] == wanted, order[at], np.int32(-1))

    return find
