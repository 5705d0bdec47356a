"""Choices last, and what is on show answers the question on show."""

import csv
import io
import re
from dataclasses import replace

import pytest
from playwright.sync_api import expect

import reobserve
from reobserve.workflows.jobs import runs
from reobserve.workflows.jobs.worker import work
from reobserve.workflows.reporting.tables import readings_for
from reobserve.workflows.systems import operations
from support.browser import banner, downloaded, drawn, enter, go, mapped, press, select, settled, tab, visitor
from support.command import PAPER
from support.stored import from_edges, sensors_of


@pytest.fixture(scope="module")
def grid():
    return reobserve.load(PAPER.parent / "case118")


def sites(page):
    settled(page)
    return page.get_by_role("radiogroup", name="Where the new sensor goes").inner_text().replace("\u2060", "")


def test_a_what_if_and_a_ruled_out_bus_outlast_the_page_and_reach_a_colleague(page, browser, url, db, grid):
    operations.ingest(db, grid, "ruled")
    page.goto("/incident?system=ruled&sensor=PMU-12")
    page.get_by_role("radio", name="What if offline").click()
    banner(page, "This supposes PMU-12 offline")
    assert "frequency" not in sites(page)
    page.get_by_text("#1 bus 12").click()
    press(page, "Rule out bus 12")
    expect(page.get_by_text("Ruled out: bus 12.")).to_be_visible()
    go(page, "Overview")
    banner(page, "ruled: fully covered")
    page.reload()
    go(page, "Incident")
    banner(page, "This supposes PMU-12 offline")
    assert not re.search(r"bus 12\b", sites(page))
    with visitor(browser, url, viewport={"width": 390, "height": 800}) as phone:
        phone.goto(page.url)
        banner(phone, "This supposes PMU-12 offline")
        assert sites(phone) == sites(page)
        menu, title = phone.get_by_test_id("stExpandSidebarButton"), phone.locator("h1")
        assert menu.bounding_box()["y"] + menu.bounding_box()["height"] <= title.bounding_box()["y"]


def test_a_search_for_a_place_finds_the_sensors_that_cover_it(page, db, grid):
    operations.ingest(db, grid, "searched")
    page.goto("/incident?system=searched")
    chips = page.get_by_role("button", name=re.compile("^PMU"))
    press(page, re.compile(r"and \d+ more"))
    expect(chips).to_have_count(32)
    # Of the buses with a PMU, 3 has a branch to 12, and 12 the only one to 117.
    for text, found in (("bus 12", ["PMU-12", "PMU-3"]), ("angle_117", ["PMU-12"])):
        enter(page.get_by_label("Search sensors"), text)
        expect(chips).to_have_text(found)


def test_a_partial_repair_stays_partial_until_its_loss_is_accepted(page, db, grid):
    operations.ingest(db, grid, "partial")
    page.goto("/incident?system=partial&sensor=PMU-12&forbid=angle_12&site=angle_6")
    dark = "buses 2 and 117"
    assert f"{dark} stay dark" in downloaded(page, "Report")
    press(page, "Record and apply")
    expect(page.get_by_role("dialog")).to_contain_text(f"This repair is partial: {dark} stay dark")
    press(page, "Confirm")
    banner(page, f"Still lost after the partial repair of PMU-12: {dark}")
    assert f"Still lost: {dark}" in downloaded(page, "Report") and "bus 117" in sites(page)
    assert mapped(page, "map.data.kinds.find(kind => kind.meaning === 'still lost').label") == "still lost (2)"
    go(page, "Overview")
    expect(page.locator(".ro-warn").filter(has_text="2 buses still lost")).to_be_visible()
    expect(page.get_by_text("1 of 1 system needs attention")).to_be_visible()
    expect(page.locator(".ro-facts")).to_contain_text(dark)
    expect(page.locator(".ro-timeline")).to_contain_text(re.compile(f"Add a PMU on bus 6 .* Still lost: {dark}"))
    go(page, "Open incident")
    press(page, "Accept the loss")
    press(page, "Confirm")
    banner(page, "Accepted the loss")
    assert operations.summaries(db)[0].still_lost == 0


