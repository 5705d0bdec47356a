"""Stored systems on a real server: round trips, changes, and edits made with Cypher."""

import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from scipy.sparse import csr_array

from reobserve.analytics.analysis import analyze
from reobserve.analytics.errors import ConflictError, InputError, ReobserveError
from reobserve.analytics.execution import Execution
from reobserve.analytics.model.system import Network, System
from reobserve.analytics.repair.recovery import recover
from reobserve.analytics.structure.network import with_network
from reobserve.analytics.structure.weights import link_weights
from reobserve.store.read import pull
from reobserve.store.schema.migration import ensure_schema
from reobserve.store.write import commit, patch
from reobserve.workflows.systems import operations
from support.neo4j import rows
from support.stored import (
    PLANT_EDGES,
    PLANT_SENSORS,
    assert_labels_are_fresh,
    dump,
    from_edges,
    last_transaction,
    plain,
    plant,
    random_system,
    unowned,
)

STATE = "MATCH (s:System {name: 'plant'})-[:HAS_STATE]->(%s {name: '%s'}) "
A, C = STATE % ("a", "a"), STATE % ("c", "c")
YA = "MATCH (s:System {name: 'plant'})-[:HAS_SENSOR]->(y {name: 'ya'}) "


@pytest.fixture(params=["in place", "as a copy"])
def either_way(request, monkeypatch):
    """Run once as small changes are written, and once as those too large for a transaction are."""
    if request.param == "as a copy":
        monkeypatch.setattr(commit, "LARGEST_TRANSACTION", 1.9)
        monkeypatch.setattr(commit, "LARGEST_FIRST_TRANSACTION", 1.9)
        monkeypatch.setattr(patch, "BATCH", 7)
        monkeypatch.setattr(pull, "_CHUNK", 5)


@pytest.fixture
def stored(db):
    return operations.ingest(db, plant(), "plant").stored


def cheapest(system):
    return recover(system).plan


def test_a_pull_gives_back_what_was_stored(db, either_way):
    models = {f"s{seed}": random_system(seed, m=seed % 6) for seed in range(12)}
    for name, model in models.items():
        operations.ingest(db, model, name)
    for name, model in models.items():
        assert plain(assert_labels_are_fresh(db, name).system) == plain(with_network(replace(model, name=name)))
    assert unowned(db) == 0


def test_any_model_can_replace_any_other(db, either_way):
    for seed in range(10):
        model = random_system(seed)
        result = operations.ingest(db, model, "s", place=seed % 3 == 0)
        found = assert_labels_are_fresh(db, "s").system
        assert plain(found) == plain(result.stored.system)
        assert plain((found.graph, found.attributes)[seed % 2]) == plain((model.graph, model.attributes)[seed % 2])
        assert set(found.sensors.names) >= set(model.sensors.names)
        before = last_transaction(db)
        assert operations.ingest(db, model, "s").changes.empty
        assert last_transaction(db) == before
    assert unowned(db) == 0


def test_edges_point_from_source_to_target(db):
    operations.ingest(db, System.from_matrices([[0, 0], [3, 0]], [[0, 2]], sensor_noise=0.25), "s")
    query = """MATCH (:System {name: 's', observable: true})-[:HAS_STATE]->(a:State)-[i:INFLUENCES]->(b:State),
        (b)<-[m:MEASURES]-(y:Sensor:Alpha:Beta:Critical)-[w:SHARES_PREDICTION]->(y)
        RETURN [a.name, i.weight, b.name, m.gain, y.name, y.noise, y.status, w.weight] AS found"""
    assert rows(db, query) == [{"found": ["x1", 3.0, "x2", 2.0, "y1", 0.25, "working", 1.0]}]


def test_fail_and_repair(db, either_way, stored):
    started = datetime.now(UTC) - timedelta(seconds=1)
    failed = operations.set_status(db, "plant", ["yc"], "failed", actor="night shift")
    assert_labels_are_fresh(db, "plant")
    (summary,) = operations.summaries(db)
    assert (summary.revision, summary.states, summary.edges, summary.sensors) == (2, 5, 6, 2)
    assert (summary.observable, summary.lost, summary.stale) == (False, 2, False)
    assert [(down.name, down.status, down.since) for down in summary.down] == [("yc", "failed", failed.since("yc"))]
    assert started < failed.since("yc") <= datetime.now(UTC)

    repaired = operations.repair(db, "plant", cheapest, actor="day shift", cached=failed)
    assert repaired.plan.add == ("d",)
    assert plain(assert_labels_are_fresh(db, "plant").system) == plain(repaired.stored.system)
    assert "yc" in repaired.stored.system.sensors.replaces
    history = operations.events(db, "plant", 2)
    assert [(event.kind, event.actor, event.revision, event.observable) for event in history] == [
        ("plan", "day shift", 3, True),
        ("status", "night shift", 2, False),
    ]
    assert history[1].sensors == ("yc",)
    assert json.loads(json.dumps(summary.to_dict()))["down"][0]["name"] == "yc"
    assert json.dumps(history[0].to_dict())
    assert unowned(db) == 0


