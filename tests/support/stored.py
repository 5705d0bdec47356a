"""Systems to store, and independent views of what the database holds."""

from dataclasses import fields, is_dataclass, replace

import numpy as np
from scipy.sparse import issparse

from reobserve.analytics.analysis import analyze
from reobserve.analytics.labelling import label
from reobserve.analytics.model.fields import Kind, fields_of
from reobserve.analytics.model.labels import LOST_REASONS
from reobserve.analytics.model.matrices import sparse_matrix
from reobserve.analytics.model.system import Inputs, Network, StateAttributes, System
from reobserve.analytics.structure.weights import link_weights
from reobserve.store.schema.formats import in_format
from reobserve.workflows.systems import operations
from support.neo4j import rows


def from_edges(edges, sensors):
    """A system from 'a>b c>d' and {'sensor': 'state'}. Every weight is 0.5."""
    pairs = [edge.split(">") for edge in edges.split()]
    states = sorted({state for pair in pairs for state in pair})
    A, H = np.zeros((len(states), len(states))), np.zeros((len(sensors), len(states)))
    for source, target in pairs:
        A[states.index(target), states.index(source)] = 0.5
    for row, state in enumerate(sensors.values()):
        H[row, states.index(state)] = 1
    return System.from_matrices(A, H, states=states, sensors=list(sensors))


PLANT_EDGES = "a>b b>a c>d d>c e>a e>e"
PLANT_SENSORS = {"ya": "a", "yc": "c"}


def plant():
    """Two loops with one critical sensor each."""
    return from_edges(PLANT_EDGES, PLANT_SENSORS)


