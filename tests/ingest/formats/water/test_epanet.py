"""EPANET networks as the water-quality model."""

import math
import re
import tempfile

import pytest

from reobserve.analytics.analysis import analyze
from reobserve.analytics.errors import InputError
from reobserve.analytics.execution import Execution
from reobserve.disk import Cache
from reobserve.ingest import isolation
from reobserve.ingest.formats.packaged import resolve
from reobserve.ingest.formats.water import run
from reobserve.ingest.reader import ReadOptions, read_system
from support.reading import SAMPLES, delays, edges
from support.stored import plain

NETWORK = """[TITLE]
Réseau
[JUNCTIONS]
007 0 10
end 0 5
[RESERVOIRS]
lake 50
[PIPES]
p1 lake 007 1000 200 100
p2 end 007 500 200 100
[COORDINATES]
007 1.5 2
[OPTIONS]
Units LPS
Hydraulics SAVE {0}
[REPORT]
File {0}
[END]
"""
FIGURES = {"Net3": (97, 43, 11), "ky4": (964, 959, 268)}
SMALL = SAMPLES / "water"
BASE = (SMALL / "ok-base.inp").read_text()
TREE = {("SRC", "A"), ("A", "B"), ("A", "C")}
REVERSING = {("WEST", "A"), ("A", "B"), ("B", "A"), ("EAST", "B")}
PACKAGED = [
    f"{prefix}:{path.stem}"
    for prefix, sample in (("wntr", "Net3"), ("epanet", "L-TOWN"))
    for path in sorted(resolve(f"{prefix}:{sample}").parent.rglob("*.inp"))
    if path.stem != "Net1broken"
]


def small(name, **options):
    return read_system(SMALL / f"{name}.inp", ReadOptions(**options))


@pytest.fixture(scope="module")
def base():
    return small("ok-base")


@pytest.fixture
def home(tmp_path_factory, monkeypatch):
    """Where no hydraulics are kept yet."""
    monkeypatch.setenv("REOBSERVE_HOME", str(folder := tmp_path_factory.mktemp("home")))
    return folder


def flows(system):
    return {edge for edge in edges(system) if edge[0] != edge[1]}


def said(system):
    return " ".join(system.notes + system.assumptions)


def decay(system):
    """What each node loses beyond its through-flow, per day."""
    return dict(zip(system.states, -system.A.sum(axis=1) * 86_400, strict=True))


def test_a_small_network_by_hand_and_nothing_left_behind(files, monkeypatch):
    monkeypatch.chdir(files.folder)
    system = files.read(NETWORK.format(files.folder / "saved.hyd").encode("cp1252"), "small.inp")
    area, decay = math.pi * 0.1**2, 0.5 / 86_400
    first, second = 0.015 / (750 * area), 0.005 / (250 * area)
    loops = {("lake", "lake"): -decay, ("007", "007"): -first - decay, ("end", "end"): -second - decay}
    assert edges(system) == pytest.approx({("lake", "007"): first, ("007", "end"): second, **loops}, rel=1e-4)
    assert (system.attributes.x[0], system.attributes.y[0], system.continuous, system.dt) == (1.5, 2, True, 300)
    assert "decay of 0.5 a day is assumed" in " ".join(system.assumptions)
    assert [path.name for path in files.folder.iterdir()] == ["small.inp"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("saved-by-epanet23", "empty-leakage", "units-cms", "chemical-unit", "backdrop-spanish", "segments"),
        *("nul-padding", "default-pattern", "clocktime-sec", "tank-as-reservoir"),
    ],
)
def test_every_way_to_write_one_network(name, base):
    assert edges(small(name)) == pytest.approx(edges(base), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("ok-base", TREE), ("no-units", TREE), ("pcv-valve", TREE | {("C", "D")}), ("no-junctions", {("SRC", "T")})],
)
def test_edges_follow_the_flow_of_a_snapshot(name, expected):
    system = small(name)
    assert flows(system) == expected and "single snapshot" in said(system)


def test_feet_and_gallons():
    assert edges(small("no-units"))["SRC", "A"] == pytest.approx(6 * 231 / 60 / (math.pi * 34 * 1200), rel=1e-4)


@pytest.mark.parametrize("name", ["ok-duration-24h", "duration-days", "report-step"])
def test_a_reversal_counts_whatever_is_reported(name):
    system = small(name, sensors=SMALL / "at-B.csv")
    assert flows(system) == REVERSING and analyze(system).observable and "snapshot" not in said(system)


