"""Read a system's nodes and relationships as columns, and name the node when an edit has made them malformed.

Columns come in chunks of one record each, which is many times faster than a record for each node or relationship.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import count, repeat
from types import NoneType
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from reobserve.analytics.arrays import IntArray
from reobserve.analytics.errors import ConflictError, InputError
from reobserve.analytics.model.names import name_order, pick
from reobserve.analytics.model.system import Status
from reobserve.store.schema.tables import (
    EDGE_KINDS,
    INFLUENCES,
    NODE_KINDS,
    Column,
    EdgeKind,
    Edges,
    Holds,
    NodeKind,
    Nodes,
    Tables,
    objects,
    pair_keys,
)

if TYPE_CHECKING:
    from neo4j import ManagedTransaction

    from reobserve.store.connection.selection import Database

_CHUNK = 10_000
_ARRIVING = "MATCH (s)-[:HAS_STATE|HAS_SENSOR]->(n) WHERE elementId(s) = $root RETURN sum(COUNT { (n)<--() })"
_TYPES: dict[Holds, set[type]] = {
    Holds.NUMBER: {int, float, NoneType},
    Holds.AMOUNT: {int, float, NoneType},
    Holds.FLAG: {bool, NoneType},
    Holds.TEXT: {str, NoneType},
    Holds.STATUS: {str, NoneType},
}


def malformed(system: str, problem: str) -> InputError:
    """The error for a graph that was edited into something that is no system."""
    return InputError(f"stored system {system!r}: {problem} Correct it in Neo4j. Nothing was changed.")


@dataclass(frozen=True)
class Reader:
    """Reads what the :System with the element id `root` owns. `tx` holds that system's lock."""

    db: Database
    tx: ManagedTransaction
    root: str
    name: str

    def tables(self) -> Tables:
        """Every node and relationship."""
        # One transaction uses one of the server's cores, so the largest part is read beside the rest.
        with ThreadPoolExecutor(1) as pool:
            influences = pool.submit(self.db.write, lambda tx: _walk(tx, self.root, INFLUENCES))
            nodes = {kind: self.nodes(kind) for kind in NODE_KINDS}
            position = {kind: dict(zip(found.ids.tolist(), count())) for kind, found in nodes.items()}
            walks = {kind: _walk(self.tx, self.root, kind) for kind in EDGE_KINDS if kind is not INFLUENCES}
            arriving = self.tx.run(_ARRIVING, root=self.root).single(strict=True)[0]
            walks[INFLUENCES] = influences.result()
        edges = {kind: self._edges(kind, nodes, position, walk) for kind, walk in walks.items()}
        # More relationships may arrive than were met on the way out: analysts' own, or ours from outside the system.
        if arriving != sum(map(len, nodes.values())) + sum(len(walk["value"]) for walk in walks.values()):
            for kind in EDGE_KINDS:
                self._refuse_stranger(kind)
        return Tables(nodes, edges)

    def nodes(self, kind: NodeKind) -> Nodes:
        """The nodes of one kind, without their relationships."""
        # A list comprehension keeps the nulls that collect() would drop, so the columns stay aligned.
        lists = {
            "id": "[n IN chunk | elementId(n)]",
            "name": "[n IN maps | n.name]",
            "stray": f"[n IN chunk WHERE NOT n:{kind.label} | coalesce(n.name, elementId(n))]",
            **{column.key: _expression(column) for column in kind.columns},
        }
        step = "WITH chunk, [n IN chunk | properties(n)] AS maps"
        return self._nodes(kind, _columns(self.tx, self.root, kind, step, lists))

    def _nodes(self, kind: NodeKind, raw: dict[str, list[Any]]) -> Nodes:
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
        columns = {
            column.key: self._column(column, raw[column.key], lambda index: f"{noun} {names[index]!r}")[order]
            for column in kind.columns
        }
        return Nodes(pick(names, order), columns, objects(ids)[order])

    def _edges(
        self,
        kind: EdgeKind,
        nodes: dict[NodeKind, Nodes],
        position: dict[NodeKind, dict[str, int]],
        walk: dict[str, list[Any]],
    ) -> Edges:
        sources = _look_up(position[kind.source], walk["id"])[np.array(walk["source"], dtype=np.int32)]
        targets = _look_up(position[kind.target], walk["target"])
        if np.any(sources < 0) or np.any(targets < 0):
            self._refuse_stranger(kind)
            raise ConflictError(f"system {self.name!r} was edited in Neo4j while it was read. Try again.")

        def describe(index: int) -> str:
            source, target = nodes[kind.source].names[sources[index]], nodes[kind.target].names[targets[index]]
            return f"{kind.type} from {source!r} to {target!r}"

        values = self._column(Column(kind.key or "", Holds.NUMBER), walk["value"], describe)
        keys = pair_keys(sources, targets)
        order = np.argsort(keys)
        order = order[values[order] != 0]
        for twin in np.flatnonzero(np.diff(keys[order]) == 0)[:1]:
            self._refuse(f"there is more than one {describe(order[twin])}.")
        return Edges(sources[order], targets[order], values[order])

    def _column(self, column: Column, raw: list[Any], describe: Callable[[int], str]) -> NDArray[Any]:
        def refuse(index: int) -> NoReturn:
            found = repr(raw[index])[:80]
            self._refuse(f"{describe(index)} has {column.key} = {found}, which must be {column.holds.value}.")

        types, allowed = set(map(type, raw)), _TYPES.get(column.holds)
        if allowed and not types <= allowed:
            refuse(next(index for index, value in enumerate(raw) if type(value) not in allowed))
        if column.default is not None and NoneType in types:
            raw = [column.default if value is None else value for value in raw]
        if column.holds in (Holds.FLAG, Holds.LABEL):
            return np.array(raw, dtype=bool)
        if column.holds in (Holds.NUMBER, Holds.AMOUNT, Holds.TIME):
            values = np.full(len(raw), np.nan) if types == {NoneType} else np.array(raw, dtype=float)
            for bad in np.flatnonzero(np.isinf(values) | ((values < 0) & (column.holds is Holds.AMOUNT)))[:1]:
                refuse(bad)
            return values / 1000 if column.holds is Holds.TIME else values
        if column.holds is Holds.STATUS and not set(raw) <= set(Status):
            refuse(next(index for index, value in enumerate(raw) if value not in set(Status)))
        return objects(raw)

    def _refuse_stranger(self, kind: EdgeKind) -> None:
        found = self.tx.run(
            f"""
            MATCH (s)-[:HAS_STATE|HAS_SENSOR]->()-[r:{kind.type}]-() WHERE elementId(s) = $root
            WITH s, startNode(r) AS a, endNode(r) AS b
            WITH a, b, EXISTS {{ (s)-[:{kind.source.owner}]->(a) }} AS starts_here,
                 EXISTS {{ (s)-[:{kind.target.owner}]->(b) }} AS ends_here
            WHERE NOT (starts_here AND ends_here)
            WITH a, b, starts_here, CASE WHEN starts_here THEN b ELSE a END AS stranger LIMIT 1
            RETURN [n IN [a, b] | coalesce(n.name, elementId(n))] AS ends, starts_here,
                   COLLECT {{ MATCH (o:System)-[:HAS_STATE|HAS_SENSOR]->(stranger) RETURN o.name }}[0] AS owner""",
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


def _walk(tx: ManagedTransaction, root: str, kind: EdgeKind) -> dict[str, list[Any]]:
    """The relationships of one kind. Each `source` is a position among `id`, and each `target` an element id."""
    value = f"coalesce(r.{kind.key}, $unknown)" if kind.key else "$unknown"
    step = f"""CALL (chunk, start) {{
        UNWIND range(0, size(chunk) - 1) AS i WITH start + i AS position, chunk[i] AS n MATCH (n)-[r:{kind.type}]->(m)
        RETURN collect(position) AS sources, collect(elementId(m)) AS targets, collect({value}) AS values }}"""
    lists = {"id": "[n IN chunk | elementId(n)]", "source": "sources", "target": "targets", "value": "values"}
    return _columns(tx, root, kind.source, step, lists)


def _columns(
    tx: ManagedTransaction, root: str, kind: NodeKind, step: str, lists: dict[str, str]
) -> dict[str, list[Any]]:
    query = f"""
        MATCH (s)-[:{kind.owner}]->(n) WHERE elementId(s) = $root
        WITH collect(n) AS nodes
        UNWIND range(0, size(nodes) - 1, $size) AS start
        WITH start, nodes[start..start + $size] AS chunk
        {step}
        RETURN {", ".join(f"{expression} AS _{key}" for key, expression in lists.items())}"""
    columns: dict[str, list[Any]] = {key: [] for key in lists}
    for record in tx.run(query, root=root, size=_CHUNK, unknown=np.nan):
        for column, part in zip(columns.values(), record, strict=True):
            column += part
    return columns


def _expression(column: Column) -> str:
    value = f"n.{column.key}"
    if column.holds is Holds.LABEL:
        return f"[n IN chunk | n:{column.key}]"
    if column.holds is Holds.TIME:
        value = f"CASE WHEN {value} IS :: ZONED DATETIME THEN {value}.epochMillis END"
    return f"[n IN maps | {value}]"


def _look_up(position: dict[str, int], ids: Sequence[str]) -> IntArray:
    return np.fromiter(map(position.get, ids, repeat(-1)), dtype=np.int32, count=len(ids))
