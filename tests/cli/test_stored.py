"""Commands on systems in a real Neo4j."""

import csv
import io
import os
import subprocess
import sys

import pytest

import reobserve
from support.command import PAPER, answer, run
from support.neo4j import rows


def test_an_incident_on_gnutella(db, data):
    stored = answer("ingest", data / "networks/snap/p2p-Gnutella04.txt", "--system", "gnutella", "--place")
    assert (stored["states"], len(stored["sensors"]), stored["distributed_observable"]) == (10_876, 6_004, True)
    worst = answer("failures", "gnutella", "--details", "100")["failures"]
    sensor = worst[0]["sensor"]
    assert worst[0]["equivalent"] and worst[0]["lost"] >= 143

    assert "not observable" in run("sensor", "gnutella", sensor, "--status", "failed").out
    lost = answer("analyze", "gnutella", "--check", code=3)["lost_states"]
    labelled = "MATCH (:System {name: $s})-[:HAS_STATE]->(x) WHERE x.lost IS NOT NULL RETURN x.name AS name"
    assert {row["name"] for row in answer("query", labelled, "-p", "s=gnutella")} == set(lost)
    ranked = "MATCH (:Sensor {name: $y})-[r:REPLACEABLE_BY]->(x) RETURN x.name AS name ORDER BY r.rank"
    best = reobserve.query(ranked, y=sensor)[0]["name"]

    assert answer("recover", "gnutella", "--apply")["plan"]["add"] == [best]
    assert answer("analyze", "gnutella", "--check")["distributed_observable"]
    counts = "MATCH (x:State) RETURN count(DISTINCT x.scc) AS a, count(DISTINCT x.parent_scc) AS b, count(x.lost) AS c"
    assert answer("query", counts) == [{"a": 6_560, "b": 5_941, "c": 0}]


def test_systems_live_side_by_side_and_every_change_is_an_event(db):
    assert "No system is stored" in run("systems").out
    assert "influences" in run("ingest", PAPER).out
    run("ingest", PAPER, "--system", "twin")
    run("sensor", "twin", "beta1", "beta2", "--status", "OFFLINE")
    assert [(s["name"], s["observable"]) for s in answer("systems")] == [("twin", False), ("paper", True)]
    assert "beta1 and beta2" in run("systems").out
    assert "Applied" in run("recover", "twin", "--apply", "--check").out
    assert "Nothing to apply" in run("recover", "twin", "--apply").out
    assert "S-x1" in run("sensor", "twin", "beta1", "--status", "working").out.partition("Spare")[2]
    assert [event["kind"] for event in answer("events", "twin")] == ["status", "plan", "status", "ingest"]
    run("remove", "twin")
    assert [s["name"] for s in answer("systems")] == ["paper"]
    assert "Did you mean 'paper'" in run("analyze", "papre", code=2).err


def test_a_what_if_and_a_refusal_store_nothing(db, tmp_path):
    run("ingest", PAPER)
    graph = "MATCH (n) WHERE n:System OR n:State OR n:Sensor OR n:Event RETURN elementId(n), properties(n), labels(n)"
    before = rows(db, graph)
    (tmp_path / "sensors.csv").write_text("sensor,state\nalpha,x8\nbeta1,x22\n")
    refused = run("ingest", PAPER, "--sensors", tmp_path / "sensors.csv", code=2).err
    assert "sensors.csv, line 3" in refused and "'x22'" in refused
    assert not answer("recover", "paper", "--fail", "beta1")["observable"]
    run("sensor", "paper", "beta1", "nobody", "--status", "failed", code=2)
    run("recover", "paper", "--fail", "beta1", "--apply", *(f"--forbid=x{k}" for k in (1, 2, 3)), code=1)
    assert rows(db, graph) == before


def test_plans_from_every_planner_can_be_applied(db):
    run("ingest", PAPER)
    promised = answer("traffic", "paper", "--target", "1.2", "--apply")["ratio"]
    simulation = answer("simulate", "paper", "--steps", "2", "--trials", "0")
    assert abs(simulation["steady_mse"] / simulation["central_mse"] - promised) < 1e-6 and promised <= 1.2
    assert len(answer("place", "paper", "--robust", "--apply")["plan"]["add"]) == 3
    assert reobserve.analyze(reobserve.pull("paper")).critical == ()
    assert answer("recover", "paper", "--choose", "x7", "--apply")["plan"]["add"] == ["x7"]
    assert "S-x7" in reobserve.pull("paper").sensors.names


def test_export_then_ingest_gives_the_same_analysis(db, tmp_path):
    run("ingest", PAPER)
    run("sensor", "paper", "alpha", "--status", "failed")
    run("export", "paper", tmp_path / "out.xlsx")
    run("ingest", tmp_path / "out.xlsx", "--system", "copy")
    assert answer("recover", "copy") | {"system": "paper"} == answer("recover", "paper")


