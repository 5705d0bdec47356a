"""Clicks that cross with the page's own refreshes, on a slow machine and a slow line."""

import re

import pytest
from playwright.sync_api import expect

import reobserve
from reobserve.workflows.jobs import runs
from reobserve.workflows.jobs.worker import work
from reobserve.workflows.systems import operations
from support.browser import SlowLine, banner, settled
from support.command import PAPER


@pytest.fixture
def line(page):
    return SlowLine(page)


def test_a_request_that_crosses_a_new_run_does_not_bring_back_the_last_one(page, line, db):
    operations.ingest(db, reobserve.load(PAPER), "jumpy")
    runs.queue_simulation(db, "jumpy", gain="one-step", steps=10, trials=0)
    work(until_idle=True)
    page.goto("/runs?system=jumpy")
    expect(page.locator(".ro-good")).to_be_visible()
    settled(page)
    with line.holding("answers"):
        page.get_by_role("button", name=re.compile("Run$")).click()
        while len(runs.list_runs(db, "jumpy")) == 1:
            page.wait_for_timeout(100)
        line.wait_for("answers", 1000, seconds=4)
        # Like a refresh, this sends the values of all the page's boxes, and the box of runs still holds the old one.
        page.get_by_role("tab", name="Readings").click()
        page.get_by_role("combobox", name="Gain").filter(visible=True).click()
        page.get_by_role("option", name="one-step").click()
        line.wait_for("answers", 1000, seconds=2)
    expect(page.get_by_role("button", name="Cancel run")).to_be_visible()
    runs.cancel_run(db, runs.list_runs(db, "jumpy")[0].id)
    expect(page.get_by_role("button", name="Cancel run")).to_have_count(0)
    settled(page)
    assert page.get_by_role("status").all_inner_texts() == ["i\nThe run was cancelled."]


def test_a_double_click_starts_one_run(page, line, db):
    operations.ingest(db, reobserve.load(PAPER), "twice")
    page.goto("/runs?system=twice")
    banner(page, "No runs yet")
    settled(page)
    with line.holding("requests"):
        page.get_by_role("button", name=re.compile("Run$")).dblclick(delay=50)
        page.wait_for_timeout(1000)
        line.deliver(1)
        page.wait_for_timeout(1500)
    expect(page.get_by_role("button", name="Cancel run").first).to_be_visible()
    line.wait_for("requests", 2)
    assert len(runs.list_runs(db, "twice")) == 1


def test_open_leads_to_the_incident_although_the_overview_refreshes(page, line, db):
    operations.ingest(db, reobserve.load(PAPER), "crossed")
    operations.set_status(db, "crossed", ["beta1"], "failed")
    errors = []
    page.on("pageerror", lambda error: errors.append(str(error)))
    page.goto("/")
    banner(page, "crossed: 3 states newly lost")
    line.wait_for("requests")
    settled(page)
    # A refresh that leaves after the click reaches the server while that is drawing the next page.
    with line.holding("requests") as held:
        page.get_by_text("Open incident").click()
        page.wait_for_timeout(1000)
        up_to_the_click = len(held)
        line.wait_for("requests")
        line.deliver(up_to_the_click)
        line.wait_for_text("Incident · reobserve")
    line.wait_for("answers", 1000, seconds=3)
    banner(page, "crossed: not observable")
    settled(page)
    assert "/incident" in page.url and not errors


def test_a_click_that_carries_an_old_address_undoes_no_choice(page, line, db):
    operations.ingest(db, reobserve.load(PAPER), "hasty")
    page.goto("/incident?system=hasty&sensor=beta1")
    banner(page, "What if: hasty")
    settled(page)
    with line.holding("answers"):
        page.get_by_role("button", name="beta2").click()
        page.wait_for_timeout(2500)
        page.get_by_role("radio", name="Map").click()
        page.wait_for_timeout(1000)
    expect(page.get_by_role("application")).to_be_visible()
    settled(page)
    assert "beta1 and beta2 are down" in page.get_by_role("status").first.inner_text()
    page.go_back()
    expect(page.get_by_role("application")).to_have_count(0)