def test_flows_are_weighted_by_time(files, home):
    """A control cuts one step short, and A draws its 1 L/s from the west for 20 of 120 minutes."""
    text = (
        "[JUNCTIONS]\nA 0 1\n[RESERVOIRS]\nW 90\nE 50\n[PIPES]\nw W A 200 100 120\ne E A 200 100 120 0 CV\n"
        "[CONTROLS]\nLINK w CLOSED AT TIME 0:20\n[TIMES]\nDuration 2:00\n[OPTIONS]\nUnits LPS\n"
    )
    heard, rate = [], 1e-3 / (math.pi * 0.05**2 * 200)
    found = edges(read_system(files.write("a.inp", text), execution=Execution(lambda done, _: heard.append(done))))
    assert (found["W", "A"], found["E", "A"]) == pytest.approx((rate / 6, rate * 5 / 6), rel=1e-3)
    assert heard == [0.16, 0.5, 1]


@pytest.mark.parametrize(
    ("name", "rate", "words"),
    [
        ("decay-per-pipe", 3, "3 a day is taken from the file"),
        ("decay-zero", 0, "Fluoride does not decay"),
        ("decay-order0", 0.5, "order 0 are not modelled"),
        ("saved-by-epanet23", 0.5, "is 0, but it names no chemical"),
    ],
)
def test_decay(name, rate, words):
    system = small(name)
    assert list(decay(system).values()) == pytest.approx([rate] * 4, abs=1e-6)
    assert words in said(system) and "a day is assumed" not in said(system)


def test_a_tank_has_its_own_decay(files):
    reactions = "[REACTIONS]\nGlobal Bulk -1\nTank T -4\nWall p1 -1"
    text = (SMALL / "no-junctions.inp").read_text().replace("[END]", reactions)
    system, tank, pipe = files.read(text, "a.inp"), 25 * 2, 0.075**2 * 100
    assert decay(system)["T"] == pytest.approx((4 * tank + pipe) / (tank + pipe), rel=1e-4)
    assert "wall reactions are not modelled" in said(system)


def test_where_no_water_moves_nothing_matters(files):
    system = small("stagnant-stubs")
    assert system.states == ("A", "B", "H1", "H2", "SRC") and "no water moves at H1 and H2" in said(system)
    assert system.attributes.priority.tolist() == [1, 1, 0, 0, 1] and set(system.attributes.unit) == {"mg/L"}
    assert system.with_priority("demand").attributes.priority.tolist() == pytest.approx([1, 2, 0, 0, 0])
    assert small("disconnected").attributes.demand.tolist() == pytest.approx([1, 2, 0, 0], abs=1e-4)


def test_delays_are_travel_times(files):
    found, area = delays(small("pcv-valve")), math.pi * 0.05**2
    assert (found["A", "B"], found["A", "C"], found["C", "D"]) == pytest.approx(
        (200 * area / 0.002, 200 * area / 0.004, 0), rel=1e-4
    )
    tank = "[JUNCTIONS]\nA 0 -5\n[TANKS]\nT 0 2 0 5 10 0\n[PIPES]\np A T 200 100 120\n[OPTIONS]\nUnits LPS"
    assert delays(files.read(tank, "a.inp"))["A", "T"] == pytest.approx(200 * area / 0.005, rel=1e-4)


def test_warnings_become_notes():
    assert "node C is cut off" in said(small("disconnected"))


def test_a_run_that_halts_is_used_as_far_as_it_got(files):
    text = (SMALL / "ok-duration-24h.inp").read_text().replace("0.9 1.1 1.1 0.9", "1.1 0.9").replace("[END]", "")
    system = files.read(text + "Trials 4\nUnbalanced Stop\n", "a.inp")
    assert "halted after 6 of its 24 h" in said(system) and flows(system) == {("EAST", "B"), ("B", "A")}
    assert "Raise Trials" in files.refusal(text + "Trials 1\nUnbalanced Stop\n", "a.inp")


def test_names_keep_their_bytes_and_comments_may_hold_any(files):
    name = "Château-d" + "e" * 21 + "é"
    text = BASE.replace("SRC", name).encode("cp1252") + b"\0"
    assert name in files.read(b"; " + "Zürich".encode() + b"\n" + text, "a.inp").states
    assert "Süd" in files.read(BASE.replace("SRC", "Süd").encode("utf-16"), "a.inp").states


def test_a_file_that_the_network_names_is_not_read(files):
    assert flows(files.read(BASE.replace("[END]", '"HYDRAULICS" USE absent.hyd'), "a.inp")) == TREE


