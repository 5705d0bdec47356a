"""The dashboard in Chromium on real networks: the map, an incident, a budget, devices and a fit."""

import re
from dataclasses import replace

import pytest
from playwright.sync_api import expect

import reobserve
from reobserve.workflows.systems import operations
from support.browser import banner, drawn, enter, go, mapped, point_at, press, settled, upload, worker
from support.command import PAPER
from support.stored import sensors_of


@pytest.fixture(scope="module")
def town(field):
    return reobserve.load(field / "real" / "L-TOWN.inp", sensors=field / "real" / "L-TOWN-sites.csv")


def coloured(page, meaning):
    return mapped(page, f"map.names.filter((_, at) => map.data.kinds[map.data.kind[at]].meaning === '{meaning}')")


def pinned(page, label):
    return mapped(page, f"map.data.pins.find(pin => pin.label === '{label}')?.states.map(at => map.names[at])")


def painted(page, state):
    """The colour of the canvas where a state stands, as red, green and blue."""
    spot = f"...map.place(map.names.indexOf('{state}')).map(Math.floor)"
    return mapped(page, f"[...map.canvas.getContext('2d').getImageData({spot}, 1, 1).data].slice(0, 3)")


def test_an_incident_in_a_town_from_the_map_to_the_applied_repair(page, db, town):
    operations.ingest(db, town, "town")
    page.goto("/incident?system=town&sensor=P-n410")
    banner(page, "P-n410 is down, but nothing is newly lost")
    expect(page.locator(".ro-bad")).to_have_count(0)
    page.get_by_role("link", name="Overview").click()
    banner(page, "town: 93% covered")
    expect(page.locator(".ro-bad, .ro-warn")).to_have_count(0)

    answer = reobserve.recover(operations.set_status(db, "town", ["P-n1"], "failed").system)
    go(page, "Open incident")
    banner(page, "P-n1 is down and 24 junctions are newly lost")
    expect(page.get_by_text("Add an analyser on n1 (cost 1), where P-n1 stands, or mend it")).to_be_visible()
    assert coloured(page, "newly lost") == list(answer.newly_lost) and pinned(page, "down") == ["n1"]
    assert coloured(page, "not covered") == list(answer.blind_spots)

    expect(page.get_by_role("button", name="Cancel run")).to_be_visible()
    with worker():
        worst = reobserve.accuracy(answer.system).worst[0]
        expect(page.get_by_role("row", name=f"n1 ±{worst.before:.3g} mg/L ±{worst.now:.3g}")).to_be_visible()
    expect(point_at(page, "n1")).to_contain_text("Sensor P-n1: failed")
    page.get_by_role("radio", name="Accuracy").click()
    mapped(page, "map.data.notes.length")
    assert 1.5 < worst.ratio < 3 and coloured(page, "1.5 to 3 × worse") == [worst.state]
    page.get_by_role("radio", name="Coverage").click()
    mapped(page, "!map.data.notes.length")

    page.get_by_role("button", name="Zoom to the loss").click()
    assert mapped(page, "map.drawn.zoom > 2") and painted(page, answer.newly_lost[-1]) == [224, 72, 72]
    expect(point_at(page, "n347")).to_contain_text("restores 23 of 24")
    page.mouse.down()
    page.mouse.up()
    assert drawn(page, "cy.nodes('.picked').id()") == "state n347"
    assert drawn(page, "[cy.edges(':loop').length]") == [0]
    expect(page.get_by_text("state has a self-loop, which is not drawn")).to_be_visible()

    press(page, "Rule out n1")
    expect(page.get_by_text("That restores 23 of the 24")).to_be_visible()
    press(page, "Apply repair")
    press(page, "Confirm")
    banner(page, "Applied. Add an analyser on n347")
    assert set(sensors_of(db, "town")) - set(town.sensors.names) == {"S-n347"}


def test_a_budget_is_planned_on_the_map_and_applied(page, db, town):
    operations.ingest(db, town, "budgeted")
    # On a slow line the code of the switch between map and drawing comes after the user's first answers.
    held = []
    page.route("**/ButtonGroup*.js", lambda route: held.append(route))
    page.goto("/planning?system=budgeted")
    banner(page, "add 5 analysers")
    enter(page.get_by_role("spinbutton", name="Budget"), "3")
    banner(page, "add 3 analysers")
    expect(page.get_by_role("application")).to_be_visible()
    expect(page.locator("[data-stale=true]")).to_have_count(0)
    held.pop().continue_()
    expect(page.get_by_role("radio", name="Map")).to_be_checked()
    enter(page.get_by_role("textbox", name="Within"), "6h")
    banner(page, "coverage within 6 h")
    settled(page)
    best = reobserve.place(replace(town, within="6h"), budget=3)
    expect(page.get_by_test_id("stVegaLiteChart")).to_contain_text(f"plan: {best.coverage.after:.0%}")
    sites = pinned(page, "new sensor")
    limited = replace(town, within="6h")
    before, after = (reobserve.analyze(each) for each in (limited, reobserve.apply_plan(limited, best.plan)))
    gain = len(before.blind_spots) - len(after.blind_spots)
    assert coloured(page, "covered, but not at all hours")
    assert len(sites) == 3 and len(coloured(page, "gained by the plan")) == gain

    press(page, "Store Within")
    banner(page, "Stored Within")
    press(page, "Apply plan")
    press(page, "Confirm")
    banner(page, "Applied")
    assert set(sensors_of(db, "budgeted")) - set(town.sensors.names) == {f"S-{site}" for site in sites}
    assert reobserve.analyze(operations.pull(db, "budgeted").system).coverage == pytest.approx(best.coverage.after)


