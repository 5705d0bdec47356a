"""The dashboard in Chromium, on a real Neo4j."""

import csv
import re

import pytest
from playwright.sync_api import expect

import reobserve
from reobserve.workflows.jobs import runs
from reobserve.workflows.systems import operations
from support.browser import banner, dashboard, downloaded, drawn, go, point_at, press, settled, upload, visitor, worker
from support.command import PAPER
from support.neo4j import rows
from support.stored import from_edges, sensors_of

LOST = "cy.nodes('.lost').map(node => node.id()).sort().join()"


def paper(db, name, *failed):
    stored = operations.ingest(db, reobserve.load(PAPER), name).stored
    return operations.set_status(db, name, failed, "failed") if failed else stored


def test_an_incident_from_failure_to_verified_repair(page, db):
    paper(db, "plant")
    page.goto("/incident?system=plant")
    banner(page, "plant: observable")
    press(page, "beta2")
    banner(page, "What if: plant: not observable")
    assert "sensor=beta2" in page.url and set(sensors_of(db, "plant").values()) == {"working"}

    press(page, "Mark failed")
    banner(page, "Marked beta2 as failed")
    banner(page, "x4, x5 and x6 feed no working sensor")
    assert drawn(page, LOST) == "state x4,state x5,state x6"
    report = downloaded(page, "Report")
    assert "beta2" in report and "x4, x5 and x6" in report

    other = reobserve.recover(operations.pull(db, "plant").system).options[1].state
    page.get_by_text(f"#2 {other}").click()
    expect(page.get_by_text(f"Add a sensor on {other}")).to_be_visible()
    press(page, "Apply repair")
    assert len(sensors_of(db, "plant")) == 3
    press(page, "Confirm")
    banner(page, "plant: observable")
    assert sensors_of(db, "plant")[f"S-{other}"] == "working"

    with worker():
        press(page, "Verify in the estimator")
        expect(page.get_by_role("cell", name="repaired", exact=True)).to_be_visible()
    result = runs.run_result(db, runs.list_runs(db, "plant")[0].id)
    assert [phase["stable"] for phase in result["phases"]] == [True, False, True]
    banner(page, result["verdict"])
    expect(page.locator("[data-testid=stVegaLiteChart]")).to_contain_text(f"S-{other}")


def test_three_clicks_lead_from_the_overview_to_the_best_repair(page, db):
    paper(db, "calm")
    paper(db, "ailing")
    page.goto("/")
    banner(page, "ailing: fully covered")
    best = reobserve.recover(operations.set_status(db, "ailing", ["beta1"], "failed").system).plan.add[0]
    expect(page.get_by_role("status").first).to_contain_text("ailing: 3 states newly lost, 70% covered (was 100%)")
    go(page, "Open incident")
    for click in ("Apply repair", "Confirm"):
        press(page, click)
    banner(page, "ailing: observable")
    assert f"S-{best}" in sensors_of(db, "ailing")


def test_a_suspect_sensor_is_a_warning_and_opens_as_a_what_if(page, db):
    paper(db, "doubted")
    rows(db, "MATCH (s:System) SET s.suspects = ['beta2'], s.findings = ['beta2 looks stuck since 08:00.']")
    page.goto("/")
    expect(page.locator(".ro-warn")).to_contain_text("doubted: fully covered, but check beta2")
    expect(page.get_by_text("beta2 looks stuck since 08:00.")).to_be_visible()
    go(page, "Open incident")
    banner(page, "What if: doubted: not observable. Sensor beta2 is down")

    # With no what-if the page gives no all-clear either, nor while the sync fails. Neither moves the revision.
    press(page, "beta2")
    expect(page.locator(".ro-warn")).to_contain_text("beta2 looks stuck since 08:00.")
    rows(db, "MATCH (s:System) REMOVE s.suspects, s.findings SET s.feed_problem = 'The feed is away.'")
    expect(page.locator(".ro-warn")).to_contain_text("Stale. The sync began to fail: The feed is away.")
    expect(page.locator(".ro-good")).to_have_count(0)


