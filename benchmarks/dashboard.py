"""What a click costs in Chromium on a large system, beside the same click on the paper's example."""

import statistics
from collections.abc import Iterator
from functools import partial

import numpy as np
from playwright.sync_api import Page

from reobserve.analytics.model.assembly import sparse_matrix
from reobserve.analytics.model.system import System
from reobserve.benchmarks.files import PAPER
from reobserve.benchmarks.measure import Comparison, timed
from reobserve.benchmarks.server import own_server
from reobserve.ingest.reader import read_system
from reobserve.tests.support.browser import chromium, dashboard, settled, visitor
from reobserve.workflows.systems import operations

STATES, EDGES, SENDERS = 10_876, 39_994, 4_935


def _peer_to_peer() -> System:
    """As large as SNAP's Gnutella04, and with as many dead ends, each of which needs a sensor."""
    random = np.random.default_rng(0)
    sources, targets = random.integers(SENDERS, size=EDGES), random.integers(STATES, size=EDGES)
    return System.from_matrices(sparse_matrix(targets, sources, 1.0, (STATES, STATES)) != 0)


def toggle(page: Page, chip: int) -> None:
    """Choose a sensor on the Incident page or let go of it, and wait for the whole of the new page."""
    verdict = page.get_by_role("status").first
    before = verdict.inner_text()
    page.get_by_role("toolbar", name="Sensors").get_by_role("button").nth(chip).dispatch_event("click")
    page.wait_for_function(
        """before => document.querySelector('[role=status]')?.innerText !== before
            && document.querySelector('[data-testid=stApp]').dataset.testScriptState === 'notRunning'""",
        arg=before,
    )


def _click(page: Page, name: str) -> float:
    """The median of three what-ifs that no cache has seen."""
    page.goto(f"/incident?system={name}")
    page.locator("iframe").wait_for()
    seconds = []
    for chip in range(3):
        settled(page)
        seconds.append(timed(partial(toggle, page, chip))[0])
        toggle(page, chip)
    return statistics.median(seconds)


def clicks() -> Iterator[Comparison]:
    """From a click on a sensor until the page has shown what its failure would mean."""
    with own_server() as db, dashboard() as url, chromium() as browser, visitor(browser, url) as page:
        for name, system in (("warm", read_system(PAPER)), ("paper", read_system(PAPER)), ("large", _peer_to_peer())):
            operations.ingest(db, system, name, place=True)
        _, paper, large = (_click(page, name) for name in ("warm", "paper", "large"))
    yield Comparison(f"a click on {STATES:,} states", "the paper's example", large, paper, 1 / 3)