def test_an_older_library_gives_the_same_model(monkeypatch):
    expected, libraries = edges(small("report-step")), run._libraries()
    monkeypatch.setattr(run, "_libraries", lambda: ["absent", libraries[-1]])
    assert "wntr" in libraries[-1] and edges(small("report-step")) == pytest.approx(expected, rel=1e-3)


ENDLESS = BASE.replace("[END]", "[TIMES]\nDuration 100000:00\nHydraulic Timestep 0:01\n[END]")


def test_the_run_is_limited(files, monkeypatch, home):
    monkeypatch.setattr(isolation, "MAX_READ_SECONDS", 0.01)
    assert "Shorten its DURATION" in files.refusal(ENDLESS, "a.inp")


def test_a_cancelled_run_leaves_no_file_and_the_next_is_read(files, monkeypatch, home):
    def cancel(done, message):
        raise BrokenPipeError(message)

    monkeypatch.setattr(tempfile, "tempdir", str(home))
    with pytest.raises(BrokenPipeError, match=r"Solving the hydraulics of report-step\.inp"):
        read_system(SMALL / "report-step.inp", execution=Execution(cancel))
    assert not list(home.iterdir()) and flows(small("ok-base")) == TREE


def test_hydraulics_are_kept_by_content_and_may_be_damaged_or_deleted(files, home, monkeypatch):
    text, solve, solves = (SMALL / "disconnected.inp").read_text(), run._solve, []
    monkeypatch.setattr(run, "_solve", lambda *arguments: solves.append(1) or solve(*arguments))
    first = files.read(text, "a.inp")
    assert plain(files.read(text.replace("\n", " ; a remark\n"), "a.inp")) == plain(first) and len(solves) == 1
    assert "b.inp: EPANET warns: node C is cut off" in said(files.read(text, "b.inp")) and len(solves) == 1
    (file,) = (home / "hydraulics").iterdir()
    file.write_bytes(file.read_bytes()[:-200])
    assert plain(files.read(text, "a.inp")) == plain(first) and len(solves) == 2
    monkeypatch.setattr(run, "_RUNS", Cache("hydraulics", most_files=1))
    assert edges(files.read(BASE, "a.inp")) != edges(first) and len(solves) == 3
    assert len(list(file.parent.iterdir())) == 1 and not file.exists()
    monkeypatch.setenv("REOBSERVE_HOME", str(files.folder / "a.inp"))
    assert plain(files.read(text, "a.inp")) == plain(first)


@pytest.mark.slow
@pytest.mark.parametrize("name", PACKAGED)
def test_every_packaged_network_has_all_its_nodes(name):
    text = re.sub(r";.*", "", resolve(name).read_text("latin-1"))
    tables = re.findall(r"(?is)\[(?:JUNCTIONS|RESERVOIRS|TANKS)\]([^[]*)", text)
    system = read_system(name)
    assert len(system.states) == sum(bool(line.strip()) for table in tables for line in table.splitlines())
    assert system.has_weights
    if figures := FIGURES.get(system.name):
        found = analyze(system).to_dict()
        assert (found["states"], found["sccs"], found["parent_sccs"]) == figures


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NETWORK[:100], "cut off"),
        (NETWORK.replace("p2 end", "p2 nowhere"), "line 10: EPANET cannot run it: Error 203: undefined node nowhere"),
        (BASE.replace("C 10 3", "C 10 3\nlone 10 1"), "lone"),
        (BASE.replace("[END]", "Pattern " + "x" * 2000), "line 13: EPANET reads lines of up to"),
        ("[END]", "not enough nodes"),
        ("[RESERVOIRS]\nR 10\nS 5\n[END]", "it has no pipes"),
    ],
    ids=range(6),
)
def test_refusals(files, text, message):
    assert message in files.refusal(text, "small.inp")


@pytest.mark.parametrize("sensors", ["pressure-sensors", "flow-meter"])
def test_gauges_and_meters_say_nothing_of_quality(sensors):
    with pytest.raises(InputError, match=r"no water-quality sensor\. Give --time static"):
        small("ok-base", sensors=SMALL / f"{sensors}.csv", time="continuous")


def test_a_gauge_is_known_by_its_unit(files):
    system = files.read(BASE, "a.inp", sensors="sensor,state,unit\nS,A,mg/L\nP,B,bar\n", time="continuous")
    assert system.sensors.names == ("S",)


def test_a_chlorine_level_is_a_concentration(files):
    assert len(files.read(BASE, "a.inp", sensors="sensor,state,type\nS,B,Chlorine level\n").sensors) == 1
