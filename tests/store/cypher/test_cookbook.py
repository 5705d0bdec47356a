"""Every recipe, on a stored system whose answers can be read off its edges."""

from dataclasses import replace
from pathlib import Path

import numpy as np

import reobserve
from reobserve.store.jobs.runs import add_run
from reobserve.workflows.queries import cookbook, query
from reobserve.workflows.systems import operations
from support.command import PAPER
from support.stored import from_edges, plant

# Two parent SCCs, {a, b} and {c, d}. Only h is fed by p and q, so they form a contraction.
EDGES = "a>a a>b b>b b>a c>c c>d d>d d>c h>g g>a g>c g>p p>h q>h"
SENSORS = {"ya": "a", "yb": "b", "yc": "c", "yp": "p"}


def test_every_recipe_gives_the_right_answer(db):
    operations.ingest(db, plant(), "other")
    operations.ingest(db, from_edges(EDGES, SENSORS), "works", actor="engineer")
    revision = operations.set_status(db, "works", ["yc"], "failed", actor="operator").revision
    run = add_run(db, "works", "simulate", {}, revision, b"", "operator")
    recipes = {recipe.title: recipe for recipe in cookbook()}
    unasked = set(recipes)

    def ask(title, *columns, **names):
        unasked.discard(title)
        recipe, names = recipes[title], {"system": "works", **names}
        answer = query(db, recipe.cypher, {key: names[key] for key in recipe.parameters})
        assert answer.warnings == ()
        return [tuple(row[answer.columns.index(column)] for column in columns) for row in answer.cells()]

    assert ask("Systems", "system", "observable", "states", "lost") == [("works", False, 8, 2), ("other", True, 5, 0)]
    assert ask("Coverage", "system", "coverage", "before", "newly_lost") == [("works", 0.75, 1, 2), ("other", 1, 1, 0)]
    uncovered = ("Uncovered states that matter most", "state", "priority", "newly_lost", "reason")
    assert ask(*uncovered) == [("c", 1, True, "unreached"), ("d", 1, True, "unreached")]
    assert ask("Sensors down", "sensor", "status", "reads") == [("yc", "failed", '["c"]')]
    assert ask("Sensors down", "since") != [(None,)]
    assert ask("Lost states", "state", "reason") == [("c", "unreached"), ("d", "unreached")]
    assert ask("Repair options", "sensor", "rank", "state", "restores")[0] == ("yc", 1, "d", 2)
    equivalents = ("Equivalents of a state", "state", "same_contraction", "same_parent_scc")
    assert ask(*equivalents, state="c") == [("d", False, True)]
    assert ask(*equivalents, state="p") == [("q", True, False)]
    assert ask(*equivalents, state="g") == []
    assert ask("Single points of failure", "sensor", "alpha", "reads") == [("yp", True, '["p"]')]
    assert ask("Parent SCCs", "parent_scc", "states", "working_sensors") == [("c", 2, 0), ("a", 2, 2)]
    assert ask("Contractions", "contraction", "first_states") == [("p", '["p", "q"]')]
    assert ask("Path to a sensor", "steps", "path", state="h", sensor="yb") == [
        (3, "(h)-[:INFLUENCES]->(g)-[:INFLUENCES]->(a)-[:INFLUENCES]->(b)")
    ]
    assert ask("Path to a sensor", "steps", state="b", sensor="yb") == [(0,)]
    assert ask("Path to a sensor", "steps", state="c", sensor="yb") == []
    assert sorted(ask("Around a state", "path", state="p")) == [
        ("(p)-[:INFLUENCES]->(h)",),
        ("(p)<-[:INFLUENCES]-(g)",),
        ("(p)<-[:MEASURES]-(yp)",),
    ]
    stored = operations.pull(db, "works").system
    names, W = stored.sensors.names, stored.network.W.tocoo()
    links = sorted((names[source], names[target]) for target, source in zip(*W.coords, strict=True) if source != target)
    assert ask("Sensor network", "source", "target") == links != []
    assert ask("History", "actor", "observable") == [("operator", False), ("engineer", True)]
    assert ask("Estimator runs", "run", "status", "revision") == [(run.id, "queued", revision)]
    room = reobserve.load(PAPER.parent / "control-room").with_status(["RTU6"], "failed")
    operations.ingest(db, room, "room")
    islands = ask("Observable islands", "island", "first_states", system="room")
    assert len(islands) == 5 and islands[1] == (2, '["angle_6", "injection_6"]')
    classes = ask("Equivalence classes", "class", "states", system="room")
    assert ("flow_10_11", '["flow_10_11", "injection_10"]') in classes
    alone = {site.state: site.restores for site in reobserve.recover(room).substitutes}
    options = ask("Repair options", "state", "restores", system="room")
    assert options and options == [(state, alone.get(state, 0)) for state, _ in options]
    assert not unasked
    near = from_edges("a>b b>c c>d", {"y": "d"})
    near = replace(near, within=1, attributes=replace(near.attributes, priority=np.array([0, 5.0, 1, 2])))
    operations.ingest(db, near, "near")
    assert ask(*uncovered, system="near") == [("b", 5, False, "too far from a sensor")]


def test_the_manual_shows_the_same_recipes():
    page = (Path(__file__).parents[3] / "docs" / "cypher.md").read_text()
    sections = [f"### {each.title}\n\n{each.description}\n\n```cypher\n{each.cypher}\n```\n" for each in cookbook()]
    assert page.partition("\n### ")[2] == "\n".join(sections).removeprefix("### ")
