"""Later code keeps what each release answered, exported and stored. `support/release.py` recorded it."""

import inspect
import json
import shutil
from dataclasses import fields
from itertools import groupby
from operator import itemgetter
from pathlib import Path

import pytest

import reobserve
from reobserve.analytics.accuracy.comparison import Comparison
from reobserve.analytics.repair.plan import reading_noise
from reobserve.store.schema.version import FORMAT
from reobserve.workflows.database import connect
from support import release
from support.command import run
from support.neo4j import rows
from support.stored import plain

RECORDED = Path(__file__).parent
PAPER = ("paper", "plant")
VERSIONS = ("0.1", "0.2")
each_release = pytest.mark.parametrize("version", VERSIONS)
# These differ from run to run, or are sentences for people. They keep their type.
VARYING = {"at", "actor", "changed_at", "synced_at", "since", "id", "worker", "seconds", "started_at", "finished_at"}
PROSE = {"why", "warnings", "notes", "assumptions", "summary", "improvements", "message", "verdict"}
PROSE |= {"restore_warnings", "unchecked"}
# Still 1,000 trials wherever there is an exact curve, and fewer on larger systems.
NEW_DEFAULTS = {("simulate", "trials"): "None"}


def recorded(version, name):
    return json.loads((RECORDED / version / f"{name}.json").read_text())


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
    if old["command"] == "place paper --robust":
        # The released ring of links split when a node went offline. It stays, with the links that prevent that.
        ring, plan = old["answer"]["plan"]["share_prediction"], new["answer"]["plan"]
        plan["share_prediction"] = plan["share_prediction"][: len(ring)]
    for answer in (old["answer"], new["answer"]):
        if isinstance(answer, dict) and answer.get("system") in (*PAPER, "water") and "substitutes" in answer:
            # Sites that win back the same at the same cost are now ordered by a measure that has no units.
            ties = groupby(answer["substitutes"], itemgetter("restores", "share", "cost"))
            answer["substitutes"] = [site for _, tie in ties for site in sorted(tie, key=itemgetter("state"))]
    assert list(departures(old, new)) == [], old["command"]


@pytest.fixture
def released_ties(monkeypatch):
    """Two ties moved, both on the paper's system, where the releases chose by the trace of the error, which has units.

    With them put back, all that follows from those repairs can still be compared.
    """
    today = Comparison.of_sites

    def by_trace(self, sites, *others):
        now = self.loss.now
        if now.system.name in PAPER and len(self.loss.newly_lost) and self.loss.missing.sum() == 1:
            return -self.errors(sites, reading_noise(now.system, None))[0]
        return today(self, sites, *others)

    monkeypatch.setattr(Comparison, "of_sites", by_trace)


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(release.INPUTS, tmp_path / "inputs"))


def test_the_comparison_allows_new_keys_and_nothing_else():
    old = {"plan": {"add": ["x1"], "cost": 1.0}, "why": "because"}
    assert not list(departures(old, {"plan": {"add": ["x1"], "cost": 1.0, "new": 1}, "why": "since"}))
    assert len(list(departures(old, {"plan": {"add": ["x1", "x2"], "cost": 1.01}}))) == 3


@pytest.mark.parametrize(
    "old",
    [pytest.param(old, id=f"{each} {old['command']}") for each in VERSIONS for old in recorded(each, "files")],
)
def test_a_command_on_files_answers_as_it_did(old, inputs, released_ties):
    if old["command"].startswith("estimate fitted"):
        release.answer("fit healthy.csv fitted --input heater")
    assert_answers(old)


@each_release
def test_the_commands_on_a_database_answer_as_they_did(version, db, inputs, released_ties):
    for old in recorded(version, "database"):
        assert_answers(old)


@pytest.mark.parametrize("command", ["recover paper --fail beta2", "recover paper --offline beta1 --reuse-sites"])
def test_where_a_tie_moved_the_repair_is_the_released_first_substitute(command, inputs):
    (old,) = [each["answer"] for each in recorded("0.2", "files") if each["command"] == command]
    new = release.answer(command)["answer"]
    assert not list(departures(old["substitutes"], new["substitutes"]))
    assert new["plan"]["add"] == [old["substitutes"][0]["state"]] != old["plan"]["add"]


@each_release
def test_signatures_only_grow(version):
    for name, old in recorded(version, "interface")["signatures"].items():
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


