"""Fixtures for every test folder, and the rule that nothing skips in CI."""

import os
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

pytest_plugins = ["support.neo4j"]

ROOT = Path(__file__).parent.parent

# Many tests here start processes or run long computations.
_SLOW = (
    *("tests/release/", "tests/project/", "tests/test_docker", "tests/workflows/"),
    *("tests/analytics/estimator/", "tests/analytics/hydraulics/", "tests/analytics/monitoring/"),
)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"Nothing may skip in CI: {report.longrepr}"
    return report


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Each file's tests share a process, and so do all that restart Neo4j, which then plans every statement anew.

    Those go first. The many short files that need no server go last, so that the processes finish together.
    """

    def turn(item):
        return not item.get_closest_marker("restarts"), item.nodeid.startswith("tests/analytics/")

    items.sort(key=turn)
    for item in items:
        if {"neo4j_server", "browser"}.intersection(item.fixturenames) or item.nodeid.startswith(_SLOW):
            item.add_marker(pytest.mark.slow)
        item.add_marker(pytest.mark.xdist_group(item.path.stem if turn(item)[0] else "restarts"))


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The matrices are small and the test processes run side by side."""
    with threadpool_limits(1):
        yield


def _shared(name):
    folder = ROOT.parent / "shared" / name
    if not folder.is_dir():
        pytest.skip(f"the test files are not in ../shared/{name}")
    return folder


@pytest.fixture(scope="session")
def data():
    """The folder of public test files, which is not part of the project."""
    return _shared("data")


@pytest.fixture(scope="session")
def field():
    """The folder of inputs from the field, which is not part of the project."""
    return _shared("field")
