"""The demo's examples are what they are said to be."""

import pytest

import reobserve
from reobserve.workflows.jobs import runs
from reobserve.workflows.serving.demo import first_page, load_examples
from reobserve.workflows.systems import operations
from support.command import PAPER


def test_the_demo_opens_on_the_worst_failure_of_sensors_placed_on_a_budget(db):
    operations.ingest(db, reobserve.load(PAPER), "case118")
    said = list(load_examples(db))
    assert said[1] == "case118: already stored, and left as it is." and first_page(db) == "/incident?system=town"
    assert {each.name for each in operations.summaries(db) if each.newly_lost} == {"town", "control-room"}
    assert [run.kind for name in ("paper", "simulated-rooms") for run in runs.list_runs(db, name)] == [
        "simulate",
        "estimate",
    ]
    town = operations.pull(db, "town").system
    healthy, bare = (town.with_status(town.sensors.names, status) for status in ("working", "failed"))
    assert reobserve.analyze(town).down == (reobserve.single_failures(healthy).failures[0].sensor,)
    best = reobserve.place(bare, budget=len(town.sensors), time_limit=300)
    assert best.proven_best and reobserve.analyze(healthy).coverage == pytest.approx(best.coverage.after)


def test_the_grid_has_the_fewest_pmus_that_put_every_bus_next_to_one():
    grid = reobserve.load(PAPER.parent / "case118")
    assert len(grid.sensors) == 32 and grid.within == 1 and reobserve.analyze(grid).coverage == 1
