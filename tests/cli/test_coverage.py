"""Systems with too few sensors, or with modes that structure cannot see, as a user meets them."""

import pytest

import reobserve
from support.command import PAPER, answer, run
from support.neo4j import rows


@pytest.fixture
def town(field):
    return field / "real/L-TOWN.inp", "--sensors", field / "real/L-TOWN-sites.csv"


@pytest.fixture
def models(field, monkeypatch):
    monkeypatch.chdir(field / "models")


def test_an_incident_in_a_real_town(town, db):
    supposed = answer("recover", *town, "--fail", "P-n1")
    assert len(supposed["newly_lost"]) == 24 and supposed["restore"]["add"] == ["n1"]
    # Water moves at all of its 785 nodes but one.
    assert supposed["coverage"] == pytest.approx({"before": 727 / 784, "now": 703 / 784, "after": 727 / 784})
    run("ingest", *town, "--system", "town")
    run("analyze", "town", "--check", code=3)
    assert run("analyze", "town", "--check", "--strict").out.startswith("town: 93% covered: 57 of 785 nodes are blind")
    harmless = answer("recover", "town", "--fail", "P-n410", "--check", "--strict")
    assert harmless["newly_lost"] == harmless["substitutes"] == harmless["restore"]["add"] == []
    (row,) = (row for row in answer("failures", "town")["failures"] if row["sensor"] == "P-n1")
    assert (row["lost"], row["repair"], row["substitute"]["state"]) == (24, ["n1"], "n347")

    said = run("sensor", "town", "P-n1", "--status", "failed").out
    assert said.startswith("town: P-n1 is down and 24 junctions are newly lost. Coverage fell from 93% to 90%.")
    stored = answer("recover", "town", "--check", "--strict", code=3)
    assert all(stored[key] == supposed[key] for key in ("newly_lost", "restore", "substitutes", "coverage"))
    ranked = rows(db, "MATCH (:Sensor {name: 'P-n1'})-[r:REPLACEABLE_BY]->(x) RETURN x.name AS state ORDER BY r.rank")
    assert [row["state"] for row in ranked] == [site["state"] for site in stored["substitutes"][:5]]
    text = run("recover", "town", "--forbid", "n1").out
    assert "An analyser on n347 (cost 1) restores 23 of the 24." in text and "--restore --choose n347 --apply" in text
    assert "no plan to apply" in run("recover", "town", "--forbid", "n1", "--restore", "--apply", code=1).err
    assert "choose it with --restore" in run("recover", "town", "--choose", "n347", code=2).err
    run("recover", "town", "--restore", "--choose", "n347", "--apply", "--check", "--strict")
    after = answer("analyze", "town")
    assert len(after["sensors"]) == 34 and after["coverage"] == pytest.approx(726 / 784)


@pytest.mark.parametrize("forbidden", [(), ("--forbid", "spur1")])
def test_old_blind_spots_do_not_stand_in_a_repairs_way(field, forbidden):
    files = field / "water/partial.csv", "--sensors", field / "water/partial-sensors.csv"
    found = answer("recover", *files, "--fail", "S1", *forbidden)
    assert len(found["newly_lost"]) == 5 and found["restore"]["add"] == ["d"]
    assert [(site["state"], site["restores"]) for site in found["substitutes"][:2]] == [("d", 5), ("c", 4)]
    assert (found["plan"] and found["plan"]["add"]) == (None if forbidden else ["d", "spur1", "spur2"])


def test_a_large_grid_needs_its_angle_sensor(models):
    arguments = "recover", "chain300.m", "--sensors", "chain300_sensors.csv", "--fail", "PMU"
    found = answer(*arguments, "--check")
    assert found["detectable"] is False and found["improvements"][0]["state"].startswith("angle_")
    text = run(*arguments, "--check", "--strict", code=3).out
    assert text.startswith("chain300: not detectable") and "Add a PMU on bus " in text
    placed = answer("place", "chain300.m", "--robust")
    assert [state.partition("_")[0] for state in placed["plan"]["add"]] == ["angle", "angle"] and not placed["warnings"]
    rows = answer("failures", "chain300.m", "--sensors", "chain300_sensors.csv")["failures"]
    assert {row["sensor"]: row["hides_mode"] for row in rows} == {"PMU": True, "FREQ": False}
    table = run("failures", "chain300.m", "--sensors", "chain300_sensors.csv").out
    assert table.index("\nPMU ") < table.index("\nFREQ ")


def test_small_units_hide_no_mode(models):
    found = answer("recover", "clock_ppb.mat", "--states", "clock_ppb_states.csv", "--sensor-noise", "1e-8")
    assert found["detectable"] and found["errors"]["now"] and not found["warnings"]


