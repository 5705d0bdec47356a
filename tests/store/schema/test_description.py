"""The schema page says what a database holds, no more and no less."""

from dataclasses import replace
from pathlib import Path

import numpy as np

import reobserve
from reobserve.analytics.repair.recovery import recover
from reobserve.store.jobs import runs
from reobserve.store.schema.description import NODES, RELATIONSHIPS
from reobserve.workflows.jobs.accuracy import store_deviations
from reobserve.workflows.jobs.runs import queue_simulation
from reobserve.workflows.sync.config import read_config
from reobserve.workflows.sync.run import sync_once
from reobserve.workflows.systems import operations
from support.command import PAPER
from support.neo4j import rows
from support.reading import SAMPLES
from support.schema_page import schema_markdown
from support.stored import plant, random_system
from support.web import serving


def test_the_page_holds_the_description():
    assert schema_markdown() in (Path(__file__).parents[3] / "docs" / "graph.md").read_text(encoding="utf-8")


def test_the_description_is_the_database(db, tmp_path):
    for seed in range(6):
        operations.ingest(db, random_system(seed), f"random{seed}")
    operations.ingest(db, replace(plant(), dt=0.1, sensor_noise=0.5), "repaired")
    operations.ingest(db, reobserve.load(PAPER.parent / "control-room", meters="pmu"), "static")
    water = SAMPLES / "water"
    quality = reobserve.load(water / "ok-duration-24h.inp", sensors=water / "at-B.csv", within="6h")
    gauges = reobserve.load(water / "ok-base.inp", sensors=water / "pressure-sensors.csv", leak=1, demand_noise=0.2)
    operations.ingest(db, quality, "quality")
    operations.ingest(db, gauges, "gauges")
    operations.ingest(db, reobserve.System.from_matrices(np.eye(4, k=-1), [[0, 0, 0, 1]]), "partial")
    operations.set_status(db, "partial", ["y1"], "failed")
    operations.repair(db, "partial", lambda system: recover(system).substituting("x2").restore)
    operations.accept_loss(db, "partial")
    operations.ingest(db, operations.pull(db, "partial").system.with_status(["y1"], "working"), "still")
    operations.set_status(db, "still", ["y1"], "failed")
    for _ in range(3):
        queue_simulation(db, "repaired", steps=5, trials=2)
    runs.claim(db, "busy", 600)
    runs.finish(db, runs.claim(db, "done", 600), "{}")
    store_deviations(db, "repaired", 1, {"now": [1.0] * 5, "exact": True})
    operations.set_settings(db, "repaired", {"within": 5})
    operations.set_status(db, "repaired", ["yc"], "failed")
    operations.repair(db, "repaired", lambda system: recover(system).plan)
    files = {
        "edges.csv": "source,target,weight\na,b,0.5\nb,a,0.5\n",
        "sensors.csv": "sensor,state\ny,a\nz,a\nw,b\n",
        "readings.csv": "z,w\n" + "".join(f"{row % 7},{row % 5 if row < 20 else ''}\n" for row in range(80)),
        "feed.csv": '{"y": "failed"}',
    }
    with serving() as site:
        site.post_status = 403
        files["sync.toml"] = f"""[[system]]
            name = "synced"
            webhook = "{site.url}"
            alerts = "{site.url.replace("http", "json")}"
            feed = "feed.csv"
            readings = "readings.csv"
            model = {{ source = "edges.csv", sensors = "sensors.csv" }}"""
        for name, text in files.items():
            (tmp_path / name).write_text(text)
        config = read_config(tmp_path / "sync.toml")
        sync_once(db, config)
        operations.set_status(db, "synced", ["z", "w"], "failed")
        for name in files:
            (tmp_path / name).unlink()
        sync_once(db, config)

    def found(query):
        return {tuple(row["found"]) for row in rows(db, query)}

    def described(elements):
        return {(element.name, each.key, each.type) for element in elements for each in element.columns}

    classes = "['Alpha', 'Beta', 'Critical', 'Essential']"
    label = f"[label IN labels(%s) WHERE NOT label IN {classes}][0]"
    typed = """UNWIND keys(e) AS key WITH * WHERE e[key] <> []
        RETURN [%s, key, replace(valueType(e[key]), ' NOT NULL', '')] AS found"""
    assert found("MATCH (n) UNWIND labels(n) AS label RETURN [label] AS found") == {(node.name,) for node in NODES}
    assert found("MATCH (e) " + typed % (label % "e")) == described(NODES)
    assert found("MATCH ()-[e]->() " + typed % "type(e)") == described(RELATIONSHIPS)
    ends = found(f"MATCH (a)-[r]->(b) RETURN [{label % 'a'}, type(r), {label % 'b'}] AS found")
    assert {f"(:{a})-[:{name}]->(:{b})" for a, name, b in ends} == {edge.pattern for edge in RELATIONSHIPS}
