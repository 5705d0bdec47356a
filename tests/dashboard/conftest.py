"""A browser and a dashboard for each file of tests. One process serves them all, so each names its own system."""

import pytest

from support.browser import chromium, dashboard, visitor


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture(scope="module")
def url(neo4j_server):
    with dashboard() as address:
        yield address


@pytest.fixture
def page(browser, url, db):
    with visitor(browser, url) as opened:
        yield opened