def test_the_first_line_says_that_weights_hide_a_mode(models):
    text = run("analyze", "two_carts.mat", "--check").out
    assert text.startswith("two_carts: not detectable with these weights") and "a mode at s = 0" in text
    run("analyze", "two_carts.mat", "--check", "--strict", code=3)


def test_a_verdict_that_turns_on_the_time_base_asks_for_it(models):
    found, text = answer("recover", "no_ts_carts.mat"), run("recover", "no_ts_carts.mat").out
    assert found["detectable"] is None and "--time" in found["unchecked"] and found["unchecked"] in text
    assert "not settled" in text.splitlines()[0] and "None is needed" not in text
    verdicts = [
        answer("analyze", "no_ts_carts.mat", "--time", base)["detectable"] for base in ("continuous", "discrete")
    ]
    assert verdicts == [False, True]


def test_a_failure_is_not_blamed_for_an_old_loss(models):
    found = answer("recover", "blame_old_loss.mat", "--fail", "y1", "--check", "--strict")
    assert (found["newly_lost"], found["blind_spots"], found["restore"]["add"]) == ([], ["x3"], [])


def test_a_device_fails_whole(models):
    grid = "chain6.m", "--sensors", "chain6_devices.csv", "--within", "0"
    found = answer("recover", *grid, "--fail", "PMU5")
    assert found["down"] == ["V4", "V5", "V6"]
    assert {state.partition("_")[2] for state in found["newly_lost"]} == {"4", "5", "6"}
    text = run("recover", *grid, "--fail", "PMU5").out
    assert text.startswith("chain6: PMU5 is down and ") and "--apply alone adds no PMU" in text
    assert sorted(row["sensor"] for row in answer("failures", *grid)["failures"]) == ["PMU2", "PMU5"]


def test_water_that_does_not_move_needs_no_sensor(field):
    assert len(answer("place", field / "water/stagnant-stubs.inp")["plan"]["add"]) == 1


@pytest.mark.parametrize(("network", "covered"), [("L-TOWN", (734, 766)), ("ky4", (537, 650))])
def test_budgets_on_real_towns_are_proven_best(network, covered):
    system = reobserve.load(f"epanet:{network}")
    for budget, count in zip((5, 20), covered, strict=True):
        placement = reobserve.place(system, budget=budget)
        assert placement.proven_best
        assert placement.coverage.after * system.attributes.priority.sum() == pytest.approx(count)
        assert placement.curve[-1].cost > budget


def test_a_share_is_read_as_people_write_it():
    assert answer("place", "epanet:Net1", "--cover", "50%") == answer("place", "epanet:Net1", "--cover", "0.5")
    assert "--cover 'most' is not a share" in run("place", "epanet:Net1", "--cover", "most", code=2).err


def test_a_long_plan_names_every_site(field):
    arguments = "place", field / "real/RTS-GMLC.RAW", "--within", "1", "--robust", "--distinct"
    sites, line = answer(*arguments)["plan"]["add"], run(*arguments).out.partition("  Sites ")[2].splitlines()[0]
    named = line.strip(" .").replace(" and ", ", ").split(", ")
    assert len(sites) > 40 and named == [site.replace("angle_", "bus ") for site in sites]


def test_the_table_says_when_it_takes_two_sensors_to_stand_in_for_one(tmp_path):
    (tmp_path / "edges.csv").write_text("source,target\na,b\nb,a\nc,d\nd,c\ne,f\nf,e\ng,g\n")
    (tmp_path / "sensors.csv").write_text("sensor,state\nboth,a\nboth,c\none,e\nend,g\n")
    text = run("failures", tmp_path / "edges.csv", "--sensors", tmp_path / "sensors.csv").out
    rows = {line.split()[0]: " ".join(line.split()) for line in text.splitlines() if line}
    assert rows["both"] == "both 4 43% a, b, c and d with 2 sensors sensors on b and d (cost 2)"
    assert rows["one"].endswith(" yes sensor on f (cost 1)") and rows["end"].endswith(" no mend it on g (cost 1)")


def test_a_grid_is_answered_in_buses_and_takes_them_in_flags():
    failing = ("recover", PAPER.parent / "case118", "--fail", "PMU-12", "--no-accuracy")
    text = run(*failing).out
    assert "\nbus 12 " in text and "\nbus 12 (frequency) " in text and "angle_" not in text
    found = answer(*failing, "--forbid", "bus 12", "--cost", "bus 6=4", "--restore", "--choose", "bus 6")
    assert (found["restore"]["add"], found["restore"]["cost"]) == (["angle_6"], 4)
    assert not [site for site in found["substitutes"] if site["state"].endswith("_12")]
    assert answer(*failing, "--restore", "--choose", "bus 12 (frequency)")["restore"]["add"] == ["frequency_12"]
    assert "'bus 999' is not in the model" in run(*failing, "--forbid", "bus 999", code=2).err