def test_with_the_only_full_repair_ruled_out_the_best_part_is_offered(page, db):
    operations.ingest(db, from_edges("a>a a>b b>b b>c c>c", {"y": "c"}), "mains")
    page.goto("/incident?system=mains&sensor=y")
    press(page, "Rule out c")
    expect(page.get_by_text("No allowed site restores all 3.")).to_be_visible()
    expect(page.get_by_text("This repair is partial: c stays dark.")).to_be_visible()


def test_a_colleague_sees_what_was_applied_and_the_spare_can_be_retired(page, db):
    operations.ingest(db, reobserve.load(PAPER), "spared")
    stored = operations.set_status(db, "spared", ["beta1"], "failed")
    page.goto("/incident?system=spared")
    expect(page.get_by_role("button", name="Apply repair")).to_be_visible()
    plan = reobserve.recover(stored.system).plan
    operations.apply(db, "spared", plan, stored.revision, actor="night shift")
    expect(
        page.get_by_text(re.compile(rf"Applied .* UTC\) by night shift: Add a sensor on {plan.add[0]}"))
    ).to_be_visible()

    press(page, "beta1")
    press(page, "Mark working")
    banner(page, "No longer needed")
    # The news outlasts a redraw that somebody else causes.
    operations.set_settings(db, "spared", {"within": 20})
    banner(page, "20")
    banner(page, "Marked beta1 as working")
    press(page, "Retire")
    press(page, "Confirm")
    banner(page, "Retired")
    assert set(sensors_of(db, "spared")) == {"alpha", "beta1", "beta2"}
    press(page, "Dismiss")
    expect(page.get_by_text("Retired")).to_have_count(0)


def test_a_trial_goes_with_its_question(page, db):
    operations.ingest(db, reobserve.load(PAPER), "tried")
    page.goto("/incident?system=tried&sensor=beta1")
    press(page, "Try in the estimator")
    expect(page.get_by_role("heading", name="Estimator: beta1 failed")).to_be_visible()
    page.get_by_role("button", name="beta2").click()
    banner(page, "beta1 and beta2 are down")
    expect(page.get_by_role("heading", name="Estimator:")).to_have_count(0)


def test_within_and_priority_hold_for_every_tab_and_a_long_plan_is_a_table(page, db, field):
    grid = reobserve.load(field / "real" / "RTS_GMLC.m")
    operations.ingest(db, grid, "termed")
    page.goto("/planning?system=termed")
    settled(page)
    enter(page.get_by_role("textbox", name="Within"), "1")
    expect(page.get_by_role("button", name="Store Within")).to_be_visible()
    tab(page, "Robust placement")
    expect(page.get_by_role("button", name="Find sensors")).to_be_visible()
    page.reload()
    press(page, "Find sensors")
    best = reobserve.place(replace(grid, within=1), robust=True).plan
    table = list(csv.DictReader(io.StringIO(downloaded(page, "Sites (CSV)"))))
    assert len(table) == len(best.sensors) == 40
    press(page, "Apply plan")
    expect(page.get_by_role("dialog").get_by_role("row")).to_have_count(41)
    expect(page.get_by_role("dialog")).to_contain_text("The plan is for the Within on this page")
    press(page, "Confirm")
    banner(page, "Applied")
    assert set(sensors_of(db, "termed")) == {row["sensor"] for row in table}

    select(page, "Priority", "By demand")
    press(page, "Store Within and Priority")
    press(page, "Confirm")
    banner(page, "Stored Within and Priority")
    system = operations.pull(db, "termed").system
    assert system.within == 1 and (system.attributes.priority == grid.with_priority("demand").attributes.priority).all()


def test_within_needs_a_unit_where_it_is_a_time(page, db, field):
    operations.ingest(db, reobserve.load(field / "water" / "ok-base.inp"), "timed")
    page.goto("/planning?system=timed")
    settled(page)
    enter(page.get_by_role("textbox", name="Within (time)"), "6")
    banner(page, "Give it a unit, such as 6h")
    enter(page.get_by_role("textbox", name="Within (time)"), "6h")
    press(page, "Store Within")
    banner(page, "Stored Within")
    assert operations.events(db, "timed", 1)[0].summary == "Set within to 6h."