def test_reading_and_analysing_write_nothing(db, stored):
    before = last_transaction(db)
    operations.pull(db, "plant")
    assert analyze(operations.refresh(db, "plant").system).observable
    ensure_schema(db)
    assert last_transaction(db) == before


def test_a_status_change_keeps_every_node_and_the_since_of_a_repeat(db, stored):
    ids = {node["id"] for node in dump(db)[0]}
    first = operations.set_status(db, "plant", "yc", "failed")
    again = operations.set_status(db, "plant", "yc", "failed")
    assert (again.revision, again.since("yc")) == (first.revision, first.since("yc"))
    assert len({node["id"] for node in dump(db)[0]} ^ ids) == 1


def test_a_stale_plan_is_refused_and_a_repair_is_redone(db, stored):
    failed = operations.set_status(db, "plant", ["yc"], "failed")
    operations.set_status(db, "plant", ["ya"], "failed")
    before = dump(db)
    with pytest.raises(ConflictError, match="revision 2, now 3"):
        operations.apply(db, "plant", cheapest(failed.system), failed.revision, cached=failed)
    assert dump(db) == before

    interruptions = ["working", "failed", "working"]

    def interrupted(system):
        if interruptions:
            operations.set_status(db, "plant", ["ya"], interruptions.pop())
        return cheapest(system)

    assert operations.repair(db, "plant", interrupted).plan.add == ("d",)
    assert operations.summaries(db)[0].observable


def test_a_cached_system_is_not_read_again_and_overwrites_no_edit(db, stored):
    rows(db, A + "MATCH (a)-[r:INFLUENCES]->() SET a.cost = 9, r.weight = 7.0")
    failed = operations.set_status(db, "plant", ["yc"], "failed", cached=stored)
    assert failed.system.A is stored.system.A
    fresh = operations.refresh(db, "plant")
    assert (fresh.system.attributes.cost[0], fresh.system.A[1, 0], fresh.revision) == (9, 7, 3)


@pytest.mark.parametrize("edit", [YA + "SET y.status = 'failed'", STATE % ("d", "d") + "DETACH DELETE d"])
def test_a_cached_system_gives_way_to_an_edit_that_it_would_miss(db, stored, edit):
    rows(db, edit)
    operations.set_status(db, "plant", ["ya", "yc"], "failed", cached=stored)
    assert not assert_labels_are_fresh(db, "plant").system.sensors.working.any()


def test_a_cached_system_gives_way_to_a_renamed_state(db, stored):
    rows(db, C + "SET c.name = 'renamed'")
    operations.set_status(db, "plant", ["yc"], "failed", cached=stored)
    assert "renamed" in assert_labels_are_fresh(db, "plant").system.states


@pytest.mark.parametrize(
    ("edit", "lost"),
    [
        (C + "MATCH (c)<-[r:INFLUENCES]-() DELETE r", ("d",)),
        (C + "MATCH (c)<-[r:INFLUENCES]-() SET r.weight = 0", ("d",)),
        (A + "CREATE (s)-[:HAS_STATE]->(:State {name: 'f'})", ("f",)),
        (YA + "SET y.status = 'offline'", ("a", "b", "e")),
        (YA + "DETACH DELETE y", ("a", "b", "e")),
        (A + "CREATE (s)-[:HAS_SENSOR]->(:Sensor {name: 'new'})-[:MEASURES {gain: 1}]->(a)", ()),
        (YA + "MATCH (y)-[r:SHARES_PREDICTION]->({name: 'yc'}) DELETE r", ()),
        (YA + "REMOVE y:Alpha SET y.noise = 2", ()),
    ],
)
def test_an_edit_counts_at_the_next_analysis(db, stored, edit, lost):
    rows(db, edit)
    assert operations.pull(db, "plant").edited
    analysis = analyze(operations.refresh(db, "plant").system)
    assert analysis.lost_states == lost
    assert analysis.distributed_observable == (not lost and "SHARES" not in edit)
    assert assert_labels_are_fresh(db, "plant").revision == 2
    assert operations.events(db, "plant")[0].kind == "edit"
    assert operations.refresh(db, "plant").revision == 2


