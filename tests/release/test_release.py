"""Later code keeps what version 0.1.0 answered, exported and stored. `support/release.py` recorded it."""

import inspect
import json
import shutil
from dataclasses import fields
from pathlib import Path

import pytest

import reobserve
from reobserve.store.schema.version import FORMAT
from reobserve.workflows.database import connect
from support import release
from support.command import run
from support.neo4j import rows
from support.stored import plain

RECORDED = Path(__file__).parent / "0.1"
# These differ from run to run, or are sentences for people. They keep their type.
VARYING = {"at", "actor", "changed_at", "synced_at", "since", "id", "worker", "seconds", "started_at", "finished_at"}
PROSE = {"why", "warnings", "notes", "assumptions", "summary", "improvements", "message", "verdict"}
# Still 1,000 trials wherever there is an exact curve, and fewer on larger systems.
NEW_DEFAULTS = {("simulate", "trials"): "None"}


def recorded(name):
    return json.loads((RECORDED / f"{name}.json").read_text())


def departures(old, new, path=""):
    """Where an answer breaks with the released one. It may have more keys."""
    key = path.rpartition(".")[2]
    if key in VARYING | PROSE:
        if type(old) is not type(new):
            yield f"{path}: {old!r} became {new!r}"
    elif isinstance(old, dict) and isinstance(new, dict):
        for name in old:
            yield from departures(old[name], new[name], f"{path}.{name}") if name in new else [f"{path}.{name} is gone"]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for at, (before, after) in enumerate(zip(old, new, strict=True)):
            yield from departures(before, after, f"{path}[{at}]")
    elif new != (pytest.approx(old, rel=1e-4, abs=1e-9) if isinstance(old, float) else old):
        yield f"{path}: {old!r} became {new!r}"


def assert_answers(old):
    new = release.answer(old["command"])
    if "--robust" in old["command"]:
        # The released ring of links split when a node went offline. It stays, with the links that prevent that.
        ring, plan = old["answer"]["plan"]["share_prediction"], new["answer"]["plan"]
        plan["share_prediction"] = plan["share_prediction"][: len(ring)]
    assert list(departures(old, new)) == [], old["command"]


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(release.INPUTS, tmp_path / "inputs"))


def test_the_comparison_allows_new_keys_and_nothing_else():
    old = {"plan": {"add": ["x1"], "cost": 1.0}, "why": "because"}
    assert not list(departures(old, {"plan": {"add": ["x1"], "cost": 1.0, "new": 1}, "why": "since"}))
    assert len(list(departures(old, {"plan": {"add": ["x1", "x2"], "cost": 1.01}}))) == 3


@pytest.mark.parametrize("old", recorded("files"), ids=lambda old: old["command"])
def test_a_command_on_files_answers_as_it_did(old, inputs):
    assert_answers(old)


def test_the_commands_on_a_database_answer_as_they_did(db, inputs):
    for old in recorded("database"):
        assert_answers(old)


def test_signatures_only_grow():
    for name, old in recorded("interface")["signatures"].items():
        function = reobserve
        for part in name.split("."):
            function = getattr(function, part)
        new = release.parameters(function)
        old = [[*each[:2], NEW_DEFAULTS.get((name, each[0]), each[2])] for each in old]
        assert [each for each in old if each not in new] == [], name
        positional = [[each for each in side if each[1].startswith("POSITIONAL")] for side in (old, new)]
        assert positional[1][: len(positional[0])] == positional[0], name
        assert all(default is not None for *each, default in new if [*each, default] not in old), name
        assert inspect.getdoc(function)


def test_results_keep_their_attributes_and_their_order():
    system = reobserve.load(release.INPUTS / "paper")
    results = release.results(system, reobserve.recover(system, ["beta2"]))
    for path, old in recorded("interface")["classes"].items():
        value = eval(path, results)
        names = [field.name for field in fields(value) if not field.name.startswith("_")]
        assert names[: len(old["fields"])] == old["fields"], path
        assert [member for member in old["members"] if not hasattr(value, member)] == [], path


def test_every_command_keeps_its_flags():
    now = release.commands()
    assert {
        name: set(flags) - set(now[name])
        for name, flags in recorded("interface")["commands"].items()
        if not set(flags) <= set(now[name])
    } == {}


def test_a_reader_written_for_the_release_still_runs():
    from reobserve.ingest.options import Model, ReadOptions
    from reobserve.ingest.source import Source, open_source

    def read(source: Source, options: ReadOptions) -> Model:
        return Model(reobserve.System.from_matrices([[digit == "1" for digit in row] for row in source.text.split()]))

    assert read(open_source(b"01\n10\n", "a sample"), ReadOptions()).system.A.nnz == 2
    assert ReadOptions(None, None, None, "edges", True, "discrete", 2.0, 3.0, 4.0, 5.0, 6.0, "n").damping == 6


@pytest.mark.parametrize("name", release.EXPORTS)
def test_an_exported_file_opens_whole(name, tmp_path):
    system = reobserve.load(RECORDED / "exports" / name)
    assert plain(system) | {"notes": ()} == plain(reobserve.load(RECORDED / "exports" / "tables")) | {"notes": ()}
    assert dict(zip(system.sensors.names, system.sensors.replaces, strict=True))["S-x4"] == "beta2"
    assert system.sensors.status.tolist() == ["working", "working", "working", "offline"]
    for file in reobserve.export(system, tmp_path / "again"):
        old = (RECORDED / "exports" / "tables" / file.name).read_text()
        assert sorted(file.read_text().splitlines()) == sorted(old.splitlines())


@pytest.mark.restarts
def test_a_backup_opens_whole(neo4j_server, inputs):
    run("db", "restore", RECORDED / "backup.zip")
    backup = recorded("backup")
    with connect() as db:
        assert rows(db, "MATCH (d:ReobserveDatabase) RETURN d.format AS format") == [{"format": FORMAT}]
        # The analyst used names that reobserve has since taken. Theirs are renamed, and one event says so.
        query = """MATCH (s:System {name: 'plant'})-[:HAS_STATE]->(x:Audited)-[r:INFLUENCES]->({name: 'x2'}),
                (s)-[:HAS_SENSOR]->(y {name: 'beta1'}), (x)-[d:DRIVES]->(:Pump)
            RETURN [x.owner, x.analyst_priority, y.analyst_unit, r.analyst_delay, s.analyst_within, d.gain] AS kept"""
        assert rows(db, query) == [{"kept": ["north", "high", "bar", 3, "site A", 2]}]
        (event,) = rows(db, "MATCH (e:Event {kind: 'upgrade'}) WITH e, e.summary AS text DETACH DELETE e RETURN text")
        assert "priority to analyst_priority" in event["text"]
        for old in backup["answers"]:
            assert_answers(old)
        release.work()
        assert_answers(backup["computed"])
        assert rows(db, query) == [{"kept": ["north", "high", "bar", 3, "site A", 2]}]