@each_release
def test_results_keep_their_attributes_and_their_order(version):
    system = reobserve.load(release.INPUTS / "paper")
    results = release.results(system, reobserve.recover(system, ["beta2"]))
    for path, old in recorded(version, "interface")["classes"].items():
        value = eval(path, results)
        names = [field.name for field in fields(value) if not field.name.startswith("_")]
        assert names[: len(old["fields"])] == old["fields"], path
        assert [member for member in old["members"] if not hasattr(value, member)] == [], path


@each_release
def test_every_command_keeps_its_flags(version):
    now = release.commands()
    assert {
        name: set(flags) - set(now[name])
        for name, flags in recorded(version, "interface")["commands"].items()
        if not set(flags) <= set(now[name])
    } == {}


def test_a_reader_written_for_the_release_still_runs():
    from reobserve.ingest.options import Model, ReadOptions
    from reobserve.ingest.source import Source, open_source

    def read(source: Source, options: ReadOptions) -> Model:
        return Model(reobserve.System.from_matrices([[digit == "1" for digit in row] for row in source.text.split()]))

    assert read(open_source(b"01\n10\n", "a sample"), ReadOptions()).system.A.nnz == 2
    assert ReadOptions(None, None, None, "edges", True, "discrete", 2.0, 3.0, 4.0, 5.0, 6.0, "n").damping == 6


@each_release
@pytest.mark.parametrize("name", release.EXPORTS)
def test_an_exported_file_opens_whole(version, name, tmp_path):
    exports = RECORDED / version / "exports"
    system = reobserve.load(exports / name)
    assert plain(system) | {"notes": ()} == plain(reobserve.load(exports / "tables")) | {"notes": ()}
    assert dict(zip(system.sensors.names, system.sensors.replaces, strict=True))["S-x4"] == "beta2"
    assert system.sensors.status.tolist() == ["working", "working", "working", "offline"]
    assert_exports_again(system, exports / "tables", tmp_path)


@pytest.mark.parametrize("name", ["pipeline", "water", "fitted"])
def test_the_fields_of_format_2_open_whole(name, tmp_path):
    folder = RECORDED / "0.2" / "exports" / name
    assert_exports_again(reobserve.load(folder), folder, tmp_path)


def assert_exports_again(system, folder, scratch):
    def lines(files):
        return {file.name: sorted(file.read_text().splitlines()) for file in files}

    assert lines(reobserve.export(system, scratch / "again")) == lines(folder.iterdir())


# The analyst used names that reobserve has since taken. Theirs are renamed, and one event says so.
ANALYSTS = {
    "0.1": (
        """MATCH (s:System {name: 'plant'})-[:HAS_STATE]->(x:Audited)-[r:INFLUENCES]->({name: 'x2'}),
            (s)-[:HAS_SENSOR]->(y {name: 'beta1'}), (x)-[d:DRIVES]->(:Pump)
        RETURN [x.owner, x.analyst_priority, y.analyst_unit, r.analyst_delay, s.analyst_within, d.gain] AS kept""",
        ["north", "high", "bar", 3, "site A", 2],
        "priority to analyst_priority",
    ),
    "0.2": (
        """MATCH (s:System {name: 'plant'})-[:HAS_STATE]->(x:Audited)-[r:INFLUENCES]->({name: 'x2'}),
            (s)-[:HAS_SENSOR]->(y {name: 'beta1'}), (s)-[h:HAS_BALANCE|ANALYST_HAS_BALANCE]->(:Balance)
        RETURN [x.owner, coalesce(x.analyst_island, x.island), y.type, coalesce(r.analyst_delays, r.delays),
            coalesce(s.analyst_leak, s.leak), coalesce(s.analyst_still_lost, s.still_lost), h.year] AS kept""",
        ["north", "Wight", "PT100", "long", "none so far", "keys", 2],
        "",
    ),
}


@pytest.mark.restarts
@each_release
def test_a_backup_opens_whole(version, neo4j_server, inputs):
    run("db", "restore", RECORDED / version / "backup.zip")
    backup, (query, kept, renamed) = recorded(version, "backup"), ANALYSTS[version]
    with connect() as db:
        assert rows(db, "MATCH (d:ReobserveDatabase) RETURN d.format AS format") == [{"format": FORMAT}]
        assert rows(db, query) == [{"kept": kept}]
        events = rows(db, "MATCH (e:Event {kind: 'upgrade'}) WITH e, e.summary AS text DETACH DELETE e RETURN text")
        assert renamed in "".join(event["text"] for event in events) and len(events) <= 1
        for old in backup["answers"]:
            assert_answers(old)
        release.work()
        assert_answers(backup["computed"])
        assert rows(db, query) == [{"kept": kept}]