def test_of_two_browsers_the_second_cannot_apply_a_stale_plan(page, browser, url, db):
    paper(db, "shared", "beta1")
    with visitor(browser, url) as second:
        for each in (page, second):
            each.goto("/incident?system=shared")
            press(each, "Apply repair")
        press(page, "Confirm")
        banner(page, "Applied")
        press(second, "Confirm")
        banner(second, "The plan was out of date, and was not applied")
        banner(second, "shared: observable")
        assert len(sensors_of(db, "shared")) == 4

        press(page, "alpha")
        press(page, "Mark offline")
        banner(second, "alpha and beta1 are down")


def test_an_upload_is_previewed_then_stored_and_can_be_removed(page, db):
    page.goto("/import")
    upload(page, edges="From;To;Weight\npump;tank;0,5\ntank;tank;0,9\n", sensors="sensor,state\nLT,tnak\n")
    banner(page, "sensors.csv, line 2")
    banner(page, "Did you mean 'tank'")
    page.reload()
    upload(page, edges="From;To;Weight\npump;tank;0,5\ntank;tank;0,9\n", sensors="sensor,state\nLT,tank\n")
    banner(page, "Nothing is stored yet")
    expect(page.get_by_text("pump → tank")).to_be_visible()
    expect(point_at(page, "tank")).to_contain_text("Sensor LT")
    assert operations.summaries(db) == ()
    page.get_by_label("Store as").fill("uploaded")
    page.get_by_label("Store as").press("Enter")
    press(page, "Store")
    banner(page, "Stored uploaded")
    assert operations.pull(db, "uploaded").system.A.toarray().tolist() == [[0, 0], [0.5, 0.9]]

    page.get_by_label("Type its name to confirm").fill("uploaded")
    press(page, "Remove")
    banner(page, "Removed uploaded")
    page.get_by_role("link", name="Overview").click()
    banner(page, "No system is stored yet")


def test_a_query_reads_and_cannot_write(page, db):
    paper(db, "queried", "beta1")
    page.goto("/cypher?system=queried")
    press(page, "Run query")
    expect(page.get_by_role("row", name="queried 0.7 1.0 3 true")).to_be_visible()
    box = page.get_by_role("textbox", name="Query")
    box.fill("MATCH p = (:Sensor {name: 'alpha'})-[:MEASURES]->() RETURN p")
    press(page, "Run query")
    assert drawn(page, "cy.edges().map(edge => edge.data('_text')).join()") == "MEASURES"
    box.fill("MATCH (n) DETACH DELETE n")
    press(page, "Run query")
    banner(page, "That cannot be done")
    assert rows(db, "MATCH (n:State) RETURN count(n) AS n") == [{"n": 10}]


def test_the_graph_shows_both_digraphs_and_details_on_a_click(page, db):
    system = paper(db, "drawn").system
    page.goto("/graph?system=drawn")
    ends = "edge => [edge.source().id(), edge.target().id()]"
    pairs, both = (drawn(page, f"cy.edges().length && cy.edges('{kind}').map({ends})") for kind in ("edge", ".both"))
    assert both == [["state x4", "state x5"], ["state x7", "state x8"]]
    pairs += [pair[::-1] for pair in both]
    with (PAPER / "edges.csv").open() as file:
        given = {(f"state {row['source']}", f"state {row['target']}") for row in csv.DictReader(file)}
    assert {tuple(pair) for pair in pairs if pair[1].startswith("state")} == given and len(given) == system.A.nnz
    assert drawn(page, "[cy.edges('.prediction').length, cy.edges('.measurement').length]") == [3, 2]
    spot = drawn(page, "cy.getElementById('state x9').renderedPosition()")
    page.frame_locator("iframe").locator("#cy").click(position=spot)
    expect(page.get_by_role("heading", name="State x9")).to_be_visible()
    expect(page.locator("dt:text-is('Contraction class') + dd")).to_have_text("x8, x9 and x10")