def test_tampered_labels_are_put_right(db, stored):
    rows(db, A + YA + "SET a.lost = [1, 2], a.scc = 5, s.observable = 'no', y.status_since = 'noon' REMOVE y:Critical")
    assert operations.summaries(db)[0].name == "plant"
    operations.refresh(db, "plant")
    assert assert_labels_are_fresh(db, "plant").revision == 2


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (A + "SET a.name = 'b'", "two states are named 'b'"),
        (A + "SET a.name = 7", "has the name 7"),
        (A + "REMOVE a.name", "has the name None"),
        (A + "REMOVE a:State", "'a', which is not a :State"),
        (A + "CREATE (s)-[:HAS_STATE]->(a)", "state 'a' has more than one HAS_STATE"),
        (A + "SET a.cost = -1", "state 'a' has cost = -1"),
        (A + "SET a.allowed = 'no'", "state 'a' has allowed = 'no'"),
        (A + "MATCH (a)-[r:INFLUENCES]->() SET r.weight = '0.5'", "INFLUENCES from 'a' to 'b' has weight = '0.5'"),
        (A + "MATCH (a)-[r:INFLUENCES]->() SET r.weight = 1 / 0.0", "INFLUENCES from 'a' to 'b' has weight = inf"),
        (A + "MATCH (a)-[:INFLUENCES]->(b) CREATE (a)-[:INFLUENCES]->(b)", "more than one INFLUENCES from 'a' to 'b'"),
        (
            A + "MATCH (:System {name: 'other'})-->(o {name: 'c'}) CREATE (a)-[:INFLUENCES]->(o)",
            "from 'a' to 'c', but 'c' belongs to system 'other'",
        ),
        (A + "CREATE (:State {name: 'new'})-[:INFLUENCES]->(a)", "'new' has no HAS_STATE"),
        (YA + "SET y.status = 'broken'", "sensor 'ya' has status = 'broken'"),
        (YA + "CREATE (y)-[:MEASURES]->(y)", "MEASURES leads from 'ya' to 'ya'"),
        (YA + "MATCH (y)-[r:SHARES_PREDICTION]->(y) SET r.weight = 5", "weights into sensor 'ya' add up to"),
        (YA + "SET s.dt = 'fast'", "dt = 'fast'"),
    ],
)
def test_a_malformed_edit_is_named(db, stored, edit, message):
    operations.ingest(db, plant(), "other")
    rows(db, edit)
    before = last_transaction(db)
    with pytest.raises(InputError, match=message):
        operations.refresh(db, "plant")
    assert last_transaction(db) == before
    operations.remove(db, "plant")
    assert_labels_are_fresh(db, "other")


def test_a_changed_model_keeps_what_people_added(db, either_way, stored):
    failed = operations.set_status(db, "plant", ["ya", "yc"], "failed")
    plan = operations.repair(db, "plant", cheapest).plan
    on = {sensor.state: sensor.name for sensor in plan.sensors}
    rows(
        db,
        A
        + YA
        + "MATCH (a)-[r:INFLUENCES]->(b) SET s.site = 'north', s:Water, a.tag = 1, a:Tank, y.make = 'm', r.pipe = 2 "
        "CREATE (:Room)-[:HOLDS {floor: 3}]->(a)-[:NEAR]->(b), (s)-[:HAS_RUN]->(:Run), (:Site)-[:`RUNS IT`]->(s)",
    )
    result = operations.ingest(db, from_edges("a>b b>a c>c e>a e>e f>b f>f", PLANT_SENSORS), "plant")
    changes = result.changes
    assert (changes.states_added, changes.states_removed) == (("f",), ("d",))
    assert (changes.edges_added, changes.edges_removed, changes.orphaned) == (3, 2, ((on["d"], "d"),))
    assert f"{on['d']} on d" in operations.events(db, "plant")[0].summary
    after = assert_labels_are_fresh(db, "plant")
    statuses = dict(zip(after.system.sensors.names, after.system.sensors.status, strict=True))
    assert statuses == {"ya": "failed", "yc": "failed", on["b"]: "working"}
    assert after.since("yc") == failed.since("yc")
    query = """MATCH (:Room)-[:HOLDS {floor: 3}]->(a:Tank {tag: 1})-[:NEAR]->(b)<-[:INFLUENCES {pipe: 2}]-(a),
        (:Site)-[:`RUNS IT`]->(s:Water {site: 'north'})-[:HAS_RUN]->(:Run)
        RETURN y.make AS make, COUNT { (s)-[:HAS_EVENT]->() } AS events"""
    assert rows(db, A + YA + query) == [{"make": "m", "events": 4}]
    assert unowned(db) == 2
    assert json.dumps(result.to_dict())