def test_the_map_names_each_contraction_class_and_the_detail_keeps_the_search_and_the_colours(page, db):
    # a and b compete for p, and b and c for q: one class. d and e, and f and g, are two more of one size.
    edges = "a>p b>p b>q c>q d>r e>r f>s g>s " + " ".join(f"{state}>{state}x {state}x>{state}x" for state in "pqrs")
    system = from_edges(edges, {"y": "a"})
    operations.ingest(db, system, "classed")
    page.goto("/graph?system=classed&graph-view=Map")
    page.get_by_role("radio", name="Contraction").click()
    enter(page.get_by_label("Find a state"), "a")
    mapped(page, "map.data.pins.some(pin => pin.label === 'found')")
    labels = mapped(page, "map.data.kinds.map(kind => kind.label).filter(label => label.includes('class of'))")
    assert len(set(labels)) == len(labels) > 2
    assert mapped(page, "map.data.pins.find(pin => pin.label === 'sensor').shape") == "frame"
    page.get_by_role("radio", name="Detail").click()
    assert drawn(page, "cy.nodes('.picked').id()") == "state a"
    expect(page.get_by_role("radio", name="Contraction")).to_be_checked()
    expect(page.get_by_label("Find a state")).to_have_value("a")
    own = page.locator("dt:text-is('Its own contraction') + dd").inner_text()
    assert tuple(re.split(", | and ", own)) == reobserve.analyze(system).contraction("a")


def test_a_query_outlasts_the_page_and_its_answer_is_only_shown_for_its_system(page, db):
    for name in ("first", "second"):
        operations.ingest(db, reobserve.load(PAPER), name)
    page.goto("/cypher?system=first")
    box, query = page.get_by_role("textbox", name="Query"), "RETURN $system + '!' AS asked"
    settled(page)
    box.fill(query)
    press(page, "Run query")
    expect(page.get_by_role("cell", name="first!")).to_be_visible()
    go(page, "Overview")
    banner(page, "second: fully covered")
    go(page, "Cypher")
    expect(box).to_have_value(query)
    expect(page.get_by_text(f"with $system = first, to: {query}")).to_be_visible()
    select(page, "System", "second")
    expect(page.get_by_text("$system is second.")).to_be_visible()
    expect(page.get_by_role("cell", name="first!")).to_have_count(0)
    expect(box).to_have_value(query)


def test_runs_can_be_told_apart_and_each_download_holds_the_table_that_it_names(page, db):
    system = operations.ingest(db, reobserve.load(PAPER), "listed").stored.system
    for failed in ("beta1", "beta2"):
        runs.queue_simulation(db, "listed", failed=[failed], gain="one-step", steps=20, trials=0)
    rows = (PAPER / "readings.csv").read_text().splitlines()
    header, *rest = (row.partition(",")[2] for row in rows if not row.startswith("#"))
    text = "\n".join([f"time,{header}", *(f"2017/12/{day + 1},{row}" for day, row in enumerate(rest[:30]))])
    run = runs.queue_estimate(db, "listed", readings_for(system, text.encode()), file="december.csv")
    work(until_idle=True)
    page.goto("/runs?system=listed")
    title = f"{run.queued_at:%Y-%m-%d %H:%M:%S} · december.csv (auto gain) · done"
    expect(page.get_by_role("combobox", name="Run (times")).to_have_value(title)
    expect(page.get_by_test_id("stVegaLiteChart").first).to_contain_text("Dec")
    result, table = runs.run_result(db, run.id), csv.DictReader(io.StringIO(downloaded(page, "Stand-ins (CSV)")))
    assert [float(row["alpha"]) for row in table] == pytest.approx([row[0] for row in result["stand_in"]], rel=1e-5)

    select(page, "Run (times", "beta1 failed")
    select(page, "Compare with", "beta2 failed")
    expect(page.get_by_text("Each line is the mean")).to_be_visible()
    expect(page.get_by_test_id("stVegaLiteChart")).to_contain_text("failure")
