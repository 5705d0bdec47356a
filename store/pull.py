"""Read a system's nodes and relationships as columns, and name the node when an edit has made them malformed.

Columns come in chunks of one record each, which is many times faster than a record for each node or relationship.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import repeat
from types import NoneType
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from reobserve.analytics.arrays import IntArray
from reobserve.analytics.errors import InputError
from reobserve.analytics.model import Status
from reobserve.analytics.names import name_order, pick
from reobserve.store.tables import (
    EDGE_KINDS,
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

_CHUNK = 20_000
_TYPES = {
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
    """Reads what the :System with the element id `root` owns. The caller holds that system's lock."""

    tx: ManagedTransaction
    root: str
    name: str

    def tables(self) -> Tables:
        """Every node and relationship."""
        nodes, edges = {}, {}
        fetched = {kind: self._fetch(kind, with_edges=True) for kind in NODE_KINDS}
        position: dict[NodeKind, dict[str, int]] = {}
        for kind, raw in fetched.items():
            nodes[kind] = self._nodes(kind, raw)
            position[kind] = dict(zip(nodes[kind].ids.tolist(), range(len(nodes[kind])), strict=True))
        for kind, raw in fetched.items():
            arrived = _look_up(position[kind], raw["id"])
            for edge in (edge for edge in EDGE_KINDS if edge.source is kind):
                sources = np.repeat(arrived, raw[f"{edge.type}_count"])
                targets = _look_up(position[edge.target], raw[f"{edge.type}_target"])
                edges[edge] = self._edges(edge, nodes, sources, targets, raw[f"{edge.type}_value"])
        for edge in EDGE_KINDS:
            if sum(fetched[edge.target][f"{edge.type}_in"]) != len(fetched[edge.source][f"{edge.type}_target"]):
                self._refuse_stranger(edge)
        return Tables(nodes, edges)

    def nodes(self, kind: NodeKind) -> Nodes:
        """The nodes of one kind, without their relationships."""
        return self._nodes(kind, self._fetch(kind, with_edges=False))

    def _fetch(self, kind: NodeKind, *, with_edges: bool) -> dict[str, list[Any]]:
        # A list comprehension keeps the nulls that collect() would drop, so the columns stay aligned.
        lists = {"id": "[n IN chunk | elementId(n)]", "name": "[n IN chunk | n.name]"}
        lists["stray"] = f"[n IN chunk WHERE NOT n:{kind.label} | coalesce(n.name, elementId(n))]"
        lists |= {column.key: f"[n IN chunk | {_expression(column)}]" for column in kind.columns}
        walks = []
        for edge in EDGE_KINDS if with_edges else ():
            name = edge.type
            if edge.source is kind:
                walks.append(
                    f"CALL (chunk) {{ UNWIND chunk AS n MATCH (n)-[r:{name}]->() RETURN collect(r) AS {name} }}"
                )
                lists[f"{name}_count"] = f"[n IN chunk | COUNT {{ (n)-[:{name}]->() }}]"
                lists[f"{name}_target"] = f"[r IN {name} | elementId(endNode(r))]"
                lists[f"{name}_value"] = f"[r IN {name} | {f'r.{edge.key}' if edge.key else 'null'}]"
            if edge.target is kind:
                lists[f"{name}_in"] = f"[reduce(total = 0, n IN chunk | total + COUNT {{ (n)<-[:{name}]-() }})]"
        query = f"""
            MATCH (s)-[:{kind.owner}]->(n) WHERE elementId(s) = $root
            WITH collect(n) AS nodes
            UNWIND range(0, size(nodes) - 1, $size) AS start
            WITH nodes[start..start + $size] AS chunk
            {" ".join(walks)}
            RETURN {", ".join(f"{expression} AS `{key} `" for key, expression in lists.items())}"""
        columns: dict[str, list[Any]] = {key: [] for key in lists}
        for record in self.tx.run(query, root=self.root, size=_CHUNK):
            for column, part in zip(columns.values(), record, strict=True):
                column += part
        return columns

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
        self, kind: EdgeKind, nodes: dict[NodeKind, Nodes], sources: IntArray, targets: IntArray, raw: list[Any]
    ) -> Edges:
        if len(sources) != len(targets):
            self._refuse(f"its {kind.type} relationships were edited while they were read. Try again when that ends.")
        if np.any(targets < 0):
            self._refuse_stranger(kind)

        def describe(index: int) -> str:
            source, target = nodes[kind.source].names[sources[index]], nodes[kind.target].names[targets[index]]
            return f"{kind.type} from {source!r} to {target!r}"

        values = self._column(Column(kind.key or "", Holds.NUMBER), raw, describe)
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

    def _refuse_stranger(self, kind: EdgeKind) -> NoReturn:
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
            self._refuse(f"its {kind.type} relationships were edited while they were read. Try again when that ends.")
        (source, target), starts_here, owner = found
        stranger, wanted = (target, kind.target) if starts_here else (source, kind.source)
        where = f"belongs to system {owner!r}" if owner not in (None, self.name) else f"has no {wanted.owner} from it"
        self._refuse(f"{kind.type} leads from {source!r} to {target!r}, but {stranger!r} {where}.")

    def _refuse(self, problem: str) -> NoReturn:
        raise malformed(self.name, problem)


def _expression(column: Column) -> str:
    if column.holds is Holds.LABEL:
        return f"n:{column.key}"
    if column.holds is Holds.TIME:
        return f"CASE WHEN n.{column.key} IS :: ZONED DATETIME THEN n.{column.key}.epochMillis END"
    return f"n.{column.key}"


def _look_up(position: dict[str, int], ids: Sequence[str]) -> IntArray:
    return np.fromiter(map(position.get, ids, repeat(-1)), dtype=np.int32, count=len(ids))