@pytest.mark.parametrize("sensors", [PLANT_SENSORS, {**PLANT_SENSORS, "ye": "e"}])
def test_an_added_sensor_keeps_its_links_in_a_given_network(db, sensors):
    def wired(sensors):
        W = link_weights(csr_array(np.ones((len(sensors), len(sensors)))))
        return replace(from_edges(PLANT_EDGES, sensors), network=Network(np.ones(len(sensors), dtype=bool), W))

    operations.ingest(db, wired(PLANT_SENSORS), "plant")
    operations.set_status(db, "plant", ["yc"], "offline")
    operations.repair(db, "plant", cheapest)
    result = operations.ingest(db, wired(sensors), "plant")
    network = assert_labels_are_fresh(db, "plant").system.network
    assert result.changes.empty == (sensors == PLANT_SENSORS)
    assert (network.hubs.tolist(), network.designed) == ([True] * (len(sensors) + 1), frozenset())
    assert np.allclose(network.W.sum(axis=1), 1)
    assert operations.summaries(db)[0].distributed_observable


def test_a_model_decides_only_the_statuses_that_nobody_gave(db, stored):
    operations.set_status(db, "plant", ["ya"], "working")
    result = operations.ingest(db, plant().with_status(["ya", "yc"], "failed"), "plant")
    assert result.stored.system.sensors.status.tolist() == ["working", "failed"]
    assert result.changes.sensors_changed == ("yc",)


@pytest.mark.parametrize(("state", "sensors"), [("d", 3), ("e", 4)])
def test_a_model_may_take_the_name_of_an_added_sensor(db, stored, state, sensors):
    operations.set_status(db, "plant", ["yc"], "failed")
    (added,) = operations.repair(db, "plant", cheapest).plan.sensors
    operations.ingest(db, from_edges(PLANT_EDGES, {**PLANT_SENSORS, added.name: state}), "plant")
    assert len(assert_labels_are_fresh(db, "plant").system.sensors) == sensors
    assert operations.summaries(db)[0].distributed_observable


def test_a_change_during_a_long_load_is_kept(db, stored, monkeypatch):
    monkeypatch.setattr(commit, "LARGEST_TRANSACTION", 30)
    pending = ["yc"]

    def meanwhile(done, message):
        if done and pending:
            operations.set_status(db, "plant", [pending.pop()], "failed")
            operations.refresh(db, "plant")  # This sweeps, and must leave the living load alone.

    larger = from_edges(PLANT_EDGES + "".join(f" n{k}>n{k} n{k}>a" for k in range(20)), PLANT_SENSORS)
    operations.ingest(db, larger, "plant", execution=Execution(meanwhile))
    system = assert_labels_are_fresh(db, "plant").system
    assert (len(system.states), system.sensors.status.tolist(), pending) == (25, ["working", "failed"], [])
    assert [event.kind for event in operations.events(db, "plant")] == ["model", "status", "ingest"]
    assert unowned(db) == 0


def test_other_data_is_left_alone_and_revisions_never_repeat(db, either_way):
    rows(db, "CREATE (:System {name: 'plant'})-[:HAS_STATE]->(:State {name: 'a'}), (:System {name: 'plant'}), (:Event)")
    ensure_schema(db)
    nodes, relationships = dump(db)
    assert operations.summaries(db) == ()
    first = operations.ingest(db, plant(), "plant").stored
    operations.remove(db, "plant")
    assert [node for node in dump(db)[0] if "ReobserveDatabase" not in node["labels"]] == [
        node for node in nodes if "ReobserveDatabase" not in node["labels"]
    ]
    assert dump(db)[1] == relationships
    assert operations.ingest(db, plant(), "plant").stored.revision > first.revision


def test_a_newer_format_is_refused(db, stored):
    rows(db, "MATCH (d:ReobserveDatabase) SET d.format = 4")
    with pytest.raises(ReobserveError, match="format 4"):
        ensure_schema(db)
    with pytest.raises(ReobserveError, match="format 4"):
        operations.set_status(db, "plant", ["ya"], "failed")


def test_wrong_names_are_explained(db, stored):
    for call in (operations.pull, operations.refresh, operations.remove, operations.revision, operations.events):
        with pytest.raises(InputError, match=r"no stored system called 'plnat'. Did you mean 'plant'"):
            call(db, "plnat")
    with pytest.raises(InputError, match=r"sensor 'ay' is not in the model. Did you mean 'ya'"):
        operations.set_status(db, "plant", ["yc", "ay"], "failed")
    for name in ("", " plant", "a\nb", "x" * 201):
        with pytest.raises(InputError, match="cannot name a system"):
            operations.ingest(db, plant(), name)
    assert operations.revision(db, "plant") == 1