def test_a_queued_run_is_computed_by_a_worker_or_cancelled(db):
    run("ingest", PAPER)
    settings = ("--steps", "15", "--trials", "20", "--gain", "one-step", "--fail", "beta1", "--repair")
    kept, dropped = (answer("simulate", "paper", "--queue", *settings)["id"] for _ in range(2))
    run("runs", "paper", "--cancel", dropped)
    run("worker", "--until-idle")
    assert {r["id"]: r["status"] for r in answer("runs", "paper")} == {kept: "done", dropped: "cancelled"}
    assert run("runs", "paper", "--show", kept).out == run("simulate", "paper", *settings).out


def test_query_prints_a_table_csv_or_json(db):
    query = ("query", "RETURN $text AS text, $n + 1 AS n, [1, null] AS list", "-p", "text==1+1", "-p", "n:=2")
    assert answer(*query) == [{"text": "=1+1", "n": 3, "list": [1, None]}]
    assert list(csv.reader(io.StringIO(run(*query, "--csv").out)))[1] == ["'=1+1", "3", "[1, null]"]
    assert run(*query).out.splitlines()[-1].split(None, 2) == ["=1+1", "3", "[1, null]"]
    cut = run("query", "UNWIND range(1, 9) AS k RETURN k", "--rows", "2", "--json")
    assert cut.out == '[{"k": 1}, {"k": 2}]\n' and cut.err
    assert "Did you mean 'name'?" in run("query", "MATCH (s:System) RETURN s.nmae").err
    assert run("query", "CREATE (n:Mistake)", code=2).out == "" and not rows(db, "MATCH (n:Mistake) RETURN n")


def test_the_first_sensors_take_the_noise_that_came_with_the_model(db, tmp_path):
    run("ingest", PAPER / "edges.csv", "--system", "bare", "--sensor-noise", "0.03")
    run("export", "bare", tmp_path / "bare.xlsx")
    run("ingest", tmp_path / "bare.xlsx", "--system", "copy", "--place")
    run("place", "bare", "--apply")
    assert rows(db, "MATCH (y:Sensor) RETURN y.noise AS noise, count(*) AS n") == [{"noise": 0.03, "n": 6}]
    assert not [line for line in answer("simulate", "bare", "--trials", "0")["assumptions"] if "sensor noise" in line]


def test_a_model_without_sensors_keeps_the_stored_ones_and_their_statuses(db):
    run("ingest", PAPER)
    run("sensor", "paper", "beta1", "--status", "failed")
    before = reobserve.pull("paper")
    run("ingest", PAPER / "edges.csv", "--system", "paper")
    after = reobserve.pull("paper")
    assert after.sensors.names == before.sensors.names and after.sensors.status.tolist()[1] == "failed"
    assert (after.network.W != before.network.W).nnz == 0


@pytest.mark.parametrize("sensor", ["alpha", "beta1", "beta2"])
def test_a_spare_sensor_is_retired_and_the_network_stays_sound(db, sensor):
    run("ingest", PAPER)
    run("sensor", "paper", sensor, "--status", "offline")
    spare = answer("recover", "paper", "--apply")["plan"]["sensors"][0]["name"]
    assert f"reobserve retire paper {spare}" in run("sensor", "paper", sensor, "--status", "working").out
    assert "came with the model" in run("retire", "paper", sensor, code=2).err
    after = answer("retire", "paper", spare)
    assert after["distributed_observable"] and [each["name"] for each in after["sensors"]] == [
        "alpha",
        "beta1",
        "beta2",
    ]
    assert answer("events", "paper")[0]["kind"] == "retire"


def test_retiring_a_link_of_the_ring_closes_the_gap(db):
    run("ingest", PAPER)
    for state in ("x4", "x5"):
        run("recover", "paper", "--choose", state, "--apply")
    assert "prediction link" in run("retire", "paper", "S-x4").err
    assert answer("analyze", "paper")["distributed_observable"]


def test_a_failing_sync_is_told_to_whoever_reads_the_system(db, tmp_path):
    run("ingest", PAPER)
    (tmp_path / "feed.json").write_text('{"devices": []}')
    (tmp_path / "sync.toml").write_text('[[system]]\nname = "paper"\nfeed = "feed.json"\n')
    assert "lists no sensors" in run("sync", tmp_path / "sync.toml", code=1).out
    assert all("The feed is stale" in run(command, "paper").err for command in ("analyze", "recover", "failures"))


def test_csv_is_utf_8_whatever_the_code_page(db):
    query = [sys.executable, "-m", "reobserve.cli", "query", "RETURN 'Δp' AS name", "--csv"]
    printed = subprocess.check_output(query, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert printed.decode("utf-8-sig").split() == ["name", "Δp"]
