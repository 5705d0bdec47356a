"""The Live page in Chromium, on the broker and the nodes that it starts."""

import io
import re
import threading

import numpy as np
import psutil
import pytest
from playwright.sync_api import expect

import reobserve
from reobserve.workflows.jobs import runs
from reobserve.workflows.jobs.worker import work
from support.browser import banner, dashboard, download, go, press, visitor
from support.command import PAPER
from support.neo4j import eventually


def started_by(parent):
    """The processes under this one that have not ended."""
    return [child for child in parent.children(recursive=True) if child.status() != psutil.STATUS_ZOMBIE]


def test_from_a_killed_node_through_the_incident_and_its_repair_until_the_error_settles(browser, db):
    reobserve.push(reobserve.load(PAPER))
    reobserve.push(reobserve.System.from_matrices([[0.5]], [[1]]), "other")
    run = runs.queue_simulation(db, "paper", failed=["beta2"], repair=True, trials=0)
    work(threading.Event(), until_idle=True)
    with dashboard() as url, visitor(browser, url) as page:
        page.goto("/runs?system=paper")
        saved, result = np.load(io.BytesIO(download(page, "Design (NumPy)")[1])), runs.run_result(db, run.id)
        assert list(saved["sensors"]) == result["sensors"]
        assert saved["spectral_radius"] == pytest.approx(result["spectral_radius"], rel=1e-3)

        (server,) = (child for child in psutil.Process().children() if "streamlit" in child.cmdline())
        page.goto("/live?system=other")
        banner(page, "other is not running live")
        assert not started_by(server)
        press(page, "Start the paper's system")
        banner(page, "The error is about")
        expect(page.get_by_role("cell", name="running")).to_have_count(3)

        (node,) = (child for child in started_by(server) if child.cmdline()[-1] == "beta2")
        node.kill()
        banner(page, re.compile("beta2 is down.*The error is growing", re.DOTALL))
        expect(page.get_by_role("row").filter(has_text="the estimate of beta2")).to_contain_text("alpha")
        page.get_by_role("link", name="Open incident").click()
        for click in ("Apply repair", "Confirm"):
            press(page, click)
        banner(page, "Applied.")
        go(page, "Live")
        expect(page.get_by_role("cell", name="running")).to_have_count(3)
        banner(page, re.compile(r"The error is about [0-3]\.\d+\."))

        page.get_by_role("button", name="Stop beta1").click()
        expect(page.get_by_role("row").filter(has_text="the reading of beta1")).to_contain_text("failed")
        running = started_by(server)
    assert len(running) == 5
    eventually(lambda: not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in running), 60)
