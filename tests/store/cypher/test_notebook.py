from dataclasses import replace

import pytest
from py2neo import Node, Relationship, Subgraph

from reobserve.analytics.analysis import analyze
from reobserve.analytics.errors import InputError
from reobserve.store.cypher.notebook import from_py2neo, py2neo_graph
from reobserve.workflows.systems import operations
from support.neo4j import select_by_uri
from support.stored import plain, plant, random_system

WHOLE = """MATCH owned = (:System {name: $name})-[:HAS_STATE|HAS_SENSOR|HAS_INPUT]->(n)
    OPTIONAL MATCH link = (n)-->() RETURN owned, link"""


@pytest.mark.parametrize("seed", range(3))
def test_a_whole_system_comes_back_as_it_is_stored(db, seed):
    stored = operations.ingest(db, random_system(seed), "whole").stored.system
    found = from_py2neo(py2neo_graph().run(WHOLE, name="whole").to_subgraph(), "whole")
    assert plain(found) == plain(replace(stored, network=replace(stored.network, designed=frozenset())))


def test_a_part_is_a_system_of_its_own_also_through_a_routing_address(db, monkeypatch):
    operations.ingest(db, plant(), "plant")
    select_by_uri(monkeypatch, db.address, URI=db.address.uri.replace("bolt", "neo4j"))
    cypher = "MATCH (x:State)<-[r:INFLUENCES|MEASURES]-() WHERE x.name IN ['c', 'd'] RETURN r"
    part = from_py2neo(py2neo_graph().run(cypher).to_subgraph())
    assert (part.states, part.sensors.names) == (("c", "d"), ("yc",))
    assert (part.A.toarray().tolist(), part.H.toarray().tolist()) == ([[0, 0.5], [0.5, 0]], [[1, 0]])
    assert analyze(part).observable


def test_the_node_with_identity_zero_counts_once():
    copies = [Node("State", name="tank") for _ in range(2)]
    for copy in copies:
        copy.identity = 0
    assert from_py2neo(Subgraph(copies)).states == ("tank",)


def test_a_subgraph_needs_no_database():
    system = from_py2neo(Relationship(Node("State", name="tank"), "INFLUENCES", Node("State", name="pipe")))
    assert (system.states, system.A.nonzero(), system.has_weights) == (("pipe", "tank"), ([0], [1]), False)


@pytest.mark.parametrize(
    ("subgraph", "message"),
    [
        (None, "not an empty result"),
        (Node("Sensor", name="y"), "no :State node"),
        (Node("State", name=7), "has the name 7"),
        (Subgraph([Node("State", name="a"), Node("State", name="a")]), "2 :State nodes named 'a'"),
        (Node("State", name="a", cost=-1), "'a' has cost = -1"),
        (Node("State", name="a") | Node("Sensor", name="y", status="broken"), "'y' has status = 'broken'"),
        (Relationship(Node("State", name="a"), "INFLUENCES", Node("State", name="b"), weight="high"), "'a' → 'b' has"),
    ],
)
def test_a_malformed_subgraph_is_refused_by_name(subgraph, message):
    with pytest.raises(InputError, match=message):
        from_py2neo(subgraph)


def test_the_time_base_comes_from_the_owner_and_two_owners_are_refused(db):
    operations.ingest(db, replace(plant(), continuous=True, dt=0.1), "one")
    part = from_py2neo(py2neo_graph().run("MATCH (x:State) RETURN x").to_subgraph())
    assert (part.continuous, part.dt) == (True, 0.1)
    operations.ingest(db, random_system(0), "two")
    cypher = "MATCH (s:System) CALL (s) { MATCH (s)-[:HAS_STATE]->(x) RETURN x ORDER BY x.name LIMIT 1 } RETURN x"
    with pytest.raises(InputError, match="states of one and two"):
        from_py2neo(py2neo_graph().run(cypher).to_subgraph())
