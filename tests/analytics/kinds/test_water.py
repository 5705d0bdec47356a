"""Water followed in time: against EPANET's own tracer, against trying every plan, and in the user's words."""

import re
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

import reobserve
from reobserve.analytics.covering import relaxation, scenarios
from reobserve.analytics.explanation.verdict import headline, not_checked
from reobserve.analytics.kinds.registry import coverage
from reobserve.analytics.model.names import locate
from reobserve.analytics.structure.arrival import starting_times
from reobserve.benchmarks import water
from support.command import ROOT, answer, run

SAMPLES = ROOT / "tests/samples/water"
# The pump runs until noon. The tank then feeds the town, and the main stands still.
PUMPED = """[JUNCTIONS]
inlet 0 0
main 0 0
town 0 10
[RESERVOIRS]
lake 10
[TANKS]
tower 30 5 0 20 20 0
[PIPES]
p1 inlet main 500 200 100
p2 main tower 500 200 100
p3 tower town 500 200 100
[PUMPS]
pump lake inlet HEAD curve
[CURVES]
curve 20 30
[CONTROLS]
LINK pump CLOSED AT TIME 12
[TIMES]
Duration 24
Start ClockTime 12 am
[OPTIONS]
Units LPS
"""


@pytest.fixture
def pumped(tmp_path):
    (tmp_path / "pumped.inp").write_text(PUMPED)
    (tmp_path / "cl.csv").write_text("sensor,state\nCL-town,town\nCL-inlet,inlet\n")
    return tmp_path / "pumped.inp", "--sensors", tmp_path / "cl.csv", "--within", "2h"


@pytest.fixture
def c_town(field):
    return field / "real/C-Town.inp", "--sensors", SAMPLES / "ctown-cl.csv", "--within", "6h"


@pytest.mark.slow
def test_coverage_and_the_worst_failure_are_those_of_the_tracer():
    system = reobserve.load("wntr:Net3", within="6h")
    error, found = water.agreement(system, water.truth("wntr:Net3", system, starting_times(system.cycle)), sets=50)
    assert error < 1.5 and found >= 90


def test_a_tank_passes_a_change_on_at_once_and_a_standing_pump_does_not(pumped):
    found = answer("analyze", *pumped)
    assert found["seen_share"] == {"lake": 13 / 24, "main": 13 / 24, "town": 1, "inlet": 1, "tower": 1}
    assert found["coverage"] == pytest.approx(np.mean(list(found["seen_share"].values()))) and not found["blind_spots"]
    assert found["worst_hour"] == {"start": "12:00", "coverage": 0.6}
    said = run("analyze", *pumped).out
    assert "82% covered within 2 h, with no blind spot." in said and "starts at 12:00: 60%" in said


def test_a_failure_that_costs_only_hours_is_ranked_and_told(pumped):
    system = reobserve.load("wntr:Net3", within="6h")
    system = reobserve.apply_plan(system, reobserve.place(system, budget=12).plan)
    table = reobserve.single_failures(system, accuracy=False)
    left = [reobserve.analyze(system.with_status([row.sensor], "failed")) for row in table.failures]
    assert [row.coverage for row in table.failures] == pytest.approx(sorted(each.coverage for each in left))
    assert [row.lost for row in table.failures] == [len(each.newly_lost) for each in left]
    quiet = next(each for each in left if not each.newly_lost)
    assert quiet.coverage < table.coverage and "seen at fewer hours" in headline(quiet)


def test_c_towns_worst_failures_are_its_tanks(c_town):
    table = answer("failures", *c_town, "--no-accuracy")
    cost = {row["sensor"]: 100 * (table["coverage"] - row["coverage"]) for row in table["failures"]}
    assert 0.39 < table["coverage"] < 0.44 and list(cost)[:3] == ["CL-T5", "CL-T4", "CL-T7"]
    assert cost["CL-T5"] == pytest.approx(5, abs=1) and cost["CL-S2"] < 0.25


@pytest.mark.slow
def test_a_repair_that_leaves_a_tank_poorly_known_says_so(c_town):
    said = run("recover", *c_town, "--fail", "CL-T4").out
    assert "T4 is known to ±0.214 mg/L" in said and "So a change at T4 would be seen again, but its value" in said
    assert "25 junctions and 1 tank are newly lost" in said and "Add an analyser on" in said


@pytest.mark.parametrize(("file", "unseen"), [("through_reservoir", ["R", "J1"]), ("setpoint", ["R", "J1"])])
@pytest.mark.parametrize("limit", [(), ("--within", "12h")])
def test_nothing_is_seen_through_a_reservoir_or_a_set_point(file, unseen, limit):
    found = answer("analyze", SAMPLES / f"{file}.inp", "--sensors", SAMPLES / "j3.csv", *limit)
    assert found["blind_spots"] == unseen and not found["observable"]


def test_a_mixing_model_and_a_snapshot_are_named(pumped):
    pumped[0].write_text(PUMPED + "[MIXING]\ntower FIFO\n")
    assert "[MIXING] gives tower the model FIFO" in run("analyze", *pumped).err
    pumped[0].write_text(PUMPED.replace("Duration 24", "Duration 0"))
    assert "The file is one snapshot" in run("analyze", *pumped).out


