"""Storing and pulling a labelled system, beside the usual ways of doing so with the same driver and server."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, groupby
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.arrays import IntArray
from reobserve.analytics.labelling import label
from reobserve.analytics.model.labels import LOST_REASONS
from reobserve.analytics.model.matrices import sparse_matrix
from reobserve.analytics.model.system import System
from reobserve.benchmarks.measure import Comparison, require, side_by_side, timed
from reobserve.benchmarks.server import own_server
from reobserve.store.write.patch import BATCH
from reobserve.workflows.database import Database
from reobserve.workflows.systems import operations

STATES = 100_000
_NAME = "benchmark"
_ROOT = f"System {{name: {_NAME!r}}}"
_PROPERTIES = ("name", "cost", "allowed", "scc", "parent_scc", "contraction", "lost")


@dataclass(frozen=True)
class _Batch:
    """A statement with a list for each property. `ends` gives the positions of each relationship's two nodes."""

    query: str
    parameters: dict[str, Any]
    ends: IntArray | None


def moving() -> Iterator[Comparison]:
    """Both directions, on a server of their own and with no local copy."""
    with patch.dict(os.environ, REOBSERVE_COPY_FROM="never"), own_server() as db:
        yield from _storing(db)
        yield _pulling(db)


def _storing(db: Database) -> Iterator[Comparison]:
    """`ingest`, analysis included, beside CREATE and MERGE of ready-made rows, in batches of the same size."""
    system, numbers = _random_system(STATES), count()
    nodes, edges = _dicts(system)
    with db.session() as session:
        session.run("CREATE CONSTRAINT FOR (n:Merged) REQUIRE n.name IS UNIQUE").consume()
    operations.ingest(db, system, _NAME)
    content = _content(db)
    ours, bare = side_by_side(
        lambda: operations.ingest(db, system, f"copy {next(numbers)}"), lambda: _create(db, content, next(numbers)), 3
    )
    merging, _ = timed(lambda: _merge(db, nodes, edges))
    stored = _streamed(db, _ROOT)
    for peer in (_streamed(db, f"PeerSystem {{number: {bare.result}}}"), _streamed(db, "MergedSystem")):
        require(stored[0] == peer[0] and (stored[1] != peer[1]).nnz == 0, "the stored graphs differ")
    work = f"store {STATES:,} states with labels"
    yield Comparison(work, "a bare CREATE", ours.seconds, bare.seconds, 1 / 1.2)
    yield Comparison(work, "batched MERGE of dicts", ours.seconds, merging, None)


def _pulling(db: Database) -> Comparison:
    """`pull`, its checks included, beside streaming a record for each state and edge."""
    ours, theirs = side_by_side(lambda: operations.pull(db, _NAME).system, lambda: _streamed(db, _ROOT), 5)
    system, (nodes, A) = ours.result, theirs.result
    require(system.states == tuple(node[0] for node in nodes) and (system.A != A).nnz == 0, "the pulls differ")
    return Comparison("pull them back", "streaming records", ours.seconds, theirs.seconds, 8)


