"""A million states through every step that a user takes, on the managed server's defaults."""

import json
import subprocess
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from reobserve.benchmarks.dashboard import toggle
from reobserve.benchmarks.files import COMMAND, write_edges
from reobserve.benchmarks.measure import agree, timed
from reobserve.benchmarks.server import own_server
from reobserve.tests.support.browser import chromium, dashboard, visitor

_PATIENCE_MS = 600_000


def _command(*arguments: str) -> tuple[float, Any]:
    seconds, done = timed(lambda: subprocess.run([COMMAND, *arguments, "--json"], check=True, capture_output=True))
    return seconds, json.loads(done.stdout)


def steps(states: int = 10**6) -> Iterator[str]:
    """Each command is a whole process."""
    with TemporaryDirectory() as folder, own_server():
        path = Path(folder) / "edges.csv"
        write_edges(path, states)
        seconds, stored = _command("ingest", str(path), "--system", "large", "--place")
        yield f"ingest --place, {states:,} states, {len(stored['plan']['add']):,} sensors: {seconds:.1f} s"
        seconds, _ = _command("sensor", "large", stored["plan"]["sensors"][0]["name"], "--status", "failed")
        yield f"sensor --status failed: {seconds:.1f} s"
        seconds, recovery = _command("recover", "large", "--apply")
        agree("the failure", recovery["observable"], False)
        yield f"recover --apply: {seconds:.1f} s"
        seconds, analysis = _command("analyze", "large")
        agree("the repair", analysis["distributed_observable"], True)
        yield f"analyze: {seconds:.1f} s"
        yield from _pages()


def _pages() -> Iterator[str]:
    with dashboard() as url, chromium() as browser, visitor(browser, url) as page:
        page.set_default_timeout(_PATIENCE_MS)
        for path, last in (("", "[role=status]"), ("incident", "iframe"), ("graph", "iframe"), ("incident", "iframe")):
            page.goto(f"/{path}?system=large")
            yield f"dashboard, opening /{path}: {timed(page.locator(last).first.wait_for)[0]:.1f} s"
        yield f"dashboard, a what-if: {timed(partial(toggle, page, 1))[0]:.1f} s"