def test_an_upload_of_a_town_finds_its_sites_and_says_what_it_did_not_use(page, field):
    page.goto("/import")
    settled(page)
    files = [field / "real" / name for name in ("L-TOWN.inp", "L-TOWN-sites.csv")] + [field / "water" / "at-B.csv"]
    page.locator("input[type=file]").set_input_files(files)
    banner(page, "Not used: at-B.csv.")
    banner(page, "As read: 93% covered")
    assert len(pinned(page, "sensor")) == 33


def test_a_device_fails_as_one(page, db, field):
    grid = reobserve.load(field / "models" / "chain6.m", sensors=field / "models" / "chain6_devices.csv")
    operations.ingest(db, replace(grid, within=0), "chain")
    page.goto("/incident?system=chain")
    press(page, "PMU5")
    banner(page, "What if: chain: PMU5 is down")
    press(page, "Mark failed")
    banner(page, "Marked PMU5 as failed")
    assert [name for name, status in sensors_of(db, "chain").items() if status == "failed"] == ["V4", "V5", "V6"]


def test_a_record_is_fitted_in_an_empty_database_and_its_model_finds_later_faults(page, db):
    healthy, later = ((PAPER.parent / "rooms" / f"{name}.csv").read_text() for name in ("healthy", "later"))
    page.goto("/runs")
    upload(page, **{"room 12.2017": healthy})
    page.get_by_role("combobox", name="Inputs").fill("heater")
    page.get_by_role("combobox", name="Inputs").press("Enter")
    page.keyboard.press("Escape")
    expect(page.get_by_test_id("stMultiSelect").first).to_contain_text("heater")
    press(page, re.compile("^Fit$"))
    banner(page, "Fitted 4 sensors on 1,440 rows")
    expect(page.get_by_role("row", name=re.compile("^office yes"))).to_be_visible()
    assert operations.summaries(db) == ()
    with worker():
        press(page, "Store")
        banner(page, "No sensor looks faulty")
        assert operations.pull(db, "room 12.2017").system.inputs.names[0] == "heater"
        page.get_by_role("tab", name="Readings").click()
        upload(page, later=later)
        press(page, re.compile("^Estimate$"))
        banner(page, "office looks dead")
    charts = page.get_by_test_id("stVegaLiteChart")
    expect(charts).to_have_count(4)
    expect(charts.first).to_contain_text("dead")
    expect(charts.nth(1)).to_contain_text("biased")


def test_a_dead_gauge_from_the_map_of_leaks_to_the_applied_repair(page, db, field):
    system = reobserve.load(field / "real" / "L-TOWN.inp", sensors=field / "real" / "L-TOWN-gauges.csv", leak=3)
    operations.ingest(db, system, "gauges")
    answer = reobserve.recover(system, ["P-n1"])
    page.goto("/incident?system=gauges&sensor=P-n1")
    banner(page, "A leak of 3 L/s would not show at n1")
    assert coloured(page, "newly lost") == list(answer.newly_lost)
    assert len(coloured(page, "1.5 to 3 L/s")) + len(coloured(page, "up to 1.5 L/s")) == round(
        782 * answer.coverage.now
    )
    expect(point_at(page, "pressure_n1")).to_contain_text("Smallest leak that shows: 5.59 L/s, against 2.58 L/s before")
    expect(page.get_by_role("row", name="n1 2.58 L/s 5.59 L/s")).to_be_visible()
    expect(page.get_by_role("button", name="Try in the estimator")).to_have_count(0)
    page.get_by_role("radio", name="Detail").click()
    drawn(page, "cy.edges('.tie').length")

    press(page, "Record and apply")
    press(page, "Confirm")
    banner(page, "Applied.")
    repaired = reobserve.recover(operations.pull(db, "gauges").system)
    assert repaired.down == ("P-n1",) and repaired.coverage.now == answer.coverage.after
