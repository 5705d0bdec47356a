"""Storing and pulling a labelled system, beside the usual ways of doing so with the same driver and server."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy.sparse import csr_array

from reobserve.analytics.labelling import label
from reobserve.analytics.model.labels import LOST_REASONS
from reobserve.analytics.model.matrices import sparse_matrix
from reobserve.analytics.model.system import System
from reobserve.benchmarks.measure import Comparison, require, side_by_side
from reobserve.benchmarks.server import own_server
from reobserve.store.write.patch import BATCH
from reobserve.workflows.database import Database
from reobserve.workflows.systems import operations

STATES = 100_000
_NAME = "benchmark"
_ROOT = f"System {{name: {_NAME!r}}}"
_PROPERTIES = ("name", "cost", "allowed", "scc", "parent_scc", "contraction", "lost")


def moving() -> Iterator[Comparison]:
    """Both directions, on a server of their own and with no local copy."""
    with patch.dict(os.environ, REOBSERVE_COPY_FROM="never"), own_server() as db:
        yield _storing(db)
        yield _pulling(db)


def _storing(db: Database) -> Comparison:
    """`ingest`, analysis included, beside MERGE of ready-made dicts, in batches of the same size."""
    system = _random_system(STATES)
    nodes, edges = _dicts(system)
    # The first round warms up the server for both. On a cold one, whoever goes first pays for compiling the commit.
    with _stored(db, system), _merged(db, nodes, edges):
        ours, theirs = (_streamed(db, start) for start in (_ROOT, "PeerSystem"))
        require(ours[0] == theirs[0] and (ours[1] != theirs[1]).nnz == 0, "the two stored graphs differ")
    with _stored(db, system) as product, _merged(db, nodes, edges) as peer:
        pass
    return Comparison(f"store {STATES:,} states with labels", "batched MERGE of dicts", product, peer, 1.5)


def _pulling(db: Database) -> Comparison:
    """`pull`, its checks included, beside streaming a record for each state and edge."""
    with _stored(db, _random_system(STATES)):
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


@contextmanager
def _stored(db: Database, system: System) -> Iterator[float]:
    start = time.perf_counter()
    operations.ingest(db, system, _NAME)
    try:
        yield time.perf_counter() - start
    finally:
        operations.remove(db, _NAME)


@contextmanager
def _merged(db: Database, nodes: list[dict[str, Any]], edges: list[dict[str, Any]]) -> Iterator[float]:
    merge_nodes = """MERGE (s:PeerSystem) WITH s UNWIND $rows AS row
        MERGE (n:PeerState {name: row.name}) SET n += row MERGE (s)-[:HAS_STATE]->(n)"""
    merge_edges = """UNWIND $rows AS row MATCH (a:PeerState {name: row.source}) MATCH (b:PeerState {name: row.target})
        MERGE (a)-[r:INFLUENCES]->(b) SET r.weight = row.weight"""
    with db.session() as session:
        session.run("CREATE CONSTRAINT peer IF NOT EXISTS FOR (n:PeerState) REQUIRE n.name IS UNIQUE").consume()
        try:
            start = time.perf_counter()
            for query, rows in ((merge_nodes, nodes), (merge_edges, edges)):
                for first in range(0, len(rows), BATCH):
                    session.run(query, rows=rows[first : first + BATCH]).consume()
            yield time.perf_counter() - start
        finally:
            session.run("MATCH (n:PeerState|PeerSystem) CALL (n) { DETACH DELETE n } IN TRANSACTIONS").consume()
            session.run("DROP CONSTRAINT peer").consume()


def _streamed(db: Database, root: str) -> tuple[list[tuple[Any, ...]], csr_array]:
    start = f"MATCH (:{root})-[:HAS_STATE]->(n)"
    with db.session() as session:
        nodes = [tuple(row) for row in session.run(f"{start} RETURN {', '.join(f'n.{key}' for key in _PROPERTIES)}")]
        nodes.sort(key=lambda node: (len(node[0]), node[0]))
        position = {node[0]: index for index, node in enumerate(nodes)}
        records = session.run(f"{start}-[r:INFLUENCES]->(m) RETURN n.name, m.name, r.weight")
        edges = np.array([(position[target], position[source], weight) for source, target, weight in records])
    return nodes, sparse_matrix(edges[:, 0], edges[:, 1], edges[:, 2], (len(nodes), len(nodes)))
