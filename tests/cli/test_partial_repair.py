"""A repair that wins back only a part, and a plan that is more than the repair."""

import os
import subprocess

import pytest

from reobserve import recover
from reobserve.workflows.reporting.report import incident_report
from reobserve.workflows.systems import operations
from support.command import COMMAND, ROOT, answer, run
from support.neo4j import rows


@pytest.fixture
def mains(db, tmp_path):
    """A main whose only sensor has failed, and two spurs that never had one."""
    (tmp_path / "mains.csv").write_text("source,target\nplant,a\na,b\nb,c\nc,d\nplant,spur1\nplant,spur2\n")
    (tmp_path / "probes.csv").write_text("sensor,state\nS1,d\n")
    source = tmp_path / "mains.csv", "--sensors", tmp_path / "probes.csv"
    run("ingest", *source)
    run("sensor", "mains", "S1", "--status", "failed")
    return source


def at_a_terminal(reply, *arguments):
    typed, terminal = os.openpty()
    os.write(typed, reply.encode())
    try:
        command = [COMMAND, "recover", "mains", *arguments]
        return subprocess.run(command, stdin=terminal, stdout=terminal, stderr=subprocess.PIPE, text=True, timeout=120)
    finally:
        os.close(typed)
        os.close(terminal)


def test_a_terminal_is_asked_before_more_than_the_repair_is_stored(mains):
    def sensors():
        return answer("systems")[0]["sensors"]

    refused = at_a_terminal("n\n", "--apply")
    assert "The repair is 1 sensor" in refused.stderr and "with 3 sensors" in refused.stderr
    assert (refused.returncode, sensors()) == (1, 1)
    assert "Store that plan?" not in at_a_terminal("", "--restore", "--apply").stderr and sensors() == 2
    assert at_a_terminal("y\n", "--apply").returncode == 0 and sensors() == 4


def test_a_script_is_not_asked(mains):
    assert run("recover", "mains", "--apply").err == "" and answer("systems")[0]["sensors"] == 4


def test_a_partial_repair_stays_in_sight_until_the_loss_is_accepted(mains, db):
    run("recover", "mains", "--restore", "--choose", "b", "--apply")
    assert answer("events", "mains")[0]["summary"].endswith("Still lost: c and d.")
    assert answer("events", "mains")[0]["still_lost"] == answer("systems")[0]["still_lost"] == 2
    assert "2 still lost" in run("systems").out
    marked = rows(db, "MATCH (x:State {still_lost: true}) RETURN x.name AS name ORDER BY name")
    assert [row["name"] for row in marked] == answer("analyze", "mains", "--strict")["still_lost"] == ["c", "d"]
    text = run("recover", "mains", "--strict").out
    assert text.startswith("mains: S1 is down and 2 states are still lost.") and "None is needed" not in text
    assert "2 other states were not covered before either" in text
    assert "Add a sensor on d" in text and "--still-lost --apply" in text and "accept mains" in text
    assert answer("recover", "mains")["remainder"]["restore"]["add"] == ["d"]
    stored = operations.pull(db, "mains")
    report = incident_report(recover(stored.system), stored)
    assert "Still lost: c and d." in report and "Add a sensor on d" in report

    assert answer("accept", "mains")["still_lost"] == []
    assert answer("events", "mains")[0]["summary"] == "Accepted the loss of c and d, which S1 covered."
    assert not any(answer("ingest", *mains)["changes"].values())
    assert answer("analyze", "mains")["blind_spots"] == ["c", "d", "spur1", "spur2"]
    assert "nothing in mains is still lost" in run("accept", "mains", code=2).err

    run("sensor", "mains", "S1", "--status", "working")
    assert answer("sensor", "mains", "S1", "--status", "failed")["still_lost"] == ["c", "d"]
    run("recover", "mains", "--still-lost", "--apply")
    assert answer("systems")[0]["still_lost"] == 0 and not rows(db, "MATCH (x:State {still_lost: true}) RETURN x")


def test_the_manuals_query_gives_the_full_substitutes_only(mains, db):
    query = (ROOT / "docs/operations.md").read_text().partition("```cypher")[2].partition("```")[0]
    assert len(rows(db, "MATCH ()-[r:REPLACEABLE_BY]->() RETURN r")) > 1
    assert rows(db, query.replace("'paper'", "'mains'")) == [{"sensor": "S1", "state": "d"}]


def test_huge_priorities_that_are_stored_give_a_result(mains, db):
    rows(db, "MATCH (x:State) SET x.priority = 1e308")
    rows(db, "MATCH (s:System) SET s.coverage = 0.0 / 0.0")
    assert answer("systems")[0]["coverage"] is None
    assert answer("analyze", "mains")["coverage"] == answer("systems")[0]["coverage"] == 0
    assert answer("recover", "mains")["coverage"]["after"] == pytest.approx(5 / 7)