def _random_system(states: int) -> System:
    rng, sensors = np.random.default_rng(0), max(states // 100, 1)
    targets, sources = rng.integers(states, size=(2, 3 * states))
    A = sparse_matrix(targets, sources, rng.uniform(0.1, 1, 3 * states), (states, states))
    H = sparse_matrix(np.arange(sensors), rng.choice(states, sensors, replace=False), 1.0, (sensors, states))
    return System.from_matrices(A, H)


def _dicts(system: System) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    labels, names, A = label(system), (*system.states, None), system.A.tocoo()
    classes = zip(labels.scc, labels.parent_scc, labels.contraction, strict=True)
    nodes = [
        dict(zip(_PROPERTIES, (name, 1.0, True, *(names[first] for first in firsts), LOST_REASONS[lost]), strict=True))
        for name, firsts, lost in zip(system.states, classes, labels.lost, strict=True)
    ]
    ends = zip(A.col.tolist(), A.row.tolist(), A.data.tolist(), strict=True)
    return nodes, [{"source": names[a], "target": names[b], "weight": weight} for a, b, weight in ends]


def _content(db: Database) -> list[_Batch]:
    """The statements that create every node, relationship and property that the stored system owns."""
    owned = f"MATCH (:{_ROOT})-[owner:HAS_STATE|HAS_SENSOR]->(n)"
    with db.session() as session:
        nodes = session.run(f"{owned} RETURN [type(owner)] + labels(n), properties(n), n.name, elementId(n)").values()
        edges = session.run(f"{owned}-[r]->(m) RETURN [type(r)], properties(r), elementId(n), elementId(m)").values()
    nodes.sort(key=lambda node: (node[0], len(node[2]), node[2]))
    position = {node[3]: at for at, node in enumerate(nodes)}
    edges.sort(key=lambda edge: (edge[0], position[edge[3]], position[edge[2]]))
    batches = []
    for (link, *labels), group in groupby([*nodes, *edges], key=lambda row: row[0]):
        rows = list(group)
        keys = sorted({key for row in rows for key in row[1]})
        values = "{" + ", ".join(f"{key}: $of_{key}[i]" for key in keys) + "}"
        if labels:
            action = f"""MATCH (s:PeerSystem {{number: $number}}) UNWIND range(0, $count - 1) AS i
                CREATE (s)-[:{link}]->(n:Peer{":Peer".join(labels)} {values}) RETURN collect(elementId(n))"""
        else:
            action = f"""UNWIND range(0, $count - 1) AS i
                MATCH (a) WHERE elementId(a) = $sources[i] MATCH (b) WHERE elementId(b) = $targets[i]
                CREATE (a)-[:{link} {values}]->(b) RETURN collect(null)"""
        for some in (rows[first : first + BATCH] for first in range(0, len(rows), BATCH)):
            lists = {f"of_{key}": [row[1].get(key) for row in some] for key in keys}
            ends = None if labels else np.array([[position[end] for end in row[2:]] for row in some], dtype=np.int32)
            batches.append(_Batch(action, {"count": len(some), **lists}, ends))
    return batches


def _create(db: Database, batches: list[_Batch], number: int) -> int:
    ids = np.empty(0, dtype=object)
    with db.session() as session:
        session.run("CREATE (:PeerSystem {number: $number})", number=number).consume()
        for batch in batches:
            ends = () if batch.ends is None else ids[batch.ends.T].tolist()
            parameters = batch.parameters | dict(zip(("sources", "targets"), ends, strict=False))
            if created := session.run(batch.query, parameters, number=number).single(strict=True)[0]:
                ids = np.append(ids, np.array(created, dtype=object))
    return number


def _merge(db: Database, nodes: list[dict[str, Any]], edges: list[dict[str, Any]]) -> None:
    merge_nodes = """MERGE (s:MergedSystem) WITH s UNWIND $rows AS row
        MERGE (n:Merged {name: row.name}) SET n += row MERGE (s)-[:HAS_STATE]->(n)"""
    merge_edges = """UNWIND $rows AS row MATCH (a:Merged {name: row.source}) MATCH (b:Merged {name: row.target})
        MERGE (a)-[r:INFLUENCES]->(b) SET r.weight = row.weight"""
    with db.session() as session:
        for query, rows in ((merge_nodes, nodes), (merge_edges, edges)):
            for first in range(0, len(rows), BATCH):
                session.run(query, rows=rows[first : first + BATCH]).consume()


def _streamed(db: Database, root: str) -> tuple[list[tuple[Any, ...]], csr_array]:
    start = f"MATCH (:{root})-[:HAS_STATE]->(n)"
    with db.session() as session:
        nodes = [tuple(row) for row in session.run(f"{start} RETURN {', '.join(f'n.{key}' for key in _PROPERTIES)}")]
        nodes.sort(key=lambda node: (len(node[0]), node[0]))
        position = {node[0]: index for index, node in enumerate(nodes)}
        records = session.run(f"{start}-[r:INFLUENCES]->(m) RETURN n.name, m.name, r.weight")
        edges = np.array([(position[target], position[source], weight) for source, target, weight in records])
    return nodes, sparse_matrix(edges[:, 0], edges[:, 1], edges[:, 2], (len(nodes), len(nodes)))