def test_planning_makes_a_system_robust(page, db):
    paper(db, "planned")
    page.goto("/planning?system=planned")
    banner(page, "to lower the typical state's standard deviation")
    settled(page)
    page.get_by_role("tab", name="Single failures").click()
    banner(page, "3 of 3 working sensors would lose states")
    expect(page.locator(".ro-warn")).to_contain_text("The network splits if any one of these goes offline")
    for failure in reobserve.single_failures(reobserve.load(PAPER)).failures:
        expect(page.get_by_role("row", name=failure.sensor)).to_contain_text(f"{failure.worst.state} ")
    settled(page)
    page.get_by_role("tab", name="Robust placement").click()
    for click in ("Find sensors", "Apply plan", "Confirm"):
        press(page, click)
    banner(page, "Applied")
    settled(page)
    page.get_by_role("tab", name="Single failures").click()
    banner(page, "0 of 6 working sensors would lose states")


def test_a_run_is_cancelled_and_readings_outlive_the_page(page, db):
    paper(db, "running")
    page.goto("/runs?system=running")
    press(page, re.compile("Run$"))
    press(page, "Cancel run")
    banner(page, "The run was cancelled")
    page.get_by_role("tab", name="Readings").click()
    upload(page, readings=(PAPER / "readings.csv").read_text())
    press(page, re.compile("^Estimate$"))
    expect(page.get_by_role("button", name="Cancel run")).to_be_visible()
    page.goto("about:blank")
    with worker():
        page.goto("/runs?system=running")
        banner(page, "Estimated 10 states")
    assert downloaded(page, "Nodes’ estimates").startswith("time,x1,x1_sd")


def test_names_stay_text(page, db):
    sensor, state, name = "**b**:red[c]<i>d</i>", "=HYPERLINK(1)", "[a](http://127.0.0.1/x)<img>"
    operations.ingest(db, from_edges(f"{state}>b b>{state}", {sensor: "b"}), name)
    operations.set_status(db, name, [sensor], "failed")
    page.goto("/")
    go(page, "Open incident")
    banner(page, f"{name}: not observable. Sensor {sensor} is down")
    assert sensor in page.get_by_role("button", name="✕ failed").inner_text().replace("\u2060", "")
    assert f"state {state}" in drawn(page, LOST)
    expect(page.get_by_test_id("stMain").locator("a[href*='/x'], img, i")).to_have_count(0)
    assert "<img>" not in (report := downloaded(page, "Report")) and "&lt;img&gt;" in report
    page.get_by_role("radio", name="Map").click()
    assert point_at(page, state).locator("b").inner_text() == state
    assert f"Sensor {sensor}: failed" in point_at(page, "b").inner_text()
    expect(page.get_by_test_id("stMain").locator("a[href*='/x'], img, i")).to_have_count(0)
    page.get_by_role("link", name="Cypher").click()
    page.get_by_role("textbox", name="Query").fill("MATCH (n:State) RETURN n.name AS name ORDER BY name")
    press(page, "Run query")
    assert downloaded(page, "CSV").split() == ["name", f"'{state}", "b"]


def test_a_viewer_needs_the_password_and_changes_nothing(browser, db):
    paper(db, "viewed", "beta1")
    with dashboard(read_only=True, REOBSERVE_PASSWORD="open sesame") as url, visitor(browser, url) as page:
        page.goto("/incident?system=viewed&sensor=beta2")
        page.get_by_label("Password").fill("guess")
        page.get_by_role("button", name="Sign in").click()
        expect(page.get_by_role("alert")).to_have_text("Wrong password.")
        while page.get_by_role("alert").filter(has_text=re.compile("password")).count():  # The wait after a guess.
            page.get_by_label("Password").fill("open sesame")
            with page.expect_navigation():
                page.get_by_role("button", name="Sign in").click()
        banner(page, "What if: viewed: not observable")
        for button in ("Mark failed", "Record and apply", "Try in the estimator"):
            expect(page.get_by_role("button", name=button)).to_be_disabled()


@pytest.mark.restarts
def test_a_stopped_neo4j_gets_a_message_and_the_page_comes_back(page, db, neo4j_server):
    paper(db, "paused")
    page.goto("/")
    banner(page, "paused: fully covered")
    neo4j_server.stop()
    try:
        banner(page, "Neo4j does not answer")
        page.get_by_role("link", name="Incident").click()
        banner(page, "reobserve db start")
    finally:
        neo4j_server.start()
    banner(page, "paused: observable")