def random_system(seed, n=12, m=4):
    """A system that uses every field, with names that would break a pasted statement."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n)) * (rng.random((n, n)) < 2 / n)
    H = rng.normal(size=(m, n)) * (rng.random((m, n)) < 1.5 / n)
    awkward = ["007", "7", "NA", "o'brien\"}) DETACH DELETE n //", "`$name`", "水 ☃ 🚰"]
    states = [*awkward, *(f"s{index}" for index in rng.choice(3 * n, n - len(awkward), replace=False))]
    names = [f"y{index}" for index in rng.choice(2 * m + 1, m, replace=False)]
    weighted = rng.random() < 0.7
    system = System.from_matrices(A if weighted else A != 0, H if weighted else H != 0, states=states, sensors=names)

    def sometimes(values):
        return np.where(rng.random(len(values)) < 0.5, values, np.nan)

    texts = tuple(rng.choice(["", "tank <b>1</b>", "line\nbreak"], n).tolist())
    numbers = (sometimes(rng.normal(size=n)) for _ in range(2))
    attributes = StateAttributes(rng.random(n), rng.random(n) < 0.8, sometimes(rng.random(n)), texts, *numbers)
    status = rng.choice(["working", "working", "failed", "offline"], m)
    sensors = replace(system.sensors, noise=sometimes(rng.random(m)), status=status)
    links, shared = (
        sparse_matrix(*np.nonzero((rng.random((m, m)) < 0.4) & ~np.eye(m, dtype=bool)), 1.0, (m, m)) for _ in "ab"
    )
    network = Network(
        rng.random(m) < 0.5 if rng.random() < 0.5 else None,
        link_weights(links) if rng.random() < 0.5 else None,
        shared if shared.nnz and rng.random() < 0.5 else None,
    )
    base = [(None, None), (True, 0.1), (False, None)][seed % 3]
    system = System(system.graph, attributes, sensors, network, "system", *base, ("Inertia is 5 s.",) * (seed % 2))
    return with_later_fields(system, rng) if seed % 4 else system


def with_later_fields(system, rng):
    """Random values in every field that format 1 lacked, with inputs and correlated noise."""

    def filled(element, part, count):
        def values(field):
            some = rng.choice(["a", "=b", "µg/L"], count) if field.kind is Kind.TEXT else rng.random(count) + 0.5
            some = some > 1 if field.kind is Kind.FLAG else some
            mixed = np.where(rng.random(count) < 0.6, some, field.blank(count))
            return tuple(mixed.tolist()) if field.kind is Kind.TEXT else mixed

        return replace(part, **{f.name: values(f) for f in fields_of(type(part)) if not in_format(1, element, f.name)})

    n = len(system.states)
    B = sparse_matrix(rng.choice(n, 3, replace=False), [0, 1, 1], [2.0, np.nan, -0.5], (n, 3))
    return replace(
        system,
        graph=filled("INFLUENCES", system.graph, system.A.nnz),
        attributes=filled("State", system.attributes, n),
        sensors=filled("Sensor", system.sensors, len(system.sensors)),
        inputs=filled("Input", Inputs(("u", "=v", "idle"), B), 3),
        correlation=sparse_matrix([0, 3, 1, 2], [3, 0, 2, 1], [0.5, 0.5, -0.25, -0.25], (n, n)),
        within=float(rng.integers(4)),
    )


def plain(value):
    """Nested lists that compare equal exactly when two systems are the same."""
    if is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in fields(value)}
    if issparse(value):
        return [value.shape, *(plain(part) for part in (value.indptr, value.indices, value.data))]
    if isinstance(value, np.ndarray):
        return [None if item != item else item for item in value.tolist()]
    return value


def dump(db):
    """Every node and relationship of the database, with element ids."""
    nodes = rows(db, "MATCH (n) RETURN elementId(n) AS id, labels(n) AS labels, properties(n) AS p ORDER BY id")
    query = """MATCH (a)-[r]->(b) RETURN elementId(r) AS id, elementId(a) AS a, type(r) AS type, elementId(b) AS b,
        properties(r) AS p ORDER BY id"""
    return nodes, rows(db, query)


def last_transaction(db):
    """A bookmark, which moves with every commit that wrote anything. Community leaves lastCommittedTxn null."""
    with db.session(chained=False) as session:
        session.run("MATCH (n) RETURN count(n)").consume()
        (bookmark,) = session.last_bookmarks().raw_values
    return bookmark


def unowned(db):
    """The number of nodes that belong to no :System, apart from the one that records the format."""
    query = "MATCH (n) WHERE NOT (n:System OR n:ReobserveDatabase OR EXISTS { (:System)-->(n) }) RETURN count(n) AS n"
    return rows(db, query)[0]["n"]


def assert_labels_are_fresh(db, name):
    """The labels that Cypher shows are those of an analysis of the stored graph."""
    stored = operations.pull(db, name)
    assert not stored.edited
    system = replace(stored.system)
    labels, start = label(system), "MATCH (s:System {name: $name})"
    names = (*system.states, None)
    query = f"{start}-[:HAS_STATE]->(n:State) RETURN n.name AS name, [n.scc, n.parent_scc, n.contraction, n.lost] AS l"
    assert {row["name"]: row["l"] for row in rows(db, query, name=name)} == {
        state: [names[labels.scc[i]], names[labels.parent_scc[i]], names[labels.contraction[i]], LOST_REASONS[lost]]
        for i, (state, lost) in enumerate(zip(system.states, labels.lost, strict=True))
    }
    query = f"""{start}-[:HAS_SENSOR]->(y:Sensor) RETURN y.name AS name, [y:Alpha, y:Beta, y:Critical,
        COLLECT {{ MATCH (y)-[r:REPLACEABLE_BY]->(x) RETURN x.name ORDER BY r.rank }}] AS l"""
    assert {row["name"]: row["l"] for row in rows(db, query, name=name)} == {
        sensor: [
            system.network.hubs[i],
            labels.beta[i],
            labels.critical[i],
            list(labels.replaceable_by.get(sensor, ())),
        ]
        for i, sensor in enumerate(system.sensors.names)
    }
    verdicts = rows(db, f"{start} RETURN s.observable AS o, s.distributed_observable AS d", name=name)
    assert verdicts == [{"o": labels.observable, "d": labels.distributed_observable}]
    query = f"""{start} RETURN s.coverage AS coverage, s.newly_lost AS count, s.detectable AS detectable,
        COLLECT {{ MATCH (s)-[:HAS_STATE]->(x {{newly_lost: true, covered: false}}) RETURN x.name }} AS names"""
    (found,), analysis = rows(db, query, name=name), analyze(system)
    assert (found["coverage"], found["detectable"]) == (analysis.coverage, analysis.detectable)
    assert (found["count"], set(found["names"])) == (len(analysis.newly_lost), set(analysis.newly_lost))
    return stored


def sensors_of(db, name):
    """The status of each stored sensor, by name."""
    sensors = operations.pull(db, name).system.sensors
    return dict(zip(sensors.names, sensors.status.tolist(), strict=True))