def test_hand_samples_keep_within_the_limit(c_town):
    system = reobserve.load(c_town[0], sensors=c_town[2], within="6h")
    found = reobserve.recover(system, ["CL-T5"], accuracy=False)
    samples, now = found.hand_samples, coverage(found.system)
    sooner = coverage(replace(system, within=system.within - samples["every"])).nearness
    watched = now.mostly(now.seen | sooner.near(locate(system.states, samples["places"], "state")))
    assert samples["watches"] == watched[locate(system.states, found.newly_lost, "state")].sum() > 20
    assert 1 <= len(samples["places"]) <= 3 and 0 < samples["every"] <= 3 * 3600
    elsewhere = reobserve.recover(system, ["CL-T5"], forbidden=samples["places"], accuracy=False).hand_samples
    assert not set(elsewhere["places"]) & set(samples["places"])
    assert reobserve.recover(system, ["CL-S2"], accuracy=False).hand_samples is None


@pytest.mark.parametrize("costly", [False, True])
def test_plans_are_the_best_of_all(costly, monkeypatch):
    monkeypatch.setattr(relaxation, "_FEW_SITES", 0)
    monkeypatch.setattr(scenarios, "_FEW_STATES", 2)
    system = reobserve.load("epanet:Net1", within="3h")
    now, costs = coverage(system), {state: 1 + costly * (at % 3) for at, state in enumerate(system.states)}
    plans = [np.array(plan, dtype=np.int32) for size in range(12) for plan in combinations(range(11), size)]
    price = np.array([sum(costs[system.states[at]] for at in plan) for plan in plans])
    share = np.array([now.share_with(plan) for plan in plans])
    for budget in (1, 3, 5):
        found = reobserve.place(system, budget=budget, costs=costs)
        assert found.proven_best and found.coverage.after == pytest.approx(share[price <= budget].max())
    for cover, enough in ((0.8, share >= 0.8), (None, [now.covered_with(plan).all() for plan in plans])):
        found = reobserve.place(system, cover=cover, costs=costs)
        assert found.proven_minimal and found.plan.cost == price[enough].min()


def test_the_hours_survive_storing_and_every_export(pumped, db, tmp_path):
    expected = answer("analyze", *pumped)["seen_share"]
    run("ingest", *pumped, "--system", "pumped")
    files = [tmp_path / name for name in ("tables", "a.xlsx", "a.graphml", "a.mtx")]
    for file in files:
        run("export", "pumped", file)
    assert [answer("analyze", source)["seen_share"] for source in ("pumped", *files)] == [expected] * 5
    stored = reobserve.query("MATCH (x:State) RETURN x.name AS name, x.seen_share AS seen")
    assert {row["name"]: row["seen"] for row in stored} == expected
    # The states of an earlier export do not bring back its flows.
    pumped[0].write_text(PUMPED.replace("AT TIME 12", "AT TIME 6"))
    changed = answer("analyze", *pumped, "--states", files[0] / "states.csv")
    assert changed["seen_share"]["main"] == 7 / 24 and changed["blind_spots"] == ["lake", "main"]
    run("ingest", *pumped, "--system", "pumped")
    assert answer("analyze", "pumped")["seen_share"] == changed["seen_share"]


@pytest.mark.parametrize("text", ["soon", "[1]", '{"main":"AA"}', '{"main":""}', '{"main":"ALw="}', '{"main":3}'])
def test_damaged_delays_are_refused(pumped, text):
    system = reobserve.load(pumped[0], sensors=pumped[2], within="2h")
    damaged = replace(system, attributes=replace(system.attributes, inflow_delays=(text,) * 5))
    with pytest.raises(reobserve.InputError, match="Load the EPANET file again"):
        reobserve.analyze(damaged)


def test_a_model_of_an_earlier_release_says_how_to_get_the_better_one(pumped):
    system = reobserve.load(pumped[0], sensors=pumped[2], within="2h")
    assert not_checked(reobserve.analyze(system)) == ()
    old = reobserve.analyze(replace(system, domain=None))
    assert old.coverage == 1 and "Load its EPANET file again" in not_checked(old)[0]


@pytest.mark.parametrize(
    "command", [("analyze",), ("failures",), ("place", "--budget", "2"), ("recover", "--offline", "CL-town")]
)
def test_water_answers_keep_to_the_users_words_unless_asked(pumped, command):
    jargon = re.compile(r"SCC|α|β|splits|prediction|hub|\bstates?\b|[Ss]ensor(?! noise)")
    assert not jargon.search(run(command[0], *pumped, *command[1:]).out)
    if command[0] in ("analyze", "failures"):
        assert re.search("SCC|network splits", run(command[0], *pumped, "--verbose").out)


def test_a_grid_speaks_of_buses_and_pmus():
    said = run("recover", ROOT / "examples/case118", "--fail", "PMU-12", "--no-accuracy").out
    assert "PMU-12 is down and 3 buses are newly lost. Coverage within 1 branch fell" in said
    assert "Buses 2, 7 and 117 are no longer next to a PMU." in said and "Or mend the PMU on bus 12" in said
    assert "prediction" not in said
